"""The same pixels give the same result however they are stored or named, and odd content gets a sensible outcome."""

import json
import os
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

from destripe_core.simulation.stripes import StripeModel
from tests.support import (
    PREFIX,
    SMALL,
    cli,
    contents_of,
    counts_of,
    gain_db,
    process,
    rewritten,
    small_granule,
    small_truth,
)


def corrections(source, out):
    code, (outcome,) = process(source, "--out", out)
    assert code == 0, outcome["reason"]
    assert cli("verify", outcome["product"]).exit_code == 0
    with h5py.File(outcome["product"]) as file:
        return {band: file[f"Destriping/{band}"][()] for band in ("C09", "C14")}, outcome


@pytest.fixture(scope="module")
def usual(tmp_path_factory):
    folder = tmp_path_factory.mktemp("usual")
    return corrections(small_granule(folder), folder / "out")[0]


def images_as(dtype):
    return {"data": lambda name, values: values.astype(dtype) if "NOMChannel" in name else values}


def text_as(convert):
    return {"attribute": lambda value: convert(value.decode()) if isinstance(value, bytes) else value}


FORMS = {
    "contiguous": {},
    "deflate, ragged chunks": {"compression": 9, "chunks": (100, 77)},
    "shuffled, little-endian": {"compression": 4, "shuffle": True, "chunks": (90, 300), **images_as("<u2")},
    "tiny chunks": {"compression": 1, "chunks": (1, 64)},
    "checksummed": {"compression": 4, "fletcher32": True},
    "lzf": {"compression": "lzf"},
    "szip": {"compression": "szip"},
    "scale-offset": {"scaleoffset": 0, **images_as("<u2")},
    "extendable": {"compression": 4, "maxshape": (None, None), "chunks": (300, 600)},
    "signed": {"compression": 4, "shuffle": True, "chunks": (64, 512), **images_as(">i2")},
    "32-bit": {"compression": 4, "shuffle": True, "chunks": (64, 512), **images_as("<i4")},
    "flat, CalChannel": {"place": lambda name: name.rpartition("/")[2].replace("CALCh", "CalCh")},
    "double tables": {"data": lambda name, values: values.astype("f8") if "CALCh" in name else values},
    "scalars": {"attribute": lambda value: value.item() if np.size(value) == 1 else value},
    "numbers as text": {"attribute": lambda v: str(v.item()) if np.size(v) == 1 and v.dtype.kind in "uf" else v},
    "variable-length text": text_as(str),
    "text in arrays": text_as(lambda text: np.array([text.encode()])),
    "padded text": text_as(lambda text: np.bytes_(f" {text}  ")),
    "UTF-16": text_as(lambda text: np.frombuffer(text.encode("utf-16"), f"S{2 * len(text) + 2}")),
    "GBK": text_as(
        lambda text: np.bytes_({"AGRI": "辐射成像仪", "FY-4B": "风云四号B星"}.get(text, text).encode("gbk"))
    ),
    "time without a fraction": text_as(lambda text: np.bytes_(text.removesuffix(".000"))),
}


@pytest.mark.parametrize("form", FORMS)
def test_storage_does_not_matter_and_is_kept(granule, tmp_path, out, usual, form):
    source = rewritten(granule, tmp_path / "other", **FORMS[form])
    source.chmod(0o444)
    found, outcome = corrections(source, out)
    np.testing.assert_equal(found, usual)
    assert cli("restore", outcome["product"], "--out", tmp_path / "back").exit_code == 0
    assert contents_of(tmp_path / "back" / source.name) == contents_of(source)


@pytest.mark.parametrize(
    "rename", [str.lower, PREFIX.__add__, lambda name: name.replace("1050E", "1330E").replace("V0001", "V0002")]
)
def test_a_product_keeps_the_name_in_upper_case(granule, out, usual, rename):
    source = granule.rename(granule.with_name(rename(granule.name)))
    found, outcome = corrections(source, out)
    np.testing.assert_equal(found, usual)
    assert Path(outcome["product"]).name == source.name.upper()


def test_a_renamed_file_in_a_folder_with_a_legacy_name(granule, tmp_path, out, served):
    (folder := tmp_path / os.fsdecode("风云 [4]".encode("gbk"))).mkdir()
    _, outcome = corrections(granule.rename(folder / "download (1).h5"), out)
    assert Path(outcome["product"]).name == granule.name
    assert "1 published" in cli("status", "--out", out).stdout


def edited(granule, tmp_path, edit):
    return rewritten(
        granule,
        tmp_path / "edited",
        data=lambda name, values: edit(values) if name.endswith("NOMChannel09") else values,
    )


@pytest.mark.parametrize("lost", [np.s_[100:108], np.s_[::16], np.s_[128:], np.s_[:, :256]], ids=str)
def test_missing_lines_stay_missing_and_the_rest_is_corrected(granule, tmp_path, out, lost):
    def lose(values):
        values[lost] = 65534
        return values

    source = edited(granule, tmp_path, lose)
    before, after = counts_of(source)["C09"], counts_of(corrections(source, out)[1]["product"])["C09"]
    kept = before != 65534
    assert np.array_equal(after != 65534, kept)
    assert gain_db(small_truth()["C09"][kept], before[kept], after[kept]) > 3


