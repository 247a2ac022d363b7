"""The limits that a correction must meet. docs/quality.md gives the reason for each default."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Literal

from pydantic import Field

from destripe_core.models import Model
from destripe_core.records import Metrics


class Gate(Model):
    """Two limits refuse doing too little, and the others refuse doing harm."""

    min_noise_reduction: float = Field(1.5, ge=0, description="NR: power at the stripe frequencies, before over after.")
    max_stripes_left: float = Field(0.7, ge=0, description="Rms of the stripes that remain, as a share of the input's.")
    max_scene_leak: float = Field(
        0.6, ge=0, description="Rms of the part of the correction that cannot be stripes, over the stripes' rms."
    )
    max_unevenness: float = Field(2.5, ge=0, description="Rms of the correction in busy areas over that in quiet ones.")
    max_doubt: float = Field(
        0.82,
        ge=0,
        description="Stripes left, scene leak and unevenness above 1, added: several near misses are a miss.",
    )
    max_bias_kelvin: float = Field(0.2, ge=0, description="Change of an infrared band's mean brightness temperature.")
    max_unexplained_bias_kelvin: float = Field(
        0.03, ge=0, description="The part of that which removing stripes under a curved table does not explain."
    )
    max_bias_reflectance: float = Field(0.0005, ge=0, description="Change of a solar band's mean reflectance.")
    max_relative_deviation_percent: float = Field(5.0, ge=0, description="MRD: mean change in the sharpest windows.")
    min_image_distortion: float = Field(0.9, description="ID: 1 less the change of the spectrum along the rows.")
    on_failure: Literal["quarantine", "passthrough"] = Field(
        "quarantine",
        description="When no method passes: hold the granule, or publish that band uncorrected and say so.",
    )

    def refusals(self, metrics: Metrics, *, infrared: bool = True) -> tuple[str, ...]:
        """A line for each limit that is not met. A metric that could not be computed meets none."""
        return tuple(self._check(metrics, "bias_reflectance" if infrared else "bias_kelvin"))

    def _check(self, metrics: Metrics, inapplicable: str) -> Iterator[str]:
        for key, limit in self:
            bound, _, name = key.partition("_")
            if bound not in ("min", "max") or name.endswith(inapplicable):
                continue
            value = getattr(metrics, name)
            if value is None:
                yield f"{name} could not be computed"
            elif not (value >= limit if bound == "min" else abs(value) <= limit):
                yield f"{name} {value:.3g} is {'below' if bound == 'min' else 'beyond'} the limit of {limit:g}"
