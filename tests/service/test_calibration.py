"""The engine's units and places, held against satpy, Planck's law and pyproj."""

from dataclasses import replace

import h5py
import numpy as np
import pyproj
import pytest
import xarray

import agri_destripe
from destripe_core.agri.errors import BadGranule
from tests.support import SLIGHT, counts_of, in_satpy
from tests.tiny import TINY

pytestmark = pytest.mark.filterwarnings("ignore:no band .* is selected")
UNSELECTED = {"defaults": {"method": "none"}}
COEFFICIENTS = "Calibration/CALIBRATION_COEF(SCALE+OFFSET)"


def opened(path, **options):
    return xarray.open_dataset(path, engine="agri_destripe", **options)


@pytest.fixture(scope="module", params=["FY4A", "FY4B"])
def pair(request, tmp_path_factory):
    """A granule with some space and an invalid pixel, and its product."""
    folder = tmp_path_factory.mktemp("pair")
    granule = replace(SLIGHT, platform=request.param, bands=(2, 9), columns=range(350, 606)).write(folder)[0]
    with h5py.File(granule, "r+") as file:
        file.get("Data", file)["NOMChannel09"][100, 200] = 65534
    return granule, agri_destripe.process(granule, folder / "out").product


def test_counts_are_satpys(pair):
    from satpy import DataQuery

    query = DataQuery(name="C09", calibration="counts")
    theirs = in_satpy(pair[1], query)[query].values
    assert {65534, 65535} < set(theirs.flat)
    for path in pair:
        raw = opened(path, calibration="counts", mask_and_scale=False)["C09"]
        assert (raw.dtype, raw.attrs["_FillValue"], raw.attrs["units"]) == (np.uint16, 65535, "count")
        np.testing.assert_array_equal(raw, theirs)
        np.testing.assert_array_equal(
            opened(path, calibration="counts")["C09"], np.where(theirs < 65534, theirs, np.nan)
        )


@pytest.mark.parametrize("calibration", [None, "counts", "radiance"])
def test_a_band_and_its_stripes_are_the_input(pair, calibration):
    delivered = opened(pair[0], calibration=calibration, settings=UNSELECTED)
    dataset = opened(pair[1], calibration=calibration)
    assert dataset["C09_stripes"].std() > 0 and dataset["C09_stripes"].units == dataset["C09"].units
    np.testing.assert_array_equal(dataset["C09"] + dataset["C09_stripes"], delivered["C09"])
    np.testing.assert_array_equal(dataset["C02_stripes"], 0 * dataset["C02"])


def test_radiance_follows_plancks_law(pair):
    dataset, kelvin = opened(pair[1], calibration="radiance"), opened(pair[1])
    planck = 1.191042e8 / 6.25**5 / np.expm1(14387.77 / (6.25 * kelvin["C09"]))
    np.testing.assert_allclose(dataset["C09"], planck, rtol=1e-3)
    assert dataset["C09"].units == "W m-2 sr-1 um-1"
    xarray.testing.assert_identical(dataset["C02"], kelvin["C02"])


def test_the_real_disks_radiance_is_its_scale_and_offset(real_disk):
    with h5py.File(real_disk) as file:
        (scale, offset), counts = file[COEFFICIENTS][12], file["Data/NOMChannel13"][1000:1100, 900:1000]
    band = opened(real_disk, calibration="radiance", settings=UNSELECTED)["C13"]
    np.testing.assert_allclose(band[1000:1100, 900:1000], scale * counts + offset, atol=1e-5)


def test_radiance_is_refused_if_its_coefficients_are_amiss(tmp_path):
    granule = TINY.write(tmp_path)[0]
    with h5py.File(granule, "r+") as file:
        file[COEFFICIENTS][8] *= 6.25**2 / 10  # Milliwatts for each wavenumber.
    with pytest.raises(BadGranule, match=r"3\.9.* times the radiance"):
        opened(granule, calibration="radiance")
    with h5py.File(granule, "r+") as file:
        del file[COEFFICIENTS]
    with pytest.raises(BadGranule, match="no usable CALIBRATION_COEF"):
        opened(granule, calibration="radiance")
    with pytest.raises(ValueError, match="not 'kelvin'"):
        opened(granule, calibration="kelvin")
    np.testing.assert_array_equal(opened(granule, calibration="counts")["C09"], counts_of(granule)["C09"])


def test_latitude_and_longitude_are_pyprojs(tmp_path):
    """From 133°E, the eastern limb is beyond 180°."""
    granule = replace(TINY, rows=range(900, 964), columns=range(2200, 2748)).write(tmp_path)[0]
    with h5py.File(granule, "r+") as file:
        file.attrs["NOMCenterLon"] = 133.0
    dataset = opened(granule)
    projection = pyproj.Proj(pyproj.CRS.from_cf(dataset["geostationary"].attrs))
    longitude, latitude = np.nan_to_num(projection(*np.meshgrid(dataset.x, dataset.y), inverse=True), posinf=np.nan)
    assert np.isnan(latitude).any() and np.nanmin(longitude) < -170 < 170 < np.nanmax(longitude)
    np.testing.assert_allclose(dataset["latitude"][5::7, 300], latitude[5::7, 300], rtol=0, atol=1e-5)
    np.testing.assert_allclose(dataset["latitude"], latitude, rtol=0, atol=1e-5)
    np.testing.assert_allclose(dataset["longitude"], longitude, rtol=0, atol=1e-5)
    assert (dataset["latitude"].units, dataset["longitude"].standard_name) == ("degrees_north", "longitude")
