"""Reading the settings. Flags beat the environment, which beats a .env file, which beats the TOML file."""

from __future__ import annotations

import io
import json
import os
import re
import tomllib
import unicodedata
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import reduce
from pathlib import Path
from typing import Any

import pydantic
from dotenv.parser import parse_stream
from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsConfigDict

from destripe_core.agri.instrument import band_name, platform_name
from destripe_core.messages import describe_problems, unknown

from .models import Settings

PREFIX = "AGRI_DESTRIPE_"
CONFIG_VARIABLE = f"{PREFIX}CONFIG"
_SPELLINGS: dict[str, Callable[[str], str]] = {"bands": band_name, "platforms": platform_name}


class SettingsError(Exception):
    """Wrong usage or settings, found before any work starts. The message is one line."""


class _Variables(BaseSettings, Settings):
    """Tells pydantic-settings which settings there are. It is never instantiated."""

    model_config = SettingsConfigDict(enable_decoding=False)


def load_settings(config: Path | None = None, **flags: object) -> Settings:
    """The settings in force. `config` is a TOML or a .env file; a flag of None is not given."""
    config = config or (Path(named) if (named := os.environ.get(CONFIG_VARIABLE)) else None)
    files = [path for path in (Path(".env") if Path(".env").is_file() else None, config) if path]
    layers = [{key: value for key, value in flags.items() if value is not None}, _from_variables(os.environ)]
    layers += map(_from_file, files)
    merged: dict[str, Any] = reduce(_merge, map(_respell, reversed(layers)))
    return checked_settings(merged)


def checked_settings(values: Mapping[str, Any]) -> Settings:
    try:
        return Settings.model_validate(values)
    except pydantic.ValidationError as error:
        raise SettingsError(f"settings: {describe_problems(error, Settings)}") from None


def _from_file(path: Path) -> dict[str, Any]:
    try:
        data = path.expanduser().read_bytes()
        # Any Unicode encoding. What is in a legacy code page cannot be read for sure, which does no harm in a comment.
        text = io.StringIO(data.decode(json.detect_encoding(data), errors="replace"), newline=None).read()
        values = _from_dotenv(text) if ".env" in (path.suffix.lower(), path.name.lower()) else _from_toml(text)
    except OSError as error:
        raise SettingsError(f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        hint = "; put a Windows path in 'single quotes'" if "\\" in str(error) or "hex" in str(error) else ""
        raise SettingsError(f"{path}: {error}{hint}") from None
    if damaged := [key for key, value in values.items() if "\ufffd" in str(value)]:
        raise SettingsError(f"{path}: {damaged[0]} is not UTF-8; save the file as UTF-8")
    return values


def _from_toml(text: str) -> dict[str, Any]:
    """An error names a character that only looks right, such as a curly quote or a no-break space."""
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        if place := re.search(r"at line (\d+), column (\d+)", str(error)):
            character = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1]
            if not character.isascii():
                name = unicodedata.name(character, "character").lower()
                raise ValueError(f"{error}: retype the {name} there in plain ASCII") from None
        raise


def _from_dotenv(text: str) -> dict[str, Any]:
    variables = {}
    for binding in parse_stream(io.StringIO(text)):
        if (binding.error or (binding.key and binding.value is None)) and PREFIX in binding.original.string.upper():
            raise ValueError(f"line {binding.original.line} is not of the form NAME=value")
        if binding.key:
            variables[binding.key] = binding.value or ""
    return _from_variables(variables)


def _from_variables(variables: Mapping[str, str]) -> dict[str, Any]:
    ours = {
        name.lower(): value.strip()
        for name, value in variables.items()
        if name.upper().startswith(PREFIX) and name.upper() != CONFIG_VARIABLE and value.strip()
    }
    for name in ours:
        key, nested, _ = name[len(PREFIX) :].partition("__")
        if key not in Settings.model_fields:
            known = [f"{PREFIX}{field}".upper() for field in Settings.model_fields]
            raise SettingsError(unknown("variable", f"{PREFIX}{key}".upper(), known) + " (levels are joined by __)")
        if nested and not isinstance(Settings.model_fields[key].default, dict | pydantic.BaseModel):
            raise SettingsError(f"{name.upper()}: the setting {key} has no parts")
    source = EnvSettingsSource(_Variables, env_prefix=PREFIX, env_nested_delimiter="__")
    source.env_vars = ours
    return source()


def _respell(table: Any, spelling: Callable[[str], str] = str.lower) -> Any:
    """Give keys one spelling, so that `c9` in the environment overrides `C09` in the file."""
    if not isinstance(table, dict):
        return table
    result = {}
    for key, value in table.items():
        name = key
        with suppress(ValueError):  # Validation reports it, with its place.
            name = spelling(key)
        if name in result:
            raise SettingsError(f"settings: {name} is given twice, once as {key!r}")
        result[name] = _respell(value, _SPELLINGS.get(name, str.lower))
    return result


def _merge(weak: dict[str, Any], strong: dict[str, Any]) -> dict[str, Any]:
    both = [key for key in weak.keys() & strong.keys() if isinstance(weak[key], dict) and isinstance(strong[key], dict)]
    return weak | strong | {key: _merge(weak[key], strong[key]) for key in both}
