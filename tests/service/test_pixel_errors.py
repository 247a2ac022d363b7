"""The error of each pixel and of block means, against known truth."""

import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st

import agri_destripe
from agri_destripe import error_of_mean
from destripe_core.error_model import variance_of_mean
from destripe_core.simulation.faults import Faults
from destripe_core.simulation.stripes import StripeModel
from tests.support import SMALL, cli

STRIPES = {
    9: StripeModel(pattern=4, gain=1, drift=6),
    10: StripeModel(pattern=4, drift=6, faults=Faults(garbled_lines=1)),
    11: StripeModel(pattern=4, drift=6),
}
SIMULATION = replace(SMALL, rows=range(400, 912), columns=range(1000, 2024), bands=(2, 9, 10, 11), stripes=STRIPES)
REFUSING_C11 = {"bands": {"C11": {"gate": {"min_noise_reduction": 1e9, "on_failure": "passthrough"}}}}
pytestmark = pytest.mark.filterwarnings("ignore::agri_destripe.BandRefused")


def opened(path, **options):
    return xarray.open_dataset(path, engine="agri_destripe", **options)


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values))))


@pytest.fixture(scope="module")
def product(tmp_path_factory):
    folder = tmp_path_factory.mktemp("errors")
    return Path(agri_destripe.process(SIMULATION.write(folder)[0], folder / "out", settings=REFUSING_C11).product)


@pytest.fixture(scope="module")
def dataset(product):
    with opened(product) as dataset:
        return dataset.load()


@pytest.fixture(scope="module")
def truth():
    return {band.channel.name: band.table[counts] for band, counts in SIMULATION.render()}


@pytest.mark.parametrize("band", ["C09", "C11"])
@pytest.mark.parametrize("side", [1, 4, 16, 64])
def test_the_stated_error_is_the_true_one_in_the_cold_and_in_the_warm(dataset, truth, band, side):
    true, level = (
        image.coarsen(y=side, x=side, boundary="trim").mean() for image in (dataset[band] - truth[band], dataset[band])
    )
    stated = error_of_mean(dataset, band, y=side, x=side)
    xarray.testing.assert_identical(stated.coords.to_dataset(), level.coords.to_dataset())
    fifths = (level <= level.quantile(0.2), level >= level.quantile(0.8))
    # A fifth of this strip has too few of the largest blocks to measure the truth by. The benchmark pools many.
    for part in fifths if side < 64 else (level.notnull(),):
        assert 1 / 1.4 < rms(stated.values[part]) / rms(true.values[part]) < 1.4


def test_the_pixels_add_up_to_the_bands_figure_and_a_block_of_one_is_a_pixel(dataset):
    for band in ("C09", "C11"):
        assert rms(dataset[f"{band}_error"]) == pytest.approx(dataset[band].attrs["error_left_kelvin"], rel=0.05)
        np.testing.assert_allclose(error_of_mean(dataset, band), dataset[f"{band}_error"], rtol=1e-4)
    assert dataset.C11.attrs["destriping"] == "refused"
    assert dataset.C02_error.isnull().all()
    assert error_of_mean(dataset, "C02", y=4, x=4).isnull().all()


def test_it_is_in_the_units_of_the_band(product, dataset):
    with opened(product, calibration="counts") as counts, opened(product, calibration="radiance") as radiance:
        assert rms(counts.C09_error) == pytest.approx(dataset.C09.attrs["error_left_counts"], rel=0.05)
        scale = float(radiance.C09.std() / counts.C09.std())
        np.testing.assert_allclose(radiance.C09_error, scale * counts.C09_error, rtol=0.01)
        assert radiance.C09_error.units == error_of_mean(radiance, "C09", y=4, x=4).units == radiance.C09.units


def test_a_granule_and_a_window_give_the_products_values(product, dataset):
    window = {"y": slice(17, 300, 3), "x": slice(100, 777, 7)}
    with opened(product) as stored, opened(next(product.parents[7].glob("*.HDF")), settings=REFUSING_C11) as granule:
        for name in ("C09_error", "C09_error_rows", "C11_error"):
            np.testing.assert_array_equal(stored[name].isel(window), dataset[name].isel(window))
            np.testing.assert_array_equal(granule[name], dataset[name])


