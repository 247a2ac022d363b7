"""`diff`, against figures that are worked out here from the products, with plain h5py."""

import json
import shutil
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import h5py
import numpy as np
import pytest
from PIL import Image

from agri_destripe.storage import open_store
from destripe_core.agri.instrument import channels_of
from destripe_core.band import Band
from destripe_core.difference import measure_difference
from tests.support import SLIGHT, cli
from tests.tiny import content, name_of, run

BASE = replace(SLIGHT, bands=(2, 9, 11))
WEAKER = {"defaults": {"params": {"strength": 0.9}}, "gate": {"max_bias_kelvin": 0.25}}


def written(folder, slot, **changes):
    folder.mkdir(exist_ok=True)
    return replace(BASE, start=BASE.start + slot * timedelta(minutes=15), **changes).write(folder)[0]


def tiny(folder, slot, kind="good", seed=0):
    folder.mkdir(exist_ok=True)
    (folder / name_of(slot)).write_bytes(content(kind, seed, slot))
    return folder / name_of(slot)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """Slots 0 and 1 are FY-4B's and 2 is FY-4A's, all with stripes. The rest are tiny and clean."""
    site = tmp_path_factory.mktemp("diff")
    inbox, again, out = site / "inbox", site / "again", site / "out"
    striped = [written(inbox, 0), written(inbox, 1, seed=1, strength=3), written(inbox, 2, platform="FY4A")]
    both = [*striped, tiny(inbox, 3)]
    for path in [*both, *(tiny(inbox, slot) for slot in (4, 5, 6, 7))]:
        assert run(path, out).status == "published"
    later = [*both, tiny(again, 4, seed=1), tiny(again, 5, "garbled"), tiny(again, 6, "cut"), tiny(inbox, 8)]
    statuses = [run(path, out, collection="v2", **WEAKER).status for path in later]
    assert statuses == [*["published"] * 5, "quarantined", "rejected", "published"]
    assert run(striped[0], out, collection="copy").status == "published"
    return out


@pytest.fixture
def out(made, tmp_path):
    return Path(shutil.copytree(made, tmp_path / "out"))


@pytest.fixture(scope="module")
def report(made):
    return diff("v1", "v2", made, "--picture", made.parent / "worst.png")


def diff(a, b, out, *options, code=0):
    result = cli("diff", a, b, "--out", out, "--json", *options)
    assert result.exit_code == code, result.stderr
    return json.loads(result.stdout)


def product(out, collection, time):
    (path,) = out.glob(f"published/{collection}/**/*_NOM_20250115{time}00_*.HDF")
    return path


def kelvin(path, band):
    with h5py.File(path) as file:
        counts = file.get("Data", file)[f"NOMChannel{band[1:]}"][()]
        table = file.get("Calibration", file).get(f"CALChannel{band[1:]}") or file[f"CALChannel{band[1:]}"]
        return table[()].astype(float)[counts]


def gaps(out, band, *times):
    return np.concatenate(
        [(kelvin(product(out, "v2", time), band) - kelvin(product(out, "v1", time), band)).ravel() for time in times]
    )


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.mark.parametrize(
    ("platform", "band", "wavelength", "times"),
    [("FY4B", "C09", 6.25, ["0600", "0615", "0700"]), ("FY4B", "C11", 7.42, ["0600", "0615"]),
     ("FY4A", "C11", 8.5, ["0630"])],
)  # fmt: skip
def test_each_satellites_band_has_its_own_true_figures(made, report, platform, band, wavelength, times):
    (found,) = (one for one in report["bands"] if (one["platform"], one["band"]) == (platform, band))
    gap, worst = gaps(made, band, *times), max(times, key=lambda time: rms(gaps(made, band, time)))
    assert (found["wavelength_um"], found["unit"], found["granules"]) == (wavelength, "K", len(times))
    assert (found["pixels"], found["changed_pixels"]) == (gap.size, np.count_nonzero(gap))
    assert [found["mean"], found["rms"], found["largest"]] == pytest.approx([gap.mean(), rms(gap), np.abs(gap).max()])
    assert found["worst_granule"] == product(made, "v1", worst).name
    (own,) = (one["bands"][band] for one in report["granules"] if one["granule"] == found["worst_granule"])
    assert own["rms"] == found["worst_rms"] == pytest.approx(rms(gaps(made, band, worst)))


def test_it_accounts_for_every_granule(report):
    assert report["counts"] == {
        "identical": 0, "same_values": 1, "different": 4, "not_compared": 0, "only_in_a": 3, "only_in_b": 1,
    }  # fmt: skip
    assert [(one["granule"], one["collection"], one["status"]) for one in report["missing"]] == [
        (name_of(5), "v2", "quarantined"), (name_of(6), "v2", "rejected"), (name_of(7), "v2", "missing"),
        (name_of(8), "v1", "missing"),
    ]  # fmt: skip
    assert "C09" in report["missing"][0]["reason"]
    assert [one["granule"] for one in report["different_inputs"]] == [name_of(4)]
    assert Image.open(report["picture"]).size == (1100, 750)


def test_it_names_the_settings_that_differ_and_no_others(report):
    assert [(one["platform"], one["name"], one["bands"], one["b"], one["granules"]) for one in report["settings"]] == [
        ("FY4A", "gate.max_bias_kelvin", [], 0.25, 1), ("FY4A", "scanline.strength", ["C09", "C11"], 0.9, 1),
        ("FY4B", "gate.max_bias_kelvin", [], 0.25, 4), ("FY4B", "scanline.strength", ["C09", "C11"], 0.9, 4),
    ]  # fmt: skip
    assert report["software"] == report["outcomes"] == report["problems"] == []


