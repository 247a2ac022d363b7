"""Seeded cases with known truth: a strip of a real or simulated scene, under stripes of some kind."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from destripe_core import ScanGeometry, agri_geometry
from destripe_core.agri.instrument import channels_of, neighbour_of
from destripe_core.band import Band
from destripe_core.simulation.faults import Faults
from destripe_core.simulation.granules import Simulation
from destripe_core.simulation.stripes import StripeModel, stripe_layer
from tests.benchmarks.common import DATA
from tests.benchmarks.scenes import USUAL, abi_scene, clean_band

SOURCES = ["infrared"] * 5 + ["solar"] * 2 + ["FY-4A", "ABI", "simulated"]


def between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


# What each kind adds to steady stripes, given the random numbers and the lines of the strip.
KINDS = {
    "steady": lambda rng, lines: {},
    "curved response": lambda rng, lines: {"curve": between(rng, 1, 6)},
    "one detector drifts": lambda rng, lines: {"faults": Faults(detector_drift=between(rng, 6, 30))},
    "one detector jumps": lambda rng, lines: {"faults": Faults(jump=between(rng, 15, 80))},
    "a burst": lambda rng, lines: {
        "faults": Faults(burst=between(rng, 12, 50), burst_lines=int(between(rng, 20, 100)))
    },
    "parts of lines": lambda rng, lines: {
        "faults": Faults(stretches=int(lines / between(rng, 20, 100)), stretch_offset=between(rng, 25, 150))
    },
    "one sweep off": lambda rng, lines: {"faults": Faults(sweep_offset=rng.choice([-1, 1]) * between(rng, 50, 400))},
    "sparse lines": lambda rng, lines: {
        "bad_lines": int(lines * between(rng, 0.005, 0.6)),
        "bad_line_offset": between(rng, 20, 120),
    },
    "garbled lines": lambda rng, lines: {"faults": Faults(garbled_lines=1 + lines // 400)},
    "a noisy detector": lambda rng, lines: {"faults": Faults(detector_noise=between(rng, 6, 25))},
    "interference": lambda rng, lines: {
        "faults": Faults(interference=between(rng, 3, 12), interference_columns=between(rng, 12, 30))
    },
    "drift of whole sweeps": lambda rng, lines: {"faults": Faults(sweep_drift=between(rng, 4, 15))},
}


@dataclass(frozen=True, kw_only=True)
class ThickStretches(Faults):
    """Each stretch lies on `thickness` adjacent lines. There are no other faults."""

    thickness: int

    def on_lines(self, shape, *others):
        single = super().on_lines(shape, *others)
        return sum(np.roll(single, shift, axis=0) for shift in range(self.thickness))


@dataclass
class Case:
    """`truth` is in counts, with NaN at fill. The `neighbour` has the same streets, and steady stripes of its own."""

    source: str
    kind: str
    model: StripeModel
    truth: np.ndarray
    band: Band
    nominal: ScanGeometry
    neighbour: Band | None


@cache
def fy4a_scenes():
    """Six real scenes, probably of 10.7 µm, in the counts of that band. A grey level is several counts."""
    table = clean_band(13).table

    def in_counts(grey):
        counts = np.rint(np.interp(320 - grey * (140 / 255), table[::-1], np.arange(len(table))[::-1]))
        return np.where((grey == 0) | (grey == 255), 65534, counts).astype("u2")

    with np.load(DATA / "fy4a_window_8bit.npz") as scenes:
        return [Band(channels_of("FY4A")[12], in_counts(grey), table) for grey in scenes.values()]


def scene(rng, source):
    """A strip without stripes, its neighbouring band, and its nominal geometry. FY-4A and ABI have only one band."""
    rows, columns = int(rng.choice([192, 320, 512])), int(rng.choice([768, 1280, 2000]))
    top = int(rng.integers(2748 - rows))
    left = int(np.clip(1374 - columns // 2 + rng.integers(-700, 700), 0, 2748 - columns))
    nominal = agri_geometry(first_row=top, first_column=left)
    if source == "simulated":
        window = {"rows": range(top, top + rows), "columns": range(left, left + columns)}
        numbers = with_neighbour(int(rng.integers(8, 16)))
        bands = {
            band.channel.number: band for band, _ in Simulation(**window, bands=numbers, strength=0, seed=top).render()
        }
        return *(bands[number] for number in numbers), nominal
    if source == "ABI":
        counts = np.nan_to_num(abi_scene()[top % 988 :, left % 500 :][:rows, :columns], nan=65535)
        return replace(clean_band(11), counts=np.rint(counts).astype("u2")), None, nominal
    if source == "FY-4A":
        band, top = fy4a_scenes()[rng.integers(6)], top % (730 - rows)
        nominal = agri_geometry(first_row=190 + top, first_column=750, platform="FY4A")
        return replace(band, counts=band.counts[top : top + rows].copy()), None, nominal
    bands = map(clean_band, with_neighbour(int(rng.choice(list(USUAL) if source == "infrared" else range(1, 7)))))
    window = np.s_[top : top + rows, left : left + columns]
    return *(replace(band, counts=band.counts[window].copy()) for band in bands), nominal


def with_neighbour(number):
    channels = channels_of("FY4B")
    return number, neighbour_of(channels[number], channels.values()).number


def values_of(band):
    return np.where(band.counts < 65534, band.counts, np.nan)


def contrast(band, other):
    """The counts by which the other band changes along a row, for each count of this one."""
    ours, theirs = (np.diff(values_of(one)) for one in (band, other))
    return np.nansum(ours * theirs) / max(np.nansum(ours * ours), 1)


def with_stripes(band, truth, geometry, model, seed, scan_seed):
    layer = stripe_layer(truth.astype("f4"), geometry, model, seed, scan_seed)
    counts = np.where(np.isnan(truth), band.counts, np.clip(np.rint(truth + layer), 0, 4095)).astype("u2")
    return Band(band.channel, counts, band.table)


def cloud_streets(rng, shape):
    """A patch of waves within a few degrees of the rows, with some texture. Half have about the stripes' period."""
    rows, columns = np.indices(shape, "f4")
    down, along = (rng.uniform(0.1, 0.9) * side for side in shape)
    patch = np.exp(-(((rows - down) / rng.uniform(20, 150)) ** 2) - ((columns - along) / rng.uniform(40, 250)) ** 2)
    period = rng.choice([rng.uniform(3.8, 4.1), rng.uniform(2.5, 12)])
    bend = rng.uniform(0, 3) * np.sin(columns / rng.uniform(15, 80))
    waves = np.sin(2 * np.pi * (rows + rng.normal(0, 0.03) * columns) / period + bend)
    return between(rng, 5, 80) * patch * (waves + rng.uniform(0, 1) * rng.normal(size=shape))


