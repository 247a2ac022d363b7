import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pystac.validation
import pytest

from agri_destripe.storage import open_store
from tests.support import (
    COMMAND,
    SMALL,
    cli,
    contents_of,
    counts_of,
    deliver,
    gain_db,
    in_satpy,
    process,
    products,
    small_granule,
    small_truth,
)  # fmt: skip


def test_a_granule_is_published_with_only_its_striped_counts_changed(granule, out):
    delivered = granule.read_bytes()
    code, (outcome,) = process(granule, "--out", out)
    product = out / "published/v1/FY4B/2025/01/15" / granule.name
    assert (code, outcome["status"], outcome["product"]) == (0, "published", str(product))
    assert {band["band"]: band["outcome"] for band in outcome["bands"]} == {
        "C08": "clean",
        "C09": "corrected",
        "C14": "corrected",
    }
    assert granule.read_bytes() == delivered

    before, after = contents_of(granule), contents_of(product)
    models = [f"{band}_error_model" for band in ("C08", "C09", "C14")]
    added = {f"Destriping/{name}" for name in ("C08_flags", "C09", "C14", "record", *models)}
    assert after.keys() - before.keys() == {"Destriping", *added}
    saturated = np.isin(counts_of(granule)["C08"], [0, 4095])
    assert saturated.any() and after["Destriping/C08_flags"]["values"] == (8 * saturated).astype("u1").tobytes()
    for name in ("Data/NOMChannel09", "Data/NOMChannel14"):
        assert before[name].pop("values") != after[name].pop("values")
    assert {name: after[name] for name in before} == before
    assert gain_db(small_truth()["C09"], counts_of(granule)["C09"], counts_of(product)["C09"]) > 5


@pytest.mark.parametrize(
    "changes",
    [
        {"platform": "FY4A", "rows": range(100, 400), "columns": None, "bands": (9,)},
        {"platform": "FY4B", "rows": range(2400, 2700), "columns": None, "bands": (15,)},
    ],
)
def test_satpy_and_netcdf_read_both_layouts(tmp_path, out, changes):
    simulation = replace(SMALL, **changes)
    granule, truth = simulation.write(tmp_path)
    _, (outcome,) = process(granule, "--out", out)
    ((name, counts),) = counts_of(outcome["product"]).items()
    space = counts == 65535
    assert space.any() and np.array_equal(space, truth[name] == 65535)
    assert gain_db(truth[name], counts_of(granule)[name], counts) > 4

    scene = in_satpy(outcome["product"], name)
    table = next(simulation.render())[0].table
    np.testing.assert_array_equal(scene[name].values, np.where(space, np.nan, table[np.minimum(counts, 4095)]))
    with netCDF4.Dataset(outcome["product"]) as dataset:
        np.testing.assert_array_equal(
            dataset[f"Destriping/{name}"][:].filled(99), counts_of(granule)[name] - counts.astype(int)
        )
        assert json.loads(dataset["Destriping/record"][...])["format_version"] == 3


def test_two_runs_give_the_same_bytes_and_a_repeat_is_skipped(granule, out, tmp_path):
    _, (first, repeat) = process(granule, granule, "--out", out)
    assert (repeat["status"], repeat["product"]) == ("skipped", first["product"])
    subprocess.run([*COMMAND, "process", granule, "--out", tmp_path / "other"], check=True, capture_output=True)
    assert products(tmp_path / "other")[0].read_bytes() == Path(first["product"]).read_bytes()
    assert process(granule, "--out", out, "--collection", "v2")[1][0]["status"] == "published"


def test_an_unmeetable_gate_quarantines_with_a_report(granule, out, monkeypatch):
    monkeypatch.setenv("AGRI_DESTRIPE_GATE__MIN_NOISE_REDUCTION", "1e9")
    code, (outcome,) = process(granule, "--out", out)
    assert (code, outcome["status"], outcome["product"]) == (3, "quarantined", None)
    assert "C09 scanline: noise_reduction" in outcome["reason"]
    assert not (out / "published").exists()
    assert Path(outcome["candidate"]).is_relative_to(out / "quarantine")
    assert cli("verify", outcome["candidate"]).exit_code == 0


def test_passthrough_publishes_the_band_uncorrected_and_says_so(granule, out, monkeypatch):
    monkeypatch.setenv("AGRI_DESTRIPE_GATE__MIN_NOISE_REDUCTION", "1e9")
    monkeypatch.setenv("AGRI_DESTRIPE_GATE__ON_FAILURE", "passthrough")
    code, (outcome,) = process(granule, "--out", out)
    assert (code, outcome["reason"]) == (0, "corrected no band; passthrough C09 C14")
    np.testing.assert_equal(counts_of(outcome["product"]), counts_of(granule))
    assert json.loads(Path(outcome["provenance"]).read_text())["properties"]["destripe:uncorrected_bands"] == [
        "C09",
        "C14",
    ]


def test_every_input_is_tried_and_the_worst_code_returned(granule, out, tmp_path):
    cut, foreign = small_granule(tmp_path, slot=1), tmp_path / "other.h5"
    cut.write_bytes(cut.read_bytes()[:50_000])
    h5py.File(foreign, "w").close()
    (tmp_path / "empty").mkdir()
    code, outcomes = process(cut, foreign, tmp_path / "absent", tmp_path / "empty", granule, "--out", out)
    assert code == 4
    causes = ["truncated: 50000 of", "not an AGRI L1 granule", "no such file", "a folder", "corrected C09"]
    assert all(cause in outcome["reason"] for cause, outcome in zip(causes, outcomes, strict=True))
    assert [product.name for product in products(out)] == [granule.name]


def test_a_folder_stands_for_its_granules_oldest_first(place, out):
    later, earlier = deliver(place, 1), deliver(place, 0, folder="a/b/")
    open_store(place).write("notes.txt", b"no granule")
    code, outcomes = process(place, "--out", out)
    assert (code, [(outcome["input"], outcome["status"]) for outcome in outcomes]) == (
        0,
        [(earlier, "published"), (later, "published")],
    )


def test_the_provenance_is_a_valid_stac_item_that_repeats_the_record(granule, out):
    _, (outcome,) = process(granule, "--out", out)
    item = pystac.Item.from_file(outcome["provenance"])
    core = item.to_dict(include_self_link=False) | {"stac_extensions": []}  # The extensions' schemas are not bundled.
    assert pystac.validation.validate_dict(core)
    assert item.assets["data"].get_absolute_href() == outcome["product"]
    assert item.assets["data"].ext.file.size == Path(outcome["product"]).stat().st_size
    with h5py.File(outcome["product"]) as file:
        assert item.properties["destripe:record"] == json.loads(file["Destriping/record"][()])
    assert Path(outcome["quicklook"]).read_bytes().startswith(b"\x89PNG")


def test_without_an_api_prefect_is_never_imported_and_logs_can_be_json(granule, out, monkeypatch):
    """It is a revision, so the old product has to be read after the command has ended its child."""
    process(granule, "--out", out)
    small_granule(granule.parent, seed=1)
    monkeypatch.setenv("AGRI_DESTRIPE_LOGS__FORMAT", "json")
    program = "import sys; sys.modules['prefect'] = None; from agri_destripe.__main__ import main; main()"
    run = subprocess.run(
        [sys.executable, "-c", program, "process", granule, "--out", out], capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    events = [json.loads(line)["event"] for line in run.stderr.splitlines()]
    assert sorted(events) == ["band clean", "band corrected", "band corrected", "published"]
    assert "a new revision" in run.stdout
