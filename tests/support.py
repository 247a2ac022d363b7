"""Small helpers that several test modules use."""

import json
import shutil
import sys
import time
from dataclasses import replace
from datetime import timedelta
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import h5py
import numpy as np
from typer.testing import CliRunner

from destripe_core import agri_geometry
from destripe_core.simulation.granules import Simulation
from destripe_core.simulation.scenes import Weather
from flows.cli import app

ROOT = Path(__file__).parent.parent
COMMAND = [sys.executable, "-m", "flows"]
SMALL = Simulation(rows=range(400, 656), columns=range(1500, 2012), bands=(2, 8, 9, 14), strength=3)
CURVED = replace(agri_geometry(first_row=300, first_column=1200), period=3.96, tilt=4e-4)
_KEPT = TemporaryDirectory(prefix="agri-destripe-tests-")


def cli(*arguments):
    """Run the command in this process."""
    return CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)


def process(*arguments):
    """The exit code and the outcomes of `process --json`."""
    result = cli("process", *arguments, "--json")
    return result.exit_code, [json.loads(line) for line in result.stdout.splitlines()]


@cache
def _simulated(slot, seed):
    simulation = replace(SMALL, start=SMALL.start + slot * timedelta(minutes=15), seed=seed)
    return simulation.write(Path(_KEPT.name) / str(seed))


def small_granule(folder, slot=0, seed=0):
    """A copy of a small striped granule. Another `slot` is another granule, and another `seed` other pixels."""
    folder.mkdir(parents=True, exist_ok=True)
    return Path(shutil.copy(_simulated(slot, seed)[0], folder))


def small_truth():
    return _simulated(0, 0)[1]


def products(out):
    return sorted(Path(out).glob("published/**/*.HDF"))


def counts_of(path):
    """Every band's counts, read with plain h5py."""
    with h5py.File(path) as file:
        data = file.get("Data", file)
        return {f"C{name[-2:]}": data[name][()].astype("u2") for name in data if name.startswith("NOMChannel")}


def contents_of(path):
    """All that a reader can see of a file: objects, attributes, types, storage and values."""

    def attributes(node):
        return {key: (node.attrs.get_id(key).dtype.str, np.asarray(node.attrs[key]).tolist()) for key in node.attrs}

    def describe(name, node):
        found[name] = {"attributes": attributes(node)}
        if isinstance(node, h5py.Dataset):
            storage = (node.dtype.str, node.shape, node.chunks, node.compression, node.compression_opts)
            found[name] |= {
                "storage": (*storage, node.shuffle, node.fletcher32),
                "values": np.asarray(node[()]).tobytes(),
            }

    with h5py.File(path) as file:
        found = {"/": {"attributes": attributes(file)}}
        file.visititems(describe)
    return found


@cache
def _scene(shape, seed):
    kelvin = Weather.random(shape, replace(CURVED, step=0), seed).kelvin(7.1)
    return (9000 - 24 * kelvin + np.random.default_rng(seed).normal(0, 1.2, shape)).astype("f4")


def cloudy_scene(shape=(400, 800), seed=0):
    """A stripe-free scene in something like counts."""
    return _scene(shape, seed).copy()


def gain_db(truth, striped, corrected):
    def error(image):
        return np.nanmean((np.asarray(image, float) - truth) ** 2)

    return 10 * np.log10(error(striped) / error(corrected))


def eventually(condition, seconds=90):
    """The first true value of `condition`. The limit only ends a test that has already failed."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.1)
    return value
