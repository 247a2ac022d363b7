"""The detectors' measurement against known truth, and what `detectors` makes of simulated days."""

import json
import time
from collections import Counter
from dataclasses import replace
from datetime import timedelta

import numpy as np

from agri_destripe.layout import Place
from agri_destripe.monitoring.detectors.changes import follow_detectors
from destripe_core.agri.granule import open_granule
from destripe_core.agri.instrument import agri_geometry
from destripe_core.agri.names import GranuleName
from destripe_core.band import Band
from destripe_core.detectors import measure_detectors
from destripe_core.diagnosis import diagnose, fit_shared_geometry
from destripe_core.recipe import DetectionLimits
from destripe_core.stripes.geometry_fit import fit_geometry
from destripe_core.stripes.ripple import measure_ripple
from tests.benchmarks.common import main, real_disk, table
from tests.detectors import outcome_of, record_of, strip, true_values, with_model, worse
from tests.support import cli, process

_STRIP, _SMALL, _GRANULES = (1000, 1500), (400, 800), 16
# By the share of the day that has passed.
_FAULTS = {
    "none": lambda share: {},
    "offset drifts to +4 counts": lambda share: {"offset": 4 * share},
    "offset drifts to -4 counts": lambda share: {"offset": -4 * share},
    "offset jumps by 10 counts": lambda share: {"offset": 10 * (share > 0.5)},
    "gain drifts by 1%": lambda share: {"gain": 0.01 * share},
    "noise grows to 8 counts": lambda share: {"noise": 8 * share},
}


def _turn(simulation, offsets, gains, level):
    """That which puts measured detectors in the order of the true ones."""
    truth = np.array(true_values(simulation, level)) * [[1], [5]]
    found = np.array([offsets, gains]) * [[1], [5]]
    return min(range(len(offsets)), key=lambda turn: np.square(np.roll(found, turn, axis=1) - truth).sum())


def accuracy(_):
    def row(name, resampling="cubic", **more):
        errors = []
        for index in range(6):
            simulation = with_model(strip(index, shape=_STRIP, instrument=50 + index, **more), resampling=resampling)
            found = record_of(simulation).detectors
            offsets, gains = true_values(simulation, found.level_counts)
            turn = _turn(simulation, found.offset_counts, found.gain_percent, found.level_counts)
            errors.append([
                offsets.std(), np.std(np.roll(found.offset_counts, turn) - offsets), found.offset_error_counts,
                gains.std(), np.std(np.roll(found.gain_percent, turn) - gains), found.gain_error_percent,
            ])  # fmt: skip
        return name, *(f"{value:.2f}" for value in np.sqrt(np.mean(np.square(errors), axis=0)))

    rows = [
        row("C09", band=9), row("C09 of FY-4A", band=9, platform="FY4A"), row("C12", band=12),
        row("C12, resampled linearly", "linear", band=12), row("C14", band=14), row("C08, no stripes", band=8),
        row("C02, 4 km", band=2), row("C02, 2 km", band=2, resolution=2000), row("C02, 1 km", band=2, resolution=1000),
        row("C02, 500 m", band=2, resolution=500),
    ]  # fmt: skip
    yield from table(("Rms", "Offsets", "Error", "Stated", "Gains, %", "Error", "Stated"), rows)
    for band in (9, 12):
        for added in (3, 8):
            found = [record_of(worse(strip(i, band, _STRIP), 3, noise=added)).detectors.noise_counts for i in range(3)]
            excess = np.mean([np.sqrt(max(noise) ** 2 - np.median(noise) ** 2) for noise in found])
            yield f"C{band:02d}: noise of {added} reads as {excess:.1f}; the others' 1.3 as {np.median(found):.1f}"


