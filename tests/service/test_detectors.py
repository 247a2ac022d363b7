import csv
import io
import json
import re
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
from PIL import Image

from agri_destripe.ledger import Ledger
from agri_destripe.monitoring.detectors.changes import follow_detectors
from agri_destripe.monitoring.health import assess
from agri_destripe.outcome import Status
from agri_destripe.settings.models import Monitoring
from agri_destripe.storage import open_store
from destripe_core.records import BandRecord, Detectors
from tests.detectors import outcome_of, record_of, strip, true_values, worse
from tests.support import cli, process, slot_name

OFFSETS, GAINS = np.array([2.5, -0.5, 1.0, -3.0]), np.array([0.2, -0.1, -0.3, 0.2])


def band(slot, more=0.0, offsets=OFFSETS, gains=GAINS, error=0.1, name="C09", level=3000):
    """A record that begins with any of its detectors, but for the first few. Detector 3 has `more`."""
    rng = np.random.default_rng(slot)
    offsets = offsets + gains * (level - 3000) / 100 + more * (np.arange(len(offsets)) == 2)
    offsets, turn = offsets + rng.normal(0, error, len(offsets)), rng.integers(4) if slot > 5 else 0
    found = Detectors(
        offset_counts=np.roll(offsets - offsets.mean(), turn).tolist(), gain_percent=np.roll(gains, turn).tolist(),
        noise_counts=[2 + slot % 3] * len(offsets), offset_error_counts=error, gain_error_percent=error / 5,
        noise_error_counts=0.02, level_counts=level, kelvin_per_count=0.05,
    )  # fmt: skip
    return BandRecord(band=name, wavelength_um=6.25, outcome="corrected", reason="", detectors=found)


def followed(records):
    (series,) = follow_detectors(outcome_of(slot_name(slot), record) for slot, record in enumerate(records))
    return series


def report(out, *options):
    return json.loads(cli("detectors", "--out", out, "--json", *options).stdout)


def drifting_day(out):
    """Detector 3 of C09 gains 4 counts, C12 is steady, and every fifth granule is held."""
    ledger = Ledger(open_store(str(out)), "v1")
    for slot in range(24):
        status = Status.PUBLISHED if slot % 5 else Status.QUARANTINED
        bands = band(slot, np.clip(slot - 6, 0, 14) * 4 / 14), band(slot, name="C12")
        ledger.record(outcome_of(slot_name(slot), *bands, status=status))
    return ledger


@pytest.mark.parametrize(
    "kind", [{"band": 9}, {"band": 12, "platform": "FY4A"}, {"band": 2, "resolution": 2000}], ids=str
)
def test_offsets_and_gains_are_the_true_ones_from_the_highest_offset_on(kind):
    simulation = worse(worse(strip(0, shape=(512, 768), **kind), 1, offset=8), 2, gain=0.02)
    found = record_of(simulation).detectors
    offsets, gains = true_values(simulation, found.level_counts)
    offsets, gains = np.roll([offsets, gains], -offsets.argmax(), axis=1)
    assert np.std(found.offset_counts - offsets) < min(3 * found.offset_error_counts, 0.2 * offsets.std())
    assert np.std(found.gain_percent - gains) < min(3 * found.gain_error_percent, 0.4 * gains.std())


def test_a_noisy_detector_has_one_number_in_every_finding_and_in_the_series():
    day = [worse(worse(strip(index, strength=2), 1, offset=3), 3, noise=10) for index in range(4)]
    records = list(map(record_of, day))
    assert {record.findings[0].partition(":")[0] for record in records} == {"noisy detector 3 of 4"}
    noise = [detector.latest["noise_counts"] for detector in followed(records).detectors]
    assert np.sqrt(noise[2] ** 2 - np.median(noise) ** 2) == pytest.approx(10, rel=0.15)


