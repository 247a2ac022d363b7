"""A whole slot as NSMC stores it: memory, time, size and gain at each resolution, with every band corrected.

The files are the real disk's scenes, enlarged, under gain stripes of 1%. Each dataset is one chunk of gzip 6.
"""

import json
import os
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
from scipy import ndimage

from destripe_core.agri.chunks import read_array
from destripe_core.agri.instrument import channels_at
from destripe_core.band import Band
from destripe_core.parallel.strips import strips
from destripe_core.parallel.threads import parallel_map
from destripe_core.simulation.granules import Simulation
from destripe_core.simulation.stripes import Levels, StripeModel, Stripes
from destripe_core.upsampling import upsample
from tests.benchmarks.common import clocked, main, peak_megabytes, table
from tests.benchmarks.scenes import clean_band
from tests.support import COMMAND

FILES = {
    "4 km disk": Simulation(),
    "2 km disk": Simulation(resolution=2000),
    "1 km disk": Simulation(resolution=1000),
    "500 m disk": Simulation(resolution=500),
    "1 km strip": Simulation(resolution=1000, rows=range(716, 5148)),
}
GAIN = StripeModel(relative_gain=0.01, wander=0.15)


def enlarged_band(simulation, number, model=GAIN):
    """A real band at the simulation's resolution and in its window, with new noise and stripes; and its truth."""
    real, factor, (rows, columns) = clean_band(number), 4000 // simulation.resolution, simulation.extent
    earth, shape = real.counts < 65534, (len(rows), len(columns))
    coarse = real.counts.astype("f4")
    if not earth[tuple(slice(max(s.start // factor - 1, 0), s.stop // factor + 2) for s in (rows, columns))].all():
        coarse = coarse[tuple(ndimage.distance_transform_edt(~earth, return_indices=True)[1])]
    truth, counts = np.empty(shape, "u2"), np.empty(shape, "u2")
    stripes = Stripes(shape, simulation.geometry, model, number + 100 * simulation.seed, simulation.seed, stride=factor)
    # A gain is on the signal, which in an infrared band grows as the counts fall.
    levels = Levels.of(coarse[earth])._replace(lowest=4095 if real.channel.infrared else 0)

    def render(strip):
        within = slice(rows.start + strip.start, rows.start + strip.stop)
        scene = upsample(coarse, factor, within, columns.stop)[:, columns.start :]
        scene = np.rint(scene + np.random.default_rng([number, strip.start]).standard_normal(scene.shape, "f4")).clip(
            0, 4095
        )
        seen = earth[np.arange(within.start, within.stop) // factor][:, np.asarray(columns) // factor]
        truth[strip] = np.where(seen, scene, 65535)
        counts[strip] = np.where(seen, np.rint(scene + stripes.on(strip, scene, levels)).clip(0, 4095), 65535)

    parallel_map(render, strips(shape))
    return Band(real.channel, counts, real.table), truth


def write_granule(simulation, folder, model=GAIN):
    """Each band's truth is saved beside it."""
    folder.mkdir(exist_ok=True, parents=True)
    template = replace(simulation, rows=range(16), bands=(2,), strength=0).write(folder / "template")[0]
    with h5py.File(template) as old, h5py.File(path := folder / str(simulation.name), "w") as file:
        file.attrs.update(dict(old.attrs) | {"File Name": path.name, "Begin Line Number": simulation.extent[0].start})
        file.attrs["Begin Pixel Number"] = simulation.extent[1].start
        for number in simulation.bands:
            band, truth = enlarged_band(simulation, number, model)
            np.save(folder / f"{band.channel.name}.npy", truth)
            file.create_dataset(
                f"Data/NOMChannel{number:02d}", None, ">u2", band.counts, chunks=truth.shape, compression=6
            )
            file[f"Calibration/CALChannel{number:02d}"] = band.table
    return path


def rms_error(path, band):
    truth = np.load(path.with_name(f"{band}.npy"), mmap_mode="r")

    def of(granule):
        with h5py.File(granule) as file:
            counts = read_array(file[f"Data/NOMChannel{band[1:]}"])
        squares = sum(
            np.square(counts[rows] - truth[rows].astype("f4")).sum(dtype="f8") for rows in strips(truth.shape)
        )
        return np.sqrt(squares / np.count_nonzero(truth < 65535))

    return of


def measured(path, out):
    """The outcome, the seconds and the peak megabytes of a run."""
    command = [*COMMAND, "process", path, "--out", out, "--json"]
    megabytes, seconds = clocked(peak_megabytes, *command)
    (line,) = out.glob("ledger/**/*.json")
    return json.loads(line.read_text()), seconds, megabytes


def whole_slot(work):
    os.environ["AGRI_DESTRIPE_SOLAR__METHOD"] = "scanline"
    rows, seconds_of_disks = [], 0
    for name, simulation in FILES.items():
        numbers = tuple(channel.number for channel in channels_at("FY4B", simulation.resolution))
        path = write_granule(replace(simulation, bands=numbers), work / name)
        outcome, seconds, megabytes = measured(path, work / name / "out")
        product = outcome["product"] or outcome["candidate"]
        errors = [(of(path), of(product), band) for band in outcome["bands"] for of in [rms_error(path, band["band"])]]
        gains = [20 * np.log10(before / after) for before, after, _ in errors]
        stated = [band["error_left_counts"] / after for _, after, band in errors]
        pixels = len(numbers) * len(simulation.extent[0]) * len(simulation.extent[1])
        seconds_of_disks += seconds if "disk" in name else 0
        rows.append([
            name, str(len(numbers)), outcome["status"], f"{megabytes:.0f}", f"{seconds:.1f}",
            f"{1e9 * seconds / pixels:.0f}", f"{Path(product).stat().st_size / path.stat().st_size:.3f}",
            f"{min(gains):.1f} to {max(gains):.1f}",
            f"{min(stated):.1f} to {max(stated):.1f}",
        ])  # fmt: skip
        print(rows[-1], outcome["reason"], np.round(gains, 1), file=sys.stderr)
        shutil.rmtree(work / name)
    header = [
        "File",
        "Bands",
        "Outcome",
        "Peak MB",
        "Seconds",
        "ns a pixel",
        "Size",
        "Gain, dB",
        "Stated over true error",
    ]
    yield from table(header, rows)
    yield f"the four disks: {seconds_of_disks:.0f} s, {900 / seconds_of_disks:.1f} times as fast as the feed"


def hard_cases(work):
    """Other draws of the stripes in the band where they are weakest."""
    os.environ["AGRI_DESTRIPE_SOLAR__METHOD"] = "scanline"
    for resolution in (4000, 2000):
        gains = []
        for seed in range(11, 19):
            path = write_granule(Simulation(resolution=resolution, bands=(7,), seed=seed), work / "C07")
            error = rms_error(path, "C07")
            gains.append(20 * np.log10(error(path) / error(measured(path, work / "C07/out")[0]["product"])))
            shutil.rmtree(work / "C07")
        yield f"C07 at {resolution} m gains {np.sort(gains).round(1)} dB"


def cloudy_sizes(work):
    """Single bands at the real disk's own roughness, where a gain stripe's layer is nearly as rough as the scene."""
    os.environ["AGRI_DESTRIPE_SOLAR__METHOD"] = "scanline"
    windows = {
        "C01 in broken cloud": Simulation(rows=range(1000, 1600), columns=range(1000, 2000), bands=(1,)),
        "a strip of C03": Simulation(rows=range(300, 900), bands=(3,)),
        "a strip of C13": Simulation(rows=range(300, 900), bands=(13,)),
    }

    def size(simulation, gain):
        path = write_granule(simulation, work / "cloud", replace(GAIN, relative_gain=gain))
        growth = Path(measured(path, work / "cloud/out")[0]["product"]).stat().st_size / path.stat().st_size
        shutil.rmtree(work / "cloud")
        return f"{growth:.3f}"

    gains = (0.003, 0.01, 0.03, 0.05)
    rows = ([name, *(size(window, gain) for gain in gains)] for name, window in windows.items())
    yield from table(["Gain stripes of", *(f"{gain:.1%}" for gain in gains)], rows)


def simulator(work):
    for name, simulation in FILES.items():
        bands = ",".join(channel.name for channel in channels_at("FY4B", simulation.resolution))
        rows = ["--rows", f"{simulation.rows.start}:{simulation.rows.stop}"] if simulation.rows else []
        command = [*COMMAND, "simulate", work / name, "--resolution", simulation.resolution, "--bands", bands, *rows]
        megabytes, seconds = clocked(peak_megabytes, *command)
        yield f"{name}: {megabytes:.0f} MB, {seconds:.0f} s"


if __name__ == "__main__":
    main(whole_slot, hard_cases, cloudy_sizes, simulator)
