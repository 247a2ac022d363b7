"""The reader "agri_destripe", held against satpy's own readers on the product."""

import shutil
import warnings
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray

from agri_destripe import BandRefused, SettingsError
from agri_destripe.granule.worker import Worker, steps
from tests.support import PREFIX, SLIGHT, counts_of
from tests.tiny import TINY, run

SOLAR = {"solar": {"method": "scanline"}}
STRICT = {"gate": {"min_noise_reduction": 1e6}}
DUST = {"FY4A": (11, 12, 13), "FY4B": (12, 13, 14)}


def scene_of(*paths, reader="agri_destripe", **options):
    from satpy import Scene  # It takes seconds, which only the worker that runs these tests should spend.

    return Scene([str(path) for path in paths], reader=reader, reader_kwargs=options)


def loaded(scene, name, **query):
    scene.load([name], **query)
    return scene[name]


def theirs(path):
    return scene_of(path, reader=f"agri_{Path(path).name[:4].lower()}_l1")


@pytest.fixture(scope="module", params=DUST)
def pair(request, tmp_path_factory):
    """A granule, and the outcome of processing it."""
    folder = tmp_path_factory.mktemp(request.param)
    granule = replace(SLIGHT, platform=request.param, bands=(2, 9, *DUST[request.param]), strength=3).write(folder)[0]
    return granule, run(granule, folder / "out")


@pytest.fixture(scope="module")
def striped(tmp_path_factory):
    return replace(SLIGHT, bands=(8, 9)).write(tmp_path_factory.mktemp("striped"))[0]


@pytest.fixture
def corrections(monkeypatch):
    made, real = [], Worker.run

    def call(self, function, *arguments):
        if function == steps.correct_band:
            made.append(arguments[2].name)
        return real(self, function, *arguments)

    monkeypatch.setattr(Worker, "run", call)
    return made


def test_granule_and_product_read_as_the_product_does_in_satpy(pair):
    granule, outcome = pair
    assert (counts_of(granule)["C12"] != counts_of(outcome.product)["C12"]).mean() > 0.5
    for path in (granule, outcome.product):
        scenes = scene_of(path), theirs(outcome.product)
        for name, calibration in [("C12", "brightness_temperature"), ("C09", "counts"), ("C02", "reflectance")]:
            ours, expected = (loaded(scene, name, calibration=calibration) for scene in scenes)
            np.testing.assert_array_equal(ours, expected, strict=True)
            for key in expected.attrs.keys() - {"reader"}:
                assert np.all(ours.attrs[key] == expected.attrs[key]), key
        (record,), attributes = (band for band in outcome.bands if band.band == "C12"), scenes[0]["C12"].attrs
        assert (attributes["destriping"], attributes["error_left_kelvin"]) == ("corrected", record.error_left_kelvin)
        assert scenes[0]["C02"].attrs["destriping"] == "not selected"


def test_a_wavelength_finds_each_satellites_own_band(pair):
    granule, outcome = pair
    assert loaded(scene_of(outcome.product), 10.8).attrs["name"] == {"FY4A": "C12", "FY4B": "C13"}[granule.name[:4]]


def test_a_resampled_composite_is_that_of_the_product(pair):
    from pyresample import create_area_def

    granule, outcome = pair
    images = []
    for scene in (scene_of(granule), theirs(outcome.product)):
        longitude, latitude = loaded(scene, "dust").attrs["area"].get_lonlat(64, 128)
        extent = longitude - 1, latitude - 1, longitude + 1, latitude + 1
        area = create_area_def("map", "EPSG:4326", area_extent=extent, shape=(40, 40))
        images.append(scene.resample(area, reduce_data=False)["dust"].values)
    assert images[0].shape == (3, 40, 40) and np.isfinite(images[0]).all()
    np.testing.assert_array_equal(*images)


def test_a_band_is_corrected_when_it_is_loaded_and_once(striped, corrections):
    path = shutil.copy(striped, ".")  # Scenes of one file would share their work.
    scene = scene_of(path)
    assert "C09" in scene.available_dataset_names() and corrections == []
    for calibration in ("brightness_temperature", "counts"):
        loaded(scene, "C09", calibration=calibration).compute()
    loaded(scene, "C09_error").compute()
    assert corrections == ["C09"]
    np.testing.assert_array_equal(scene["C09_error"], xarray.open_dataset(path, engine="agri_destripe").C09_error)


