"""The last delivery wins: any order of arrivals, names, faults, retries and releases, against a reference model."""

import hashlib
import json
import os
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import count
from unittest.mock import patch

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition, rule, run_state_machine_as_test
from moto.core import DEFAULT_ACCOUNT_ID
from moto.s3.models import s3_backends

from flows.granule.held import find_held, release_granule
from flows.ledger import Ledger
from flows.monitoring.health import assess
from flows.settings import SettingsError
from flows.storage import open_store
from tests.support import PREFIX, keys, problems_in
from tests.tiny import NAME, content, once, quick, run

KEYS = [NAME, PREFIX + NAME, f"again/{NAME.lower()}"]
CONTENTS = [("good", 0), ("good", 1), ("good", 2), ("garbled", 3), ("garbled", 4), ("cut", 0)]
# The write that meets a fault, and how: it fails, or the process is killed before or after it.
FAULTS = st.none() | st.tuples(st.integers(1, 9), st.sampled_from(["fails", "killed before", "killed after"]))


class Killed(BaseException):
    pass


@dataclass(eq=False)
class Delivered:
    """`counted` once a run has dealt with it to its end. One that is overwritten before that may count or not."""

    key: str
    kind: str
    sha256: str
    counted: bool = False
    released: bool = False


class Deliveries(RuleBasedStateMachine):
    def __init__(self, root):
        super().__init__()
        self.inbox, self.out, self.delivered, self.present = open_store(f"{root}/in"), f"{root}/out", [], {}
        self.inbox.write("notes.txt", b"")

    @rule(key=st.sampled_from(KEYS), what=st.sampled_from(CONTENTS))
    def deliver(self, key, what):
        self.inbox.write(key, content(*what))
        if self.inbox.atomic_arrivals:  # A bucket tells time in seconds, and the test will not wait that long.
            stored = s3_backends[DEFAULT_ACCOUNT_ID]["aws"].get_object(self.inbox.bucket, self.inbox.prefix + key)
            stored.last_modified = datetime(2025, 1, 15, 7) + timedelta(seconds=len(self.delivered))
        else:
            time.sleep(0.012)
        self.present[key] = Delivered(key, what[0], hashlib.sha256(content(*what)).hexdigest())
        self.delivered.append(self.present[key])

    @precondition(lambda self: self.present)
    @rule(pick=st.integers(0, 5), fault=FAULTS)
    def run_one(self, pick, fault):
        """As a watcher, a campaign or an operator's retry would, in any order."""
        chosen = list(self.present.values())[pick % len(self.present)]
        with self.faulty(fault):
            chosen.counted |= run(self.inbox.location(chosen.key), self.out).status != "failed" and not fault

    @precondition(lambda self: any(one.kind == "garbled" for one in self.delivered))
    @rule(fault=FAULTS)
    def release(self, fault):
        """An operator who is interrupted tries again."""
        self.come_to_rest()
        with suppress(SettingsError):
            held = find_held(NAME, self.out, quick(), to_release=True)
            if held.status == "quarantined":
                with self.faulty(fault):
                    release_granule(held, "needed", self.out, quick())
                with suppress(SettingsError):
                    if (again := find_held(NAME, self.out, quick(), to_release=True)).status == "quarantined":
                        release_granule(again, "needed", self.out, quick())
                *_, last = (
                    one
                    for one in self.delivered
                    if one.sha256 == held.input_sha256 and self.inbox.location(one.key) == held.input
                )
                last.released = True
                assert (
                    self.standing() in [one.sha256 for one in self.delivered[self.delivered.index(last) :]]
                    or not last.counted
                )

    @precondition(lambda self: self.delivered)
    @rule()
    def come_to_rest(self):
        once(self.inbox.location(), self.out, watch={"settle_seconds": 0, "max_attempts": 99})
        assert once(self.inbox.location(), self.out) == [], "it is not at rest"
        for one in self.present.values():
            one.counted = True
        standing, last = self.standing(), self.delivered[-1]
        released = {one.sha256 for one in self.delivered if one.released}
        usable = [one for one in self.delivered if one.kind == "good" or one.sha256 in released]
        sure = max(
            (at for at, one in enumerate(usable) if (one.kind == "good" and one.counted) or one.released), default=None
        )
        assert standing in [one.sha256 for one in usable[sure or 0 :]] + ([None] if sure is None else [])
        health = assess(Ledger(open_store(self.out), "v1"), quick().monitoring)
        if standing == last.sha256 and last.kind != "garbled":
            assert (health.counts, health.held) == ({"published": 1}, ())
        elif standing != last.sha256:
            expected = {"garbled": "quarantined", "cut": "rejected"}[last.kind]
            assert [(held.status, held.input) for held in health.held] == [(expected, self.inbox.location(last.key))]
        assert problems_in(self.out) == []
        assert len(keys(self.out)) == (standing is not None)

    def teardown(self):
        if self.delivered:
            self.come_to_rest()

    def standing(self):
        for key in keys(self.out, "published", ".json"):
            return json.loads(open_store(self.out).read(key)[0])["properties"]["destripe:record"]["input_sha256"]
        return None

    @contextmanager
    def faulty(self, fault):
        kind, writes = type(self.inbox), count(1)
        real = kind.write

        def write(store, *arguments):
            if not fault or next(writes) != fault[0]:
                return real(store, *arguments)
            if fault[1] == "killed after":
                real(store, *arguments)
            raise OSError("the store hiccuped") if fault[1] == "fails" else Killed

        with patch.object(kind, "write", write), suppress(Killed):
            yield


def test_the_service_comes_to_rest_with_the_last_usable_delivery(place):
    roots = (f"{place}/{number}" for number in count())
    examples = int(os.environ.get("EXAMPLES", 10 if place.startswith("s3") else 30))
    run_state_machine_as_test(
        lambda: Deliveries(next(roots)), settings=settings(max_examples=examples, stateful_step_count=14)
    )
