"""The fault drill: `make drill`, or `python -m tests.system.drill [GRANULES]`.

Two watchers race over one inbox on a real S3 server. Each reaches it through a proxy, which fails requests at random
and kills its watcher with SIGKILL just before or just after each write of a publication in turn. Half-way, the Prefect
server is restarted. Meanwhile some granules come again with other bytes, under the same name or another, and some are
quarantined and then released. The product holds no hook for any of this.
"""

import hashlib
import http.client
import json
import os
import random
import sys
import tempfile
import threading
import time
from collections import Counter
from contextlib import ExitStack, suppress
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from urllib.parse import urlsplit

from agri_destripe.granule.held import find_held, release_granule
from agri_destripe.ingest.inbox import Inbox
from agri_destripe.ledger import GranuleState, Ledger, is_settled
from agri_destripe.orchestration.server import free_port, prefect_server
from agri_destripe.settings import SettingsError
from agri_destripe.storage import open_store
from tests.isolation import isolate
from tests.support import COMMAND, PREFIX, background, keys, problems_in
from tests.system.services import http_server, postgres, seaweed
from tests.tiny import content, name_of, quick

STEPS = [("/names/", ".name"), *(("/published/", end) for end in (".HDF", ".png", ".json")), ("/ledger/", ".json")]
ERROR_RATE = 0.03
# One granule in so many is revised, and one is held and released.
REVISED, RELEASED = 6, 11
SETTINGS = {"WATCH__SCAN_SECONDS": "2", "WATCH__RETRY_AFTER_SECONDS": "1", "WATCH__CONCURRENCY": "1"}


