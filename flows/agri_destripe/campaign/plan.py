"""What a campaign has to do.

A campaign stores its plan when it starts and its report when it ends. The same request finds a plan without a report
and resumes it: a delivery is done if the ledger has gained an entry for it since.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from itertools import chain
from typing import Any, Literal

from destripe_core.models import Model
from destripe_core.recipe import Recipe

from ..collection import check_collection
from ..ingest.dates import Since
from ..ingest.inbox import Delivery, Inbox
from ..layout import CAMPAIGNS, NewerFormat
from ..ledger import GranuleState, History, Ledger, LedgerEntry, by_granule, entries_in, is_settled, verdict_of
from ..ledger.overview import Overview
from ..machine.deadline import LONG_STEP, within
from ..outcome import Status
from ..selection import MISSING, Selection
from ..settings import Settings
from ..settings.loading import checked_settings
from ..storage import open_existing, open_store

PLAN, REPORT = ".plan.json", ".report.json"
_LATER_LIMITS = (
    "max_disagreement",
    "max_patchiness",
    "max_worst_stripe",
    "max_flagged_share",
    "max_scene_removed",
    "max_error_ratio",
)


class Stalled(RuntimeError):
    """A campaign cannot go on. It stores no report, so the same request resumes it."""


class StoredPlan(Model):
    """`lines_before` gives, for each delivery to run, how many ledger entries it had when the campaign began."""

    format_version: Literal[1] = 1
    source: str
    selection: Selection
    lines_before: dict[str, int]


@dataclass(frozen=True)
class Plan:
    """`key` is the stem of the campaign's two files. `selected` includes what is done already."""

    ledger: Ledger
    inbox: Inbox
    key: str
    resumed: bool
    stored: StoredPlan
    selected: list[Delivery]
    pending: list[Delivery]

    def save(self) -> None:
        self.ledger.store.write(self.key + PLAN, json.dumps(self.stored.model_dump(mode="json")).encode())

    def location(self, delivery: Delivery) -> str:
        return self.inbox.store.location(delivery.entry.key)


def with_method(settings: Settings, method: str | None) -> Settings:
    """The settings with another method for the infrared bands that have none of their own."""
    if not method:
        return settings
    name = checked_settings({"defaults": {"method": method}}).defaults.method
    given = settings.model_dump(exclude_unset=True)
    if name != settings.defaults.method:
        given["defaults"] = given.get("defaults", {}) | {"method": name, "params": {}}
    return checked_settings(given)


def make_plan(source: str, out: str, selection: Selection, settings: Settings, *, catch_up: bool = False) -> Plan:
    """Starts nothing. To `catch_up`, it passes over old folders and names, but adds every delivery that failed."""
    check_collection(out, settings)
    ledger = Ledger(open_store(out, settings), settings.collection)
    inbox = Inbox(open_existing(source, settings), ledger.store, settings)
    plan = partial(_make_plan, inbox, ledger, selection, settings, catch_up)
    return within(LONG_STEP * settings.retries.store_seconds, "planning the campaign", plan)


def _make_plan(inbox: Inbox, ledger: Ledger, selection: Selection, settings: Settings, catch_up: bool) -> Plan:
    skip = Since(selection.first) if catch_up and selection.first else None
    listed = (delivery for delivery in inbox.deliveries(skip) if selection.covers(delivery.name))
    by_key = {delivery.entry.key: delivery for delivery in chain(listed, _failed(inbox, ledger) if catch_up else ())}
    covered = sorted(by_key.values(), key=lambda d: (d.name.start, d.entry.modified))
    key, earlier = _find_unfinished(ledger, inbox.store.location(), selection, settings)
    history = ledger.history(delivery.name for delivery in covered)
    elsewhere = _other_collections(ledger) if set(selection.only) - {MISSING} and not catch_up else by_granule(())
    before, selected, pending = dict(earlier or {}), [], []
    for delivery in covered:
        entries = delivery.runs_in(history)
        done_before = before.get(str(delivery.id), before.get(delivery.id.version))
        if done_before is not None:
            to_run = not is_settled(entries[done_before:])
        elif not selection.only:
            to_run = not is_settled(entries)
        elif _states(entries, history[str(delivery.name)] or elsewhere[str(delivery.name)]) & set(selection.only):
            to_run = not (catch_up and entries and delivery.entry.archived)
        else:
            continue
        selected.append(delivery)
        if to_run:
            pending.append(delivery)
            if done_before is None:
                before[str(delivery.id)] = len(entries)
    stored = StoredPlan(source=inbox.store.location(), selection=selection, lines_before=before)
    return Plan(ledger, inbox, key, earlier is not None, stored, selected, pending)


