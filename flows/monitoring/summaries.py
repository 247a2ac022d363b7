"""The parts that the health report and a campaign's report share."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import datetime

import numpy as np

from destripe_core.models import Model
from flows.outcome import Outcome, Status
from flows.tables import Table

MOST_ROWS = 50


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


def held_table(held: Sequence[Held]) -> Table:
    title = f"Held: the first {MOST_ROWS}" if len(held) > MOST_ROWS else "Held"
    return Table(
        title, ("Granule", "Status", "Reason"), [(h.granule, h.status, h.reason[:400]) for h in held[:MOST_ROWS]]
    )