def test_a_band_that_lacks_every_other_row_is_corrected(granule, tmp_path, out):
    source = edited(granule, tmp_path, lambda values: np.where(np.arange(256)[:, None] % 2, values, 65534).astype("u2"))
    before, after = counts_of(source)["C09"], counts_of(corrections(source, out)[1]["product"])["C09"]
    assert (after[::2] == 65534).all()
    assert gain_db(small_truth()["C09"][1::2], before[1::2], after[1::2]) > 3


@pytest.mark.parametrize(
    ("edit", "reason"),
    [
        (lambda values: np.full_like(values, 65535), "the band has no valid pixels"),
        (lambda values: np.full_like(values, 3000), "the band is constant"),
        (
            lambda values: np.where(np.arange(256)[:, None] % 28 < 2, values, 65534).astype("u2"),
            "no three adjacent rows have data",
        ),
    ],
)
def test_an_unusable_band_is_left_alone_with_its_reason(granule, tmp_path, out, edit, reason):
    source = edited(granule, tmp_path, edit)
    code, (outcome,) = process(source, "--out", out)
    assert (code, outcome["reason"], outcome["bands"][1]["reason"]) == (0, "corrected C14; unusable C09", reason)
    assert np.array_equal(counts_of(outcome["product"])["C09"], counts_of(source)["C09"])


@pytest.mark.parametrize("edit", [lambda values: None, lambda values: values[:0]])
def test_a_missing_band_is_recorded(granule, tmp_path, out, edit):
    code, (outcome,) = process(edited(granule, tmp_path, edit), "--out", out)
    record = json.loads(Path(outcome["provenance"]).read_text())["properties"]["destripe:record"]
    assert (code, outcome["reason"], "C09" in record["missing_bands"]) == (0, "corrected C14", True)


@pytest.mark.parametrize(
    "rows", [range(400, 401), range(400, 405), range(3), range(400, 424), range(400, 460)], ids=str
)
def test_a_strip_of_a_few_rows_is_published_and_not_harmed(tmp_path, out, rows):
    source, truth = replace(SMALL, rows=rows).write(tmp_path)
    code, (outcome,) = process(source, "--out", out)
    assert code == 0, outcome["reason"]
    assert all(band["reason"] for band in outcome["bands"])
    for name, counts in counts_of(outcome["product"]).items():
        assert np.std(counts - truth[name].astype(int)) <= np.std(counts_of(source)[name] - truth[name].astype(int))


def test_a_2_km_strip_with_eight_detectors(tmp_path, out):
    model = {7: StripeModel(pattern=5, drift=3)}
    source, truth = replace(
        SMALL, resolution=2000, rows=range(900, 1400), columns=range(3000, 3800), bands=(7,), stripes=model
    ).write(tmp_path)
    _, (outcome,) = process(source, "--out", out)
    assert outcome["bands"][0]["detection"]["period"] == pytest.approx(7.91, abs=0.05)
    assert gain_db(truth["C07"], counts_of(source)["C07"], counts_of(outcome["product"])["C07"]) > 6


def test_a_solar_band_is_corrected_only_when_named(tmp_path, out, monkeypatch):
    source, truth = replace(SMALL, bands=(2,), stripes={2: StripeModel(pattern=6)}).write(tmp_path)
    assert process(source, "--out", out)[1][0]["status"] == "ignored"
    monkeypatch.setenv("AGRI_DESTRIPE_BANDS__2__METHOD", "scanline")
    _, (outcome,) = process(source, "--out", out)
    assert gain_db(truth["C02"], counts_of(source)["C02"], counts_of(outcome["product"])["C02"]) > 6


def test_a_geo_file_is_ignored(granule, tmp_path, out):
    geo = rewritten(granule, tmp_path / "geo", place=lambda name: name.replace("NOMChannel", "Angle"))
    code, (outcome,) = process(geo.rename(geo.with_name(geo.name.replace("FDI", "GEO"))), "--out", out)
    assert (code, outcome["status"]) == (0, "ignored")


def test_cloud_streets_are_kept_and_named(granule, out, usual):
    rows, columns = np.indices(usual["C09"].shape)
    streets = 80 * np.exp(-(((rows - 128) / 70) ** 2) - ((columns - 120) / 70) ** 2) * np.sin(2 * np.pi * rows / 4.2)
    with h5py.File(granule, "r+") as file:
        file["Data/NOMChannel09"][...] += np.rint(streets).astype("i2").view("u2")
    removed, outcome = corrections(granule, out)
    assert abs(np.vdot(removed["C09"] - usual["C09"], streets) / np.vdot(streets, streets)) < 0.02
    assert [band["band"] for band in outcome["bands"] if "cloud streets" in band["reason"]] == ["C09"]