def make_case(seed, kind=None, amplitude=None, source=None, streets=False, thickness=None):
    """Half of the cases are steady, unless the kind is given. `amplitude` is that of the steady stripes, in counts."""
    rng = np.random.default_rng(seed)
    source = source or str(rng.choice(SOURCES))
    kind = kind or str(rng.choice(["steady"] * (len(KINDS) - 2) + list(KINDS)))
    band, neighbour, nominal = scene(rng, source)
    truth, waves = values_of(band), 0
    if streets:
        waves = cloud_streets(rng, truth.shape)
        truth = np.clip(np.rint(truth + waves), 1, 4094)
    true = replace(nominal, period=nominal.period * rng.uniform(0.994, 1.006), tilt=rng.uniform(-8e-4, 8e-4))
    if amplitude is None:
        amplitude = between(rng, 0.8, 30) if kind == "steady" else between(rng, 1.5, 6)
    angle = rng.uniform(0, np.pi / 2)
    pattern, drift = amplitude * np.cos(angle), amplitude * np.sin(angle)
    steady = {"pattern": 0.95 * pattern, "gain": 0.3 * pattern, "drift": drift}
    if source == "solar":
        steady = {"relative_gain": amplitude / 700}
    added = KINDS[kind](rng, len(truth))
    if thickness:  # Of "parts of lines". A third as many, so that few of them touch.
        count, offset = max(added["faults"].stretches // 3, 1), added["faults"].stretch_offset
        added["faults"] = ThickStretches(stretches=count, stretch_offset=offset, thickness=thickness)
    model = StripeModel(
        **steady, **added, slope=rng.uniform(1, 1.8), wander=0.15,
        resampling=rng.choice(["cubic", "cubic", "linear", "nearest"]),
    )  # fmt: skip
    own_seed, scan_seed = rng.integers(2**31, size=2)
    if neighbour:
        beside = np.clip(np.rint(values_of(neighbour) + contrast(band, neighbour) * waves), 1, 4094)
        factor = between(rng, 0.5, 2)
        sizes = {name: factor * size for name, size in steady.items()}
        theirs = StripeModel(**sizes, slope=model.slope, wander=model.wander, resampling=model.resampling)
        neighbour = with_stripes(neighbour, beside, true, theirs, own_seed + 1, scan_seed)
    return Case(
        source, kind, model, truth, with_stripes(band, truth, true, model, own_seed, scan_seed), nominal, neighbour
    )
