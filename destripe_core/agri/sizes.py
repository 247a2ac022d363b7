"""How the size of a granule's images decides the way they are worked on, so that memory stays bounded."""

from __future__ import annotations

from destripe_core.agri.instrument import DISK_SIZE

# Two bands at once keep two cores busy through the parts of each that run on one. Larger ones use both by themselves.
MOST_BANDS_AT_ONCE = 2
_SMALL_PIXELS = DISK_SIZE[4000] ** 2
# The analysis takes about 25 bytes a pixel. These many pixels are always analysed whole, and never more than these.
_WHOLE_PIXELS, _MOST_ANALYSED_PIXELS = 16_000_000, 64_000_000


def bands_at_once(shape: tuple[int, ...]) -> int:
    return MOST_BANDS_AT_ONCE if shape[0] * shape[1] <= _SMALL_PIXELS else 1


def column_stride(shape: tuple[int, ...]) -> int:
    """An image is analysed on one column in so many. Those of a 1 km or 500 m disk are then 4 km apart.

    >>> [column_stride((side, side)) for side in DISK_SIZE.values()]
    [1, 1, 4, 8]
    """
    rows, columns = shape
    if rows * columns <= _WHOLE_PIXELS:
        return 1
    by_width = columns // DISK_SIZE[4000] if columns > DISK_SIZE[2000] else 1
    return max(by_width, -(-rows * columns // _MOST_ANALYSED_PIXELS))


def sample_shape(shape: tuple[int, ...]) -> tuple[int, int]:
    """That of the columns which are analysed.

    >>> sample_shape((21984, 21984))
    (21984, 2748)
    """
    stride = column_stride(shape)
    return shape[0], len(range(stride // 2, shape[1], stride))
