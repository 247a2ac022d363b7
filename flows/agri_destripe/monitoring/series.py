"""Series of granules: one satellite, region and resolution. Each is judged by its own rhythm.

A series' rhythm is the times of day at which it delivers on most of the nearest days. So a slot that is free by plan
is no gap, while one strip of three that fails to come is. Until a time of day has come round twice, the series is
expected at its usual places in every period, except where another region of the same satellite took the period.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cached_property
from itertools import groupby, pairwise

from destripe_core.agri.names import GranuleName
from destripe_core.models import Model

from ..ledger import GranuleState, History
from ..settings.models import Monitoring

# Times are whole minutes since 1970.
_DAY, _SLOT, _SHORT_SLOT = 1440, 15, 10
_NEAREST_DAYS = 7
# A series' last granules may still be on their way while another's later ones have arrived.
_GRACE = 60
# A slot that is this far ahead belongs to a misnamed file.
IN_THE_FUTURE = timedelta(days=1)


class Gap(Model):
    """A run of `slots` granules that a series was expected to have, and that have no product."""

    series: str
    first: datetime
    slots: int


@dataclass(frozen=True)
class Silence:
    """A series is silent from `deadline` on, unless a granule comes."""

    series: str
    last_activity: datetime
    deadline: datetime

    @property
    def text(self) -> str:
        return f"{self.series}: no granule since {self.last_activity:%Y-%m-%d %H:%M} UTC"


@dataclass(frozen=True)
class Series:
    """Its slots' starts: all that were `delivered`, those `published`, and those of the satellite's other regions."""

    label: str
    delivered: frozenset[int]
    published: frozenset[int]
    others: frozenset[int]
    last_activity: datetime

    @property
    def newest(self) -> datetime:
        return datetime.fromtimestamp(60 * self._last, UTC)

    def gaps(self, newest: int) -> Iterator[Gap]:
        """`newest` is the last slot of any series, up to which this one should have gone on."""
        expected = set(self._expected(self._first, max(self._last, newest - _GRACE))) | self.delivered
        for has_product, run in groupby(sorted(expected), self.published.__contains__):
            if not has_product:
                starts = list(run)
                yield Gap(series=self.label, first=datetime.fromtimestamp(60 * starts[0], UTC), slots=len(starts))

    def silence(self, settings: Monitoring) -> Silence:
        following = next(self._expected(self._last + 1, self._last + _DAY), self._last)
        pause = max(following - self._last - self._period, 0)
        return Silence(
            self.label, self.last_activity, self.last_activity + timedelta(minutes=settings.silence_minutes + pause)
        )

    def _expected(self, first: int, last: int) -> Iterator[int]:
        for day in range(first // _DAY, last // _DAY + 1):
            nearest = sorted(self._days, key=lambda other: (abs(other - day), other))[:_NEAREST_DAYS]
            for start in range(max(first, day * _DAY), min(last + 1, (day + 1) * _DAY)):
                if start % self._period in self._places and self._is_expected(start, nearest):
                    yield start

    def _is_expected(self, start: int, days: Sequence[int]) -> bool:
        same_time = [at for day in days if self._first <= (at := day * _DAY + start % _DAY) <= self._last]
        seen = sum(at in self.delivered for at in same_time)
        if len(same_time) >= 2 or seen:
            return 2 * seen >= len(same_time)
        return not any(at // _SLOT in self._taken for at in (start, *same_time))

    @cached_property
    def _first(self) -> int:
        return min(self.delivered)

    @cached_property
    def _last(self) -> int:
        return max(self.delivered)

    @cached_property
    def _days(self) -> set[int]:
        return {start // _DAY for start in self.delivered}

    @cached_property
    def _taken(self) -> set[int]:
        return {start // _SLOT for start in self.others} - {start // _SLOT for start in self.delivered}

    @cached_property
    def _period(self) -> int:
        steps = Counter(after - before for before, after in pairwise(sorted(self.delivered)))
        return _SHORT_SLOT if steps and steps.most_common(1)[0][0] == _SHORT_SLOT else _SLOT

    @cached_property
    def _places(self) -> set[int]:
        """The minutes within a period at which it starts, less the odd one out."""
        places = Counter(start % self._period for start in self.delivered)
        return {place for place, count in places.items() if 10 * count >= max(places.values())}


def is_retired(series: str, settings: Monitoring) -> bool:
    return any(set(words.split()) <= set(series.split()) for words in settings.retired)


def series_in(history: History, now: datetime) -> list[Series]:
    """A misnamed file in the future belongs to none."""
    names = [name for granule in history if history[granule] and (name := GranuleName.parse(granule))]
    grouped: dict[tuple[str, int, str], list[GranuleName]] = defaultdict(list)
    for name in names:
        if name.start <= now + IN_THE_FUTURE:
            grouped[name.platform, name.resolution, name.region].append(name)
    found = []
    for (platform, resolution, region), own in sorted(grouped.items()):
        others = (
            name
            for key, more in grouped.items()
            if key[:2] == (platform, resolution) and key[2] != region
            for name in more
        )
        published = (name for name in own if GranuleState.of(history[str(name)]).product)
        # A backfill or a retry is no sign of life.
        newest = max(name.start for name in own)
        activity = max(history[str(name)][0].time for name in own if name.start == newest)
        found.append(
            Series(f"{platform} {region} {resolution} m", _starts(own), _starts(published), _starts(others), activity)
        )
    return found


def gaps_in(series: Sequence[Series], settings: Monitoring) -> list[Gap]:
    """Newest first."""
    newest = max((max(one.delivered) for one in series), default=0)
    gaps = (gap for one in series for gap in one.gaps(0 if is_retired(one.label, settings) else newest))
    return sorted(gaps, key=lambda gap: gap.first, reverse=True)


def silences_in(series: Sequence[Series], settings: Monitoring) -> list[Silence]:
    return [one.silence(settings) for one in series if not is_retired(one.label, settings)]


def _starts(names: Iterable[GranuleName]) -> frozenset[int]:
    return frozenset(int(name.start.timestamp()) // 60 for name in names)
