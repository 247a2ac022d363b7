"""Two versions of a band: where they differ, and both of them where they differ most."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure, SubFigure
from matplotlib.patches import Rectangle

from destripe_core.arrays import Doubles
from destripe_core.difference import View
from destripe_core.figures.drawing import as_png, default_style, show
from destripe_core.figures.framing import value_range


class Sheet(NamedTuple):
    title: str
    unit: str
    view: View


@default_style()
def draw_difference(sheets: Sequence[Sheet], a: str, b: str) -> bytes:
    """A PNG with the sheets one below the other. `a` and `b` name the two versions."""
    figure = Figure(figsize=(11, 7.5 * len(sheets)), layout="constrained")
    for part, sheet in zip(figure.subfigures(len(sheets), squeeze=False).flat, sheets, strict=True):
        _draw_sheet(part, sheet, a, b)
    return as_png(figure)


def _draw_sheet(part: SubFigure, sheet: Sheet, a: str, b: str) -> None:
    view, (rows, columns) = sheet.view, sheet.view.window
    part.suptitle(sheet.title, parse_math=False)
    gap, levels = view.b - view.a, value_range(np.stack([view.a, view.b]))
    greys = "gray_r" if sheet.unit == "K" else "gray"  # Cloud is white in every band.
    place, reach = f"from row {rows.start} and column {columns.start}", _reach(np.abs(gap))
    panels = (
        (view.a, f"{a}, {place}", greys, levels),
        (view.b, f"{b}, {place}", greys, levels),
        (view.rms, "The rms difference over the whole band, and the detail", "viridis", (0, _reach(view.rms))),
        (gap, f"{b} less {a}, {place}", "RdBu_r", (-reach, reach)),
    )
    grid = part.subplots(2, 2, squeeze=False)
    for axes, (image, title, colours, limits) in zip(grid.flat, panels, strict=True):
        drawn = show(axes, image, title, colours, *limits)
        axes.title.set_parse_math(False)
        part.colorbar(drawn, label=sheet.unit, extend="both" if limits[0] else "max", shrink=0.8)
    tall, wide = np.divide(gap.shape, view.block)
    corner = (columns.start / view.block - 0.5, rows.start / view.block - 0.5)
    grid[1, 0].add_patch(Rectangle(corner, wide, tall, fill=False, edgecolor="tab:red", linewidth=1.5))


def _reach(sizes: Doubles) -> float:
    """The end of a colour scale, by the pixels that differ, however few they are."""
    return value_range(sizes[sizes > 0])[1]
