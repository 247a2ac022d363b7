"""Reading the settings. Flags beat the environment, which beats a .env file, which beats the TOML file."""

from __future__ import annotations

import codecs
import io
import os
import tomllib
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import pydantic
from dotenv.parser import parse_stream

from destripe_core.agri.instrument import band_name, platform_name
from destripe_core.messages import describe_problems, unknown

from .models import Settings

PREFIX = "AGRI_DESTRIPE_"
CONFIG_VARIABLE = f"{PREFIX}CONFIG"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip
_SPELLINGS: dict[str, Callable[[str], str]] = {"bands": band_name, "platforms": platform_name}


class SettingsError(Exception):
    """Wrong usage or settings, found before any work starts. The message is one line."""


def load_settings(config: Path | None = None, **flags: object) -> Settings:
    """The settings in force. `config` is a TOML or a .env file; a flag of None is not given."""
    config = config or (Path(named) if (named := os.environ.get(CONFIG_VARIABLE)) else None)
    layers = [_from_file(path) for path in (config, Path(".env") if Path(".env").is_file() else None) if path]
    layers += [_from_variables(os.environ), {key: value for key, value in flags.items() if value is not None}]
    merged: dict[str, Any] = {}
    for layer in layers:
        merged = _merge(merged, _respell(layer))
    return checked_settings(merged)


def checked_settings(values: Mapping[str, Any]) -> Settings:
    try:
        return Settings.model_validate(values)
    except pydantic.ValidationError as error:
        raise SettingsError(f"settings: {describe_problems(error, Settings)}") from None


def _from_file(path: Path) -> dict[str, Any]:
    try:
        text = _decode(path.expanduser().read_bytes())
        return _from_dotenv(text) if ".env" in (path.suffix.lower(), path.name.lower()) else tomllib.loads(text)
    except OSError as error:
        raise SettingsError(f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        hint = "; put a Windows path in 'single quotes'" if "\\" in str(error) or "hex" in str(error) else ""
        raise SettingsError(f"{path}: {error}{hint}") from None


def _decode(data: bytes) -> str:
    """Any Unicode encoding. A legacy code page cannot be told from another, so it may appear in comments only."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    lines = data.decode(encoding, errors="replace").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n").split("\n")
    for number, line in enumerate(lines, start=1):
        before, damaged, _ = line.partition("\ufffd")
        comment, _, _ = before.rpartition("#")
        if damaged and ("#" not in before or comment.count('"') % 2 or comment.count("'") % 2):
            raise ValueError(f"line {number} is not UTF-8; save the file as UTF-8")
    return "\n".join(lines)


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
    if not ours:
        return {}
    from .variables import nest

    return nest(ours, PREFIX)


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
    merged = weak | strong
    for key in weak.keys() & strong.keys():
        if isinstance(weak[key], dict) and isinstance(strong[key], dict):
            merged[key] = _merge(weak[key], strong[key])
    return merged
