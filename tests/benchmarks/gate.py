"""The gate and the detector against known truth. Limits are chosen on the even cases and reported on the odd ones."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import numpy as np

from destripe_core import agri_geometry, detect, kernels
from destripe_core.agri.band import Band
from destripe_core.analysis.geometry_fit import fit_geometry
from destripe_core.analysis.ripple import measure_ripple
from destripe_core.correction import attempt, diagnose
from destripe_core.methods import METHODS, parse_parameters
from destripe_core.quality.gate import Gate
from destripe_core.recipe import Recipe, Trial
from destripe_core.simulation.granules import Simulation
from destripe_core.simulation.stripes import StripeModel, stripe_layer
from tests.benchmarks.common import main, table
from tests.benchmarks.scenes import USUAL, abi_scene, clean_band
from tests.support import gain_db

SCENES = 400
HARM_DB = -0.5


def scene(rng):
    """A strip of the real disk, of the ABI scene or of a simulated disk: (band, first row, first column)."""
    rows, columns = int(rng.choice([192, 320, 512])), int(rng.choice([768, 1280]))
    kind, top = rng.choice(["real"] * 4 + ["abi", "simulated"]), int(rng.integers(2748 - rows))
    left = int(np.clip(1374 - columns // 2 + rng.integers(-700, 700), 0, 2748 - columns))
    if kind == "simulated":
        window = {"rows": range(top, top + rows), "columns": range(left, left + columns)}
        return (
            next(Simulation(**window, bands=(int(rng.integers(8, 16)),), strength=0, seed=top).render())[0],
            top,
            left,
        )
    if kind == "abi":
        counts = np.nan_to_num(abi_scene()[top % 988 :, left % 1220 :][:rows, :columns], nan=65535)
        return replace(clean_band(11), counts=np.rint(counts).astype("u2")), top, left
    band = clean_band(int(rng.choice(list(USUAL))))
    return replace(band, counts=band.counts[top : top + rows, left : left + columns].copy()), top, left


def with_stripes(rng, amplitude):
    """(truth, striped band, nominal geometry), with a random mix of pattern and drift."""
    band, top, left = scene(rng)
    nominal, truth = agri_geometry(first_row=top, first_column=left), np.where(band.counts < 65534, band.counts, np.nan)
    true = replace(nominal, period=rng.uniform(3.93, 3.98), tilt=rng.uniform(-8e-4, 8e-4))
    angle = rng.uniform(0, np.pi / 2)
    model = StripeModel(
        pattern=0.95 * amplitude * np.cos(angle), gain=0.3 * amplitude * np.cos(angle), drift=amplitude * np.sin(angle),
        slope=rng.uniform(1, 1.8), wander=0.15, resampling=rng.choice(["cubic", "cubic", "linear", "nearest"]),
    )  # fmt: skip
    layer = stripe_layer(truth.astype("f4"), true, model, *rng.integers(2**31, size=2))
    counts = np.where(np.isnan(truth), band.counts, np.clip(np.rint(truth + layer), 0, 4095)).astype("u2")
    return truth, Band(band.channel, counts, band.table), nominal


def contenders(rng):
    """The default method, another with its defaults, and four with parameters that may be far off."""

    def around(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    wild = {
        "scanline": {"strength": around(0.01, 100)},
        "l1": {"lambda1": around(1e-5, 0.03), "lambda2": around(0.003, 1), "max_iterations": 40},
        "hmatv": {
            "lambda1": around(3, 300),
            "lambda2": around(1, 300),
            "quantiles": int(around(2, 64)),
            "max_iterations": 40,
        },
        "multiscale": {
            "bin_columns": int(around(1, 200)),
            "sweeps": int(around(2, 30)),
            "max_levels": int(around(1, 12)),
        },
        "utv": {"weight": around(0.003, 1), "restore_lines": around(1, 40), "max_iterations": 40},
        "wavelet": {"levels": int(around(1, 6)), "along_levels": int(rng.integers(10))},
        "wfaf": {"levels": int(around(1, 7))},
        "sld": {"weight": around(1e-5, 0.1)},
        "tv": {"weight": around(0.1, 10), "max_iterations": 10},
    }
    others = [name for name in METHODS if name != "scanline"]
    return [
        ("scanline", {}),
        (rng.choice(others), {}),
        *((name, wild[name]) for name in rng.choice(list(wild), 4, replace=False)),
    ]


def judge(seed):
    """For each contender: (seed, whether it is the default method, gain in dB, metrics, name)."""
    kernels._threads, rng = 1, np.random.default_rng(seed)
    truth, band, nominal = with_stripes(rng, float(np.exp(rng.uniform(np.log(0.8), np.log(30)))))
    analysis = diagnose(band, fit_geometry([measure_ripple(band.field())], truth.shape, nominal), Recipe()).analysis
    results = []
    for index, (method, params) in enumerate(contenders(rng) if analysis else ()):
        report, counts = attempt(band, analysis, Trial(method, parse_parameters(method, params)), Recipe())
        results.append((seed, index == 0, gain_db(truth, band.counts, counts), report.metrics, str(method)))
    return results


def on_both_cores(function, items):
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        return list(pool.map(function, items, chunksize=8))


def calibration(work):
    results = [result for found in on_both_cores(judge, range(SCENES)) for result in found]

    def row(name, half):
        cases = [
            (default, gain, not Gate().refusals(metrics))
            for seed, default, gain, metrics, _ in results
            if seed % 2 == half
        ]
        groups = (
            [passed for _, gain, passed in cases if gain <= HARM_DB],
            [not passed for default, _, passed in cases if default],
            [not passed for _, gain, passed in cases if gain >= 3],
        )
        return [name, str(len(cases)), *(f"{sum(group)} of {len(group)}, {np.mean(group):.1%}" for group in groups)]

    header = ["Half", "Results", "Harmful, yet passed", "Default method, held", "Any gain over 3 dB, held"]
    yield from table(header, [row("Chosen on", 0), row("Held out", 1)])


def found(case):
    kernels._threads = 1
    truth, band, nominal = with_stripes(np.random.default_rng([1, case[1], int(100 * case[0])]), case[0])
    return detect(np.ma.masked_array(band.counts, np.isnan(truth)), geometry=nominal).striped


def detection(work):
    amplitudes, count = (0, 0.5, 1, 2, 4, 8), 200
    hits = np.reshape(
        on_both_cores(found, [(amplitude, seed) for amplitude in amplitudes for seed in range(count)]), (-1, count)
    )
    rows = (
        [name, *(f"{np.mean(row[half::2]):.0%}" for row in hits)] for half, name in enumerate(("Chosen on", "Held out"))
    )
    yield from table(["Found striped, by rms in counts", *map(str, amplitudes)], rows)


if __name__ == "__main__":
    main(calibration, detection)
