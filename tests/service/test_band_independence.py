"""A band's values and record depend on the file and on its own settings, and on nothing chosen for other bands."""

import csv
from dataclasses import replace

import h5py
import numpy as np
import pytest

from agri_destripe.granule import reading, steps
from agri_destripe.granule.bands import correct_one_band
from agri_destripe.granule.fetch import fetch
from agri_destripe.granule.tools import fetched, inspect_granule
from destripe_core import correction, diagnosis
from destripe_core.agri.errors import BadGranule, NothingToDo
from destripe_core.result import BandResult
from tests.support import SLIGHT, cli, counts_of, gain_db, rewritten
from tests.tiny import quick, run

SIMULATION = replace(SLIGHT, bands=(2, 8, 9, 11, 13, 14), strength=3)
ONLY_C11 = {"defaults": {"method": "none"}, "bands": {"C11": {"method": "scanline"}}}
SOLAR = {"solar": {"method": "scanline"}}


def result_of(source, out, band="C11", **settings):
    outcome = run(source, out, **settings)
    assert outcome.product or outcome.candidate, outcome.reason
    (record,) = (record for record in outcome.bands if record.band == band)
    return record, counts_of(outcome.product or outcome.candidate)[band].tobytes()


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    return SIMULATION.write(tmp_path_factory.mktemp("input"))


@pytest.fixture(scope="module")
def source(simulated):
    return simulated[0]


@pytest.fixture(scope="module")
def usual(source, tmp_path_factory):
    record, counts = result_of(source, tmp_path_factory.mktemp("usual"))
    assert (record.outcome, record.neighbour) == ("corrected", "C09")
    return record, counts


def without(source, folder, *endings):
    return rewritten(source, folder, data=lambda name, values: None if name.endswith(endings) else values)


@pytest.mark.parametrize(
    "settings",
    [
        ONLY_C11,
        SOLAR,
        {"bands": {"C14": {"method": "moment"}}},
        {"bands": {"C14": {"gate": {"min_noise_reduction": 1e6}}}},
    ],
    ids=["alone", "solar", "guide's method", "guide's gate"],
)
def test_a_band_is_the_same_whatever_is_chosen_for_the_others(source, usual, out, settings):
    assert result_of(source, out, **settings) == usual


def test_a_solar_band_is_the_same_without_the_infrared_ones(source, tmp_path):
    alone = result_of(source, tmp_path / "a", "C02", defaults={"method": "none"}, **SOLAR)
    assert alone == result_of(source, tmp_path / "b", "C02", **SOLAR)


def test_the_guide_band_itself_follows_its_settings(source, out):
    assert result_of(source, out, "C14", bands={"C14": {"method": "moment"}})[0].attempts[0].method == "moment"


def test_an_unselected_band_without_a_table_counts_as_absent(source, usual, tmp_path):
    lacking = result_of(without(source, tmp_path / "a", "CALChannel14"), tmp_path / "1", **ONLY_C11)
    assert lacking == result_of(without(source, tmp_path / "b", "Channel14"), tmp_path / "2", **ONLY_C11)
    assert lacking[0].outcome == "corrected" and lacking != usual


@pytest.mark.parametrize("damage", ["noise", "fill", "too wide"])
def test_a_damaged_guide_gives_way_to_the_next(simulated, tmp_path, damage):
    def damaged(name, values):
        if not name.endswith("NOMChannel14"):
            return values
        noise = np.random.default_rng(0).integers(1, 4095, values.shape, "u2")
        return {"noise": noise, "fill": np.full_like(values, 65534), "too wide": noise.astype("i4") << 12}[damage]

    def gain(source, out):
        counts = np.frombuffer(result_of(source, out, **ONLY_C11)[1], "u2").reshape(truth["C11"].shape)
        return gain_db(truth["C11"], counts_of(source)["C11"], counts)

    source, truth = simulated
    absent = gain(without(source, tmp_path / "a", "Channel14"), tmp_path / "1")
    assert gain(rewritten(source, tmp_path / "b", data=damaged), tmp_path / "2") == pytest.approx(absent, abs=0.02)


def test_one_band_on_its_own_is_as_in_the_product(source, usual):
    with fetched(str(source), quick()) as (copy, worker):
        header = worker.read(reading.read_header, copy)
        record = correct_one_band(worker, copy, header, header.channel("C11"), quick())
        assert (record, BandResult.load(copy.path.parent, record).counts.tobytes()) == usual
        with pytest.raises(NothingToDo, match="C02 is not selected"):
            correct_one_band(worker, copy, header, header.channel("C02"), quick())


def test_on_its_own_a_band_is_spared_the_damage_of_another(source, tmp_path):
    broken = rewritten(source, tmp_path, chunks=True, compression="gzip")
    with h5py.File(broken, "r+") as file:
        file["Data/NOMChannel09"].id.write_direct_chunk((0, 0), b"not deflated")
    with fetched(str(broken), quick()) as (copy, worker):
        header = worker.read(reading.read_header, copy)
        assert correct_one_band(worker, copy, header, header.channel("C11"), quick()).outcome == "corrected"
        with pytest.raises(BadGranule, match="C09"):
            correct_one_band(worker, copy, header, header.channel("C09"), quick())


def test_the_geometry_and_the_guide_are_worked_out_once_and_only_if_needed(source, tmp_path, monkeypatch):
    work, correct, fit = [], correction.correct_band, diagnosis.fit_shared_geometry
    monkeypatch.setattr(diagnosis, "fit_shared_geometry", lambda *given: work.append("geometry") or fit(*given))
    monkeypatch.setattr(
        correction, "correct_band", lambda band, *a, **k: work.append(band.channel.name) or correct(band, *a, **k)
    )
    copy = fetch(str(source), tmp_path, quick())
    for band in ("C08", "C11", "C14", "C09"):
        steps.correct_band(copy, quick(), reading.read_header(copy).channel(band))
    assert work == ["geometry", "C08", "C14", "C11", "C09"]


def test_inspect_finds_what_process_finds(source, usual):
    records = {record.band: record for record in inspect_granule(str(source), quick(**SOLAR))[2]}
    assert records["C11"].detection == usual[0].detection


def test_compare_measures_what_process_measures(source, usual, tmp_path):
    (config := tmp_path / "a.toml").write_text('[bands.C14]\nmethod = "none"\n')
    cli("compare", source, "--band", "C11", "--methods", "scanline", "--out", tmp_path, "--config", config)
    with (tmp_path / "metrics.csv").open() as stream:
        (row,) = csv.DictReader(stream)
    assert float(row["error_left"]) == usual[0].metrics.error_left
