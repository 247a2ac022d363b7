"""Granules that take a few milliseconds, for tests of the service that run hundreds."""

from dataclasses import replace
from datetime import timedelta
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import h5py
import numpy as np

from agri_destripe.granule.pipeline import process_granule
from agri_destripe.ingest.watcher import Watcher
from agri_destripe.settings import Settings
from tests.support import SMALL

TINY = replace(SMALL, rows=range(400, 464), columns=range(1500, 1660), bands=(9,), strength=0)
NAME = str(TINY.name)


def name_of(slot):
    return str(replace(TINY, start=TINY.start + slot * timedelta(minutes=15)).name)


@cache
def content(kind="good", seed=0, slot=0):
    """A granule that is published, one that is quarantined as "garbled", or one that is rejected as "cut"."""
    with TemporaryDirectory() as folder:
        path = replace(TINY, start=TINY.start + slot * timedelta(minutes=15), seed=seed).write(Path(folder))[0]
        if kind == "garbled":
            with h5py.File(path, "r+") as file:
                file["Data/NOMChannel09"][20:28] = np.random.default_rng(seed).integers(1, 4095, (8, 160))
        return path.read_bytes()[: 3000 + seed if kind == "cut" else None]


def quick(**settings):
    return Settings.model_validate({"retries": {"count": 0}, "watch": {"settle_seconds": 0}} | settings)


def run(source, out, **settings):
    return process_granule(str(source), str(out), quick(**settings))


def watcher(inbox, out, **settings):
    return Watcher(str(inbox), str(out), quick(**settings), lambda source: run(source, out, **settings))


def once(inbox, out, **settings):
    return [outcome.status for outcome in watcher(inbox, out, **settings).once()]
