"""Every setting that can change a product's counts: which method each band gets, and the gate."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, Field, JsonValue, field_validator, model_validator

from destripe_core.agri.instrument import PLATFORMS, Channel, band_name, channels_of, platform_name
from destripe_core.messages import unknown
from destripe_core.methods import DEFAULT_METHOD, METHODS, parse_parameters
from destripe_core.models import Model
from destripe_core.quality.gate import Gate

NO_METHOD = "none"
# At 3.75 µm, fires, sun glint and hot land lie far outside the levels of the quiet pixels that a gain is fitted on.
_FIRE_BAND_PARAMS: dict[str, dict[str, JsonValue]] = {"scanline": {"gain_reach": 1.5}}


def _method_name(text: str) -> str:
    if (name := text.strip().lower().replace("-", "_")) not in (*METHODS, NO_METHOD):
        raise ValueError(unknown("method", text, (*METHODS, NO_METHOD)))
    return name


def _keys_as(spelling: Callable[[str], str]) -> BeforeValidator:
    def respell(table: object) -> object:
        if not isinstance(table, dict):
            return table
        spelt: dict[str, str] = {}
        for key in table:
            if (first := spelt.setdefault(spelling(key), key)) != key:
                raise ValueError(f"{first!r} and {key!r} are the same; give it once")
        return {name: table[key] for name, key in spelt.items()}

    return BeforeValidator(respell)


def _as_list(value: object) -> object:
    return [name for name in value.split(",") if name.strip()] if isinstance(value, str) else value


MethodName = Annotated[str, AfterValidator(_method_name)]


class Choice(Model):
    """A choice of method. What it leaves out comes from the wider choice; naming another method drops its params."""

    method: MethodName | None = Field(
        None, description=f'One of {", ".join(METHODS)}, or "none" to leave a band alone.'
    )
    params: dict[str, JsonValue] = Field({}, description="The method's parameters; see docs/methods.md.")
    fallback: Annotated[tuple[MethodName, ...] | None, BeforeValidator(_as_list)] = Field(
        None, description="Methods to try in turn, with their defaults, if the gate refuses the result."
    )


BandChoices = Annotated[dict[str, Choice], _keys_as(band_name)]


class PlatformChoices(Model):
    bands: BandChoices = Field({}, description="Choices for single bands of this satellite.")


class DetectionLimits(Model):
    min_amplitude_counts: float = Field(
        0.5, ge=0, description="Weaker stripes are left alone: rounding to whole counts would undo their correction."
    )


@dataclass(frozen=True)
class Trial:
    method: str
    parameters: Model


class Recipe(Model):
    defaults: Choice = Field(
        Choice(method=DEFAULT_METHOD, fallback=()), description="For every infrared band. Solar bands must be named."
    )
    bands: BandChoices = Field({}, description="Choices for single bands, such as [bands.C09].")
    platforms: Annotated[dict[str, PlatformChoices], _keys_as(platform_name)] = Field(
        {}, description="Choices for one satellite's bands, such as [platforms.FY4B.bands.C15]."
    )
    detection: DetectionLimits = Field(DetectionLimits(), description="When a band counts as striped.")
    gate: Gate = Field(Gate(), description="The limits that a correction must meet; see docs/quality.md.")

    def trials(self, platform: str, channel: Channel) -> tuple[Trial, ...]:
        """The methods to try on a band, in order; none if the band is not selected."""
        return tuple(
            Trial(
                method,
                parse_parameters(method, (_FIRE_BAND_PARAMS.get(method, {}) if channel.sees_fires else {}) | params),
            )
            for method, params in self._choices(platform, channel)
        )

    def resolved(self, platform: str, channels: Iterable[Channel]) -> dict[str, JsonValue]:
        """The settings as they apply to these bands, the same however they were spelt."""
        bands: dict[str, JsonValue] = {
            channel.name: [
                {"method": trial.method, "params": trial.parameters.model_dump(mode="json")}
                for trial in self.trials(platform, channel)
            ]
            for channel in channels
        }
        return {"bands": bands, **self.model_dump(mode="json", include={"detection", "gate"})}

    def selects(self, platform: str, channel: Channel) -> bool:
        return bool(self._choices(platform, channel))

    def _choices(self, platform: str, channel: Channel) -> list[tuple[str, dict[str, JsonValue]]]:
        tables = (self.bands, self.platforms.get(platform, PlatformChoices()).bands)
        named = [table[channel.name] for table in tables if channel.name in table]
        if not named and not channel.infrared:
            return []
        method, fallback = DEFAULT_METHOD, tuple[str, ...]()
        params: dict[str, JsonValue] = {}
        for choice in (self.defaults, *named):
            params = params | choice.params if choice.method in (None, method) else choice.params
            method = choice.method or method
            fallback = fallback if choice.fallback is None else choice.fallback
        if method == NO_METHOD:
            return []
        return [(method, params)] + [(name, {}) for name in dict.fromkeys(fallback) if name != method or params]

    @field_validator("defaults")
    @classmethod
    def _complete(cls, given: Choice) -> Choice:
        return given.changed(method=given.method or DEFAULT_METHOD, fallback=given.fallback or ())

    @model_validator(mode="after")
    def _check_every_band(self) -> Self:
        for platform, choices in self.platforms.items():
            if strangers := choices.bands.keys() - {channel.name for channel in channels_of(platform).values()}:
                raise ValueError(f"{platform} has no band {min(strangers)}")
        for platform in PLATFORMS:
            for channel in channels_of(platform).values():
                for method, params in self._choices(platform, channel):
                    if method == NO_METHOD:
                        raise ValueError('"none" is no fallback; set gate.on_failure = "passthrough" instead')
                    try:
                        if params:
                            parse_parameters(method, params)
                    except ValueError as error:
                        raise ValueError(f"{channel.name}: {error}") from None
        return self
