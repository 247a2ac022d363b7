"""Telling the operator of held granules, silent series and rising stripes: each once, by whichever process sees it.

What there is to tell is read from the ledger, and what has been told is kept beside it. So no alert depends on Prefect
or on the process that caused it. One that the service did not take is noted for `status`, and sent later. Only a kill
between sending an alert and noting that makes it come twice.
"""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from destripe_core.models import Model

from ..layout import STATE
from ..ledger import Ledger, LedgerEntry
from ..ledger.overview import Overview
from ..logs import log
from ..outcome import Outcome
from ..prefect_environment import run_address
from ..settings.models import Monitoring
from ..storage import Conflict
from ..storage.notes import Note, read_note, write_note
from ..text import describe, label_of, printable
from .series import series_in, silences_in

# Takes a subject and a body, and raises if they were not accepted.
Send = Callable[[str, str], None]

_HELD_FOR = timedelta(days=7)
_USUAL_PAUSE, _TURN, _SOON = timedelta(minutes=15), timedelta(minutes=2), timedelta(seconds=10)
# After an alert about this many granules more are likely to follow, and they are gathered for longer.
_FLOOD, _PAUSE_AFTER_A_FLOOD = 5, timedelta(minutes=5)
_NAMED = 3
_AFTER_A_REFUSAL = timedelta(seconds=30)


class Told(Note):
    """`about` has a key for each thing that has been told and still holds. A process that is sending has the `turn`."""

    about: frozenset[str] = frozenset()
    turn_until: datetime | None = None
    gathering_until: datetime | None = None
    next_review: datetime | None = None


class Refusal(Model):
    about: frozenset[str]
    subject: str
    cause: str
    time: datetime


class Refused(Note):
    """The alerts that still hold, and that were not taken when they were last sent."""

    alerts: tuple[Refusal, ...] = ()


def undelivered(ledger: Ledger) -> str | None:
    """A line about the alerts that have not reached the operator, if there are any. It costs one read."""
    refusals = read_note(ledger.store, _refused_key(ledger), Refused)[0].alerts
    if not refusals:
        return None
    subjects, last = ", ".join(refusal.subject for refusal in refusals), refusals[-1]
    return f"alerts not delivered ({subjects}), last tried {last.time:%Y-%m-%d %H:%M} UTC: {last.cause}"


def _refused_key(ledger: Ledger) -> str:
    return f"{STATE}/{ledger.collection}/refused-alerts.json"


@dataclass(frozen=True)
class _Alert:
    keys: frozenset[str]
    subject: str
    body: str


