"""From environment variables to nested settings. It is imported only if there are any, being slow to load."""

from __future__ import annotations

from typing import Any

import pydantic_settings

from .models import Settings


class _Variables(pydantic_settings.BaseSettings, Settings):
    """Tells pydantic-settings which settings there are. It is never instantiated."""

    model_config = pydantic_settings.SettingsConfigDict(enable_decoding=False)


def nest(variables: dict[str, str], prefix: str) -> dict[str, Any]:
    """`variables` have lower-case names."""
    source = pydantic_settings.EnvSettingsSource(_Variables, env_prefix=prefix, env_nested_delimiter="__")
    source.env_vars = variables
    return source()
