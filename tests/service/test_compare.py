import csv
import json

import numpy as np
import pytest
import tifffile
from PIL import Image

from destripe_core.methods import METHODS
from tests.support import cli, cloudy_scene, counts_of, keys, process, small_truth


def compared(tmp_path, *arguments):
    result = cli("compare", *arguments)
    assert result.exit_code == 0, result.stderr
    with (tmp_path / "comparison/metrics.csv").open() as file:
        return {row["method"]: row for row in csv.DictReader(file)}


def test_a_granules_band_with_its_truth(granule, tmp_path, out):
    np.savez(tmp_path / "truth.npz", **small_truth())
    rows = compared(tmp_path, granule, "--band", "c9", "--truth", "truth.npz")
    assert list(rows) == list(METHODS)
    truth = small_truth()["C09"].astype(float)
    error = counts_of(process(granule, "--out", out)[1][0]["product"])["C09"] - truth
    assert float(rows["scanline"]["psnr_db"]) == pytest.approx(20 * np.log10(np.ptp(truth) / error.std()), abs=0.5)
    for name in ("images", "removed", "row-means", "spectra"):
        assert Image.open(tmp_path / f"comparison/{name}.png").width > 1000


def test_plain_images_give_the_same_figures_in_every_format(tmp_path):
    image = np.rint(cloudy_scene((160, 256)) + np.resize([9, 0, -5, -4], 160)[:, None]).astype("u2")
    np.save("a.npy", image)
    np.savez("a.npz", note=np.arange(3), anything=image)
    tifffile.imwrite("a.tif", image.astype("f8"))
    Image.fromarray(image).save("b.TIFF", compression="tiff_lzw")
    found = {
        compared(tmp_path, name, "--methods", "moment")["moment"]["noise_reduction"]
        for name in ("a.npy", "a.npz", "a.tif", "b.TIFF")
    }
    assert len(found) == 1 and float(found.pop()) > 10


def test_wrong_input_names_the_cause(granule, tmp_path):
    np.save("cube.npy", np.zeros((3, 3, 3)))
    np.save("objects.npy", np.array([{}]))
    np.savez("two.npz", a=np.eye(3), b=np.eye(3))
    for arguments, code, cause in [
        ([granule], 2, "give --band, one of C02, C08"),
        ([granule, "--band", "C09", "--methods", "l2"], 2, "unknown method 'l2'"),
        ([granule, "--band", "C09", "--truth", "cube.npy"], 2, "must be 2-D"),
        (["two.npz"], 2, "one of a, b"),
        (["objects.npy"], 4, "not a readable"),
    ]:
        result = cli("compare", *arguments)
        assert (result.exit_code, cause in result.stderr) == (code, True), result.stderr


def test_l1_that_flattens_the_scene_is_quarantined(granule, out, monkeypatch):
    monkeypatch.setenv("AGRI_DESTRIPE_DEFAULTS__METHOD", "l1")
    monkeypatch.setenv("AGRI_DESTRIPE_DEFAULTS__PARAMS__LAMBDA1", "1e-5")
    monkeypatch.setenv("AGRI_DESTRIPE_DEFAULTS__PARAMS__LAMBDA2", "0.5")
    code, (outcome,) = process(granule, "--out", out)
    assert (code, keys(out), "C09 l1: scene_leak" in outcome["reason"]) == (3, [], True)

    monkeypatch.setenv("AGRI_DESTRIPE_DEFAULTS__FALLBACK", "hmatv")
    _, (outcome,) = process(granule, "--out", out)
    with open(outcome["provenance"]) as file:  # noqa: PTH123
        refused, passed = json.load(file)["properties"]["destripe:record"]["bands"][1]["attempts"]
    assert (refused["params"]["lambda2"], passed["method"], passed["converged"]) == (0.5, "hmatv", True)
    assert passed["iterations"] > 3 and passed["params"]["lambda1"] > 0
