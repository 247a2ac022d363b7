"""What the figures share."""

from __future__ import annotations

import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import NDArray
from PIL import Image
from scipy import ndimage

from destripe_core.analysis.ripple import Ripple, block_width


def value_range(image: NDArray[np.floating]) -> tuple[float, float]:
    values = image[np.isfinite(image)]
    low, high = np.quantile(values, [0.02, 0.98]) if values.size else (0, 0)
    return float(low), float(high)


def show(axes: Axes, image: NDArray[np.floating], title: str, colours: str, low: float, high: float) -> None:
    margin = 0 if high > low else 1
    axes.imshow(image, cmap=colours, vmin=low - margin, vmax=high + margin, interpolation="nearest")
    axes.set_title(title, fontsize=10, y=1)
    axes.set_axis_off()


def as_png(figure: Figure) -> bytes:
    """With a palette, which keeps it small enough to embed in a report."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()  # type: ignore[no-untyped-call]
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")  # type: ignore[no-untyped-call]
    stream = io.BytesIO()
    image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(stream, "PNG")
    return stream.getvalue()


def quietest_window(ripple: Ripple, columns: int, most_rows: int, most_columns: int) -> tuple[slice, slice]:
    """Where the scene is smoothest, and so the stripes plainest."""
    width = block_width(columns)
    size = (min(-(-most_columns // width), ripple.weight.shape[0]), min(most_rows, ripple.weight.shape[1]))
    quiet = ndimage.uniform_filter(np.sqrt(ripple.weight), size, mode="constant")
    centre = np.unravel_index(quiet.argmax(), quiet.shape)
    block, row = (
        int(np.clip(at - side // 2, 0, n - side)) for at, side, n in zip(centre, size, quiet.shape, strict=True)
    )
    return np.s_[row : row + size[1], block * width : (block + size[0]) * width]
