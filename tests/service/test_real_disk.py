"""The real FY-4B disk, judged by a measure that shares no code with the product."""

import h5py
import numpy as np
import pytest

from tests.support import cli, counts_of, in_satpy, process, rewritten


def line_ripple(counts):
    """The median size of the row-to-row ripple in means over 64 columns, in the middle of the disk."""
    means = counts[800:2000, 600:2136].reshape(1200, -1, 64).mean(axis=2)
    return np.median(np.abs(np.diff(means, 2, axis=0)))


def persistent_ripple(image):
    """The rms of the ripple that two neighbouring runs of 32 columns share, with outliers clipped."""
    ripple = np.diff(image[800:2000, 600:2136].reshape(1200, -1, 32).mean(axis=2), 2, axis=0)
    ripple = np.clip(ripple, *np.quantile(ripple, [0.02, 0.98]))
    return np.sqrt(abs(np.mean(ripple[:, 2:] * ripple[:, :-2])))


def test_the_real_disk_is_published_with_its_stripes_removed(real_disk, out):
    code, (outcome,) = process(real_disk, "--out", out)
    assert code == 0
    bands = {band["band"]: band for band in outcome["bands"]}
    assert bands["C15"]["detection"]["period"] == pytest.approx(3.954, abs=0.001)
    before, after = counts_of(real_disk), counts_of(outcome["product"])
    for name in ("C09", "C10", "C11", "C15"):
        assert line_ripple(after[name]) < 0.5 * line_ripple(before[name]), name
    for name in before:
        kept = (before[name] >= 65534) | (after[name] >= 65534) if name in bands else ...
        np.testing.assert_array_equal(after[name][kept], before[name][kept])
    np.testing.assert_array_equal(after["C08"] == 50, before["C08"] == 50, "saturation stays where it was")

    scenes = [in_satpy(path, "C13", "C14", "C15") for path in (real_disk, outcome["product"])]
    split = [persistent_ripple((scene["C13"] - scene["C14"]).values) for scene in scenes]
    assert split[1] < 0.6 * split[0], "the split-window difference is less striped"
    change = (scenes[1]["C15"] - scenes[0]["C15"]).values
    assert abs(np.nanmean(change, dtype=float)) < 0.005
    assert 0.2 < np.nanstd(change) < 0.5
    assert cli("verify", outcome["product"]).exit_code == 0


def test_all_15_bands_pass_the_gate_with_next_to_nothing_flagged(real_disk, out, monkeypatch):
    monkeypatch.setenv("AGRI_DESTRIPE_SOLAR__METHOD", "scanline")
    code, (outcome,) = process(real_disk, "--out", out)
    assert (code, [band["outcome"] for band in outcome["bands"][:6]]) == (0, ["corrected"] * 6)
    assert all((band["flagged"] or {"share": 0})["share"] < 0.001 for band in outcome["bands"])
    assert all(0 < band["error_left_counts"] < band["error_before_counts"] for band in outcome["bands"][:6])


def test_a_part_with_stripes_too_faint_to_correct_is_published(real_disk, out, tmp_path, monkeypatch):
    monkeypatch.setenv("AGRI_DESTRIPE_SOLAR__METHOD", "scanline")
    part = rewritten(
        real_disk,
        tmp_path / "part",
        data=lambda name, values: values[900:1600, 2000:2740] if "NOMChannel" in name else values,
    )
    with h5py.File(part, "r+") as file:
        for axis, first, last in (("Line", 900, 1599), ("Pixel", 2000, 2739)):
            file.attrs.update({f"Begin {axis} Number": first, f"End {axis} Number": last})
    part = part.rename(part.with_name(part.name.replace("DISK", "REGC")))
    code, (outcome,) = process(part, "--out", out)
    faint = outcome["bands"][3]
    assert (code, faint["outcome"], "too faint" in faint["reason"]) == (0, "clean", True)
    assert faint["error_left_counts"] >= faint["detection"]["amplitude"]
    np.testing.assert_array_equal(counts_of(outcome["product"])["C04"], counts_of(part)["C04"])
