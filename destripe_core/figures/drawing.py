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
    """With a palette, which keeps it small enough to embed in a report, and with no time or software version."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()  # type: ignore[no-untyped-call]
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")  # type: ignore[no-untyped-call]
    stream = io.BytesIO()
    image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(stream, "PNG")
    return stream.getvalue()
