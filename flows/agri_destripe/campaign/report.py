"""How a campaign ended: counts, the distribution of each band's metrics, and what was held."""

from __future__ import annotations

import json
from collections import Counter, defaultdict
from collections.abc import Mapping
from datetime import UTC, datetime
from itertools import chain
from typing import Literal

from destripe_core.models import Model

from ..ledger import verdict_of
from ..monitoring.summaries import Held, Spread, held_table
from ..outcome import Outcome, Status
from ..selection import Selection
from ..tables import Table
from .plan import REPORT, Plan

_SHOWN = {
    "error_before_kelvin": ("Error before, K", ".3f"), "error_left_kelvin": ("Error left, K", ".3f"),
    "error_before_reflectance": ("Error before, reflectance", ".5f"),
    "error_left_reflectance": ("Error left, reflectance", ".5f"),
    "error_before_counts": ("Error before, counts", ".2f"), "error_left_counts": ("Error left, counts", ".2f"),
    "flagged_share": ("Flagged", ".2%"), "noise_reduction": ("NR", ".0f"), "scene_leak": ("Leak", ".2f"),
    "bias_kelvin": ("Bias, K", "+.4f"),
}  # fmt: skip
_OF_THE_BAND = (
    "amplitude_kelvin", "amplitude_reflectance", "error_before_counts", "error_before_kelvin",
    "error_before_reflectance", "error_left_counts", "error_left_kelvin", "error_left_reflectance",
)  # fmt: skip


class CampaignReport(Model):
    """`counts` and the rest cover all that was selected; `processed` and `seconds` are this run's share."""

    format_version: Literal[1] = 1
    location: str
    source: str
    collection: str
    selection: Selection
    finished: datetime
    processed: int
    seconds: float
    counts: dict[Status, int]
    metrics: dict[str, dict[str, Spread]]
    held: tuple[Held, ...]

    @property
    def headline(self) -> str:
        counts = ", ".join(f"{count} {status}" for status, count in self.counts.items()) or "nothing selected"
        return f"collection {self.collection}: {counts}; {self.processed} run in {self.seconds:.0f} s"

    def tables(self) -> list[Table]:
        rows = [
            [band, *(found[name].show(form) if name in found else "-" for name, (_, form) in _SHOWN.items())]
            for band, found in self.metrics.items()
        ]
        header = ("Band", *(title for title, _ in _SHOWN.values()))
        return [Table("Metrics: median (5% to 95%)", header, rows).without_empty_columns(), held_table(self.held)]


def conclude(plan: Plan, failures: Mapping[str, Outcome], seconds: float) -> CampaignReport:
    """Store the report, made from the ledger and from the `failures`, by delivery, which it may have missed."""
    history = plan.ledger.history(delivery.name for delivery in plan.selected)
    recorded = [delivery for delivery in plan.selected if str(delivery.id) not in failures]
    verdicts = [verdict_of(runs) for delivery in recorded if (runs := delivery.runs_in(history))]
    counts, held = Counter[Status](), []
    values: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for outcome in chain(plan.ledger.outcomes(verdicts), failures.values()):
        counts[outcome.status] += 1
        if outcome.status.is_held:
            held.append(Held.of(outcome))
        for band in outcome.bands:
            figures = dict(band.metrics or ()) | {name: getattr(band, name) for name in _OF_THE_BAND}
            figures |= {"flagged_share": band.flagged_share, "worst_stripe_row": None}
            for name, value in figures.items():
                if value is not None:
                    values[f"{(outcome.granule or '')[:4]} {band.band}"][name].append(value)
    report = CampaignReport(
        location=plan.ledger.store.location(plan.key + REPORT),
        source=plan.stored.source,
        collection=plan.ledger.collection,
        selection=plan.stored.selection,
        finished=datetime.now(UTC),
        processed=len(plan.pending),
        seconds=seconds,
        counts=dict(counts),
        metrics={band: {name: Spread.of(found) for name, found in values[band].items()} for band in sorted(values)},
        held=tuple(held),
    )
    plan.ledger.store.write(plan.key + REPORT, json.dumps(report.model_dump(mode="json"), indent=1).encode())
    return report
