"""What the Matplotlib figures share."""

from __future__ import annotations

import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from numpy.typing import NDArray
from PIL import Image


def show(axes: Axes, image: NDArray[np.floating], title: str, colours: str, low: float, high: float) -> AxesImage:
    margin = 0 if high > low else 1
    drawn = axes.imshow(image, cmap=colours, vmin=low - margin, vmax=high + margin, interpolation="nearest")
    axes.set_title(title, fontsize=10, y=1)
    axes.set_axis_off()
    return drawn


def as_png(figure: Figure) -> bytes:
    """With a palette, which keeps it small enough to embed in a report."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()  # type: ignore[no-untyped-call]
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")  # type: ignore[no-untyped-call]
    stream = io.BytesIO()
    image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(stream, "PNG")
    return stream.getvalue()
