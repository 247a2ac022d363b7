"""Products have no dead space, and large files go through the service on a sample."""

import io
import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from destripe_core.simulation.granules import Simulation
from destripe_core.simulation.stripes import StripeModel
from tests.support import ROOT, SMALL, cli, contents_of, counts_of, gain_db, process, rewritten


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """With a granule's 15 bands, and stripes of the usual size."""
    return replace(SMALL, bands=tuple(range(1, 16)), strength=1).write(tmp_path_factory.mktemp("whole"))[0]


@pytest.mark.parametrize(
    "storage",
    [
        {"chunks": (256, 512), "compression": 6},
        {"chunks": (256, 512), "compression": 9, "shuffle": True},
        {"chunks": (100, 200), "compression": 4, "fletcher32": True},
        {"chunks": (256, 512), "compression": "lzf"},
        {"chunks": (1, 512), "compression": 1},
        {},
    ],
    ids=str,
)
def test_a_product_and_a_restored_file_are_at_most_a_tenth_larger(whole, storage, tmp_path, out):
    source = rewritten(whole, tmp_path / "in", **storage)
    _, (outcome,) = process(source, "--out", out)
    assert cli("restore", outcome["product"], "--out", "restored").exit_code == 0
    restored = Path("restored", source.name)
    assert contents_of(restored) == contents_of(source)
    assert Path(outcome["product"]).stat().st_size <= 1.1 * source.stat().st_size >= restored.stat().st_size
    with h5py.File(source) as before, h5py.File(outcome["product"]) as after:
        assert before["Data/NOMChannel02"].id.get_storage_size() == after["Data/NOMChannel02"].id.get_storage_size()


def test_a_1_km_strip_in_one_chunk(tmp_path, out, monkeypatch):
    monkeypatch.setenv("AGRI_DESTRIPE_SOLAR__METHOD", "scanline")
    stripes = {2: StripeModel(relative_gain=0.01)}
    path, truths = Simulation(resolution=1000, rows=range(2000, 3500), bands=(2,), stripes=stripes).write(tmp_path)
    source = rewritten(path, tmp_path / "in", chunks=(1500, 10992), compression=1)
    code, (outcome,) = process(source, "--out", out)
    before, after = (counts_of(granule)["C02"][::7, ::5] for granule in (source, outcome["product"]))
    assert (code, cli("verify", outcome["product"]).exit_code) == (0, 0)
    assert gain_db(truths["C02"][::7, ::5], before, after) > 15
    assert np.array_equal(before == 65535, after == 65535)


def test_counts_are_coded_harder_where_strong_gain_stripes_leave_no_room(real_disk, tmp_path, out, monkeypatch):
    from tests.benchmarks.slot import write_granule

    monkeypatch.setenv("AGRI_DESTRIPE_SOLAR__METHOD", "scanline")
    window = Simulation(resolution=1000, rows=range(4000, 4600), columns=range(4000, 6000), bands=(3,))
    source = write_granule(window, tmp_path / "in")
    product = Path(process(source, "--out", out)[1][0]["product"])
    with h5py.File(product) as file:
        assert file["Destriping/C03"].id.get_storage_size() > 0.1 * source.stat().st_size, "the layer alone is too much"
    assert product.stat().st_size <= 1.1 * source.stat().st_size


@pytest.mark.parametrize(
    ("band", "rows", "columns", "gain"),
    [
        (1, range(1000, 1600), range(1000, 2000), 0.01),
        (3, range(300, 700), range(1400), 0.01),
        (13, range(300, 700), range(1400), 0.04),
    ],
)
def test_in_broken_cloud_the_layer_is_predicted_as_the_manual_says(
    real_disk, band, rows, columns, gain, tmp_path, out, monkeypatch
):
    from netCDF4 import Dataset

    from tests.benchmarks.slot import GAIN, write_granule

    monkeypatch.setenv("AGRI_DESTRIPE_SOLAR__METHOD", "scanline")
    window = Simulation(rows=rows, columns=columns, bands=(band,))
    source = write_granule(window, tmp_path / "in", replace(GAIN, relative_gain=gain))
    product, name = Path(process(source, "--out", out)[1][0]["product"]), f"C{band:02d}"
    assert product.stat().st_size <= 1.1 * source.stat().st_size

    exec((ROOT / "docs/formats.md").read_text().split("```python\n")[1].split("```")[0], manual := {})
    with h5py.File(product) as file:
        assert name not in file["Destriping"]
        corrected = counts_of(product)[name]
        original = manual["original_counts"](file["Destriping"], name, corrected)
    assert np.array_equal(original, counts_of(source)[name]) and not np.array_equal(original, corrected)
    with Dataset(product) as dataset:
        assert not any(np.ma.is_masked(dataset[f"Destriping/{name}_{part}"][:]) for part in ("residual", "gain"))
    assert cli("restore", product, "--out", "restored").exit_code == 0
    assert contents_of(Path("restored", source.name)) == contents_of(source)

    for damage in (lambda gain: gain + 100, lambda gain: gain[:, :-1]):
        with h5py.File(damaged := shutil.copy(product, tmp_path), "r+") as file:
            file[f"Destriping/{name}_gain"] = damage(file["Destriping"].pop(f"{name}_gain")[()])
        assert cli("restore", damaged, "--out", "other").exit_code == 4


