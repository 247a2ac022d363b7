"""The gate, the stated error and the detector against known truth, on the cases of `cases.py`.

Limits and factors were chosen on seeds below 408,000 and from 500,000. `SEEDS` are for the report alone: after
a change that their results prompted, move on to new ones.
"""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_context

import numpy as np

from destripe_core import detect, kernels
from destripe_core.correction import correct_band, estimate_stripes, judge_counts
from destripe_core.diagnosis import diagnose
from destripe_core.methods import METHODS, parse_parameters
from destripe_core.quality.gate import Gate
from destripe_core.quality.metrics import Baseline
from destripe_core.recipe import DetectionLimits, Trial
from destripe_core.stripes.geometry_fit import fit_geometry
from destripe_core.stripes.ripple import measure_ripple
from tests.benchmarks.cases import KINDS, SOURCES, make_case
from tests.benchmarks.common import main, table

SEEDS = range(408_000, 410_000)
# On so many of them, other methods and wild parameters are tried too.
CONTESTED = 200
HARM_DB, GOOD_DB = -0.5, 3.0


@dataclass(frozen=True)
class Result:
    """Errors are rms counts over the unflagged pixels. A band that was found clean is not `corrected`."""

    seed: int
    source: str
    kind: str
    default: bool
    corrected: bool
    before: float
    after: float
    stated: float | None
    refusals: tuple[str, ...]

    @property
    def limits(self):
        return {line.split()[0] for line in self.refusals}

    @property
    def gain_db(self):
        return 20 * np.log10(max(self.before, 1e-6) / max(self.after, 1e-6))

    @property
    def is_honest(self):
        return self.stated is not None and self.after / 1.5 <= self.stated <= self.after * 1.5


def contenders(rng):
    """Another method with its defaults, and four with parameters that may be far off."""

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
        (rng.choice(others), {}),
        *((name, wild[name]) for name in rng.choice(list(wild), 4, replace=False)),
    ]


def judge(seed, contested=False, **choices):
    """The default method's result on one case, then those of its contenders."""
    kernels._threads, case = 1, make_case(seed, **choices)
    band, geometry = case.band, fit_geometry([measure_ripple(case.band.field())], case.truth.shape, case.nominal)
    usual = Trial("scanline", parse_parameters("scanline", {}))
    corrected = correct_band(band, geometry, [usual], Gate(), DetectionLimits(), neighbour=case.neighbour)
    if (record := corrected.record).outcome == "unusable":
        return []
    truth = case.truth if corrected.flags is None else np.where(corrected.flags, np.nan, case.truth)

    def result(default, counts, stated, refusals):
        written = band.counts if counts is None else counts
        before, after = (float(np.sqrt(np.nanmean((image - truth) ** 2))) for image in (band.counts, written))
        return Result(seed, case.source, case.kind, default, counts is not None, before, after, stated, refusals)

    refusals = record.attempts[0].refusals if record.attempts else record.refusals
    results = [result(True, corrected.counts, record.error_left_counts, refusals)]
    if contested and record.attempts:
        found = diagnose(band, geometry, DetectionLimits())
        baseline = Baseline.of(found.analysis, found.noise, case.neighbour)
        for method, params in contenders(np.random.default_rng([seed, 1])):
            trial = Trial(str(method), parse_parameters(method, params))
            estimate = estimate_stripes(baseline, trial)
            counts = band.counts if estimate.diverged else band.without(estimate.stripes, found.analysis.field.unit)
            report = judge_counts(band, counts, baseline, trial, estimate, Gate(), record.flagged_share)
            results.append(result(False, counts, report.metrics.error_left, report.refusals))
    return results


def on_both_cores(function, *items):
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        return list(pool.map(function, *items, chunksize=8))


def share(hits):
    return f"{sum(hits)} of {len(hits)}, {np.mean(hits):.1%}" if hits else "-"