def test_it_names_another_method_a_solar_band_and_a_band_that_was_left_uncorrected(made, out):
    other = {
        "bands": {"C09": {"method": "moment", "gate": {"min_noise_reduction": 1e9}}, "C02": {}},
        "gate": {"on_failure": "passthrough"},
    }
    assert run(next((made.parent / "inbox").glob("FY4A*")), out, collection="v3", **other).status == "published"
    found = diff("v1", "v3", out, "--platform", "FY4A")
    assert [(one["name"], one["bands"], one["b"]) for one in found["settings"] + found["outcomes"]] == [
        ("band's own gate.min_noise_reduction", ["C09"], 1e9), ("gate.on_failure", [], "passthrough"),
        ("method", ["C02"], "scanline"), ("method", ["C09"], "moment"), ("outcome", ["C09"], "passthrough"),
    ]  # fmt: skip
    assert [(one["band"], one["unit"]) for one in found["bands"]][:2] == [("C02", "reflectance"), ("C09", "K")]


def test_the_tables_say_the_same_and_the_output_is_untouched(made):
    def files():
        return {path: path.stat().st_mtime_ns for path in made.rglob("*")}

    before = files()
    result = cli("diff", "v1", "v2", "--out", made, "--platform", "fy-4a")
    (row,) = (line for line in result.stdout.splitlines() if "FY4A C11" in line)
    assert f" {rms(gaps(made, 'C11', '0630')):.3f} K" in row
    assert ("FY4B" in result.stdout, Path("diff-v1-v2.png").exists(), files()) == (False, True, before)


def test_a_period_selects_by_the_slot(made):
    found = diff("v2", "v1", made, "--from", "2025-01-15T14:45+08:00", "--to", "2025-01-15T06:45")
    assert (sum(found["counts"].values()), found["counts"]["same_values"], found["picture"]) == (1, 1, None)
    assert "Neither" in cli("diff", "v1", "v2", "--out", made, "--from", "2025-01-16").stdout


def test_a_bucket_gives_the_same_and_identical_products_stay_there(made, report, s3):
    store, asked = open_store("s3://bucket/some prefix"), []
    for file in open_store(str(made)).list():
        store.write(file.key, made / file.key)
    s3.quirk = lambda method, key, _: asked.append((method, key))
    assert diff("v1", "copy", store.location(), "--from", "2025-01-15")["counts"]["identical"] == 1
    assert asked
    assert not [key for _, key in asked if key.endswith(".HDF")]
    found = diff("v1", "v2", store.location())
    assert found | {"out": "", "picture": ""} == report | {"out": "", "picture": ""}
    assert {method for method, _ in asked} <= {"GET", "HEAD", "LIST"}


@pytest.mark.parametrize(
    ("suffix", "damage", "reason"),
    [
        ("", lambda stored: stored[:-1], "but its provenance says"),
        ("", lambda stored: stored[::-1], "SHA-256"),
        (".json", lambda stored: stored[:100], "provenance is damaged"),
        (".json", lambda stored: stored.replace(b'format_version": 3', b'format_version": 99'), "a newer release"),
    ],
)
def test_an_unreadable_product_is_named_and_hides_no_other(out, suffix, damage, reason):
    path = Path(f"{product(out, 'v2', '0630')}{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    found = diff("v1", "v2", out, "--from", "2025-01-15T06:30", "--to", "2025-01-15T06:45", code=1)
    (problem,) = found["problems"]
    assert problem["granule"] == product(out, "v2", "0630").name
    assert problem["reason"].startswith("the product in v2: ")
    assert reason in problem["reason"]
    assert (found["counts"]["not_compared"], found["counts"]["same_values"]) == (1, 1)


def test_a_pruned_product_is_told_from_a_lost_one(out):
    assert cli("prune", "--out", out, "--collection", "v2", "--older-than", "2025-01-15T06:10").exit_code == 0
    product(out, "v2", "0615").unlink()
    found = diff("v1", "v2", out, "--to", "2025-01-15T06:15")
    assert [one["status"] for one in found["missing"]] == ["pruned", "lost"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["v1", "cpy"], "unknown collection 'cpy'; did you mean 'copy'?"),
        (["../v1/x/y", "v2"], "choose from copy, v1, v2"),
        (["v1", "v2", "--platform", "FY4C"], "unknown satellite"),
        (["v1", "v2", "--picture", "nowhere/worst.png"], "a local folder that exists"),
    ],
)
def test_a_mistake_is_named(made, arguments, message):
    result = cli("diff", *arguments, "--out", made)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def test_fill_and_flagged_pixels_are_counted_apart_and_the_detail_is_where_the_difference_is():
    channel, table = channels_of("FY4A")[7], np.linspace(400, 200, 2**16, dtype="f4")  # It reaches the fill codes.
    a = np.random.default_rng(0).integers(1000, 2000, (701, 523)).astype("u2")
    b, flags = a.copy(), np.zeros(a.shape, "u1")
    b[500:510, 300:320] += 100
    a[0, :3], b[0, 2:7], b[9], flags[9] = 65535, 65534, 0, 1
    found, view = measure_difference(
        Band.with_flags(channel, a, table, None), Band.with_flags(channel, b, table, flags)
    )
    assert (found.pixels, found.changed, found.only_in_a, found.only_in_b) == (a.size - 7 - 523, 200, 4 + 523, 2)
    assert found.mean == pytest.approx(-100 * 200 / 65535 * 200 / found.pixels, rel=1e-4)
    assert np.count_nonzero(view.b - view.a) == 200
