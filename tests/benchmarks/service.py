"""Latency, throughput, memory and the cost of an idle scan: `python -m tests.benchmarks.service`."""

import json
import os
import shutil
import subprocess
import time
from dataclasses import replace
from datetime import timedelta
from statistics import median

import h5py
import numpy as np
import psutil

from agri_destripe.ingest.backlog import Backlog
from agri_destripe.ingest.inbox import Inbox
from agri_destripe.layout import Place
from agri_destripe.ledger import Ledger
from agri_destripe.orchestration.server import prefect_server
from agri_destripe.settings import Settings
from agri_destripe.storage import open_store
from destripe_core.agri.names import GranuleName
from tests.benchmarks.common import main, real_disk, timed
from tests.support import COMMAND, background, deliver, eventually, keys

SLOTS_A_YEAR = 365 * 96


def later(name, slot):
    shift = slot * timedelta(minutes=15)
    return replace(name, start=name.start + shift, end=name.end + shift)


def real_copy(folder, slot):
    name = later(GranuleName.parse(real_disk().name), slot)
    folder.mkdir(exist_ok=True)
    with h5py.File(shutil.copyfile(real_disk(), folder / str(name)), "r+") as file:
        file.attrs["Observing Beginning Time"] = np.bytes_(f"{name.start:%H:%M:%S}")
    return folder / str(name)


def served(api):
    return {name: value for name, value in os.environ.items() if "AGRI" not in name} | {"PREFECT_API_URL": api}


def latency(work):
    alone, watched, inbox = [], [], work / "inbox"
    inbox.mkdir()
    with (
        prefect_server(work / "server") as api,
        background([*COMMAND, "watch", inbox, "--out", work / "out"], work / "log", env=served(api)),
    ):
        eventually(lambda: "watching" in (work / "log").read_text())
        for slot in range(5):
            source = real_copy(work / "staged", slot)
            alone.append(
                timed(
                    subprocess.run,
                    [*COMMAND, "process", source, "--out", work / "alone"],
                    capture_output=True,
                    check=True,
                )
            )
            source.rename(inbox / source.name)
            watched.append(timed(eventually, lambda: len(keys(work / "out", suffix=".json")) > slot))  # noqa: B023
            time.sleep(3)
    yield f"`process` alone {median(alone):.1f} s; watched {median(watched):.1f} s, at most {max(watched):.1f} s"


def throughput(work):
    for slot in range(12):
        real_copy(work / "archive", slot)
    with prefect_server(work / "server") as api:
        for workers in (1, 2):
            command = [
                *COMMAND,
                "reprocess",
                work / "archive",
                "--out",
                work / str(workers),
                "--workers",
                str(workers),
                "--json",
            ]
            report = json.loads(subprocess.run(command, env=served(api), capture_output=True, check=True).stdout)
            each = report["seconds"] / report["counts"]["published"]
            yield f"{workers} workers: {each:.2f} s a disk, a year in {SLOTS_A_YEAR * each / 3600:.0f} h"


def memory(work):
    for slot in range(600):
        deliver(work / "inbox", slot)
    with (
        prefect_server(work / "server") as api,
        background([*COMMAND, "watch", work / "inbox", "--out", work / "out"], work / "log", env=served(api)) as watch,
    ):
        for count in (20, 100, 200, 300, 400, 500, 600):
            eventually(lambda: len(keys(work / "out")) >= count, 600)  # noqa: B023
            process = psutil.Process(watch.pid)
            children = max(child.memory_info().rss for child in process.children())
            yield f"after {count}: watcher {process.memory_info().rss / 1e6:.0f} MB, child {children / 1e6:.0f} MB"


def idle_scan(work):
    first, settings, ledger = (
        GranuleName.parse(real_disk().name),
        Settings(),
        Ledger(open_store(str(work / "out")), "v1"),
    )
    inbox = Inbox(open_store(str(work / "inbox")), ledger.store, settings)
    for name in (later(first, slot) for slot in range(100_000)):
        (day := work / "inbox" / f"{name.start:%Y/%m/%d}").mkdir(parents=True, exist_ok=True)
        (day / str(name)).touch()
    for delivery in inbox.deliveries():
        (day := work / "out/ledger" / Place("v1", delivery.name).day).mkdir(parents=True, exist_ok=True)
        (day / f"{delivery.name}.1.0.{delivery.id}.published.json").touch()
    backlog = Backlog(inbox, ledger, settings.watch)
    cold, warm = timed(backlog.scan), timed(backlog.scan)
    assert backlog.seconds_until_due() == float("inf")
    yield f"100,000 granules done: first scan {cold:.1f} s, each later one {warm:.1f} s"


if __name__ == "__main__":
    main(latency, throughput, memory, idle_scan)