def report(results):
    default, others = ([result for result in results if result.default is which] for which in (True, False))
    rows = {
        "Harmful, yet passed": [not r.refusals for r in results if r.gain_db <= HARM_DB],
        "Harmful, and refused for scene removed": [
            "scene_removed" in r.limits for r in results if r.gain_db <= HARM_DB
        ],
        "Default method, good, yet held": [bool(r.refusals) for r in default if r.gain_db >= GOOD_DB],
        "Default method, held at all": [bool(r.refusals) for r in default],
        "Default method, harmful": [r.gain_db <= HARM_DB for r in default],
        "Other methods, good, yet held": [bool(r.refusals) for r in others if r.gain_db >= GOOD_DB],
        "Error within 1.5: default method, every case": [r.is_honest for r in default],
        "Error within 1.5: default method, corrected": [r.is_honest for r in default if r.corrected],
        "Error within 1.5: found clean": [r.is_honest for r in default if not r.corrected],
        "Error within 1.5: other methods": [r.is_honest for r in others],
    }
    yield from table(["Results", "Count"], ([name, share(hits)] for name, hits in rows.items()))

    def row(name):
        group = [r for r in default if name in (r.kind, r.source)]
        shares = ([bool(r.refusals) for r in group], [r.is_honest for r in group])
        figures = (f"{np.mean(hits):.0%}" for hits in shares)
        return [name, str(len(group)), f"{np.mean([min(r.gain_db, 40) for r in group]):.1f}", *figures]

    for title, names in (("Stripes", KINDS), ("Scene", dict.fromkeys(SOURCES))):
        yield ""
        yield from table([title, "Cases", "Mean gain, dB", "Held", "Error within 1.5"], map(row, names))


def calibration(work):
    found = on_both_cores(judge, SEEDS, [index < CONTESTED for index in range(len(SEEDS))])
    yield from report([result for results in found for result in results])


def is_found(seed, amplitude):
    kernels._threads, case = 1, make_case(seed, "steady", amplitude, "infrared")
    return detect(np.ma.masked_array(case.band.counts, np.isnan(case.truth)), geometry=case.nominal).striped


def detection(work):
    amplitudes, seeds = (0, 0.5, 1, 2, 4, 8), SEEDS[:200]
    row = [f"{np.mean(on_both_cores(is_found, seeds, [size] * len(seeds))):.0%}" for size in amplitudes]
    yield from table(["Rms in counts", *map(str, amplitudes)], [["Found striped", *row]])


def streets(work):
    def row(amplitude):
        one = partial(judge, kind="steady", amplitude=amplitude, source="infrared", streets=True)
        results = [result for found in on_both_cores(one, SEEDS[-300:]) for result in found]
        harmful = [r for r in results if r.gain_db <= HARM_DB]
        passed = [r.after for r in harmful if not r.refusals]
        held = sum(bool(r.refusals) for r in results)
        alone = [sum(r.limits == {name} for r in harmful) for name in ("scene_removed", "patchiness")]
        return list(map(str, [amplitude, held, len(harmful), *alone, len(passed), f"{max(passed, default=0):.1f}"]))

    header = ["Stripes, counts", "Held", "Harmful", "Stopped by scene removed alone", "By patchiness alone"]
    header += ["Yet passed", "Their largest error"]
    yield from table(header, map(row, (0, 1, 4)))


def thick_stretches(work):
    def row(thickness):
        one = partial(judge, kind="parts of lines", thickness=thickness)
        results = [result for found in on_both_cores(one, SEEDS[-100:]) for result in found]
        low = [not r.refusals and r.stated is not None and 1.5 * r.stated < r.after for r in results]
        shares = ([bool(r.refusals) for r in results], [r.is_honest for r in results], low)
        gain = np.mean([min(r.gain_db, 40) for r in results])
        return [str(thickness), f"{gain:.1f}", *(f"{np.mean(hits):.0%}" for hits in shares)]

    header = ["Lines", "Mean gain, dB", "Held", "Error within 1.5", "Passed with an error stated too low"]
    yield from table(header, map(row, (1, 2, 3, 4, 6, 8, 12)))


if __name__ == "__main__":
    main(calibration, detection, streets, thick_stretches)
