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
def test_a_product_and_a_restored_file_are_at_most_a_fifth_larger(whole, storage, tmp_path, out):
    source = rewritten(whole, tmp_path / "in", **storage)
    _, (outcome,) = process(source, "--out", out)
    assert cli("restore", outcome["product"], "--out", "restored").exit_code == 0
    restored = Path("restored", source.name)
    assert contents_of(restored) == contents_of(source)
    assert Path(outcome["product"]).stat().st_size <= 1.2 * source.stat().st_size
    assert restored.stat().st_size <= 1.1 * source.stat().st_size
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
