"""The limits that a band must meet to be published. docs/quality.md gives the reason for each default."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import Literal

from pydantic import Field

from destripe_core.models import Model
from destripe_core.records import Metrics

RETIRED_LIMITS = frozenset({"max_unevenness", "max_doubt", "max_disagreement"})
# The metrics whose limits refuse doing too little. All the others refuse harm, or a band that is beyond repair.
TOO_LITTLE = ("noise_reduction", "stripes_left")


class Gate(Model):
    """Some limits refuse doing too little, some refuse doing harm, and two refuse a band that is beyond repair."""

    min_noise_reduction: float = Field(1.5, ge=0, description="NR: power at the stripe frequencies, before over after.")
    max_stripes_left: float = Field(
        0.7, ge=0, description="Rms of the ripple that persists along the lines, as a share of the input's."
    )
    max_scene_leak: float = Field(
        0.6, ge=0, description="Rms of the part of the correction that cannot be stripes, over the stripes' rms."
    )
    max_scene_removed: float = Field(
        0.18,
        ge=0,
        description="The share of the removed ripple that a neighbouring band shows too. Solar bands get twice this.",
    )
    max_error_ratio: float = Field(1.0, ge=0, description="The stated error after a correction, over that before it.")
    max_patchiness: float = Field(
        0.33, ge=0, description="How much of the image lacks the pattern that the rest of its rows has."
    )
    max_worst_stripe: float = Field(
        12.0, ge=0, description="The worst stripe that remains, over the usual step between the lines around it."
    )
    max_flagged_share: float = Field(0.05, ge=0, le=1, description="The share of a band's pixels that may be flagged.")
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
    # Retired, and without effect. Settings files hold them, and they are part of the names of stored campaigns.
    max_unevenness: float = Field(2.5, repr=False)
    max_doubt: float = Field(0.82, repr=False)
    max_disagreement: float = Field(0.9, repr=False)

    def refusals(self, metrics: Metrics, *, infrared: bool = True, waived: Collection[str] = ()) -> tuple[str, ...]:
        """A line for each limit that a correction does not meet. A metric that could not be computed meets none."""
        due = metrics.fault_bias or 0.0
        least = {"noise_reduction": self.min_noise_reduction, "image_distortion": self.min_image_distortion}
        most = {
            "stripes_left": self.max_stripes_left,
            "scene_leak": self.max_scene_leak,
            "scene_removed": self.max_scene_removed,
            "error_ratio": self.max_error_ratio,
            "patchiness": self.max_patchiness,
            "relative_deviation_percent": self.max_relative_deviation_percent,
        }
        if infrared:
            most["bias_kelvin"] = self.max_bias_kelvin + abs(due)
            most["unexplained_bias_kelvin"] = self.max_unexplained_bias_kelvin
        else:
            # Stripes that are gains carry the scene in both bands, so even a right correction shows in the neighbour.
            most["scene_removed"] *= 2
            most["bias_reflectance"] = self.max_bias_reflectance + abs(due)
        lines = [_too_low(name, getattr(metrics, name), limit) for name, limit in least.items() if name not in waived]
        lines += [_too_high(name, getattr(metrics, name), limit) for name, limit in most.items() if name not in waived]
        return (*_failed(lines), *self.refusals_as_it_is(metrics))

    def refusals_as_it_is(self, metrics: Metrics) -> tuple[str, ...]:
        """The limits that hold for every band, whether it was corrected or not."""
        worst = _too_high("worst_stripe", metrics.worst_stripe, self.max_worst_stripe)
        if worst and metrics.worst_stripe_size is not None:
            worst += f" ({metrics.worst_stripe_size:.0f} counts at row {metrics.worst_stripe_row})"
        return _failed([worst, _too_high("flagged_share", metrics.flagged_share, self.max_flagged_share)])


def _too_low(name: str, value: float | None, limit: float) -> str | None:
    if value is None:
        return f"{name} could not be computed"
    return None if value >= limit else f"{name} {value:.3g} is below the limit of {limit:.3g}"


def _too_high(name: str, value: float | None, limit: float) -> str | None:
    if value is None:
        return f"{name} could not be computed"
    return None if abs(value) <= limit else f"{name} {value:.3g} is beyond the limit of {limit:.3g}"


def _failed(lines: Iterable[str | None]) -> tuple[str, ...]:
    return tuple(line for line in lines if line)
