"""Small JSON files under state/ that spare work or repetition. Losing one costs a listing or a second alert."""

from __future__ import annotations

import json
from typing import Literal, TypeVar

from destripe_core.models import Model

from ..layout import NewerFormat
from .base import Store


class Note(Model):
    """Every field of a subclass has a default."""

    format_version: Literal[1] = 1


Kind = TypeVar("Kind", bound=Note)


def read_note(store: Store, key: str, kind: type[Kind]) -> tuple[Kind, str]:
    """The note and its version in the store. One that is missing or damaged reads as a blank one."""
    content, version = store.read(key)
    try:
        stored = json.loads(content or b"")
        if stored["format_version"] > 1:
            raise NewerFormat(store.location(key), stored["format_version"])
        return kind.model_validate(stored), version
    except (ValueError, KeyError, TypeError):
        return kind(), version


def write_note(store: Store, key: str, note: Note, expect: str | None = None) -> str:
    return store.write(key, note.model_dump_json().encode(), expect)
