"""Slots stacked in time, by xarray's own means, in memory and in stores."""

import os
import pickle
import shutil
from dataclasses import replace

import h5py
import netCDF4
import numpy as np
import pytest
import xarray

import agri_destripe
from tests.support import SLIGHT, deliver
from tests.tiny import TINY

pytestmark = pytest.mark.filterwarnings("ignore::agri_destripe.BandRefused", "ignore:no band .* is selected")
PASSING_THROUGH = {"gate": {"min_noise_reduction": 1e9, "on_failure": "passthrough"}}
UNSELECTED = {"defaults": {"method": "none"}}


def opened(path, **options):
    return xarray.open_dataset(path, engine="agri_destripe", **options)


def stacked(paths, **options):
    return xarray.open_mfdataset(paths, engine="agri_destripe", combine="nested", concat_dim="time", **options)


def slot(folder, number, **attributes):
    path = deliver(folder, number, slight=True)
    with h5py.File(path, "r+") as file:
        file.attrs.update(attributes)
    return path


def meanings(codes):
    names = dict(zip(codes.attrs["flag_values"], codes.attrs["flag_meanings"].split(), strict=True))
    return [names[code] for code in codes.values]


@pytest.fixture(params=[False, True], ids=["old defaults", "new defaults"])
def either_defaults(request):
    with xarray.set_options(use_new_combine_kwarg_defaults=request.param):
        yield


def test_each_slot_keeps_its_outcome_flags_and_error(tmp_path, either_defaults):
    paths = [slot(tmp_path / "in", number) for number in range(3)]
    paths[1] = agri_destripe.process(paths[1], "out", settings=PASSING_THROUGH).product
    with h5py.File(paths[2], "r+") as file:
        file["Data/NOMChannel09"][...] = 2000
    series = stacked(paths)
    assert meanings(series["C09_destriping"]) == ["corrected", "refused", "unusable"]
    assert meanings(series["C09_method"]) == ["scanline", "none", "none"]
    assert (series["C09_flags"] != 0).mean(["y", "x"]).values.tolist() == [0, 1, 1]
    for field in ("error_left_kelvin", "error_left_counts", "amplitude_kelvin"):
        np.testing.assert_array_equal(
            series[f"C09_{field}"], [opened(path)["C09"].attrs.get(field, np.nan) for path in paths]
        )
    assert series["C09_error_left_kelvin"][1] > series["C09_error_left_kelvin"][0]


def test_a_band_that_a_slot_lacks_does_not_look_sound(tmp_path):
    paths = [replace(TINY, bands=bands).write(tmp_path / str(bands))[0] for bands in ((9, 10), (9,))]
    series = xarray.concat(map(opened, paths), "time")
    assert (series["C10_flags"] == 0).mean(["y", "x"]).values.tolist() == [1, 0]
    assert series["C10_destriping"].isnull().values.tolist() == [False, True]


def test_the_codes_keep_their_meanings(tmp_path):
    """Users' stores hold them."""
    dataset = opened(slot(tmp_path, 0))
    assert dataset["C09_destriping"].attrs["flag_meanings"].startswith("corrected clean unusable refused not_selected")
    assert (
        dataset["C09_method"]
        .attrs["flag_meanings"]
        .startswith("none scanline l1 hmatv multiscale adaptive_tv histogram moment wavelet wfaf sld utv atv tv")
    )


@pytest.fixture
def slots(tmp_path):
    """The first starts on a whole second, and the band is not selected in it."""
    late = {"Observing Beginning Time": "06:30:04.123"}
    first = opened(slot(tmp_path, 0), settings=UNSELECTED)
    return [first, opened(slot(tmp_path, 1)), opened(slot(tmp_path, 2, **late), settings=PASSING_THROUGH)]


def assert_is_the_series(stored, slots):
    assert stored["time"].values[2] == np.datetime64("2025-01-15T06:30:04.123")
    assert meanings(stored["C09_destriping"]) == ["not_selected", "corrected", "refused"]
    assert (stored["C09_flags"] != 0).mean(["y", "x"]).values.tolist() == [1, 0, 1]
    for number, expected in enumerate(slots):
        for name, variable in expected.variables.items():
            np.testing.assert_array_equal(stored.isel(time=number)[name], variable, err_msg=name)


def test_slots_appended_to_zarr(slots):
    slots[0].expand_dims("time").to_zarr("series.zarr", consolidated=False)
    for later in slots[1:]:
        later.expand_dims("time").to_zarr("series.zarr", append_dim="time", consolidated=False)
    assert_is_the_series(xarray.open_zarr("series.zarr", consolidated=False), slots)


def test_slots_appended_to_a_store_that_has_fewer_variables(slots):
    """As one that was begun with release 0.2 has."""
    first = slots[0][["C09", "C09_flags"]].drop_vars(["latitude", "longitude"])
    first.expand_dims("time").to_zarr("series.zarr", consolidated=False)
    for later in slots[1:]:
        in_store = list(xarray.open_zarr("series.zarr", consolidated=False))
        later[in_store].expand_dims("time").to_zarr("series.zarr", append_dim="time", consolidated=False)
    stored = xarray.open_zarr("series.zarr", consolidated=False)
    np.testing.assert_array_equal(stored["C09"], [each["C09"] for each in slots])


