"""The tables that the terminal and the Prefect UI both show."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from destripe_core.records import BandRecord, Metrics
from flows.text import markdown


@dataclass(frozen=True)
class Table:
    """Plain text in cells. Whoever shows it escapes it."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def as_markdown(self) -> str:
        lines = [f"| {' | '.join(map(markdown, row))} |" for row in (self.header, *self.rows)]
        lines.insert(1, "|" + " --- |" * len(self.header))
        return "\n".join([f"### {markdown(self.title)}", "", *lines] if self.title else lines)


def figure(value: float | None, form: str = ".2f") -> str:
    return "-" if value is None else format(value, form)


def band_table(bands: Iterable[BandRecord], title: str = "") -> Table:
    rows = []
    for band in bands:
        metrics = band.metrics or Metrics()
        rows.append([
            band.band, band.outcome, band.method or "-", figure(band.amplitude_kelvin, ".3f"),
            figure(metrics.noise_reduction, ".1f"), figure(metrics.stripes_left, ".0%"), figure(metrics.scene_leak),
            figure(metrics.bias_kelvin, "+.4f"),
        ])  # fmt: skip
    return Table(title, ("Band", "Outcome", "Method", "Stripes, K", "NR", "Left", "Leak", "Bias, K"), rows)


def diagnosis_table(bands: Iterable[BandRecord], title: str) -> Table:
    rows = []
    for band in bands:
        row = [band.band, f"{band.wavelength_um:g}", band.reason]
        if found := band.detection:
            row += [figure(found.period, ".3f"), figure(band.amplitude_kelvin, ".3f"), figure(found.amplitude)]
            row += [figure(found.peak_ratio, ".0f"), figure(found.drift_significance, ".1f")]
        rows.append(row + ["-"] * (8 - len(row)))
    return Table(title, ("Band", "µm", "Finding", "Period", "Rms, K", "Counts", "Peak", "Drift z"), rows)
