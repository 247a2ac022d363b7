"""The engine, held against the product as satpy reads it."""

import warnings
from dataclasses import replace

import h5py
import numpy as np
import pyproj
import pytest
import xarray

import agri_destripe
from destripe_core import destripe
from tests.support import SMALL, cloudy_scene, in_satpy, process
from tests.tiny import NAME, TINY, content

STRICT = {"bands": {"C14": {"gate": {"min_noise_reduction": 1e9}}}}


def opened(path, **options):
    return xarray.open_dataset(path, engine="agri_destripe", **options)


def by_satpy(path, band):
    return in_satpy(path, band)[band]


def assert_same_grid(dataset, area):
    """To a thousandth of a pixel."""
    np.testing.assert_allclose(dataset.x, area.projection_x_coords, atol=4)
    np.testing.assert_allclose(dataset.y, area.projection_y_coords, atol=4)
    ours = pyproj.Proj(pyproj.CRS.from_cf(dataset["geostationary"].attrs))
    row, column = (side // 2 for side in area.shape)
    found = ours(dataset.x.values[column], dataset.y.values[row], inverse=True)
    np.testing.assert_allclose(found, area.get_lonlat(row, column), atol=1e-3)


@pytest.mark.parametrize("platform", ["FY4A", "FY4B"])
def test_a_strip_equals_its_product_and_lies_where_satpy_puts_it(platform, tmp_path, out):
    granule = replace(SMALL, platform=platform).write(tmp_path / "in")[0]
    dataset = opened(granule)
    assert [path.name for path in tmp_path.rglob("*") if path.is_file()] == [granule.name]
    _, (outcome,) = process(granule, "--out", out)
    band, theirs = dataset["C09"], by_satpy(outcome["product"], "C09")
    np.testing.assert_array_equal(band, theirs)
    np.testing.assert_allclose(100 * dataset["C02"], by_satpy(granule, "C02"), atol=1e-3)
    assert_same_grid(dataset, theirs.attrs["area"])
    assert (band.dims, band.attrs["units"], band.attrs["destriping"]) == (("y", "x"), "K", "corrected")
    assert band.attrs["error_left_kelvin"] == outcome["bands"][1]["error_left_kelvin"]
    assert dataset["C02"].attrs["destriping"] == "not selected"
    xarray.testing.assert_identical(dataset, opened(outcome["product"]))
    dataset.to_netcdf("saved.nc")
    xarray.testing.assert_equal(xarray.open_dataset("saved.nc")["C09"], band)


def test_the_real_disk_lies_where_satpy_puts_it(real_disk):
    dataset = opened(real_disk, settings={"defaults": {"method": "none"}, "bands": {"C07": {"method": "scanline"}}})
    theirs = by_satpy(real_disk, "C13")
    assert_same_grid(dataset, theirs.attrs["area"])
    np.testing.assert_array_equal(dataset["C13"][::9], theirs[::9])


def test_a_refused_band_is_warned_of_and_keeps_its_stripes(granule, out):
    candidate = agri_destripe.process(granule, out, settings=STRICT).candidate
    for path, settings in ((granule, STRICT), (candidate, None)):
        with pytest.warns(agri_destripe.BandRefused, match="the gate refused C14.*noise_reduction"):
            dataset = opened(path, settings=settings).load()
        np.testing.assert_array_equal(dataset["C14"], by_satpy(granule, "C14"))
        assert (dataset.attrs["refused_bands"], dataset["C09"].attrs["destriping"]) == ("C14", "corrected")
        assert dataset["C14"].attrs["error_left_counts"] > 2
        assert dataset["C14_flags"].all() and not dataset["C09_flags"].any()


def test_the_flags_are_the_products(tmp_path, out):
    (granule := tmp_path / NAME).write_bytes(content("garbled"))
    lenient = {"gate": {"max_flagged_share": 1}}
    with h5py.File(agri_destripe.process(granule, out, settings=lenient).product) as product:
        flags = opened(granule, settings=lenient)["C09_flags"]
        np.testing.assert_array_equal(flags, product["Destriping/C09_flags"])
    assert flags.any() and flags.attrs["flag_meanings"] == "garbled stuck clipped saturated not_destriped"


def test_it_says_when_nothing_is_selected_and_names_the_cause_of_a_bad_file(tmp_path):
    granule = replace(TINY, bands=(2,)).write(tmp_path)[0]
    with pytest.warns(UserWarning, match="no band .* is selected"):
        assert opened(granule)["C02"].attrs["destriping"] == "not selected"
    with warnings.catch_warnings(action="error", category=UserWarning):
        dataset = opened(granule, settings={"solar": {"method": "scanline"}}, drop_variables="C02")
    assert list(dataset) == ["scan_duration", "satellite_longitude"]
    granule.write_bytes(b"<html>")
    with pytest.raises(Exception, match="not an HDF5 file"):
        opened(granule)


def test_destripe_gives_a_data_array_for_a_data_array():
    image = np.rint(cloudy_scene((160, 256)) + np.resize([9, 0, -5, -4], 160)[:, None]).astype("u2")
    image[:9, :9] = 65535
    attributes = {"units": "DN", "_FillValue": 65535, "long_name": "counts"}
    given = xarray.DataArray(image, {"y": -np.arange(160)}, ("y", "x"), "C09", attributes)
    result = destripe(given)
    xarray.testing.assert_identical(
        result.image, given.copy(data=destripe(np.ma.masked_equal(image, 65535)).image.data)
    )
    assert (result.stripes.attrs, result.stripes.y.equals(given.y)) == ({"units": "DN"}, True)