def days(_):
    rows = []
    for instrument, (name, fault) in enumerate(_FAULTS.items()):
        verdicts, matches = Counter(), Counter()
        for band in (2, 8, 9, 12, 14):
            day = [
                worse(strip(index, band, _SMALL, 20 + instrument), 3, **fault(index / (_GRANULES - 1)))
                for index in range(_GRANULES)
            ]
            (series,) = follow_detectors(outcome_of(one.name, record_of(one)) for one in day)
            turns = [
                (reading.numbering, _turn(one, *list(reading.values.values())[:2], series.level_counts))
                for one, reading in zip(day, series.readings, strict=True)
                if reading.match == "matched" and (band != 8 or "noise" not in name)  # That one has no true pattern.
            ]
            usual = {number: Counter(t for n, t in turns if n == number).most_common(1)[0][0] for number, _ in turns}
            matches.update(reading.match for reading in series.readings)
            matches["wrong"] += sum(turn != usual[number] for number, turn in turns)
            named = [one.number for one in series.detectors if one.alarming]
            is_right = len(named) == 1 and (not turns or (named[0] - 1 + usual[turns[-1][0]]) % 4 == 2)
            verdicts["right" if is_right else "other" if series.alerts else "none"] += 1
        counts = [verdicts["right"], verdicts["other"], verdicts["none"], matches["matched"], matches["wrong"]]
        rows.append((name, *map(str, [*counts, matches["alike"], matches["vague"] + matches["unlike"]])))
    header = ("Fault", "Named", "Another alert", "No alert", "Matched", "of those wrongly", "Alike", "Unmatched")
    yield from table(header, rows)


def real(_):
    """The real disk, and four strips of it that each get a geometry of their own, as if they were five granules."""
    rows = []
    with open_granule(real_disk(), real_disk().name) as granule:
        for channel in (one for one in granule.header.channels if one.infrared):
            counts, outcomes = granule.counts(channel), []
            for index, (top, height) in enumerate([(0, 2748), (183, 1000), (701, 1000), (1202, 1000), (1600, 1000)]):
                band = Band(channel, counts[top : top + height], granule.table(channel))
                geometry = fit_geometry([measure_ripple(band.field())], band.counts.shape, agri_geometry(first_row=top))
                outcomes.append(outcome_of(strip(index).name, diagnose(band, geometry, DetectionLimits()).record))
            (series,) = follow_detectors(outcomes)
            offsets = np.array([one.values["offset_counts"] for one in series.readings])
            sizes = f"{offsets[0].std():.2f}", f"{np.std(offsets[1:] - offsets[0]):.2f}"
            rows.append((channel.name, *sizes, "; ".join([*series.remarks, *series.alerts.values()])))
    yield from table(("Band", "Offsets, rms", "Strips differ by", "Remarks"), rows)


def cost(_):
    with open_granule(real_disk(), real_disk().name) as granule:
        channels = [channel for channel in granule.header.channels if channel.infrared]
        bands = {channel: Band(channel, granule.counts(channel), granule.table(channel)) for channel in channels}
        geometry, seconds, size = fit_shared_geometry(granule.header, channels, bands.get), 0, 0
    for band in bands.values():
        diagnosis, start = diagnose(band, geometry, DetectionLimits()), time.process_time()
        size += len(measure_detectors(diagnosis.analysis, 0.05).model_dump_json())
        seconds += time.process_time() - start
    yield f"the real disk's {len(bands)} infrared bands: {seconds:.2f} s of CPU and {size} bytes"


def year(work):
    """Every entry of the ledger is a link to that of the real disk."""
    process(real_disk(), "--out", work / "one")
    (entry,) = work.glob("one/ledger/**/*.json")
    name, ending = GranuleName.parse(real_disk().name), entry.name.partition(".HDF")[2]
    for slot in range(365 * 96):
        earlier = slot * timedelta(minutes=15)
        own = replace(name, start=name.start - earlier, end=name.end - earlier)
        (folder := work / "year/ledger" / Place("v1", own).day).mkdir(parents=True, exist_ok=True)
        (folder / f"{own}{ending}").hardlink_to(entry)
    yield f"an entry has {entry.stat().st_size} bytes"
    for options in (("--from", "2024-01"), ()):
        start = time.process_time()
        found = json.loads(cli("detectors", "--out", work / "year", "--json", *options).stdout)
        yield f"{found['read']} of {found['granules']} granules read in {time.process_time() - start:.1f} s of CPU"


if __name__ == "__main__":
    main(accuracy, days, real, cost, year)
