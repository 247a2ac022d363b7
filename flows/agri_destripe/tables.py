"""The tables that the terminal and the Prefect UI both show."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from urllib.parse import quote

from destripe_core.records import BandRecord, Metrics

from .outcome import Outcome
from .text import label_of, markdown


class Link(str):
    """A cell that is a URL. In markdown it is shown as a word to click."""


@dataclass(frozen=True)
class Table:
    """Plain text in cells. Whoever shows it escapes it."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def without_empty_columns(self) -> Table:
        kept = [index for index in range(len(self.header)) if any(row[index] != "-" for row in self.rows)]
        return Table(self.title, [self.header[at] for at in kept], [[row[at] for at in kept] for row in self.rows])

    def as_markdown(self) -> str:
        lines = [f"| {' | '.join(map(_cell, row))} |" for row in (self.header, *self.rows)]
        lines.insert(1, "|" + " --- |" * len(self.header))
        return "\n".join([f"### {markdown(self.title)}", "", *lines] if self.title else lines)


def _cell(text: str) -> str:
    return f"[open]({quote(text, safe=':/')})" if isinstance(text, Link) else markdown(text)


def figure(value: float | None, form: str = ".2f") -> str:
    return "-" if value is None else format(value, form)


def band_tables(bands: Sequence[BandRecord]) -> list[Table]:
    """What became of each band, what could not be corrected, and the limits that were not met."""
    rows = []
    for band in bands:
        metrics = band.metrics or Metrics()
        rows.append([
            band.band, band.outcome, band.method or "-",
            _physical(band.error_before_kelvin, band.error_before_reflectance),
            _physical(band.error_left_kelvin, band.error_left_reflectance), _in_counts(band),
            _flagged(band), figure(metrics.noise_reduction, ".1f"), figure(metrics.scene_leak),
            _physical(metrics.bias_kelvin, metrics.bias_reflectance, sign="+"),
        ])  # fmt: skip
    header = ("Band", "Outcome", "Method", "Error before", "Error left", "in counts", "Flagged", "NR", "Leak", "Bias")
    findings = [(band.band, finding) for band in bands for finding in band.findings]
    return [
        Table("", header, rows).without_empty_columns(),
        Table("Not correctable", ("Band", "Finding"), findings),
        Table("Refused by the gate", ("Band", "Method", "Limit not met"), list(_refusals(bands))),
    ]


def outcome_table(outcomes: Iterable[Outcome]) -> Table:
    rows = [(label_of(o.granule or o.input), o.status, o.reason[:200]) for o in outcomes]
    return Table("", ("Granule", "Status", "Reason"), rows)


def diagnosis_table(bands: Iterable[BandRecord], title: str) -> Table:
    rows = []
    for band in bands:
        row = [band.band, f"{band.wavelength_um:g}", band.reason, _flagged(band)]
        if found := band.detection:
            row += [figure(found.period, ".3f"), _physical(band.amplitude_kelvin, band.amplitude_reflectance)]
            row += [figure(found.amplitude), figure(found.peak_ratio, ".0f"), figure(found.drift_significance, ".1f")]
        rows.append(row + ["-"] * (9 - len(row)))
    header = ("Band", "µm", "Finding", "Flagged", "Period", "Rms", "Counts", "Peak", "Drift z")
    return Table(title, header, rows).without_empty_columns()


def _physical(kelvin: float | None, reflectance: float | None, sign: str = "") -> str:
    if kelvin is not None:
        return f"{kelvin:{sign}.3f} K"
    return "-" if reflectance is None else f"{reflectance:{sign}.5f} refl"


def _in_counts(band: BandRecord) -> str:
    if band.error_left_counts is None:
        return "-"
    return f"{figure(band.error_before_counts)} to {figure(band.error_left_counts)}"


def _flagged(band: BandRecord) -> str:
    if not band.flagged_share:
        return "-"
    return f"{band.flagged_share:.2%}" if band.flagged_share >= 1e-4 else "<0.01%"


def _refusals(bands: Iterable[BandRecord]) -> Iterator[tuple[str, str, str]]:
    for band in bands:
        yield from ((band.band, "-", line) for line in band.refusals)
        yield from ((band.band, tried.method, line) for tried in band.attempts for line in tried.refusals)
