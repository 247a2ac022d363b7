"""The error of each pixel and of block means against known truth, as a user gets them from the xarray engine.

No factor of the estimate was fitted on these seeds, nor on the scenes and stripes that are marked as new. After a
change that their results prompted, take the mark off, and add others.
"""

import warnings
from dataclasses import dataclass

import h5py
import numpy as np
import xarray
from matplotlib.figure import Figure
from scipy import ndimage, signal

import agri_destripe
from destripe_core.simulation.granules import Simulation
from tests.benchmarks.cases import KINDS, between, fy4a_scenes, make_case, values_of
from tests.benchmarks.common import DATA, main, table
from tests.benchmarks.scenes import USUAL, abi_scene, clean_band
from tests.support import ROOT

SEEDS = range(710_000, 710_330)
SIDES, PARTS = (1, 4, 16, 64), ("all", "coldest fifth", "warmest fifth")
TITLES = ["Pixels", *(f"{side} × {side}" for side in SIDES[1:])]
PLOT = ROOT / "docs" / "errors.png"


def modis(rng):
    """8-bit pictures, at 4 counts a grey level. Those with stripes are transposed."""
    name = rng.choice(["modis_band20_clean", "modis_band30_periodic", "modis_band33_random"])
    with np.load(DATA / f"{name}.npz") as stored:
        grey = next(iter(stored.values())).astype(float)
    grey = grey if name.endswith("clean") else grey.T
    return 13, np.rint(3200 - 4 * grey + rng.uniform(-2, 2, grey.shape))


def disk(rng, numbers):
    number, top, left = int(rng.choice(numbers)), int(rng.integers(200, 1900)), int(rng.integers(200, 1000))
    return number, values_of(clean_band(number))[top : top + 640, left : left + 1536]


SCENES = {
    "FY-4B, 3.75 µm (new)": lambda rng: disk(rng, [7, 8]),
    "MODIS (new)": modis,
    "FY-4B, 6 to 13 µm": lambda rng: disk(rng, list(USUAL)),
    "FY-4A": lambda rng: (13, values_of(fy4a_scenes()[rng.integers(6)])),
    "ABI": lambda rng: (11, np.rint(abi_scene()[rng.integers(800) :, rng.integers(900) :][:640, :1536])),
}


def markov(rng, shape):
    memory = np.exp(-1 / between(rng, 80, 800))
    return signal.lfilter([1], [1, -memory], rng.normal(size=(shape[0], shape[1] + 2000)))[:, 2000:]


def random_walk(rng, shape):
    return rng.normal(size=shape).cumsum(axis=1) + np.sqrt(shape[1] / 3) * rng.normal(size=(shape[0], 1))


def jumps(rng, shape):
    levels = rng.normal(size=shape)
    return np.take_along_axis(levels, (rng.random(shape) < 1 / between(rng, 150, 900)).cumsum(axis=1), axis=1)


def slow_waves(rng, shape):
    turns = np.arange(shape[1]) / rng.uniform(200, 2000, (shape[0], 1)) + rng.random((shape[0], 1))
    return np.sin(2 * np.pi * turns)


def two_speeds(rng, shape):
    slow, fast = (ndimage.gaussian_filter1d(rng.normal(size=shape), reach, mode="wrap") for reach in (200, 12))
    return slow / slow.std() + rng.uniform(0.2, 0.7) * fast / fast.std()


def unequal_detectors(rng, shape):
    return markov(rng, shape) * np.resize(rng.uniform(0.5, 1.5, 4), shape[0])[:, None]


# The drift on [line, column]. Each has a pattern of offsets and gains on top.
STRIPES = {
    "Jumps on every line (new)": jumps,
    "A slow wave on each line (new)": slow_waves,
    "Drift of two speeds (new)": two_speeds,
    "Detectors that drift unequally (new)": unequal_detectors,
    "Drift that doubles down the image (new)": lambda rng, shape: (
        markov(rng, shape) * np.linspace(1, 2, shape[0])[:, None]
    ),
    "Drift that forgets exponentially": markov,
    "A random walk": random_walk,
    "One offset a line": lambda rng, shape: np.broadcast_to(rng.normal(size=(shape[0], 1)), shape),
    "Heavy tails from line to line": lambda rng, shape: markov(rng, shape) * rng.standard_t(5, (shape[0], 1)),
    "Drift of the gain": markov,
    "The pattern alone": lambda rng, shape: np.zeros(shape),
}


