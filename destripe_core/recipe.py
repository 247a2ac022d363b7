"""Every setting that can change a product's counts: which method each band gets, and the gate."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Annotated, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    JsonValue,
    ValidationError,
    field_validator,
    model_validator,
)

from destripe_core.agri.instrument import PLATFORMS, Channel, band_name, channels_of, platform_name
from destripe_core.messages import describe_problems, unknown
from destripe_core.methods import DEFAULT_METHOD, METHODS, parse_parameters
from destripe_core.models import Model
from destripe_core.quality.gate import RETIRED_LIMITS, Gate

NO_METHOD = "none"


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
    gate: dict[str, JsonValue] = Field({}, description="Limits of [gate] that are to differ for these bands.")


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
    defaults: Choice = Field(Choice(method=DEFAULT_METHOD, fallback=()), description="For every infrared band.")
    solar: Choice = Field(
        Choice(method=NO_METHOD),
        description="For every solar band. While it is off, one may still be named in [bands].",
    )
    bands: BandChoices = Field({}, description="Choices for single bands, such as [bands.C09].")
    platforms: Annotated[dict[str, PlatformChoices], _keys_as(platform_name)] = Field(
        {}, description="Choices for one satellite's bands, such as [platforms.FY4B.bands.C15]."
    )
    detection: DetectionLimits = Field(DetectionLimits(), description="When a band counts as striped.")
    gate: Gate = Field(Gate(), description="The limits that a correction must meet; see docs/quality.md.")

    def trials(self, platform: str, channel: Channel) -> tuple[Trial, ...]:
        """The methods to try on a band, in order; none if the band is not selected."""
        return tuple(Trial(name, parse_parameters(name, params)) for name, params in self.choices(platform, channel))

    def methods(self, platform: str, channel: Channel) -> tuple[str, ...]:
        """Only their names, which spares loading them and the compiler."""
        return tuple(name for name, _ in self.choices(platform, channel))

    def gate_for(self, platform: str, channel: Channel) -> Gate:
        own = {key: limit for choice in self._applying(platform, channel) for key, limit in choice.gate.items()}
        if not own:
            return self.gate
        try:
            return Gate.model_validate(self.gate.model_dump() | own)
        except ValidationError as error:
            raise ValueError(f"gate: {describe_problems(error, Gate)}") from None

    def resolved(self, platform: str, channels: Iterable[Channel]) -> dict[str, JsonValue]:
        """The settings as they apply to these bands, the same however they were spelt."""
        bands: dict[str, JsonValue] = {}
        gates: dict[str, JsonValue] = {}
        for channel in channels:
            bands[channel.name] = [
                {"method": trial.method, "params": trial.parameters.model_dump(mode="json")}
                for trial in self.trials(platform, channel)
            ]
            gate = self.gate_for(platform, channel)
            if own := {key: limit for key, limit in gate if limit != getattr(self.gate, key)}:
                gates[channel.name] = own
        limits = self.model_dump(mode="json", include={"detection", "gate"}, exclude={"gate": set(RETIRED_LIMITS)})
        return {"bands": bands, **limits, "band_gates": gates}

    def selects(self, platform: str, channel: Channel) -> bool:
        return bool(self.choices(platform, channel))

    def is_default_for(self, platform: str, channel: Channel) -> bool:
        """Whether the band is treated just as it would be with no settings."""

        def treatment(recipe: Recipe) -> object:
            return recipe.trials(platform, channel), recipe.gate_for(platform, channel), recipe.detection

        return treatment(self) == treatment(Recipe())

    def _applying(self, platform: str, channel: Channel) -> list[Choice]:
        """The choices that bear on a band, from the widest to the narrowest."""
        tables = (self.bands, self.platforms.get(platform, PlatformChoices()).bands)
        named = [table[channel.name] for table in tables if channel.name in table]
        if channel.infrared:
            return [self.defaults, *named]
        if named and self.solar.method == NO_METHOD:
            # Naming a solar band selects it, with the infrared bands' method unless it has its own.
            return [self.defaults.changed(gate={}), Choice(gate=self.solar.gate), *named]
        return [self.solar, *named]

    def choices(self, platform: str, channel: Channel) -> list[tuple[str, dict[str, JsonValue]]]:
        """The methods to try on a band, each with the parameters that were given for it."""
        method, fallback = DEFAULT_METHOD, tuple[str, ...]()
        params: dict[str, JsonValue] = {}
        for choice in self._applying(platform, channel):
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

    @field_validator("solar")
    @classmethod
    def _off_unless_named(cls, given: Choice) -> Choice:
        return given.changed(method=given.method or NO_METHOD)

    @model_validator(mode="after")
    def _check_every_band(self) -> Self:
        for platform, choices in self.platforms.items():
            if strangers := choices.bands.keys() - {channel.name for channel in channels_of(platform).values()}:
                raise ValueError(f"{platform} has no band {min(strangers)}")
        for platform in PLATFORMS:
            for channel in channels_of(platform).values():
                try:
                    self._check_band(platform, channel)
                except ValueError as error:
                    raise ValueError(f"{channel.name}: {error}") from None
        return self

    def _check_band(self, platform: str, channel: Channel) -> None:
        self.gate_for(platform, channel)
        for method, params in self.choices(platform, channel):
            if method == NO_METHOD:
                raise ValueError('"none" is no fallback; set gate.on_failure = "passthrough" instead')
            if params:
                parse_parameters(method, params)
