"""The parts that the health report and a campaign's report share."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import datetime

import numpy as np

from destripe_core.models import Model

from ..outcome import Outcome, Status
from ..tables import Link, Table
from ..text import label_of

_MOST_REASONS, _LONGEST_REASON = 8, 140


class Spread(Model):
    count: int
    least: float
    p05: float
    median: float
    p95: float
    most: float

    @classmethod
    def of(cls, values: Sequence[float]) -> Spread:
        least, p05, median, p95, most = np.quantile(values, [0, 0.05, 0.5, 0.95, 1])
        return cls(count=len(values), least=least, p05=p05, median=median, p95=p95, most=most)

    def show(self, form: str) -> str:
        return f"{self.median:{form}} ({self.p05:{form}} to {self.p95:{form}})"


class Held(Model):
    granule: str
    input: str
    status: Status
    reason: str
    since: datetime

    @classmethod
    def of(cls, outcome: Outcome) -> Held:
        return cls(
            granule=outcome.granule or outcome.input, input=outcome.input, status=outcome.status,
            reason=outcome.reason, since=outcome.finished,
        )  # fmt: skip


def held_table(held: Sequence[Held], runs: Mapping[str, str] | None = None) -> Table:
    """A row for each kind of reason, the commonest first. `runs` has the address of a granule's run, if known."""
    groups: dict[tuple[Status, str], list[Held]] = defaultdict(list)
    for one in held:
        groups[one.status, _kind_of(one)].append(one)
    rows = []
    for group in sorted(groups.values(), key=len, reverse=True)[:_MOST_REASONS]:
        latest = max(group, key=lambda one: one.granule.partition("_NOM_")[2])
        run = (runs or {}).get(latest.granule)
        reason = shorten(latest.reason, _LONGEST_REASON)
        rows.append((str(len(group)), latest.status, label_of(latest.granule), reason, Link(run) if run else "-"))
    title = "Held, by reason" + (f": {_MOST_REASONS} of {len(groups)} kinds" if len(groups) > _MOST_REASONS else "")
    return Table(title, ("Granules", "Status", "The latest", "Its reason", "Run"), rows).without_empty_columns()


def _kind_of(held: Held) -> str:
    """The reason without what differs from one granule to the next. For the gate, that leaves the bands refused."""
    if held.status is Status.QUARANTINED and (bands := re.findall(r"\bC\d\d\b", held.reason)):
        return " ".join(dict.fromkeys(bands))
    return re.sub(r"\S*/\S*|[-+]?\d[\d.e+-]*", "#", held.reason)


def shorten(text: str, most: int) -> str:
    """In the middle, since a reason may begin with a long path and end with its cause."""
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"
