"""The detectors as tables and as CSV."""

from __future__ import annotations

import csv
import io
from collections.abc import Sequence
from itertools import groupby

from ...tables import Table, figure
from .changes import QUANTITIES, Detector, DetectorSeries

LEGEND = (
    "Offset and gain are against the mean of a band's detectors. In brackets is the change over the period, beyond "
    "that of the others. Detector 1 had the highest offset at first, and the rest follow from north to south."
)
_HEADER = ("Band", "No.", *(f"{quantity.name.capitalize()}, {quantity.unit}" for quantity in QUANTITIES), "State")
_FORMS = ("+z.2f", "+z.2f", ".1f")


def detector_tables(series: Sequence[DetectorSeries]) -> list[Table]:
    """Every detector, then how far each band's numbers can be trusted."""
    tables = []
    for (platform, resolution), own in groupby(series, lambda one: (one.platform, one.resolution)):
        rows = [_row(one.band, detector) for one in own for detector in one.detectors]
        tables.append(Table(f"{platform}, {resolution} m", _HEADER, rows))
    bands = [
        (one.label, str(one.level_counts), figure(one.kelvin_per_count, ".3f"), str(len(one.readings)),
         "; ".join(one.remarks) or "all matched")
        for one in series
    ]  # fmt: skip
    return [*tables, Table("Bands", ("Band", "Level", "K a count", "Granules", "Of those"), bands)]


def summary_table(series: Sequence[DetectorSeries]) -> Table:
    """For the health report: the detectors that have changed, or else a line that says how many bands were judged."""
    if rows := [_row(one.label, detector) for one in series for detector in one.detectors if detector.alarming]:
        return Table("Changed detectors: now (change)", _HEADER, rows)
    steady = sum(one.is_judged and not one.alerts for one in series)
    unsure = ", ".join(one.label for one in series if not one.is_judged or one.alerts)
    rows = [(str(steady), unsure or "-")] if series else []
    return Table("Detectors", ("Bands in which none has changed", "Too few granules matched"), rows)


def _row(band: str, detector: Detector) -> tuple[str, ...]:
    cells = []
    for quantity, form in zip(QUANTITIES, _FORMS, strict=True):
        change = f" ({detector.change[quantity.key]:+z{form[-3:]}})" if detector.change else ""
        cells.append(f"{detector.latest[quantity.key]:{form}}{change}")
    state = "CHANGED" if detector.alarming else "steady" if detector.change else "-"
    return band, str(detector.number), *cells, state


def as_csv(series: Sequence[DetectorSeries]) -> str:
    """A row for each detector in each granule. Every cell is a number or a part of a parsed name."""
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow([
        "time", "platform", "resolution_m", "band", "detector", *(quantity.key for quantity in QUANTITIES),
        "offset_error_counts", "gain_error_percent", "noise_error_counts", "level_counts", "kelvin_per_count", "match",
        "numbering", "number_in_record", "granule",
    ])  # fmt: skip
    for one in series:
        for reading in one.readings:
            for index, in_record in enumerate(reading.numbers_in_record):
                writer.writerow([
                    f"{reading.time:%Y-%m-%dT%H:%M:%SZ}", one.platform, one.resolution, one.band,
                    index + 1 if reading.numbering else None,
                    *(reading.values[quantity.key][index] for quantity in QUANTITIES), reading.offset_error_counts,
                    reading.gain_error_percent, reading.noise_error_counts, one.level_counts, one.kelvin_per_count,
                    reading.match, reading.numbering, in_record, reading.granule,
                ])  # fmt: skip
    return stream.getvalue()
