"""Every setting, with its bounds, its default and its description."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from destripe_core.models import Model
from destripe_core.recipe import Recipe


def _folder_name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}", text):
        raise ValueError("use up to 64 letters, digits, dots, dashes and underscores, starting with a letter or digit")
    return text


_LOWER = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
_AS_TEXT = BeforeValidator(lambda value: str(value) if type(value) is int else value)


class Retries(Model):
    count: int = Field(3, ge=0, le=10, description="Further tries of a step after a fault that may pass.")
    delay_seconds: float = Field(
        1.0, ge=0, le=3600, description="The wait before the first; each later wait is tripled."
    )
    step_timeout_seconds: float = Field(
        600.0, gt=0, le=86400, description="A band, or any other step that reads the file, is killed after this long."
    )

    @property
    def delays(self) -> list[float]:
        return [self.delay_seconds * 3**retry for retry in range(self.count)]


class Logs(Model):
    format: Annotated[Literal["text", "json"], _LOWER] = Field("text", description="Of the lines on standard error.")
    level: Annotated[Literal["debug", "info", "warning", "error"], _LOWER] = Field(
        "info", description="The least that is logged."
    )


class Settings(Recipe):
    format_version: Annotated[Literal[1], BeforeValidator(lambda value: 1 if value == "1" else value)] = Field(
        1, description="The version of this settings format."
    )
    collection: Annotated[str, _AS_TEXT, AfterValidator(_folder_name)] = Field(
        "v1", description="The folder under published/. Give new settings a new collection."
    )
    scratch: Path | None = Field(
        None, description="For work files, about five times a granule's size. By default in the temporary folder."
    )
    retries: Retries = Field(Retries(), description="What happens when a step fails or hangs.")
    logs: Logs = Field(Logs(), description="The log on standard error and in each Prefect run.")
