"""The detectors over time, as a picture: a row for each band, in which one that has changed is red."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from numpy.typing import NDArray

from destripe_core.figures.drawing import as_png, default_style

from .changes import QUANTITIES, DetectorSeries, Quantity, Reading

_CHANGED, _UNMATCHED = "#d62728", "#999999"
_STEADY = ("#1f4e79", "#3b9ab2", "#4d8b55", "#7d6fb0")
_MOST_LABELS = 4
# An axis spans at least so many times the least change that counts, so that steady detectors look steady.
_LEAST_SPAN = 6
_ROW_INCHES = 1.9
_NOTE = (
    "Offset and gain are against the mean of the band's detectors. Red: a detector that has changed. "
    "Grey crosses: granules that could not be matched.\nNumbers do not carry across a dashed line. Times are UTC."
)


def draw_detectors(series: Sequence[DetectorSeries]) -> bytes:
    """The bands with an alert come first."""
    with default_style():
        figure = Figure(figsize=(12, 0.5 + _ROW_INCHES * len(series)), layout="constrained")
        figure.supxlabel(_NOTE, fontsize=8)
        panels = figure.subplots(len(series), len(QUANTITIES), squeeze=False, width_ratios=(1.4, 1, 1))
        for row, one in zip(panels, sorted(series, key=lambda one: not one.alerts), strict=True):
            for axes, quantity in zip(row, QUANTITIES, strict=True):
                _draw(axes, one, quantity)
            row[0].set_ylabel(one.label, weight="bold", color=_CHANGED if one.alerts else "black")
        return as_png(figure)


def _draw(axes: Axes, series: DetectorSeries, quantity: Quantity) -> None:
    changed = [detector.number for detector in series.detectors if quantity.key in detector.alarming]
    for one in series.readings:
        if one.numbering is None:
            values = one.values[quantity.key]
            axes.plot(_times([one] * len(values)), values, "x", color=_UNMATCHED, markersize=3, markeredgewidth=0.6)
    for _, members in groupby((one for one in series.readings if one.numbering), lambda one: one.numbering):
        readings = list(members)
        is_last = readings[0].time == series.since
        if readings[0].numbering != 1:
            axes.axvline(_times(readings)[0], color="black", linestyle="--", linewidth=0.8)
        _draw_lines(axes, readings, quantity, changed if is_last else [], labelled=is_last)

    title = f"{quantity.name}, {quantity.unit}" + (f": detector {', '.join(map(str, changed[:6]))}" if changed else "")
    axes.set_title(title, fontsize=9, loc="left", color=_CHANGED if changed else "black")
    low, high = axes.get_ylim()
    missing = max(_LEAST_SPAN * quantity.least - (high - low), 0)
    low = low - missing / 2 if quantity.is_relative else max(low - missing / 2, -0.1)
    axes.set_ylim(low, max(high + missing / 2, low + _LEAST_SPAN * quantity.least))
    first, last = _times([series.readings[0], series.readings[-1]])
    margin = max((last - first) // 25, np.timedelta64(10, "m"))
    axes.set_xlim(first - margin, last + 2 * margin)
    locator = AutoDateLocator(minticks=2, maxticks=6)  # type: ignore[no-untyped-call]
    axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    axes.xaxis.get_offset_text().set_fontsize(7)
    axes.tick_params(labelsize=8)


def _draw_lines(
    axes: Axes, readings: Sequence[Reading], quantity: Quantity, changed: Sequence[int], *, labelled: bool
) -> None:
    times, lines = _times(readings), np.array([one.values[quantity.key] for one in readings]).T
    for number, line in enumerate(lines, start=1):
        stands_out = number in changed
        colour = _CHANGED if stands_out else _STEADY[(number - 1) % len(_STEADY)]
        width, layer = (2.0, 3) if stands_out else (0.8, 2)
        axes.plot(
            times, line, ".-" if len(times) < 30 else "-", color=colour, linewidth=width, markersize=3, zorder=layer
        )
        if labelled and (stands_out or (quantity.is_relative and len(lines) <= _MOST_LABELS)):
            end = times[-1], float(np.median(line[-3:]))
            axes.annotate(str(number), end, (3, 0), textcoords="offset points", va="center", color=colour, fontsize=8)


def _times(readings: Sequence[Reading]) -> NDArray[np.datetime64]:
    return np.array([one.time.replace(tzinfo=None) for one in readings], "datetime64[s]")
