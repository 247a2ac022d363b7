"""What cannot be corrected, and the error that is left, as a user meets them in the product and the tables."""

import json
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray
from PIL import Image

from tests.support import SMALL, cli, contents_of, counts_of, gain_db, process, rewritten, small_truth

GARBLED, STUCK = np.s_[100:102], np.s_[30, 100:400]


@pytest.fixture
def damaged(granule):
    """Garbage in the striped C09, and a hole of zeros in the clean C08."""
    with h5py.File(granule, "r+") as file:
        file["Data/NOMChannel09"][GARBLED] = np.random.default_rng(0).integers(1, 4095, (2, 512))
        file["Data/NOMChannel08"][STUCK] = 0
    return granule


def settings_file(text):
    Path("settings.toml").write_text(text)
    return "--config", "settings.toml"


def bands_of(outcome):
    return {band["band"]: band for band in outcome["bands"]}


def test_flags_reach_the_layer_the_record_the_provenance_and_the_quicklook(damaged, out):
    code, (outcome,) = process(damaged, "--out", out)
    bands, before, after = bands_of(outcome), counts_of(damaged), counts_of(outcome["product"])
    assert (code, bands["C08"]["outcome"], bands["C09"]["outcome"]) == (0, "clean", "corrected")
    assert (bands["C08"]["flagged"]["stuck"], bands["C09"]["flagged"]["garbled"]) == (300, 1024)
    with h5py.File(outcome["product"]) as file:
        assert "C14_flags" not in file["Destriping"]
        for band, place, meaning in (("C09", GARBLED, b"garbled"), ("C08", STUCK, b"stuck")):
            layer, expected = file[f"Destriping/{band}_flags"], np.zeros((256, 512), "u1")
            expected[place] = layer.attrs["flag_masks"][layer.attrs["flag_meanings"].split().index(meaning)]
            expected[np.isin(before[band], (0, 4095)) & (expected == 0)] = 8  # Saturated.
            np.testing.assert_array_equal(layer[()], expected, strict=True)
            np.testing.assert_array_equal(after[band][place], before[band][place])
    assert json.loads(Path(outcome["provenance"]).read_text())["properties"]["destripe:flagged_bands"] == ["C08", "C09"]
    red, green, blue = np.moveaxis(np.asarray(Image.open(outcome["quicklook"]).convert("RGB"), int), 2, 0)
    assert ((red - green > 150) & (blue - green > 150))[360:630, :370].sum() > 200, "magenta in the overview"
    assert cli("restore", outcome["product"], "--out", "restored").exit_code == 0
    assert contents_of(Path("restored") / damaged.name) == contents_of(damaged)


def test_saturation_reaches_the_layer_the_record_the_dataset_and_the_quicklook_and_holds_nothing(granule, out):
    with h5py.File(granule, "r+") as file:
        counts = file["Data/NOMChannel09"]
        limit = int(np.quantile(counts[()], 0.2))
        counts[...], saturated = np.maximum(counts[()], limit), counts[()] <= limit
    code, (outcome,) = process(granule, "--out", out)
    band = bands_of(outcome)["C09"]
    assert (code, band["outcome"], band["findings"]) == (0, "corrected", [])
    assert (band["flagged"]["saturated"], band["flagged"]["share"]) == (saturated.sum(), 0)
    assert "flagged" not in outcome["reason"]
    with h5py.File(outcome["product"]) as file:
        layer = file["Destriping/C09_flags"]
        assert layer.attrs["flag_masks"][layer.attrs["flag_meanings"].split().index(b"saturated")] == 8
        np.testing.assert_array_equal(layer[()], 8 * saturated)
    for path in (granule, outcome["product"]):
        flags = xarray.open_dataset(path, engine="agri_destripe")["C09_flags"]
        assert flags.attrs["flag_masks"][flags.attrs["flag_meanings"].split().index("saturated")] == 8
        np.testing.assert_array_equal(flags, 8 * saturated)
    overview = np.asarray(Image.open(outcome["quicklook"]).convert("RGB"))[360:630, :370]
    assert (overview == (31, 119, 180)).all(axis=2).sum() > 2000, "blue in the overview"
    assert cli("verify", outcome["product"]).exit_code == 0


