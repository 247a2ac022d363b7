"""Small helpers that several test modules use."""

import json
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import timedelta
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from uuid import uuid4

import h5py
import numpy as np
import psutil
from typer.testing import CliRunner

from agri_destripe.cli import app
from agri_destripe.granule.tools import verify_product
from agri_destripe.settings import Settings
from agri_destripe.storage import open_store
from agri_destripe.storage.s3_client import client
from destripe_core import agri_geometry
from destripe_core.simulation.granules import Simulation
from destripe_core.simulation.scenes import Weather

ROOT = Path(__file__).parent.parent
COMMAND = [sys.executable, "-m", "agri_destripe"]
SMALL = Simulation(rows=range(400, 656), columns=range(1500, 2012), bands=(2, 8, 9, 14), strength=3)
# One band that is still corrected, for tests of what becomes of a granule, whatever is in it.
SLIGHT = replace(SMALL, rows=range(400, 528), columns=range(1500, 1756), bands=(9,), strength=1.5)
CURVED = replace(agri_geometry(first_row=300, first_column=1200), period=3.96, tilt=4e-4)
PREFIX = "Z_SATE_C_BAWX_20250115061530_P_"
_KEPT = TemporaryDirectory(prefix="agri-destripe-tests-")


def cli(*arguments):
    """Run the command in this process."""
    return CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)


def process(*arguments):
    """The exit code and the outcomes of `process --json`."""
    result = cli("process", *arguments, "--json")
    return result.exit_code, [json.loads(line) for line in result.stdout.splitlines()]


@cache
def _simulated(slot, seed, slight=False):
    simulation = replace(SLIGHT if slight else SMALL, start=SMALL.start + slot * timedelta(minutes=15), seed=seed)
    return simulation.write(Path(mkdtemp(dir=_KEPT.name)))


def small_granule(folder, slot=0, seed=0):
    """A copy of a small striped granule. Another `slot` is another granule, and another `seed` other pixels."""
    folder.mkdir(parents=True, exist_ok=True)
    return Path(shutil.copy(_simulated(slot, seed)[0], folder))


def small_truth():
    return _simulated(0, 0)[1]


def slot_name(slot, **changes):
    """That of the small granule so many quarters of an hour after the first."""
    return replace(replace(SMALL, start=SMALL.start + slot * timedelta(minutes=15)).name, **changes)


def products(out):
    return sorted(Path(out).glob("published/**/*.HDF"))


def in_satpy(path, *names):
    """A scene with those bands loaded. Importing satpy takes seconds, so only a worker that needs it does."""
    from satpy import Scene

    scene = Scene([str(path)], reader=f"agri_{Path(path).name[:4].lower()}_l1")
    scene.load(names)
    return scene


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
    began = time.monotonic()
    while not (value := condition()):
        waited = time.monotonic() - began
        assert waited < seconds, "the condition never came true"
        time.sleep(min(0.01 + waited / 10, 0.1))
    return value


def new_bucket():
    client("s3").create_bucket(Bucket=(name := f"bucket-{uuid4().hex[:12]}"))
    return f"s3://{name}"


def deliver(location, slot=0, seed=0, folder="", prefix="", slight=False):
    """Put a small granule into a store of either kind, and return where it is."""
    path, store = _simulated(slot, seed, slight)[0], open_store(str(location))
    store.write(key := f"{folder}{prefix}{path.name}", path)
    return store.location(key)


def keys(location, folder="published", suffix=".HDF"):
    return sorted(entry.key for entry in open_store(str(location)).list(folder) if entry.key.endswith(suffix))


def problems_in(location):
    """What `verify` finds wrong with any published product."""
    store = open_store(str(location))
    return [problem for key in keys(location) for problem in verify_product(store.location(key), Settings())]


@contextmanager
def background(command, log, **options):
    """A process of our own, with its output in `log`, which is ended on leaving."""
    with Path(log).open("ab") as stream:
        process = subprocess.Popen(
            list(map(str, command)), stdin=subprocess.DEVNULL, stdout=stream, stderr=stream, **options
        )
    try:
        yield process
    finally:
        with suppress(psutil.NoSuchProcess):
            children = psutil.Process(process.pid).children(recursive=True) if process.poll() is None else []
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(20)
            for left in [process, *children]:
                with suppress(psutil.NoSuchProcess):
                    left.kill()
        process.wait()


def rewritten(
    source,
    folder,
    *,
    place=lambda name: name,
    data=lambda name, values: values,
    attribute=lambda value: value,
    **storage,
):
    """The same granule stored another way. `storage` is for the images; `data` drops a dataset by returning None."""
    folder.mkdir(parents=True, exist_ok=True)
    with h5py.File(source) as old, h5py.File(folder / source.name, "w") as new:

        def copy(name, node):
            if isinstance(node, h5py.Dataset) and (values := data(name, node[()])) is not None:
                stored = new.create_dataset(place(name), data=values, **(storage if "NOMChannel" in name else {}))
                stored.attrs.update({key: attribute(value) for key, value in node.attrs.items()})

        new.attrs.update({key: attribute(value) for key, value in old.attrs.items()})
        old.visititems(copy)
    return folder / source.name
