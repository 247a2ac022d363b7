"""Products have no dead space, and large files go through the service on a sample."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

from destripe_core.simulation.granules import Simulation
from destripe_core.simulation.stripes import StripeModel
from tests.support import SMALL, cli, contents_of, counts_of, gain_db, process, rewritten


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


def test_no_more_bands_are_coded_harder_than_the_room_needs(tmp_path):
    from destripe_core.agri.chunks import Effort, codec_for_writing
    from destripe_core.agri.effort import Plan, plans_to_try, stored_size
    from destripe_core.agri.layers import Change

    source = rewritten(SMALL.write(tmp_path)[0], tmp_path / "in", chunks=(256, 512), compression=6)
    with h5py.File(source) as file:
        datasets = {f"C{number:02d}": file[f"Data/NOMChannel{number:02d}"] for number in SMALL.bands}
        changes = {band: Change(None, *[dataset[()].astype("u2")] * 2) for band, dataset in datasets.items()}

        def growth(efforts):
            coded = (
                codec_for_writing(datasets[band]).encode(changes[band].corrected, efforts[band]) for band in efforts
            )
            return sum(map(len, coded)) - stored_size(datasets)

        thorough, utmost = (dict.fromkeys(datasets, effort) for effort in (Effort.THOROUGH, Effort.UTMOST))
        room = (2 * growth(thorough) + growth(utmost)) / 3
        first, *later = plans_to_try(datasets, changes.get, room, layers=0)
        assert set(first.counts.values()) == {Effort.THOROUGH, Effort.UTMOST}
        assert growth(first.counts) <= room
        assert later == [Plan(utmost), Plan(utmost, utmost_layers=True)]
        assert list(plans_to_try(datasets, changes.get, 2 * growth(utmost), 0)) == [Plan(thorough)], "none is enough"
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
