"""Going through a large image some rows at a time, so that what is worked out on the way stays small."""

from __future__ import annotations

from collections.abc import Iterator

# A strip of this many values, with a few temporaries of its size, stays in a core's own cache.
_CACHED_PIXELS = 2**17


def strips(shape: tuple[int, ...], pixels: int = _CACHED_PIXELS) -> Iterator[slice]:
    """Runs of rows that cover an image, each of about so many `pixels`."""
    height = max(1, pixels // max(shape[1], 1))
    return (slice(first, min(first + height, shape[0])) for first in range(0, shape[0], height))
