"""What the Matplotlib figures share."""

from __future__ import annotations

import io
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from numpy.typing import NDArray
from PIL import Image

_DRAWING = threading.Lock()


@contextmanager
def default_style() -> Iterator[None]:
    """Keep a user's matplotlibrc out of a figure. Matplotlib's settings are global, so threads take turns."""
    with _DRAWING, style.context("default"):
        yield


def show(axes: Axes, image: NDArray[np.floating], title: str, colours: str, low: float, high: float) -> AxesImage:
    margin = 0 if high > low else 1
    drawn = axes.imshow(image, cmap=colours, vmin=low - margin, vmax=high + margin, interpolation="nearest")
    axes.set_title(title, fontsize=10, y=1)
    axes.set_axis_off()
    return drawn


def as_png(figure: Figure) -> bytes:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()  # type: ignore[no-untyped-call]
    return encode_png(np.asarray(canvas.buffer_rgba()))  # type: ignore[no-untyped-call]


def encode_png(rgba: NDArray[np.uint8]) -> bytes:
    """With a palette, which keeps it small enough to embed in a report, and with no time or software version."""
    # The palette is fitted to the few distinct colours, which takes a fraction of the time that all pixels would.
    packed = rgba.view("<u4")[..., 0] & 0xFFFFFF
    ordered = np.sort(packed, axis=None)  # `np.unique` takes eight times as long.
    colours = np.append(ordered[0], ordered[1:][ordered[1:] != ordered[:-1]]).astype("<u4")
    swatches = Image.fromarray(colours.view(np.uint8).reshape(1, -1, 4)[..., :3])
    fitted = swatches.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    entries = np.zeros(2**24, np.uint8)
    entries[colours] = np.asarray(fitted)[0]
    image, stream = Image.fromarray(entries.take(packed)), io.BytesIO()
    image.putpalette(fitted.getpalette() or [])
    image.save(stream, "PNG")
    return stream.getvalue()