def _failed(inbox: Inbox, ledger: Ledger) -> Iterator[Delivery]:
    """Those that are still in the inbox, however old their slots."""
    root = inbox.store.location().rstrip("/") + "/"
    for outcome in ledger.outcomes([entry for entry in Overview.of(ledger).held if entry.status is Status.FAILED]):
        if outcome.input.startswith(root):
            key = outcome.input.removeprefix(root)
            try:
                entry = inbox.store.stat(key)
            except PermissionError:
                continue
            if entry and (delivery := inbox.delivery(entry)):
                yield delivery


def _states(own: list[LedgerEntry], of_granule: list[LedgerEntry]) -> set[str]:
    """What `--only` can call a delivery: its own outcome or else its granule's, and missing if it has none here."""
    states: set[str] = set() if own else {MISSING}
    state = GranuleState.of(of_granule)
    if verdict := verdict_of(state.delivery_of(verdict_of(own))) if own else state.verdict:
        states |= {Status.PUBLISHED, Status.SKIPPED} if verdict.status.has_product else {verdict.status}
    return states


def _other_collections(ledger: Ledger) -> History:
    """Each granule's entries in the other collection that dealt with it last."""
    history = by_granule(entry for entry in entries_in(ledger.store) if entry.collection != ledger.collection)
    for entries in history.values():
        latest = max(entries, key=lambda entry: entry.milliseconds).collection
        entries[:] = [entry for entry in entries if entry.collection == latest]
    return history


def _recipe_of(settings: Settings) -> dict[str, Any]:
    """The settings that name a campaign. Those that plans of earlier releases lack count only when they are changed,
    so that such a plan is still found and resumed.
    """
    recipe, usual = (given.model_dump(mode="json", include=set(Recipe.model_fields)) for given in (settings, Recipe()))
    if recipe["solar"] == usual["solar"]:
        del recipe["solar"]
    for limit in _LATER_LIMITS:
        if recipe["gate"][limit] == usual["gate"][limit]:
            del recipe["gate"][limit]
    tables = [recipe["bands"], *(platform["bands"] for platform in recipe["platforms"].values())]
    for choice in [recipe["defaults"], *(choice for table in tables for choice in table.values())]:
        if not choice["gate"]:
            del choice["gate"]
    return recipe


def _find_unfinished(
    ledger: Ledger, source: str, selection: Selection, settings: Settings
) -> tuple[str, dict[str, int] | None]:
    request = [source, selection.model_dump(mode="json"), _recipe_of(settings)]
    digest = hashlib.sha256(json.dumps(request, sort_keys=True).encode()).hexdigest()
    folder = f"{CAMPAIGNS}/{ledger.collection}/{digest[:12]}"
    keys = {entry.key for entry in ledger.store.list(folder)}
    for stem in sorted((key.removesuffix(PLAN) for key in keys if key.endswith(PLAN)), reverse=True)[:1]:
        if stem + REPORT not in keys:
            stored = json.loads(ledger.store.read(stem + PLAN)[0] or b"")
            if stored["format_version"] > 1:
                raise NewerFormat(ledger.store.location(stem + PLAN), stored["format_version"])
            return stem, StoredPlan.model_validate(stored).lines_before
    return f"{folder}/{datetime.now(UTC):%Y%m%dT%H%M%S.%fZ}", None