@given(st.integers(1, 40), st.integers(1, 200), st.sampled_from([3, 300, 2**16]))
def test_a_predicted_layer_reads_back_exactly_whatever_was_removed(rows, columns, reach):
    from destripe_core.agri.chunks import Effort
    from destripe_core.agri.layers import Change, PredictedLayer, read_removed, store_removed

    rng = np.random.default_rng([rows, columns])
    corrected = np.where(rng.random((rows, columns)) < rng.random(), 65535, rng.integers(0, reach, (rows, columns)))
    change = Change(
        None, (corrected + rng.integers(-reach, reach, corrected.shape)).astype("u2"), corrected.astype("u2")
    )
    with h5py.File(io.BytesIO(), "w") as file:
        store_removed(file, "C01", PredictedLayer.removed_by(change, Effort.THOROUGH))
        assert np.array_equal((corrected + read_removed(file, "C01", change.corrected)).astype("u2"), change.original)


@given(st.integers(0, 299), st.integers(1, 300))
def test_a_prediction_is_the_same_in_any_window_and_follows_a_smooth_gain(first, width):
    from destripe_core.agri.prediction import Prediction

    corrected = np.random.default_rng(0).integers(500, 3500, (3, 300)).astype("u2")
    removed = np.rint(0.04 * corrected * np.sin(np.arange(300) / 50 + np.arange(3)[:, None]))
    prediction = Prediction.fitted((corrected + removed).astype("u2"), corrected)
    window = np.s_[1:, first : first + width]
    whole = prediction.of(corrected, np.s_[:, :])
    assert np.array_equal(prediction.of(corrected, window), whole[window])
    assert np.abs(whole - removed).max() <= 1 and np.mean(whole == removed) > 0.8


def test_no_more_bands_are_coded_harder_than_the_room_needs(tmp_path):
    """Little-endian counts are not weighed, which leaves the utmost effort much to gain."""
    from destripe_core.agri.chunks import Effort, codec_for_writing
    from destripe_core.agri.effort import Plan, plans_to_try, stored_size
    from destripe_core.agri.layers import Change

    source = rewritten(SMALL.write(tmp_path)[0], tmp_path / "in", dtype="<u2", chunks=(256, 512), compression=6)
    with h5py.File(source) as file:
        datasets = {f"C{number:02d}": file[f"Data/NOMChannel{number:02d}"] for number in SMALL.bands}
        changes = {band: Change(None, *[dataset[()].astype("u2")] * 2) for band, dataset in datasets.items()}

        def growth(efforts):
            coded = (
                codec_for_writing(datasets[band]).encode(changes[band].corrected, efforts[band]) for band in efforts
            )
            return sum(map(len, coded)) - stored_size(datasets)

        weighed, utmost = (dict.fromkeys(datasets, effort) for effort in (Effort.WEIGHED, Effort.UTMOST))
        room = (2 * growth(weighed) + growth(utmost)) / 3
        first, *later = plans_to_try(datasets, changes.get, room, layers=0)
        assert set(first.counts.values()) == {Effort.WEIGHED, Effort.UTMOST}
        assert growth(first.counts) <= room
        assert later == [Plan(utmost), Plan(utmost, utmost_layers=True)]
        assert list(plans_to_try(datasets, changes.get, 2 * growth(utmost), 0)) == [], "none is enough"
        layers = -20 * growth(utmost)
        assert list(plans_to_try(datasets, changes.get, 2 * growth(utmost) + layers, layers)) == later[-1:]


@pytest.mark.parametrize("shape", [(3, 5), (2101, 300), (70, 1000)])
def test_a_layer_reads_back_whatever_its_effort_and_a_greater_one_is_no_larger(shape):
    from destripe_core.agri.chunks import Effort
    from destripe_core.agri.layers import Change, CodedLayer

    rng = np.random.default_rng(0)
    corrected = rng.integers(200, 4000, shape, dtype="u2")
    removed, sizes = np.resize(rng.integers(-9, 9, (4, shape[1])), shape), []
    for effort in (Effort.RUNS, Effort.THOROUGH, Effort.UTMOST):
        layer = CodedLayer.removed_by(Change(None, (corrected + removed).astype("u2"), corrected), effort)
        with h5py.File(f"{effort.name}.h5", "w") as file:
            layer.store(file, "layer")
        with h5py.File(f"{effort.name}.h5") as file:
            assert np.array_equal(file["layer"], removed)
        sizes.append(layer.size)
    assert sizes[0] >= max(sizes[1:])
