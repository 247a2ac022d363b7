"""Means along the lines: over runs of columns, and over whole lines."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from destripe_core.arrays import Floats, Mask


def bin_columns(values: Floats, valid: Mask, width: int) -> tuple[Floats, Mask]:
    """An image whose steps from line to line are the mean steps in each bin, with quiet pixels counting most.

    Plain means would make a step wherever a bin loses pixels to the limb or a hole.
    """
    if width == 1:
        return values, valid
    starts = np.arange(0, values.shape[1], width)
    roughness = ndimage.uniform_filter(np.square(np.diff(values, axis=1, append=values[:, -1:])), (2, 7))
    weight = (valid[1:] & valid[:-1]) / (roughness[1:] + np.float32(1))
    total, steps = (np.add.reduceat(part, starts, axis=1) for part in (weight, weight * np.diff(values, axis=0)))
    binned = np.zeros((len(values), len(starts)), np.float32)
    binned[1:] = np.cumsum(steps / np.maximum(total, 1e-30), axis=0, dtype=np.float64)
    # A sliver of a bin, at the limb, is too noisy to stand beside whole ones.
    pixels = np.add.reduceat(valid, starts, axis=1, dtype=np.int32)
    return binned, pixels > 0.6 * pixels.max(axis=1, keepdims=True)


def line_means(values: Floats, valid: Mask) -> Floats:
    """[line, 1]; 0 for a line without data."""
    total = np.where(valid, values, 0).sum(axis=1, keepdims=True)
    return np.asarray(total / np.maximum(valid.sum(axis=1, keepdims=True), 1), np.float32)
