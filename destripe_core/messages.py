"""One-line explanations of wrong names and values."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Iterator
from typing import get_args

from pydantic import BaseModel, ValidationError


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    """Say that `name` does not exist, and name the nearest one that does, or else all of them."""
    names = {other.lower(): other for other in sorted(known)}
    nearest = difflib.get_close_matches(name.lower(), names, n=1)
    hint = (
        f"did you mean {names[nearest[0]]!r}?" if nearest else f"choose from {', '.join(names.values()) or 'nothing'}"
    )
    return f"unknown {kind} {name!r}; {hint}"


def describe_problems(error: ValidationError, model: type[BaseModel]) -> str:
    """Each problem with its place. Values are left out, since one may be a secret."""
    problems = []
    for problem in error.errors():
        place = [str(part) for part in problem["loc"] if part != "[key]"]
        if problem["type"] == "extra_forbidden":
            text = unknown("key", place.pop(), _keys_at(model, place))
        else:
            text = problem["msg"].removeprefix("Value error, ")
        problems.append(f"{'.'.join(place)}: {text}" if place else text)
    return "; ".join(problems)


def _keys_at(model: type[BaseModel], place: list[str]) -> Iterable[str]:
    for part in place:
        if part in model.model_fields:
            model = next(_models_in(model.model_fields[part].annotation), model)
    return model.model_fields


def _models_in(annotation: object) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)
