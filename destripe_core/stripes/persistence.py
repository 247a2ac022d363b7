"""How far the ripple persists along the scan lines. Texture fades within a block or two; a stripe does not.

    covariance(lag) = weighted mean of ripple[block, line] * ripple[block + lag, line] / the ripple's gain on noise

That is the stripes' own covariance, in the field's units squared, for lags in blocks of columns.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from destripe_core.arrays import Doubles, Floats
from destripe_core.stripes.lines import LineMap
from destripe_core.stripes.ripple import WHITE_GAIN

# In blocks. The first two judge whether there are stripes; all of them give the drift's spectrum.
_LAGS = np.array([2, 3, 4, 6, 9, 14, 21, 32, 48])
_NEAR = 2
# Lines whose products are pooled to one sample for the significance; a scene correlates neighbouring lines.
_POOLED_LINES = 4
# Typical ripples at which a block is cut off, so that one sharp front cannot pass for stripes everywhere.
_CLIP = 6.0
# The near correlation that cloud alone gives, and how fast it fades with the lag.
_SCENE_CORRELATION, _SCENE_FADING = 0.04, 1.5
# The drift's power falls as 1 / frequency to this power, and is level for waves longer than so many blocks.
_SLOPE = 1.3
_LONGEST_WAVE_BLOCKS = 190


@dataclass(frozen=True)
class Persistence:
    """The stripes' covariance along the lines, in the field's units squared.

    Attributes:
        lags: In blocks; only those that the image has pairs for.
        covariance: At each lag.
        significance: A sign test of the near covariance over runs of lines, in standard errors.
        variance: At lag 0, where the scene and the noise add theirs.
    """

    lags: Doubles
    covariance: Doubles
    significance: float
    variance: float

    @property
    def correlation(self) -> float:
        return (self.near or 0.0) / max(self.variance, 1e-30)

    @property
    def near(self) -> float | None:
        """The covariance a few blocks apart. Negative when a correction has overshot; None without any pairs."""
        return float(self.covariance[:_NEAR].mean()) if len(self.lags) else None

    @property
    def scene_share(self) -> float:
        """What cloud alone would add to the near covariance."""
        return _SCENE_CORRELATION * (self.variance - max(self.near or 0.0, 0.0))

    @property
    def fall(self) -> float:
        """How much of the covariance is lost from the first lag to twice that."""
        return max(float(self.covariance[0] - self.covariance[:3][-1]), 0.0) if len(self.lags) else 0.0

    def drift_spectrum(self, blocks: int) -> Doubles:
        """The variance of each cosine mode along a line: a power law, and an offset of the whole line."""
        if not len(self.lags):
            return np.zeros(blocks)
        frequency, law = np.arange(blocks) / (2 * blocks), power_law(blocks)
        shape = (law * np.cos(2 * np.pi * np.outer(self.lags, frequency))).mean(axis=1)
        covariance = self.covariance - self.scene_share * (2.5 / self.lags) ** _SCENE_FADING
        near = max(float(covariance[:_NEAR].mean()), 0.0)
        falling = max(np.polyfit(shape, covariance, 1)[0], 0.0) if len(shape) > _NEAR else 0.0
        # Some of the law always stays: noise in the fit must not forbid a line to vary at all.
        most = near / shape[:_NEAR].mean() if shape[:_NEAR].mean() > 0.2 else near / 0.2
        varying = float(np.clip(falling, 0.02 * most, most))
        spectrum = varying * law
        spectrum[0] += blocks * near * (1 - varying / max(most, 1e-30))
        return np.asarray(spectrum)


def power_law(blocks: int) -> Doubles:
    """The usual spectrum of drift over the cosine modes along a line, with a mean of 1."""
    law = np.hypot(np.arange(blocks) / (2 * blocks), 1 / max(_LONGEST_WAVE_BLOCKS, blocks)) ** -_SLOPE
    return np.asarray(law / law.mean())


def measure_persistence(mean: Floats, weight: Floats, lines: LineMap) -> Persistence:
    sample = np.s_[:: 1 + mean.size // 100_000]
    typical = np.abs(mean[sample][(weight[sample] > 0) & (mean[sample] != 0)])
    limit = _CLIP * float(np.quantile(typical, 0.6)) if typical.size else 0.0
    # Even a perfectly quiet block is one draw of the stripes, so its weight has a ceiling.
    trust = np.asarray(weight / (1 + weight * 0.01 * (limit / _CLIP) ** 2), np.float32)
    values, trust = lines.to_lines(trust * np.clip(mean, -limit, limit)), lines.to_lines(trust)
    lags = np.concatenate([[0], _LAGS[max(2, len(mean) // 2) >= _LAGS]])
    products, pairs = (lagged_products(part, lags).astype(np.float64) for part in (values, trust))
    covariance = products.sum(axis=1) / np.maximum(pairs.sum(axis=1), 1e-30) / (WHITE_GAIN * lines.kept_power)
    found = (pairs.sum(axis=1) > 1e-6 * pairs[0].sum()) & (lags > 0)
    if not found.any():
        return Persistence(np.zeros(0), np.zeros(0), 0.0, 0.0)
    pooled = np.add.reduceat(products[found][:_NEAR].sum(axis=0), np.arange(0, lines.lines, _POOLED_LINES))
    significance = np.sign(pooled).sum() / np.sqrt(max(int(np.count_nonzero(pooled)), 1))
    return Persistence(lags[found].astype(float), covariance[found], float(significance), float(covariance[0]))


def lagged_products(values: Floats, lags: Iterable[int]) -> Floats:
    """The sum over the blocks of values[block, line] * values[block + lag, line], on [lag, line]."""
    return np.stack([np.einsum("bl,bl->l", values[lag:], values[: max(len(values) - lag, 0)]) for lag in lags])