def stripes(rng, kind, scene, geometry):
    line = geometry.scan_row(*map(np.arange, scene.shape)) / geometry.line_spacing
    line += 4 + rng.uniform(0, 4) - line.min()
    shape = (int(line.max()) + 5, scene.shape[1])

    def on_grid(lines):
        return ndimage.map_coordinates(lines, [line, np.indices(scene.shape)[1]], order=3, mode="nearest")

    def pattern():
        values = rng.normal(size=4)
        return ndimage.map_coordinates(np.resize(values - values.mean(), shape[0]) / values.std(), [line], order=3)

    drift = on_grid(STRIPES[kind](rng, shape))
    if kind == "Drift of the gain":
        drift *= np.nan_to_num(4095 - scene)  # The radiance.
    level = np.nan_to_num((scene - np.nanmean(scene)) / np.nanstd(scene))
    steady = pattern() + 0.3 * level * pattern()
    return between(rng, 1, 10) * steady + between(rng, 1.5, 10) * drift / (drift.std() or 1)


@dataclass
class Case:
    """Rms errors in the band's units, on [side, part]."""

    scene: str
    kind: str
    stated: np.ndarray
    true: np.ndarray
    before: np.ndarray

    @property
    def ratio(self):
        with np.errstate(divide="ignore"):  # A dark scene may have no error at all.
            return self.stated / self.true


def judge(seed, folder):
    rng = np.random.default_rng(seed)
    source, kind = list(SCENES)[seed % len(SCENES)], list(STRIPES)[seed % len(STRIPES)]
    number, scene = SCENES[source](rng)
    simulation = strip(number, 700, 600, scene.shape, seed)
    counts = np.rint(scene + stripes(rng, kind, scene, simulation.geometry)).clip(0, 4095)
    return Case(source, kind, *opened_and_measured(simulation, scene, np.nan_to_num(counts, nan=65535), folder))


def judge_the_gates(seed, source, kind, folder):
    case = make_case(seed, kind, source=source)
    top, left = (round(1373.5 - centre) for centre in (case.nominal.centre_row, case.nominal.centre_column))
    simulation = strip(case.band.channel.number, top, left, case.truth.shape, seed)
    return Case(source, kind, *opened_and_measured(simulation, case.truth, case.band.counts, folder))


def strip(number, top, left, shape, seed):
    window = {"rows": range(top, top + shape[0]), "columns": range(left, left + shape[1])}
    return Simulation(**window, bands=(number,), strength=0, seed=seed)


def opened_and_measured(simulation, scene, counts, folder):
    """Of a granule with these `counts` in it, whose truth is the `scene`."""
    (number,), path = simulation.bands, simulation.write(folder)[0]
    band, values = f"C{number:02d}", clean_band(number).table
    with h5py.File(path, "r+") as file:
        file[f"Data/NOMChannel{number:02d}"][...] = counts.astype("u2")
        file[f"Calibration/CALChannel{number:02d}"][...] = values
    options = {"drop_variables": ["latitude", "longitude"], "settings": {"solar": {"method": "scanline"}}}
    with warnings.catch_warnings(action="ignore"):
        dataset = xarray.load_dataset(path, engine="agri_destripe", **options)
    path.unlink()
    truth = np.append(values, np.nan)[np.nan_to_num(scene, nan=-1).astype(int).clip(-1, 4095)]
    # A band that was refused is judged too, as it came.
    dataset[band] = dataset[band].where((dataset[f"{band}_flags"] % 64 == 0) & np.isfinite(truth))
    return np.moveaxis([measure(dataset, band, truth, side) for side in SIDES], 1, 0)


