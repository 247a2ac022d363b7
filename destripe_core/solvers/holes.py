"""Filling missing pixels, for filters that cannot take a mask."""

from __future__ import annotations

import numpy as np

from destripe_core.arrays import Floats, Mask
from destripe_core.kernels import in_parallel, kernel


def fill_along(values: Floats, valid: Mask) -> Floats:
    """Linear across each row's holes and level beyond its ends. A row without data becomes 0."""
    out = np.array(values, np.float32, order="C")
    in_parallel(_fill, len(out), out, np.ascontiguousarray(valid))
    return out


def fill_across(values: Floats, valid: Mask) -> Floats:
    """The same down the columns, which adds no step from row to row that could pass for a stripe."""
    return values if valid.all() else np.ascontiguousarray(fill_along(values.T, valid.T).T)


@kernel
def _fill(start: int, stop: int, values: Floats, valid: Mask) -> None:
    for row in range(start, stop):
        line, last = values[row], -1
        for column in range(len(line)):
            if valid[row, column]:
                for gap in range(last + 1, column):
                    share = 1.0 if last < 0 else (gap - last) / (column - last)
                    line[gap] = share * line[column] + (1 - share) * line[max(last, 0)]
                last = column
        line[last + 1 :] = line[last] if last >= 0 else 0