def test_settings_reach_the_correction(striped, tmp_path):
    (config := tmp_path / "a.toml").write_text('[bands.C09]\nmethod = "none"\n')
    usual, left = (loaded(scene_of(striped, config=given), "C09", calibration="counts") for given in (None, config))
    np.testing.assert_array_equal(left, counts_of(striped)["C09"])
    assert (usual != left).any(), "dask must not take them for the same"
    with pytest.raises(SettingsError, match="solr"):
        scene_of(striped, settings={"solr": {}})


def test_a_refused_band_warns_and_is_flagged_and_keeps_its_stripes(striped):
    scene = scene_of(striped, settings=STRICT)
    with pytest.warns(BandRefused, match="C09"):
        band = loaded(scene, "C09", calibration="counts")
        flags = loaded(scene, "C09_flags").compute()
    np.testing.assert_array_equal(band, counts_of(striped)["C09"])
    assert (band.attrs["destriping"], bool(flags.all()), flags.attrs["area"]) == ("refused", True, band.attrs["area"])


def test_a_whole_slot_with_the_broadcast_prefix(tmp_path):
    paths = []
    for metres in (500, 1000, 2000, 4000):
        middle = range(5_496_000 // metres, 5_496_000 // metres + 96)
        paths.append(replace(TINY, resolution=metres, rows=middle, columns=middle, bands=(2,)).write(tmp_path)[0])
    paths.append(shutil.copy(paths[-1], str(paths[-1]).replace("_FDI-", "_GEO-")))
    with h5py.File(paths[-1], "r+") as file:
        angles = file.create_dataset("Navigation/NOMSunZenith", data=(file["Data/NOMChannel02"][()] / 50).astype("f4"))
        angles.attrs.update(valid_range=np.float32([0, 180]), FillValue=np.float32([65535]))
        del file["Data"]
    expected = loaded(theirs(paths[-1]), "solar_zenith_angle").values
    paths = [Path(path).rename(tmp_path / (PREFIX + Path(path).name)) for path in paths]
    with warnings.catch_warnings(action="error", category=UserWarning):
        scene = scene_of(*paths)
    offered = {each["resolution"] for each in scene.available_dataset_ids() if each["name"] == "C02"}
    assert offered == {500, 1000, 2000, 4000}
    np.testing.assert_array_equal(loaded(scene, "solar_zenith_angle"), expected)
    scene = scene_of(*paths, settings=SOLAR)
    finest, error = loaded(scene, "C02").attrs, loaded(scene, "C02_error")
    assert (finest["resolution"], error.attrs["resolution"], error.attrs["units"]) == (500, 500, "%")
    fractions = xarray.open_dataset(paths[0], engine="agri_destripe", settings=SOLAR).C02_error
    np.testing.assert_array_equal(error, 100 * fractions)
    assert finest["error_left_reflectance"] > 0 and (fractions > 0).all()


def test_a_band_that_the_file_lacks_is_not_offered_and_spoils_no_other(striped):
    scene = scene_of(striped)
    assert [name for name in scene.available_dataset_names() if "_" not in name] == ["C08", "C09"]
    scene.load(["C10", "C08"])
    assert ("C10" in scene, "C08" in scene) == (False, True)


def test_what_cannot_be_read_is_refused_by_name(striped, tmp_path):
    import fsspec
    from satpy import Scene
    from satpy.readers.core.remote import FSFile

    with pytest.raises(ValueError, match="FY4A and FY4B"):
        scene_of(striped, replace(TINY, platform="FY4A").write(tmp_path)[0])
    with pytest.raises(ValueError, match="FY4C is not supported"):
        scene_of(shutil.copy(striped, striped.name.replace("FY4B", "FY4C")))
    with pytest.raises(ValueError, match="takes local files"):
        Scene([FSFile(str(striped), fs=fsspec.filesystem("memory"))], reader="agri_destripe")