@dataclass(frozen=True)
class Alerts:
    ledger: Ledger
    settings: Monitoring
    send: Send

    @property
    def _key(self) -> str:
        return f"{STATE}/{self.ledger.collection}/alerts.json"

    def is_due(self) -> bool:
        """Whether time alone may have brought something to tell. It costs one read."""
        due = read_note(self.ledger.store, self._key, Told)[0].next_review
        return due is None or not datetime.now(UTC) < due <= datetime.now(UTC) + _USUAL_PAUSE

    def review(self, *, live: bool, rising: Mapping[str, str] | None = None) -> datetime:
        """Tell what is new, and return when to look again.

        Args:
            live: Whether the collection is fed, so that its series can fall silent.
            rising: The alert for each band whose stripes have risen, if that has been measured.
        """
        (told, version), now = read_note(self.ledger.store, self._key, Told), datetime.now(UTC)
        if told.turn_until and now < told.turn_until <= now + _TURN:
            return now + _SOON
        overview, due = Overview.of(self.ledger), [now + _USUAL_PAUSE]
        # The release that wrote lines of version 1 has told of those itself.
        held = {_held_key(line): line for line in overview.held if line.arrived and now - line.time < _HELD_FOR}
        holding, judged, alerts = set(held), ["held"], list[_Alert]()
        if untold := [line for key, line in held.items() if key not in told.about]:
            if told.gathering_until and now < told.gathering_until <= now + _PAUSE_AFTER_A_FLOOD:
                due.append(told.gathering_until)
            else:
                alerts.append(self._about_held(untold))
        if live:
            judged.append("silent")
            for silence in silences_in(series_in(overview.window(self.settings.window_days, now), now), self.settings):
                if silence.deadline > now:
                    due.append(silence.deadline)
                    continue
                holding.add(key := f"silent {silence.series} {silence.last_activity.timestamp()}")
                alerts.append(_Alert(frozenset([key]), "silent feed", silence.text))
        if rising is not None:
            judged.append("rising")
            holding |= (keys := {f"rising {band}": text for band, text in rising.items()}).keys()
            alerts += [_Alert(frozenset([key]), "rising stripes", text) for key, text in keys.items()]

        def still_holds(key: str) -> bool:
            return key in holding or key.split()[0] not in judged

        kept = frozenset(filter(still_holds, told.about))
        next_review: datetime | None = min(due)
        if not live:  # A review that leaves the series out must not put off the one that looks at them.
            next_review = min(told.next_review, *due) if told.next_review else None
        updated = told.changed(about=kept, next_review=next_review, turn_until=None)
        new = _joined([alert for alert in alerts if not alert.keys <= kept])
        try:
            refusals = self._send_all(new, told, updated, version)
        except Conflict:
            return now + _SOON
        sent = {key for alert in new for key in alert.keys} | kept
        self._note(refusals, lambda key: still_holds(key) and key not in sent)
        return now + _AFTER_A_REFUSAL if refusals else min(due)

    def _send_all(self, alerts: Sequence[_Alert], before: Told, told: Told, version: str) -> list[Refusal]:
        """Each is tried, so that one which a service never takes does not hold up the others."""
        store, now, refusals = self.ledger.store, datetime.now(UTC), list[Refusal]()
        if not alerts:
            if told != before:
                write_note(store, self._key, told, version)
            return refusals
        write_note(store, self._key, told.changed(turn_until=now + _TURN, next_review=None), version)
        for alert in alerts:
            try:
                self.send(alert.subject, printable(f"collection {self.ledger.collection}: {alert.body}"))
            except Exception as error:
                cause = describe(error)
                log.warning("an alert was not delivered, and will be sent again", alert=alert.subject, error=cause)
                refusals.append(Refusal(about=alert.keys, subject=alert.subject, cause=cause, time=now))
                told = told.changed(next_review=None)
                continue
            told = told.changed(about=told.about | alert.keys)
            if sum(key.startswith("held") for key in alert.keys) >= _FLOOD:
                told = told.changed(gathering_until=now + _PAUSE_AFTER_A_FLOOD)
        write_note(store, self._key, told)
        return refusals

    def _note(self, refusals: Sequence[Refusal], is_waiting: Callable[[str], bool]) -> None:
        """Keep these, and the earlier ones that wait for a review of another kind."""
        store, key = self.ledger.store, _refused_key(self.ledger)
        earlier = read_note(store, key, Refused)[0].alerts
        standing = (*(refusal for refusal in earlier if any(map(is_waiting, refusal.about))), *refusals)
        if standing != earlier:
            write_note(store, key, Refused(alerts=standing))

    def _about_held(self, lines: Sequence[LedgerEntry]) -> _Alert:
        named = list(self.ledger.outcomes(lines[:_NAMED]))
        body = "; ".join(f"{label_of(o.granule or o.input)}: {o.reason[:300]}" for o in named)
        if len(lines) == 1:
            subject = f"granule {lines[0].status}"
        else:
            counts = Counter(line.status for line in lines)
            subject = f"{len(lines)} granules held ({', '.join(f'{n} {status}' for status, n in counts.items())})"
            body += f"; `agri-destripe status --out {self.ledger.store.location()}` lists all"
        link = _link(named[0], self.ledger.store.location()) if named else None
        return _Alert(
            frozenset(map(_held_key, lines)), subject, f"{body}. See {link or self.ledger.store.location(lines[0].key)}"
        )


def _held_key(line: LedgerEntry) -> str:
    """The same for every attempt that ends the same way."""
    return "held " + hashlib.sha256(f"{line.granule} {line.file.identity} {line.status}".encode()).hexdigest()[:12]


def _link(outcome: Outcome, out: str) -> str | None:
    return (run_address(outcome.flow_run, out) if outcome.flow_run else None) or outcome.quicklook


def _joined(alerts: Sequence[_Alert]) -> list[_Alert]:
    """One for each subject: a satellite that stops silences all its series."""
    groups = (
        [alert for alert in alerts if alert.subject == subject] for subject in dict.fromkeys(a.subject for a in alerts)
    )
    return [
        _Alert(frozenset().union(*(a.keys for a in own)), own[0].subject, "; ".join(a.body for a in own))
        for own in groups
    ]