def test_a_detector_of_a_clean_band_is_seen_to_drift_from_nothing():
    records = [record_of(worse(strip(index, 8), 2, offset=-0.6 * max(index - 2, 0))) for index in range(10)]
    assert records[0].outcome == "clean" and max(map(abs, records[0].detectors.offset_counts)) < 0.3
    series = followed(records)
    (drifted,) = [detector for detector in series.detectors if detector.alarming]
    assert drifted.change["offset_counts"] == pytest.approx(-3.6, abs=0.6)
    assert series.readings[0].match == "alike" and "too alike" in " ".join(series.remarks)


def test_simulated_granules_with_a_drift_go_through_to_the_verdict(tmp_path, out):
    place = ("--rows", "400:656", "--columns", "1500:2012", "--bands", "C09")
    made = cli("simulate", tmp_path / "in", "--count", 6, *place, "--drift", "c9:3:-8").stdout.split()
    process(*made, "--out", out)
    for product in out.glob("published/**/*.HDF*"):
        product.unlink()
    (alert,) = report(out)["alerts"]
    assert alert.startswith("FY4B C09 detector 3 of 4 has changed: offset ")
    assert float(alert.split()[9]) == pytest.approx(-4.8, abs=1), "from the first three granules to the last three"
    for wrong in ("C09:5:1", "C10:1:1", "3"):
        assert cli("simulate", tmp_path, *place, "--drift", wrong).exit_code == 2


def test_steady_detectors_raise_nothing_whatever_the_scene_and_the_first_line():
    series = followed(band(slot, level=2400 + 30 * slot) for slot in range(40))
    assert (series.alerts, series.is_judged, series.level_counts) == ({}, True, 2985)
    assert np.allclose([reading.values["offset_counts"] for reading in series.readings], OFFSETS, atol=0.4)


def test_a_detector_keeps_its_number_when_it_jumps():
    series = followed(band(slot, 20 * (slot > 11)) for slot in range(20))
    assert list(series.alerts) == ["FY4B C09 detector 3"]


def test_vague_granules_get_no_numbers_and_do_not_break_the_series():
    series = followed(band(slot, error=5 if 10 <= slot < 30 else 0.1) for slot in range(40))
    assert [one.numbering for one in series.readings] == [1] * 10 + [None] * 20 + [1] * 10
    assert not series.alerts and "20 could not be matched" in series.remarks[0]


@pytest.mark.parametrize("other", [np.array([9.0, -9, 4, -4]), np.arange(8.0)], ids=["pattern", "number"])
def test_numbers_are_not_carried_across_a_change_of_all_the_detectors(other):
    series = followed([*map(band, range(10)), *(band(slot, offsets=other, gains=other / 9) for slot in range(10, 16))])
    assert [one.numbering for one in series.readings] == [1] * 10 + [2] * 6
    assert "changed at 2025-01-15 08:30" in series.alerts["FY4B C09 detectors"] and len(series.alerts) == 1


def test_granules_of_different_instruments_are_not_judged():
    patterns = np.random.default_rng(0).normal(0, 3, (30, 2, 4))
    series = followed(band(slot, offsets=one[0], gains=one[1] / 10) for slot, one in enumerate(patterns))
    assert (series.is_judged, series.alerts, series.detectors) == (False, {}, ())


def test_a_drifting_detector_stands_out_in_the_table_the_csv_and_the_plot(out, tmp_path):
    drifting_day(out)
    result = cli("detectors", "--out", out, "--csv", tmp_path / "a.csv", "--plot", tmp_path / "a.png", "--check")
    assert result.exit_code == 1 and result.stdout.startswith("Needs attention. collection v1: 24 granules")
    assert [line.split()[:2] for line in result.stdout.splitlines() if "CHANGED" in line] == [["C09", "3"]]
    rows = list(csv.DictReader(io.StringIO((tmp_path / "a.csv").read_text())))
    third = [float(row["offset_counts"]) for row in rows if (row["band"], row["detector"]) == ("C09", "3")]
    assert len(rows) == 24 * 8 and (third[0], third[-1]) == pytest.approx((1, 4), abs=0.3)
    assert cli("detectors", "--out", out, "--csv", "-").stdout == (tmp_path / "a.csv").read_text()
    pixels = np.asarray(Image.open(tmp_path / "a.png").convert("RGB")).astype(int)
    red_rows = np.flatnonzero((pixels[..., 0] - pixels[..., 1] > 120).any(axis=1))
    assert red_rows.size and red_rows.max() < len(pixels) / 2


