"""Giving each detector the same number in granule after granule.

A record lists a band's detectors in their true order, but may begin with another one than the record before it. So
each is turned round until it fits the last few. One detector may be far off in that, since that is what is being
watched for. Arrays are on [quantity, detector].
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np
from numpy.typing import NDArray

Doubles = NDArray[np.float64]

# Costs are sums of squared differences, each over its tolerance. A fit may cost this much for each value.
_PLAUSIBLE = 1.0
# The detector that fits worst costs at most this times the logarithm of what it would. So one may be far off.
_OUTLIER = 4.0
# By how much the best turn must beat any other.
_MARGIN = 6.0
# A granule is compared with the mean of so many before it. As many in a row that fit each other begin a numbering.
_RUN = 4
_FIRST_GRANULES = 8


class Match(StrEnum):
    MATCHED = "matched"
    ALIKE = "alike"  # It fits in several ways, since the detectors hardly differ. The numbers may be exchanged.
    VAGUE = "vague"  # It fits in several ways, since it is poorly measured. It gets no numbers.
    UNLIKE = "unlike"  # It does not fit the granules before it, and gets no numbers.


@dataclass(frozen=True)
class Measured:
    """`tolerance`, on [quantity, 1], is by how much the values of unchanged detectors differ between granules."""

    values: Doubles
    tolerance: Doubles


@dataclass(frozen=True)
class Placing:
    """`np.roll(values, turn)` puts a granule's detectors in the order of its `numbering`, which is counted from 1."""

    match: Match
    turn: int = 0
    numbering: int | None = None


@dataclass
class _Numbering:
    """Granules whose detectors have been matched, by their index. `latest` has the last few, turned."""

    members: dict[int, Placing] = field(default_factory=dict)
    latest: list[Measured] = field(default_factory=list)
    matched: int = 0

    def offer(self, index: int, one: Measured) -> Match:
        """Take the granule in if it fits."""
        placing = self._fit(one)
        if placing.match in (Match.MATCHED, Match.ALIKE):
            self.members[index] = placing
            self.matched += placing.match is Match.MATCHED
            self.latest = [*self.latest, Measured(np.roll(one.values, placing.turn, axis=1), one.tolerance)][-_RUN:]
        return placing.match

    def _fit(self, one: Measured) -> Placing:
        if not self.latest:
            return Placing(Match.ALIKE if _alike_when_turned(one)[1:].any() else Match.MATCHED)
        if one.values.shape != self.latest[0].values.shape:
            return Placing(Match.UNLIKE)
        usual = Measured(
            np.mean([other.values for other in self.latest], axis=0),
            np.mean([other.tolerance for other in self.latest], axis=0),
        )
        whole, without_one = _costs(one, usual)
        costs = np.minimum(whole, without_one + _OUTLIER * np.log1p(whole - without_one))
        best, plausible = int(costs.argmin()), _PLAUSIBLE * one.values.size
        if without_one[best] > plausible:
            return Placing(Match.UNLIKE)
        rivals = np.flatnonzero(costs < costs[best] + _MARGIN)
        if len(rivals) == 1:
            return Placing(Match.MATCHED, best)
        # Once the numbers have a meaning, no granule that might exchange them is let in.
        if self.matched < _RUN and _alike_when_turned(usual)[rivals - best].all():
            return Placing(Match.ALIKE, best)
        return Placing(Match.VAGUE if whole.min() <= plausible else Match.UNLIKE)


def place(granules: Sequence[Measured]) -> list[Placing]:
    """For one band's granules in the order of time. A new numbering begins where the pattern has changed for good."""
    numberings: list[_Numbering] = []
    newcomer, placings = _Numbering(), []
    for index, one in enumerate(granules):
        match = numberings[-1].offer(index, one) if numberings else Match.UNLIKE
        if match is Match.UNLIKE:
            match = newcomer.offer(index, one)
            if match is Match.UNLIKE:
                newcomer = _Numbering()
                newcomer.offer(index, one)
            if len(newcomer.members) == min(_RUN, len(granules)):
                numberings.append(newcomer)
                newcomer = _Numbering()
        elif match is not Match.VAGUE:
            newcomer = _Numbering()
        placings.append(Placing(Match.VAGUE if match is Match.VAGUE else Match.UNLIKE))  # Unless it is a member.

    for number, numbering in enumerate(numberings, start=1):
        # The numbers are those of most of its first records, and so those of their findings.
        turns = [placing.turn for placing in numbering.members.values() if placing.match is Match.MATCHED]
        origin = Counter(turns[:_FIRST_GRANULES] or [0]).most_common(1)[0][0]
        for index, placing in numbering.members.items():
            placings[index] = Placing(placing.match, (placing.turn - origin) % granules[index].values.shape[1], number)
    return placings


def _alike_when_turned(one: Measured) -> NDArray[np.bool_]:
    return _costs(one, one)[0] < 2 * _MARGIN


def _costs(one: Measured, usual: Measured) -> tuple[Doubles, Doubles]:
    """For each turn: the cost of the whole fit, and that without the detector that fits worst."""
    detectors = one.values.shape[1]
    turned = one.values[:, np.arange(detectors) - np.arange(detectors)[:, None]].swapaxes(0, 1)
    differences = (turned - usual.values) / np.hypot(one.tolerance, usual.tolerance / 2)
    # What all the detectors share is the scene's, or that of the mean which they are measured against.
    squares = np.square(differences - differences.mean(axis=2, keepdims=True)).sum(axis=1)
    whole = squares.sum(axis=1)
    return whole, whole - squares.max(axis=1) * detectors / max(detectors - 1, 1)
