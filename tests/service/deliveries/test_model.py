"""The last delivery wins: any order of arrivals, faults, releases, prunes and moves, against a reference model."""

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

from agri_destripe.granule.held import find_held, release_granule
from agri_destripe.ledger import Ledger
from agri_destripe.monitoring.health import assess
from agri_destripe.settings import SettingsError
from agri_destripe.storage import open_store
from tests.support import PREFIX, cli, keys, problems_in
from tests.tiny import NAME, content, once, quick, run

KEYS = [NAME, PREFIX + NAME, f"again/{NAME.lower()}"]
CONTENTS = [("good", 0), ("good", 1), ("good", 2), ("garbled", 3), ("garbled", 4), ("cut", 0)]
# The write that meets a fault, and how: it fails, or the process is killed before or after it.
FAULTS = st.none() | st.tuples(st.integers(1, 9), st.sampled_from(["fails", "killed before", "killed after"]))


class Killed(BaseException):
    pass


@dataclass(eq=False)
class Delivered:
    """`counted` once a run has dealt with it to its end. One that is overwritten is `lost`.

    If that happens before it is counted, it may count or not.
    """

    key: str
    what: tuple
    sha256: str
    counted: bool = False
    released: bool = False
    lost: bool = False

    @property
    def kind(self):
        return self.what[0]


class Deliveries(RuleBasedStateMachine):
    def __init__(self, root):
        super().__init__()
        self.inbox, self.out, self.delivered, self.present = open_store(f"{root}/in"), f"{root}/out", [], {}
        self.inbox.write("notes.txt", b"")
        self.root, self.writes, self.pruned = root, count(), None

    @rule(key=st.sampled_from(KEYS), what=st.sampled_from(CONTENTS))
    def deliver(self, key, what):
        """Bytes that a path has held before are a new delivery only if other whole ones were seen there since."""
        sha256, there = hashlib.sha256(content(*what)).hexdigest(), [one for one in self.delivered if one.key == key]
        if sha256 in [one.sha256 for one in there]:
            self.come_to_rest()
            if any(one.kind != "cut" and not one.counted for one in there):
                return  # Nobody can tell which of those were seen.
        self.write(key, content(*what))
        whole = [one for one in there if one.kind != "cut"]
        if same := [one for one in whole[-1:] + [one for one in there if not one.lost] if one.sha256 == sha256]:
            self.present[key] = same[0]
        else:
            self.present[key] = Delivered(key, what, sha256)
            self.delivered.append(self.present[key])
        for one in there:
            one.lost = one is not self.present[key]

    def write(self, key, data):
        self.inbox.write(key, data)
        if self.inbox.atomic_arrivals:  # A bucket tells time in seconds, and the test will not wait that long.
            stored = s3_backends[DEFAULT_ACCOUNT_ID]["aws"].get_object(self.inbox.bucket, self.inbox.prefix + key)
            stored.last_modified = datetime(2025, 1, 15, 7) + timedelta(seconds=next(self.writes))
        else:
            time.sleep(0.012)

    @precondition(lambda self: self.present)
    @rule(order=st.permutations(KEYS))
    def move_the_inbox(self, order):
        self.come_to_rest()
        before, self.inbox = self.published(), open_store(f"{self.root}/moved-{next(self.writes)}")
        for key in filter(self.present.__contains__, order):
            self.write(key, content(*self.present[key].what))
        self.come_to_rest()
        assert self.published() == before

    @precondition(lambda self: self.delivered)
    @rule(kinds=st.sampled_from([["--resolved"], ["--older-than", "2025-02-01"]]))
    def prune(self, kinds):
        self.come_to_rest()
        standing, held = self.standing(), self.health().held
        assert cli("prune", "--out", self.out, *kinds).exit_code == 0
        if "--older-than" in kinds:
            self.pruned = standing  # It still counts as the one that stands.
            assert keys(self.out) == []
        assert self.health().held == held
        self.come_to_rest()

    @precondition(lambda self: self.delivered)
    @rule(folder=st.sampled_from(["published", "quarantine"]))
    def give_an_output_back(self, folder):
        self.come_to_rest()
        for key in keys(self.out, folder)[:1]:
            held = self.health().held
            assert run(open_store(self.out).location(key), self.out).status == "ignored"
            assert self.health().held == held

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
                    if one.sha256 == held.input_sha256 and held.input.endswith(f"/{one.key}")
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
        # A broken file holds the granule only while it is there.
        standing, last = self.standing(), [one for one in self.delivered if one.kind != "cut" or not one.lost][-1]
        released = {one.sha256 for one in self.delivered if one.released}
        usable = [one for one in self.delivered if one.kind == "good" or one.sha256 in released]
        sure = max(
            (at for at, one in enumerate(usable) if (one.kind == "good" and one.counted) or one.released), default=None
        )
        assert standing in [one.sha256 for one in usable[sure or 0 :]] + ([None] if sure is None else [])
        health = self.health()
        assert health.lost == ()
        if standing == last.sha256 and last.kind != "garbled":
            assert (health.counts, health.held) == ({"published": 1}, ())
        elif standing != last.sha256:
            expected = {"garbled": "quarantined", "cut": "rejected"}[last.kind]
            assert [(held.status, held.input) for held in health.held] == [(expected, self.inbox.location(last.key))]
        assert problems_in(self.out) == []
        assert len(keys(self.out)) <= 1

    def teardown(self):
        if self.delivered:
            self.come_to_rest()

    def standing(self):
        for key in keys(self.out, "published", ".json"):
            return json.loads(open_store(self.out).read(key)[0])["properties"]["destripe:record"]["input_sha256"]
        return self.pruned

    def published(self):
        return sorted((entry.key, entry.version) for entry in open_store(self.out).list("published"))

    def health(self):
        return assess(Ledger(open_store(self.out), "v1"), quick().monitoring)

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
    # A step takes about a fifth of a second. Set EXAMPLES to search for longer.
    examples = int(os.environ.get("EXAMPLES", 10 if place.startswith("s3") else 30))
    run_state_machine_as_test(
        lambda: Deliveries(next(roots)), settings=settings(max_examples=examples, stateful_step_count=14)
    )