class Faults:
    """What the proxies share: the kills still to come, and a count of all that happened."""

    def __init__(self, granules):
        rounds = max(1, granules // 250)
        self.kills = [(step, moment) for step in STEPS for moment in ("before", "after")] * rounds
        self.spacing, self.calm = granules // (2 * len(self.kills)), 0
        self.happened, self.commits = Counter(), Counter()
        self.rng, self.lock = random.Random(0), threading.Lock()

    def draw(self, method, path):
        with self.lock:
            step = next((s for s in STEPS if method == "PUT" and s[0] in path and path.endswith(s[1])), None)
            self.calm -= step == STEPS[-1]
            if self.kills and self.calm <= 0 and step == self.kills[0][0]:
                fault, self.calm = f"kill {self.kills.pop(0)[1]}", self.spacing
            elif self.rng.random() < ERROR_RATE:
                fault = self.rng.choice(["500", "503", "drop before", "drop after"])
            else:
                return None
            self.happened[fault] += 1
            return fault


def proxy(upstream, faults, victim):
    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def handle_any(self):
            body, path = self.rfile.read(int(self.headers.get("Content-Length", 0))), urlsplit(self.path).path
            fault = faults.draw(self.command, path) or ""
            if fault.isdigit():
                return self.send_error(int(fault))
            if not fault.endswith("before"):
                connection = http.client.HTTPConnection("127.0.0.1", upstream, timeout=60)
                connection.request(
                    self.command, self.path, body, {k: v for k, v in self.headers.items() if k != "Expect"}
                )
                response = connection.getresponse()
                content = response.read()
                connection.close()
                if self.command == "PUT" and response.status == 200 and "/published/" in path:
                    with faults.lock:
                        faults.commits[path, hashlib.sha256(body).digest()] += 1
                elif response.status == 412 and "/.probe" not in path:
                    faults.happened["refused conditional write"] += 1
            if fault.startswith("kill"):
                victim().kill()
            self.close_connection = bool(fault)
            if not fault:
                self.send_response_only(response.status)
                for name, value in response.getheaders():
                    if name.lower() not in ("transfer-encoding", "content-length"):
                        self.send_header(name, value)
                self.send_header("Content-Length", response.getheader("Content-Length") or len(content))
                self.end_headers()
                self.wfile.write(content)

        do_GET = do_HEAD = do_PUT = handle_any

        def log_message(self, *_):
            pass

    return Handler


def is_published(entries):
    return bool((state := GranuleState.of(entries)).product) and not state.is_held


class Feed:
    """The inbox's supplier and the operator. `last` has the SHA-256 of each granule's last delivery."""

    def __init__(self, inbox, out, granules):
        self.inbox, self.out, self.last, self.happened = open_store(inbox), out, {}, Counter()
        # The watchers go newest first. Every other revision comes while they are still far from its granule.
        self.to_revise = [slot for slot in range(granules) if slot % REVISED == 0]
        for slot in range(granules):
            self.deliver(slot, "garbled" if slot % RELEASED == 1 else "good", 0)
        time.sleep(1)  # A bucket tells time in seconds.

    def deliver(self, slot, kind, seed, prefix=""):
        self.inbox.write(prefix + name_of(slot), data := content(kind, seed, slot))
        self.last[name_of(slot)] = hashlib.sha256(data).hexdigest()

    def act(self):
        """Returns the granules that are published as last delivered, as far as the ledger can tell."""
        history = Ledger(open_store(self.out), "v1").history()
        for slot in [slot for slot in self.to_revise if slot % (2 * REVISED) or history.get(name_of(slot))]:
            self.deliver(slot, "good", 1, PREFIX if slot % (4 * REVISED) < 2 * REVISED else "")
            self.to_revise.remove(slot)
            self.happened["revised"] += 1
        for name, lines in history.items():
            if (verdict := GranuleState.of(lines).verdict) and verdict.status == "quarantined":
                with suppress(SettingsError):  # Its revision was faster.
                    held = find_held(name, self.out, quick(), to_release=True)
                    self.happened["released"] += release_granule(held, "drill", self.out, quick()).status == "published"
        return {name for name, lines in history.items() if is_published(lines)}

    def is_done(self):
        """Every file in the inbox has its entry, and every granule its product."""
        ledger = Ledger(open_store(self.out), "v1")
        history, inbox = ledger.history(), Inbox(self.inbox, ledger.store, quick())
        dealt_with = all(is_settled(delivery.runs_in(history)) for delivery in inbox.deliveries())
        return not self.to_revise and dealt_with and all(map(is_published, history.values()))

    def out_of_date(self):
        for key in keys(self.out, "published", ".json"):
            record = json.loads(open_store(self.out).read(key)[0])["properties"]["destripe:record"]
            if record["input_sha256"] != self.last[record["granule"]]:
                yield record["granule"]


def drill(granules, folder):
    """Returns what happened, and a line for each broken promise."""
    faults, watchers, port = Faults(granules), [None, None], free_port()
    with ExitStack() as stack:
        upstream, bucket = stack.enter_context(seaweed(folder))
        database = {"PREFECT_SERVER_DATABASE_CONNECTION_URL": stack.enter_context(postgres(folder))}
        server = stack.enter_context(ExitStack())
        api = server.enter_context(prefect_server(folder / "server", port, database))
        endpoints = [stack.enter_context(http_server(proxy(upstream, faults, lambda n=n: watchers[n]))) for n in (0, 1)]
        inbox, out = f"{bucket}/in", f"{bucket}/out"
        feed = Feed(inbox, out, granules)
        names = set(feed.last)
        variables = os.environ | {"PREFECT_API_URL": api, "AGRI_DESTRIPE_SCRATCH": str(folder / "scratch")}
        variables |= {f"AGRI_DESTRIPE_{name}": value for name, value in SETTINGS.items()}
        done, deadline = set(), time.monotonic() + 300 + 5 * granules
        with ExitStack() as running:
            while not (done == names and feed.is_done()) and time.monotonic() < deadline:
                for n, endpoint in enumerate(endpoints):
                    if watchers[n] is None or watchers[n].poll() is not None:
                        command, own = (
                            [*COMMAND, "watch", inbox, "--out", out],
                            variables | {"AWS_ENDPOINT_URL": endpoint},
                        )
                        watchers[n] = running.enter_context(background(command, folder / f"watcher-{n}.log", env=own))
                if len(done) >= granules // 2 and not faults.happened["Prefect restart"]:
                    faults.happened["Prefect restart"] += 1
                    server.close()
                    server.enter_context(prefect_server(folder / "server", port, database))
                time.sleep(0.5 + granules / 200)
                done = feed.act()
        published = [key.rpartition("/")[2].removeprefix(PREFIX) for key in keys(out)]
        broken = [f"lost: {name}" for name in names - (done & set(published))]
        broken += [f"out of date: {name}" for name in feed.out_of_date()]
        broken += [f"written {count} times: {path}" for (path, _), count in faults.commits.items() if count != 1]
        broken += [f"does not verify: {problem}" for problem in problems_in(out)]
        broken += [f"never killed {moment} {step}" for step, moment in faults.kills]
        if len(keys(out, "published", "")) != 3 * granules:
            broken.append("published/ does not hold exactly three files for each granule")
        revised = {name_of(slot) for slot in range(0, granules, REVISED)}
        superseded = Counter(key.rpartition("/")[2].removeprefix(PREFIX) for key in keys(out, "superseded"))
        broken += [f"published too often: {name}" for name, count in superseded.items() if count > (name in revised)]
    return dict(faults.happened + feed.happened) | {"published and verified": len(published)}, broken


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as work:
        isolate(work)
        happened, broken = drill(int(sys.argv[1]) if sys.argv[1:] else 1000, Path(work))
    print(*(f"{count:5} {what}" for what, count in sorted(happened.items())), *broken, sep="\n")
    sys.exit(bool(broken))
