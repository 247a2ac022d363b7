"""The base of every parameter set and stored record."""

from __future__ import annotations

from typing import Self

from pydantic import BaseModel, ConfigDict


class Model(BaseModel):
    """Immutable, finite, and closed to unknown fields."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    def changed(self, **fields: object) -> Self:
        """A copy with other values, which are not validated."""
        return self.model_copy(update=fields)