def test_a_bucket_gives_what_a_folder_gives(out, s3):
    drifting_day(out)
    drifting_day("s3://out")
    assert report("s3://out", "--csv", "s3://out/a.csv")["series"] == report(out, "--csv", out / "a.csv")["series"]
    assert open_store("s3://out").read("a.csv")[0] == (out / "a.csv").read_bytes()


def test_health_names_the_detector(out):
    health = assess(drifting_day(out), Monitoring())
    assert health.alerts[0].startswith("FY4B C09 detector 3 of 4 has changed: offset +")
    counts, kelvin = map(float, re.findall(r"[-+][\d.]+", health.alerts[0]))
    assert (counts, kelvin) == pytest.approx((4, -0.2), rel=0.1)
    assert [row[:2] for row in health.first_tables()[1].rows] == [("FY4B C09", "3")]


def test_the_health_report_draws_the_detector_and_tells_of_it(api, out, webhook):
    from agri_destripe.orchestration.health import health_flow

    drifting_day(out)
    state = health_flow(str(out), settings={"monitoring": {"webhook_url": webhook.url}}, return_state=True)
    run = {"flow_runs": {"id": {"any_": [str(state.state_details.flow_run_id)]}}}
    (artifact,) = api.post("/artifacts/filter", json=run).json()
    assert state.name == "Unhealthy" and "| CHANGED |" in artifact["data"] and "![picture]" in artifact["data"]
    assert any("FY4B C09 detector 3 of 4 has changed" in text for text in webhook.texts)


def test_bands_times_and_satellites_are_chosen(out):
    drifting_day(out)
    assert cli("detectors", "--out", out, "--band", "12", "--check").exit_code == 0
    assert report(out, "--from", "2025-01-15T07:00", "--to", "2025-01-15T07:45")["granules"] == 4
    assert report(out, "--to", "2025-01-15T07:00")["granules"] == 5
    assert "no such granules" in cli("detectors", "--out", out, "--platform", "fy-4a").stdout
    for wrong in (("--band", "C99"), ("--collection", "v9"), ("--plot", "a.pdf"), ("--from", "soon")):
        assert cli("detectors", "--out", out, *wrong).exit_code == 2


def test_records_without_a_measurement_are_counted(out):
    ledger = drifting_day(out)
    ledger.record(outcome_of(slot_name(24), band(0).changed(detectors=None)))
    older, damaged = sorted(out.glob("ledger/**/*.json"))[:2]
    stored = json.loads(older.read_text()) | {"format_version": 2}
    for one in stored["bands"]:
        del one["detectors"]
    older.write_text(json.dumps(stored))
    damaged.write_text("{")
    found = report(out)
    assert [found[key] for key in ("read", "older_records", "damaged_records", "unmeasured_bands")] == [25, 1, 1, 1]
    assert "0.1 or 0.2, which have no measurement of the detectors: 1" in cli("detectors", "--out", out).stdout


def test_a_long_period_is_sampled(out, monkeypatch):
    monkeypatch.setattr("agri_destripe.monitoring.detectors.reading._MOST_READ", 5)
    monkeypatch.setattr("agri_destripe.monitoring.detectors.reading._LATEST_READ", 3)
    ledger, first = Ledger(open_store(str(out)), "v1"), slot_name(0)
    for week in range(12):
        later = timedelta(weeks=week)
        ledger.record(outcome_of(replace(first, start=first.start + later, end=first.end + later), band(week)))
    found = [report(out, *options) for options in ((), ("--from", "2025-01"), ("--from", "2025-01", "--all"))]
    assert [(one["granules"], one["read"]) for one in found] == [(5, 5), (12, 8), (12, 12)]
