"""The detectors over time, as a picture: a row for each band, in which one that has changed is red."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from destripe_core.figures.drawing import as_png, default_style

from .changes import QUANTITIES, DetectorSeries, Quantity, Reading

_CHANGED, _UNMATCHED = "#d62728", "#999999"
_STEADY = ("#1f4e79", "#3b9ab2", "#4d8b55", "#7d6fb0", "#8c7a3b", "#444444", "#7fc4a0", "#8fb2e8")
_MOST_DOTS = 30
# An axis spans at least so many times the least change that counts, so that steady detectors look steady.
_LEAST_SPAN = 6
_ROW_INCHES = 1.8
_NOTE = (
    "Offset and gain are against the mean of the band's detectors. Red: a detector that has changed. "
    "Grey crosses: granules that could not be matched.\nNumbers do not carry across a dashed line."
)


def draw_detectors(series: Sequence[DetectorSeries]) -> bytes:
    """The bands with an alert come first."""
    times = [reading.time for one in series for reading in one.readings]
    with default_style():
        figure = Figure(figsize=(9.5, 0.5 + _ROW_INCHES * len(series)), layout="constrained")
        figure.supxlabel(f"{_NOTE} From {min(times):%Y-%m-%d %H:%M} to {max(times):%Y-%m-%d %H:%M} UTC.", fontsize=8)
        panels = figure.subplots(len(series), len(QUANTITIES), squeeze=False, width_ratios=(1.4, 1, 1))
        for row, one in zip(panels, sorted(series, key=lambda one: not one.alerts), strict=True):
            for axes, quantity in zip(row, QUANTITIES, strict=True):
                _draw(axes, one, quantity)
            _add_legend(row[-1], one)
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
        if readings[0].numbering != 1:
            axes.axvline(_times(readings)[0], color="black", linestyle="--", linewidth=0.8)
        _draw_lines(axes, readings, quantity, changed if readings[0].time == series.since else [])

    title = f"{quantity.name}, {quantity.unit}" + (f": detector {', '.join(map(str, changed[:6]))}" if changed else "")
    axes.set_title(title, fontsize=9, loc="left", color=_CHANGED if changed else "black")
    low, high = axes.get_ylim()
    missing = max(_LEAST_SPAN * quantity.least - (high - low), 0)
    low = low - missing / 2 if quantity.is_relative else max(low - missing / 2, -0.1)
    axes.set_ylim(low, max(high + missing / 2, low + _LEAST_SPAN * quantity.least))
    first, last = _times([series.readings[0], series.readings[-1]])
    margin = max((last - first) // 25, np.timedelta64(10, "m"))
    axes.set_xlim(first - margin, last + margin)
    locator = AutoDateLocator(minticks=2, maxticks=5)  # type: ignore[no-untyped-call]
    formatter = ConciseDateFormatter(locator, show_offset=False)  # type: ignore[no-untyped-call]
    axes.xaxis.set(major_locator=locator, major_formatter=formatter)
    axes.tick_params(labelsize=8)


def _draw_lines(axes: Axes, readings: Sequence[Reading], quantity: Quantity, changed: Sequence[int]) -> None:
    times, lines = _times(readings), np.array([one.values[quantity.key] for one in readings]).T
    form = ".-" if len(times) <= _MOST_DOTS else "-"
    for number, line in enumerate(lines, start=1):
        if number in changed:
            axes.plot(times, line, form, color=_CHANGED, linewidth=2, markersize=3, zorder=3)
        else:
            axes.plot(times, line, form, color=_colour(number), linewidth=0.8, markersize=3)


def _colour(number: int) -> str:
    return _STEADY[(number - 1) % len(_STEADY)]


def _add_legend(axes: Axes, series: DetectorSeries) -> None:
    """With more detectors than colours there is none, and the titles name those that have changed."""
    if 0 < len(series.detectors) <= len(_STEADY):
        lines = [Line2D([], [], color=_colour(one.number), label=str(one.number)) for one in series.detectors]
        axes.legend(handles=lines, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=8)


def _times(readings: Sequence[Reading]) -> NDArray[np.datetime64]:
    return np.array([one.time.replace(tzinfo=None) for one in readings], "datetime64[s]")
