"""The settings as commented TOML, generated from their models."""

from __future__ import annotations

import json
import textwrap
from collections.abc import Iterator
from pathlib import Path

from pydantic import BaseModel, SecretStr

from destripe_core.recipe import Choice


def as_toml(settings: BaseModel) -> str:
    """Text that reads back as the same settings. What is unset or secret is commented out.

    Retired keys are left out.
    """
    return "\n".join(_table(settings, "", commented=True)).strip() + "\n"


def _table(model: BaseModel, prefix: str, *, commented: bool) -> Iterator[str]:
    fields = [
        (name, field.description if commented else None, getattr(model, name))
        for name, field in type(model).model_fields.items()
        if field.repr
    ]
    inline = ("params", "gate") if isinstance(model, Choice) else ()
    tables = [entry for entry in fields if isinstance(entry[2], BaseModel | dict) and entry[0] not in inline]
    for name, description, value in (entry for entry in fields if entry not in tables):
        yield from _comment(description)
        if isinstance(value, SecretStr):
            yield f'# {name} = "********"'
        elif value is not None:
            yield f"{name} = {_value(value)}"
        elif commented:
            yield f"# {name} ="
    for name, description, value in tables:
        yield ""
        yield from _comment(description)
        if isinstance(value, BaseModel):
            yield f"[{prefix}{name}]"
            yield from _table(value, f"{prefix}{name}.", commented=commented)
            continue
        for key, entry in value.items():
            yield f"[{prefix}{name}.{key}]"
            yield from _table(entry, f"{prefix}{name}.{key}.", commented=False)


def _comment(description: str | None) -> list[str]:
    return textwrap.wrap(description or "", 116, initial_indent="# ", subsequent_indent="# ")


def _value(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_value(entry)}" for key, entry in value.items()) + "}"
    return json.dumps(str(value) if isinstance(value, Path) else value, ensure_ascii=False)