def test_slots_appended_to_netcdf(slots):
    """As `ncrcat` does it: the stored numbers are copied, under the first file's units."""
    for number, dataset in enumerate(slots):
        dataset.expand_dims("time").to_netcdf(f"{number}.nc", unlimited_dims=["time"])
    with netCDF4.Dataset("0.nc", "a") as series:
        for number in (1, 2):
            with netCDF4.Dataset(f"{number}.nc") as later:
                for name, variable in later.variables.items():
                    if "time" in variable.dimensions:
                        series[name][number] = variable[0]
    assert_is_the_series(xarray.load_dataset("0.nc"), slots)


@pytest.mark.parametrize("engine", ["netcdf4", "scipy"])
def test_a_stack_saved_as_netcdf(slots, engine):
    xarray.concat(slots, "time").to_netcdf("series.nc", engine=engine)
    assert_is_the_series(xarray.load_dataset("series.nc", engine=engine), slots)


def test_a_saved_slot_combines_with_an_opened_one(slots):
    slots[0].to_netcdf("saved.nc")
    saved = xarray.load_dataset("saved.nc")
    assert abs(slots[1] - saved)["C09"].max() > 0
    for pair in ([saved, slots[1]], [slots[1], saved]):
        assert xarray.concat(pair, "time")["C09"].shape == (2, *saved["C09"].shape)


@pytest.mark.parametrize("change", ["file", "variable", "bytes"])
def test_a_dask_name_changes_with_the_values(place, change, tmp_path, monkeypatch):
    source = deliver(place, slight=True)
    (config := tmp_path / "settings.toml").write_text("")
    before = opened(source, chunks={}, config=config)
    before.compute()  # From now on it has a copy of its own.
    assert opened(source, chunks={}, config=config)["C09"].data.name == before["C09"].data.name
    if change == "file":
        config.write_text('[defaults]\nmethod = "none"')
    elif change == "variable":
        monkeypatch.setenv("AGRI_DESTRIPE_DEFAULTS__METHOD", "none")
    elif source.startswith("s3://"):
        deliver(place, seed=1, slight=True)
    else:
        old = os.stat(source)  # noqa: PTH116
        shutil.copyfile(deliver(tmp_path / "other", seed=1, slight=True), source)
        os.utime(source, ns=(old.st_atime_ns, old.st_mtime_ns))
    after = opened(source, chunks={}, config=config)
    for name in ("C09", "C09_flags"):
        np.testing.assert_array_equal((after - before)[name], after[name].values - before[name].values)
    assert abs(after - before)["C09"].max() > 0


def test_a_stack_has_one_latitude_and_does_not_compute_it(tmp_path, either_defaults, monkeypatch):
    monkeypatch.delattr("destripe_core.agri.projection.Projection.on_earth")
    series = stacked([slot(tmp_path, number) for number in range(2)])
    assert series["latitude"].dims == series["longitude"].dims == ("y", "x")


def test_heights_8_metres_apart_give_one_grid(tmp_path, either_defaults):
    heights = (35_785_996.0, 35_786_004.0)
    series = stacked([slot(tmp_path, number, NOMSatHeight=height) for number, height in enumerate(heights)])
    assert series["C09"].shape == (2, len(SLIGHT.rows), len(SLIGHT.columns))
    assert series["geostationary"].dims == ()


@pytest.mark.filterwarnings("ignore:.*default value for join")
def test_granules_from_two_longitudes_do_not_combine(tmp_path, either_defaults):
    paths = [slot(tmp_path, 0, NOMCenterLon=105.0), slot(tmp_path, 1, NOMCenterLon=133.0)]
    west, east = (pickle.loads(pickle.dumps(opened(path)))["C09"].isel(x=slice(9)) for path in paths)
    for combine in (lambda: stacked(paths), lambda: xarray.concat([west, east], "time"), lambda: west - east):
        with pytest.raises(ValueError, match=r"105°E and 133°E|projection_longitude"):
            combine()


def test_a_stack_by_coordinates_can_be_grouped_and_mapped(tmp_path):
    paths = [slot(tmp_path, number) for number in (1, 0)]
    series = xarray.open_mfdataset(paths, engine="agri_destripe", preprocess=lambda each: each.expand_dims("time"))
    assert series["time"].dt.minute.values.tolist() == [0, 15]
    hourly = series["C09"].groupby("time.hour")
    np.testing.assert_allclose(hourly - hourly.mean(), series["C09"] - series["C09"].mean("time"), atol=1e-4)
    np.testing.assert_array_equal(series.map_blocks(lambda block: 2 * block)["C09"], 2 * series["C09"])


def test_the_options_for_decoding_are_taken(tmp_path):
    usual = opened(path := slot(tmp_path, 0))
    for options in ({"decode_times": False}, {"decode_cf": False}):
        raw = opened(path, **options)
        assert raw["time"].dtype == float and xarray.decode_cf(raw)["time"].values == usual["time"].values
    assert opened(path, decode_coords="all")["C09"].encoding["grid_mapping"] == "geostationary"
    for options in (
        {"mask_and_scale": False},
        {"decode_coords": False},
        {"decode_timedelta": True},
        {"chunks": "auto"},
    ):
        xarray.testing.assert_equal(opened(path, **options), usual)


def test_settings_are_refused_for_a_product(tmp_path):
    product = agri_destripe.process(slot(tmp_path, 0), "out").product
    (config := tmp_path / "settings.toml").write_text('[defaults]\nmethod = "l1"')
    for options in ({"settings": UNSELECTED}, {"config": config}):
        with pytest.raises(agri_destripe.SettingsError, match="already a product"):
            opened(product, **options)
