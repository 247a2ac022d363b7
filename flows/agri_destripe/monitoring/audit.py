"""Holding the ledger against the output: what it says is published must be there."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta

from destripe_core.agri.names import GranuleName

from ..layout import PROVENANCE, PUBLISHED
from ..ledger import GranuleState, History, Ledger
from ..ledger.book import DAMAGED
from ..outcome import Outcome
from ..text import label_of

_DAY = timedelta(days=1)


def lost_products(ledger: Ledger, window: History) -> list[str]:
    """The granules that lack their product or its provenance, newest first. Only the window's days are listed."""
    states = {granule: state for granule, entries in window.items() if (state := GranuleState.of(entries)).product}
    days = {state.product.day for state in states.values() if state.product}
    there, pruned_days = set[str](), dict[str, bool]()
    for platform in {day.partition("/")[0] for day in days}:
        folder, first = f"{PUBLISHED}/{ledger.collection}", min(day for day in days if day.startswith(platform))
        sizes = {file.key: file.size for file in ledger.store.list(f"{folder}/{platform}", after=f"{folder}/{first}")}
        whole = (key for key in sizes if sizes[key] and sizes.get(key + PROVENANCE))
        there |= {str(GranuleName.parse(key.rpartition("/")[2])) for key in whole}
    lost = []
    for granule, state in states.items():
        if granule not in there and not state.pruned and state.product and (name := GranuleName.parse(granule)):
            if state.product.day not in pruned_days:
                pruned_days[state.product.day] = ledger.was_pruned(name, state)
            if not pruned_days[state.product.day]:
                lost.append(name)
    return [str(name) for name in sorted(lost, key=lambda name: name.start, reverse=True)]


def findings(ledger: Ledger, window: History, lost: list[str], read: Sequence[Outcome], now: datetime) -> Iterator[str]:
    """What is wrong with the output itself. `read` are the outcomes that were read anyway."""
    if lost:
        yield f"products missing from {PUBLISHED}/: {len(lost)}, the latest {label_of(lost[0])}; `process` remakes them"
    if not window and any(ledger.store.list(f"{PUBLISHED}/{ledger.collection}")):
        yield "there are products, but the ledger has no entries"
    if damaged := sorted({outcome.reason for outcome in read if outcome.reason.startswith(DAMAGED)}):
        yield f"damaged ledger entries: {len(damaged)}, such as{damaged[0].removeprefix(f'{DAMAGED}:')}"
    fresh = (GranuleName.parse(granule) for granule, entries in window.items() if now - entries[0].time < _DAY)
    if future := [name for name in fresh if name and name.start > now + timedelta(hours=1)]:
        yield f"granules dated in the future: {len(future)}, such as {future[0].label}"
