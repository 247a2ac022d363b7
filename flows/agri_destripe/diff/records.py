"""What the records of two products say differently: their settings, their software, and what became of each band."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple

from destripe_core.recipe import NO_METHOD
from destripe_core.records import ProductRecord

Kind = Literal["settings", "software", "outcomes"]


class Change(NamedTuple):
    """The values are JSON, so that they can be counted. One that a record does not have is null."""

    kind: Kind
    name: str
    a: str
    b: str


def changes_between(a: ProductRecord, b: ProductRecord) -> dict[Change, list[str]]:
    """Each difference, with the bands that it concerns if it does not concern all."""
    found: dict[Change, list[str]] = {change: [] for change in _differing("software", "", a.software, b.software)}
    old: Mapping[str, Any] = a.settings
    new: Mapping[str, Any] = b.settings
    for table in ("detection", "gate"):
        found |= {change: [] for change in _differing("settings", f"{table}.", old[table], new[table])}
    # A band that one input lacks says nothing of the settings.
    for band in sorted({*old["bands"], *new["bands"]} - {*a.missing_bands, *b.missing_bands}):
        for change in _band_settings(old, new, band):
            found.setdefault(change, []).append(band)
    outcomes = {record.band: record.outcome for record in a.bands}
    for record in b.bands:
        if outcomes.get(record.band, record.outcome) != record.outcome:
            change = Change("outcomes", "outcome", json.dumps(outcomes[record.band]), json.dumps(record.outcome))
            found.setdefault(change, []).append(record.band)
    return found


def _band_settings(a: Mapping[str, Any], b: Mapping[str, Any], band: str) -> Iterator[Change]:
    old, new = (settings["bands"].get(band, []) for settings in (a, b))
    yield from _differing("settings", "", _methods(old), _methods(new))
    for was, now in zip(old, new, strict=False):
        if was["method"] == now["method"]:
            yield from _differing("settings", f"{was['method']}.", was["params"], now["params"])
    own_a, own_b = (settings.get("band_gates", {}).get(band, {}) for settings in (a, b))  # Release 0.1 has none.
    own = own_a.keys() | own_b.keys()
    limits_a, limits_b = ({key: gate.get(key) for key in own} for gate in (a["gate"] | own_a, b["gate"] | own_b))
    yield from _differing("settings", "band's own gate.", limits_a, limits_b)


def _methods(trials: list[dict[str, Any]]) -> dict[str, object]:
    names = [trial["method"] for trial in trials] or [NO_METHOD]
    return {"method": names[0], "fallback": names[1:]}


def _differing(kind: Kind, prefix: str, a: Mapping[str, object], b: Mapping[str, object]) -> Iterator[Change]:
    for key in sorted(a.keys() | b.keys()):
        if a.get(key) != b.get(key):
            yield Change(kind, prefix + key, json.dumps(a.get(key)), json.dumps(b.get(key)))