def test_a_granule_with_a_dead_detector_is_corrected_and_restored(granule, out):
    with h5py.File(granule, "r+") as file:
        for band in ("09", "14"):
            file[f"Data/NOMChannel{band}"][1::4] = 65534
    code, (outcome,) = process(granule, "--out", out)
    before, after = counts_of(granule)["C09"], counts_of(outcome["product"])["C09"]
    assert (code, bands_of(outcome)["C09"]["outcome"]) == (0, "corrected")
    assert (after[1::4] == 65534).all()
    assert gain_db(np.where(before < 65534, small_truth()["C09"], np.nan), before, after) > 4
    assert cli("restore", outcome["product"], "--out", "restored").exit_code == 0
    assert contents_of(Path("restored") / granule.name) == contents_of(granule)


def test_verify_notices_a_changed_flag(damaged, out):
    product = process(damaged, "--out", out)[1][0]["product"]
    assert cli("verify", product).exit_code == 0
    with h5py.File(product, "r+") as file:
        file["Destriping/C09_flags"][100] = 0
    assert cli("verify", product).exit_code == 1


def test_the_tables_show_the_error_the_flags_and_each_limit_that_was_not_met(damaged, out, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    strict = settings_file("[bands.C09]\ngate = { max_flagged_share = 0.001 }")
    result = cli("process", damaged, "--out", out, *strict)
    assert result.exit_code == 3
    for text in (
        "Error before",
        "Error left",
        "0.78%",
        "300 stuck pixels flagged",
        "flagged_share 0.00781 is beyond the limit of 0.001",
    ):
        assert text in result.stdout
    assert "1024 garbled pixels flagged" in cli("inspect", damaged).stdout


def test_a_release_keeps_the_flags_and_states_the_error_of_the_uncorrected_band(damaged, out):
    strict = settings_file("[bands.C09]\ngate = { max_flagged_share = 0.001 }")
    held = bands_of(process(damaged, "--out", out, *strict)[1][0])["C09"]
    outcome = json.loads(cli("release", damaged.name, "--out", out, "--reason", "needed", "--json").stdout)
    band = bands_of(outcome)["C09"]
    assert (band["outcome"], band["flagged"]) == ("passthrough", held["flagged"])
    assert band["error_left_counts"] == held["error_before_counts"] > held["error_left_counts"]
    assert cli("verify", outcome["product"]).exit_code == 0


def test_the_stated_error_is_that_of_the_product(granule, out):
    (outcome,) = process(granule, "--out", out, *settings_file('[solar]\nmethod = "scanline"'))[1]
    bands, counts = bands_of(outcome), counts_of(outcome["product"])
    assert gain_db(small_truth()["C02"], counts_of(granule)["C02"], counts["C02"]) > 6
    for name in ("C09", "C14"):
        true = np.std(counts[name] - small_truth()[name].astype(float))
        assert true / 1.5 < bands[name]["error_left_counts"] < true * 1.5, name


def test_nsmcs_quality_attributes_are_copied_as_they_are(granule, out):
    with h5py.File(granule, "r+") as file:
        file.attrs["Data Quality"] = np.array([3], "u1")
    record = json.loads(Path(process(granule, "--out", out)[1][0]["provenance"]).read_text())["properties"]
    assert record["destripe:record"]["nsmc_quality"]["Data Quality"] in (3, [3])


def test_a_band_is_checked_against_its_neighbour_whether_that_is_selected_or_not(tmp_path):
    source, _ = replace(SMALL, bands=(9, 10)).write(tmp_path / "in")
    alone = settings_file('[bands.C10]\nmethod = "none"')
    for name, options in (("both", ()), ("alone", alone)):
        band = bands_of(process(source, "--out", tmp_path / name, *options)[1][0])["C09"]
        assert (band["outcome"], band["neighbour"]) == ("corrected", "C10")
        assert 0 <= band["attempts"][0]["metrics"]["scene_removed"] < 0.1

    no_table = rewritten(
        source, tmp_path / "bare", data=lambda name, values: None if "CALChannel10" in name else values
    )
    band = bands_of(process(no_table, "--out", tmp_path / "waived", *alone)[1][0])["C09"]
    assert (band["outcome"], band["neighbour"], band["attempts"][0]["waived"]) == ("corrected", None, ["scene_removed"])
