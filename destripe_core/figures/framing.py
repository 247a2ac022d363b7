"""Which part of an image to show, and which range of its values."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from destripe_core.stripes.ripple import Ripple, block_width


def value_range(image: NDArray[np.floating]) -> tuple[float, float]:
    values = image[np.isfinite(image)]
    low, high = np.quantile(values, [0.02, 0.98]) if values.size else (0, 0)
    return float(low), float(high)


def quietest_window(ripple: Ripple, columns: int, most_rows: int, most_columns: int) -> tuple[slice, slice]:
    """Where the scene is smoothest, and so the stripes plainest."""
    width = block_width(columns)
    size = (min(-(-most_columns // width), ripple.weight.shape[0]), min(most_rows, ripple.weight.shape[1]))
    return _best_window(ndimage.uniform_filter(np.sqrt(ripple.weight), size, mode="constant"), size, width)


def flattest_window(ripple: Ripple, columns: int, most_rows: int, most_columns: int) -> tuple[slice, slice]:
    """Where the scene is smooth and also spans few levels, so that a narrow stretch can show all of it."""
    width, present = block_width(columns), ripple.weight > 0
    size = (min(-(-most_columns // width), ripple.weight.shape[0]), min(most_rows, ripple.weight.shape[1]))

    def mean(values: NDArray[np.generic]) -> NDArray[np.float64]:
        return np.asarray(ndimage.uniform_filter(values.astype(np.float64), size, mode="constant"))

    cover = np.maximum(mean(present), 1e-9)
    spread = np.sqrt(np.maximum(mean(np.square(ripple.level)) / cover - (mean(ripple.level) / cover) ** 2, 0) + 1)
    return _best_window(cover**8 * mean(np.sqrt(ripple.weight)) / spread, size, width)


def _best_window(quiet: NDArray[np.floating], size: tuple[int, int], width: int) -> tuple[slice, slice]:
    """The rows and columns round the highest value on [block, row]."""
    centre = np.unravel_index(quiet.argmax(), quiet.shape)
    block, row = (
        int(np.clip(at - side // 2, 0, n - side)) for at, side, n in zip(centre, size, quiet.shape, strict=True)
    )
    return np.s_[row : row + size[1], block * width : (block + size[0]) * width]