def measure(dataset, band, truth, side):
    """The stated error, the true one and the true one before the correction, in each of the `PARTS`."""

    def means(image):
        return image.values if side == 1 else image.coarsen(y=side, x=side, boundary="trim").mean().values

    stated, left = agri_destripe.error_of_mean(dataset, band, y=side, x=side).values, dataset[band] - truth
    level = means(dataset[band] - left)
    cold, warm = np.nanquantile(level, [0.2, 0.8])
    errors = (stated, means(left), means(left + dataset[f"{band}_stripes"]))
    parts = (np.isfinite(level), level <= cold, level >= warm)
    return [[np.sqrt(np.mean(np.square(error[part]))) for part in parts] for error in errors]


def summary(cases):
    """For each side: the median of stated over true, and the share within 1.4."""
    ratios = np.array([case.ratio for case in cases])
    medians, shares = np.median(ratios, axis=0), np.mean(np.abs(np.log(ratios)) < np.log(1.4), axis=0)
    return np.array(
        [[f"{a:.2f}, {b:.0%}" for a, b in zip(*row, strict=True)] for row in zip(medians, shares, strict=True)]
    )


def draw(cases):
    figure = Figure((11, 3.4), dpi=90, layout="constrained")
    ends = np.array([0.002, 4])
    for index, (side, axes) in enumerate(zip(SIDES, figure.subplots(1, len(SIDES), sharey=True), strict=True)):
        axes.fill_between(ends, ends / 1.4, ends * 1.4, color="0.88", label="within 1.4")
        for part, colour in ((1, "tab:blue"), (2, "tab:orange")):
            true, stated = np.transpose([(case.true[index, part], case.stated[index, part]) for case in cases])
            axes.plot(true, stated, ".", color=colour, markersize=4, alpha=0.7, label=PARTS[part])
        title = f"Means of {side} × {side}" if side > 1 else "Pixels"
        axes.set(xscale="log", yscale="log", xlim=ends, ylim=ends, title=title, xlabel="True rms error, K")
    figure.axes[0].set_ylabel("Stated rms error, K")
    figure.axes[0].legend(loc="upper left", frameon=False, fontsize=9)
    figure.savefig(PLOT)


def calibration(work):
    cases = [judge(seed, work) for seed in SEEDS]
    new = [case for case in cases if case.kind.endswith("(new)")]
    yield from table(["New stripes", *TITLES], ([part, *row] for part, row in zip(PARTS, summary(new).T, strict=True)))
    for title, names, among in (("New stripes, by scene", SCENES, new), ("Stripes", STRIPES, cases)):
        groups = {name: [case for case in among if name in (case.scene, case.kind)] for name in names}
        yield ""
        yield from table([title, *TITLES], ([name, *summary(group)[:, 0]] for name, group in groups.items()))
    rows = {
        "True error after destriping, over that before": [case.true[:, 0] / case.before[:, 0] for case in new],
        "A pixel's stated error divided by the side, over true": [
            case.stated[0, 0] / np.array(SIDES) / case.true[:, 0] for case in new
        ],
    }
    yield ""
    medians = ([name, *(f"{value:.2f}" for value in np.median(row, axis=0))] for name, row in rows.items())
    yield from table(["New stripes, medians", *TITLES], medians)
    draw(new)


def faults(work):
    """The gate's cases, which are smaller and have stripes of the kinds that the estimate was built on."""

    def row(name, source, kind, seeds):
        cases = [judge_the_gates(seed, source, kind, work) for seed in seeds]
        return [name, *summary([case for case in cases if np.isfinite(case.stated).all()])[:, 0]]

    rows = [row(kind.capitalize(), "infrared", kind, SEEDS[:20]) for kind in KINDS]
    yield from table(["Stripes", *TITLES], [*rows, row("Gains, in solar bands", "solar", "steady", SEEDS[:60])])


if __name__ == "__main__":
    main(calibration, faults)
