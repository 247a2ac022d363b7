"""The findings, as JSON and as tables. Every difference is B less A."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Sequence
from itertools import groupby

from pydantic import JsonValue

from destripe_core.models import Model

from ..tables import Table
from ..text import label_of
from .holdings import Absence

_MOST_LISTED = 10


class Changed(Model):
    """A setting, a version or an outcome that differs in so many of a satellite's `granules`.

    That is 0 where the collections have none in common, and the latest product of each was compared.
    """

    name: str
    platform: str
    bands: tuple[str, ...]
    a: JsonValue
    b: JsonValue
    granules: int


class BandSummary(Model):
    """One band of one satellite at one resolution. The figures are over the granules in which it differs."""

    platform: str
    resolution: int
    band: str
    wavelength_um: float
    unit: str
    granules: int
    mean: float
    rms: float
    largest: float
    pixels: int
    changed_pixels: int
    pixels_only_in_a: int
    pixels_only_in_b: int
    worst_granule: str | None
    worst_rms: float


class Figures(Model):
    mean: float
    rms: float


class Differing(Model):
    """A granule, with the bands in which it differs."""

    granule: str
    bands: dict[str, Figures]


class OtherInput(Model):
    """The SHA-256 of each product's input."""

    granule: str
    a: str
    b: str


class Problem(Model):
    granule: str
    reason: str


class Counts(Model):
    """Each granule is in one of these. `identical` products have the same bytes."""

    identical: int = 0
    same_values: int = 0
    different: int = 0
    not_compared: int = 0
    only_in_a: int = 0
    only_in_b: int = 0


class Report(Model):
    out: str
    a: str
    b: str
    counts: Counts
    settings: list[Changed]
    software: list[Changed]
    outcomes: list[Changed]
    missing: list[Absence]
    different_inputs: list[OtherInput]
    bands: list[BandSummary]
    granules: list[Differing]
    problems: list[Problem]
    picture: str | None = None

    @property
    def headline(self) -> str:
        counts = self.counts
        parts = {
            "with other values": counts.different, "with the same values": counts.same_values,
            "identical": counts.identical, "not compared in full": counts.not_compared,
            f"only in {self.a}": counts.only_in_a, f"only in {self.b}": counts.only_in_b,
        }  # fmt: skip
        if not any(parts.values()):
            return f"Neither {self.a} nor {self.b} has a product of that period and satellite."
        listed = ", ".join(f"{count} {what}" for what, count in parts.items() if count)
        return f"Granules of {self.a} and {self.b}: {listed}."

    def tables(self) -> list[Table]:
        inputs = [(label_of(one.granule), one.a[:16], one.b[:16]) for one in self.different_inputs]
        problems = [(label_of(one.granule), one.reason) for one in self.problems]
        return [
            self._changes("Settings that differ", "Setting", self.settings),
            self._changes("Software that differs", "Package", self.software),
            self._changes("Bands that ended differently", "What", self.outcomes),
            *self._missing(),
            _shortened("Made from different input bytes", ("Granule", f"SHA-256 in {self.a}", f"in {self.b}"), inputs),
            self._bands(),
            Table("Not compared", ("Granule", "Why"), problems),
        ]

    def _changes(self, title: str, what: str, changes: Sequence[Changed]) -> Table:
        rows = [
            (c.name, " ".join((c.platform, *c.bands)), _shown(c.a), _shown(c.b), str(c.granules or "none in common"))
            for c in changes
        ]
        return Table(title, (what, "In", self.a, self.b, "Granules"), rows)

    def _missing(self) -> list[Table]:
        tables = []
        for collection, absences in groupby(self.missing, lambda one: one.collection):
            rows = [(label_of(one.granule), one.status, one.reason[:200]) for one in absences]
            counts = Counter(row[1] for row in rows)
            rows.sort(key=lambda row: counts[row[1]])  # So that a few held granules are not lost among many not run.
            title = f"Not in {collection}: {', '.join(f'{count} {status}' for status, count in counts.most_common())}"
            tables.append(_shortened(title, ("Granule", "Status", "Why"), rows))
        return tables

    def _bands(self) -> Table:
        rows = []
        for band in (band for band in self.bands if band.granules):
            digits, unit = (3, "K") if band.unit == "K" else (5, "refl")
            lone = band.pixels_only_in_a, band.pixels_only_in_b
            rows.append([
                f"{band.platform} {band.band} {band.resolution} m", f"{band.wavelength_um:g}", str(band.granules),
                f"{band.mean:+.{digits}f} {unit}", f"{band.rms:.{digits}f} {unit}", f"{band.largest:.{digits}f} {unit}",
                f"{100 * band.changed_pixels / max(band.pixels, 1):.3g}%", *(str(count or "-") for count in lone),
                label_of(band.worst_granule).partition(" ")[2].rsplit(" ", 2)[0] if band.worst_granule else "-",
            ])  # fmt: skip
        only = (f"Usable only in {name}" for name in (self.a, self.b))
        header = ("Band", "µm", "Granules", "Mean", "Rms", "Largest", "Changed", *only, "Worst granule")
        title = f"{self.b} less {self.a}, over the granules in which a band differs"
        return Table(title, header, rows).without_empty_columns()


def _shown(value: JsonValue) -> str:
    if value is None:
        return "-"
    return value if isinstance(value, str) else json.dumps(value)


def _shortened(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> Table:
    if len(rows) > _MOST_LISTED:
        title += f" (the first {_MOST_LISTED} of {len(rows)}; --json lists all)"
    return Table(title, header, rows[:_MOST_LISTED])
