"""The layout of one sheet of a quicklook.

Building Matplotlib's axes takes longer than correcting a small granule. So a process builds them once, draws what never
changes once, and for each band draws the rest over that.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import Normalize, to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from numpy.typing import NDArray

from destripe_core.arrays import Doubles
from destripe_core.flags import DAMAGE, Flags

DETAIL_ROWS, DETAIL_COLUMNS = 128, 176
OVERVIEW_ROWS, OVERVIEW_COLUMNS = 260, 352
_SATURATED, _DAMAGED = "tab:blue", "#dc00b4"
# Places are in pixels from the lower left corner, so that a detail is drawn at exactly twice its size.
_WIDTH, _HEIGHT, _DPI = 1100, 664, 100


class Picture(NamedTuple):
    title: str
    values: Doubles
    colours: str
    limits: tuple[float, float]
    flags: Flags | None


class Content(NamedTuple):
    """All that differs from sheet to sheet.

    Attributes:
        pictures: The detail before and after, what was removed from it, and the overview.
        frame: The detail's left, top, width and height in the overview.
        spectra: Frequencies and decibels, before and after.
        notes: On the error left, on saturation and on damage. Any may be empty.
    """

    title: str
    pictures: Sequence[Picture]
    frame: tuple[float, float, float, float]
    spectra: Sequence[tuple[Doubles, Doubles]]
    notes: tuple[str, str, str]


class Sheet:
    """For one thread at a time. What it draws does not depend on what it drew before."""

    def __init__(self) -> None:
        self._figure = figure = Figure(figsize=(_WIDTH / _DPI, _HEIGHT / _DPI), dpi=_DPI)
        self._canvas = FigureCanvasAgg(figure)
        self._texts = [
            figure.suptitle(""),
            figure.text(0.01, 0.015, ""),
            figure.text(0.36, 0.015, "", color=_SATURATED),
            figure.text(0.99, 0.015, "", color=_DAMAGED, ha="right"),
        ]
        self._panels = [self._axes(left, 338, 2 * DETAIL_COLUMNS, 2 * DETAIL_ROWS) for left in (11, 374, 737)]
        self._panels.append(self._axes(11, 36, OVERVIEW_COLUMNS, OVERVIEW_ROWS))
        for panel in self._panels:
            panel.imshow(np.zeros((1, 1, 4)), interpolation="nearest")
            panel.set_title("", fontsize=10, y=1)
            panel.set_axis_off()
        self._frame = Rectangle((0, 0), 0, 0, fill=False, edgecolor="tab:orange")
        self._panels[-1].add_artist(self._frame)

        self._plot = plot = self._axes(430, 74, 650, 222)
        for label, colour in (("before", "tab:orange"), ("after", "tab:blue")):
            plot.plot([], [], colour, linewidth=0.7, label=label)
        plot.set_title("Spectrum of the ripple across the scan lines", fontsize=10, y=1)
        plot.set(xlim=(0, 0.6), xlabel="cycles a scan row", ylabel="dB counts²")
        plot.legend(loc="upper left", frameon=False)

        self._changing: list[Artist] = [*self._texts, *self._panels, *plot.lines, plot.yaxis]
        for artist in self._changing:
            artist.set_animated(True)  # Which leaves it out of the background.
        self._canvas.draw()  # type: ignore[no-untyped-call]
        self._background = self._canvas.copy_from_bbox(figure.bbox)  # type: ignore[no-untyped-call]

    def draw(self, content: Content) -> NDArray[np.uint8]:
        """The sheet's pixels, as RGBA."""
        for text, words in zip(self._texts, (content.title, *content.notes), strict=True):
            text.set_text(words)
        for panel, picture in zip(self._panels, content.pictures, strict=True):
            rows, columns = picture.values.shape
            panel.title.set_text(picture.title)
            panel.images[0].set(data=_coloured(picture), extent=(-0.5, columns - 0.5, rows - 0.5, -0.5))
        self._frame.set_bounds(content.frame)
        for line, spectrum in zip(self._plot.lines, content.spectra, strict=True):
            line.set_data(*spectrum)
        self._plot.set_ylim(0, 1, auto=True)  # Without data, the last limits would stay.
        self._plot.relim()
        self._plot.autoscale_view()
        self._canvas.restore_region(self._background)  # type: ignore[no-untyped-call]
        for artist in self._changing:
            self._figure.draw_artist(artist)
        return np.array(self._canvas.buffer_rgba())  # type: ignore[no-untyped-call]

    def _axes(self, left: int, bottom: int, width: int, height: int) -> Axes:
        return self._figure.add_axes((left / _WIDTH, bottom / _HEIGHT, width / _WIDTH, height / _HEIGHT))


def _coloured(picture: Picture) -> NDArray[np.uint8]:
    low, high = picture.limits
    margin = 0 if high > low else 1
    scaled = Normalize(low - margin, high + margin)(picture.values)
    pixels: NDArray[np.uint8] = colormaps[picture.colours](scaled, bytes=True)
    if picture.flags is not None:
        for marked, colour in ((picture.flags, _SATURATED), (picture.flags & np.uint8(DAMAGE), _DAMAGED)):
            pixels[marked > 0] = np.rint(255 * np.array(to_rgba(colour)))
    return pixels