def test_a_mean_with_garbage_in_it_has_no_error_until_that_is_masked(dataset):
    damaged = (dataset.C10_flags > 0).coarsen(y=16, x=16).any()
    assert damaged.any()
    np.testing.assert_array_equal(error_of_mean(dataset, "C10", y=16, x=16).isnull(), damaged)
    sound = dataset.C10_flags == 0
    masked = error_of_mean(dataset.assign(C10=dataset.C10.where(sound)), "C10", y=16, x=16)
    assert masked.notnull().all()
    np.testing.assert_allclose(error_of_mean(dataset.where(sound), "C10", y=16, x=16), masked, rtol=1e-4)


def test_a_block_with_gaps_has_the_error_of_what_is_left_of_it(dataset):
    block = dataset.isel(y=slice(16), x=slice(16))
    corner = (block.y > block.y[4]) & (block.x < block.x[8])
    alone = error_of_mean(block.isel(y=slice(4), x=slice(8)), "C09", y=4, x=8)
    assert error_of_mean(block.where(corner), "C09", y=16, x=16).item() == pytest.approx(alone.item(), rel=1e-4)
    assert error_of_mean(block.where(block.x < -1e9), "C09", y=16, x=16).isnull().all()


def test_a_stack_from_a_store_gives_the_same_lazily(product, dataset, tmp_path):
    with opened(product) as whole:
        slot = whole[[name for name in whole if name.startswith("C09")]]
        later = slot.assign_coords(time=slot.time + np.timedelta64(15, "m"))
        xarray.concat([slot, later], "time", data_vars="all").to_zarr(tmp_path / "store", consolidated=False)
    stored = error_of_mean(xarray.open_zarr(tmp_path / "store", consolidated=False), "C09", y=16, x=10)
    assert stored.chunks and stored.dims == ("time", "y", "x")
    np.testing.assert_allclose(stored[1], error_of_mean(dataset, "C09", y=16, x=10), rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "block", "cause"),
    [
        (lambda dataset: dataset.isel(x=slice(None, None, 2)), {"x": 4}, "no longer adjacent along x"),
        (lambda dataset: dataset[["C09", "C09_error"]], {}, "lacks C09_error_rows"),
        (lambda dataset: dataset.drop_vars("C09"), {}, "no band 'C09'"),
        (lambda dataset: dataset.drop_attrs(), {}, "lost its attributes"),
        (lambda dataset: dataset, {"y": 513}, "from 1 to the dataset's 512"),
        (lambda dataset: dataset, {"x": 2.5}, "whole number"),
    ],
)
def test_what_would_give_a_wrong_error_is_refused(dataset, change, block, cause):
    with pytest.raises(ValueError, match=cause):
        error_of_mean(change(dataset), "C09", **block)


def test_the_model_is_small_and_a_change_to_it_is_found(product, tmp_path):
    for path in product.parent.iterdir():
        shutil.copy(path, tmp_path)
    with h5py.File(tmp_path / product.name, "r+") as file:
        models = [layer for name, layer in file["Destriping"].items() if name.endswith("_error_model")]
        assert len(models) == 3
        assert sum(layer.id.get_storage_size() for layer in models) < 0.02 * product.stat().st_size
        models[0][0, 0] += 1
    assert cli("verify", tmp_path / product.name).exit_code == 1
    with opened(tmp_path / product.name) as damaged, pytest.raises(Exception, match="error model of C09 is not"):
        damaged.C09_error.load()


@given(st.integers(1, 40), st.integers(1, 40), st.sampled_from([4, 8, 16]))
def test_white_noise_and_a_pattern_average_out_exactly_as_they_do_when_drawn(rows, columns, sweep):
    def stated(**shares):
        return variance_of_mean(1.0, 0.0, rows, columns, sweep_rows=sweep, pixel_metres=4000, **shares)

    assert stated(white_share=1, periodic_share=0) == pytest.approx(1 / (rows * columns))
    detectors = np.random.default_rng(0).normal(size=(20_000, sweep))
    detectors = (detectors - detectors.mean(axis=1, keepdims=True)) / detectors.std(axis=1, keepdims=True)
    drawn = detectors[:, np.arange(rows) % sweep].mean(axis=1).var()
    assert stated(white_share=0, periodic_share=1) == pytest.approx(drawn, rel=0.05, abs=1e-12)
