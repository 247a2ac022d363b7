"""What the engine reads, corrects and keeps, and when."""

import copy
import gc
import gzip
import json
import multiprocessing
import os
import pickle
import shutil
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray

import agri_destripe
from agri_destripe.datasets import recent, workspace
from agri_destripe.storage import open_store
from agri_destripe.storage.s3 import S3Store
from destripe_core.agri.chunks import Codec
from destripe_core.agri.errors import BadGranule
from tests.support import SLIGHT, counts_of, rewritten

TWO_BANDS = replace(SLIGHT, bands=(2, 9, 10))
STRICT = {"bands": {"C10": {"gate": {"min_noise_reduction": 1e9}}}}


def opened(path, **options):
    return xarray.open_dataset(path, engine="agri_destripe", **options)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """A granule in 2 × 4 chunks, and its product."""
    folder = tmp_path_factory.mktemp("made")
    granule = rewritten(TWO_BANDS.write(folder)[0], folder / "in", chunks=(64, 64), compression="gzip")
    return granule, Path(agri_destripe.process(granule, folder / "out").product)


@pytest.fixture
def granule(made, tmp_path):
    return Path(shutil.copy(made[0], tmp_path))


@pytest.fixture
def product(made, tmp_path):
    (tmp_path / "product").mkdir()
    return Path(shutil.copy(made[1], tmp_path / "product"))


@pytest.fixture
def decoded(monkeypatch):
    """The shape of each chunk that this process decodes."""
    shapes, decode = [], Codec.decode
    monkeypatch.setattr(Codec, "decode", lambda codec, stored: shapes.append(codec.shape) or decode(codec, stored))
    return shapes


@pytest.fixture
def corrected(monkeypatch):
    """The name of each band that is corrected."""
    names, correct = [], workspace.correct_one_band

    def noting(worker, copy, header, channel, settings):
        names.append(channel.name)
        return correct(worker, copy, header, channel, settings)

    monkeypatch.setattr(workspace, "correct_one_band", noting)
    return names


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """Lists the temporary folders."""
    monkeypatch.setenv("AGRI_DESTRIPE_SCRATCH", str(tmp_path / "scratch"))
    return lambda: list(tmp_path.glob("scratch/agri-destripe-work-*"))


def test_opening_printing_and_stacking_read_no_pixel(granule, product, decoded, corrected, scratch):
    for path in (granule, product):
        dataset = opened(path).assign_coords(mine=1)
        assert "latitude" in repr(dataset.copy(deep=True).isel(x=slice(9)))
        assert dataset["C09"].attrs["units"] == "K"
    xarray.open_mfdataset([granule, product, granule], engine="agri_destripe", combine="nested", concat_dim="time")
    assert (decoded, corrected, scratch()) == ([], [], [])


def test_chosen_bands_are_as_in_the_whole_file(granule, product, corrected):
    chosen = opened(granule, bands=["c10"]).load()
    assert [name for name in chosen if len(name) == 3] == corrected == ["C10"]
    xarray.testing.assert_identical(chosen, opened(product, drop_variables=["C02", "C09"]))
    with pytest.raises(ValueError, match="has no C11, only C02, C09, C10"):
        opened(granule, bands="C11")


def test_a_window_decodes_the_chunks_that_it_touches(product, decoded):
    band, expected = opened(product, calibration="counts")["C09"], counts_of(product)["C09"]
    np.testing.assert_array_equal(band[70:80, 100:140], expected[70:80, 100:140])
    assert decoded == [(64, 64)] * 2
    for key in (np.s_[5, 7], np.s_[-1], np.s_[::-3, 250:3:-50], np.s_[[9, 2, 127], 60:70], np.s_[5:5], np.s_[:, 255]):
        np.testing.assert_array_equal(band[key], expected[key])


@pytest.mark.parametrize("storage", [{}, {"chunks": (7, 9), "compression": "lzf"}, {"dtype": "<i4"}], ids=str)
def test_a_window_of_any_storage(product, tmp_path, storage):
    whole, other = opened(product).load(), opened(rewritten(product, tmp_path / "other", **storage))
    window = {"y": slice(30, 99, 2), "x": slice(200, None)}
    xarray.testing.assert_identical(other.isel(window), whole.isel(window))


def test_a_band_in_one_chunk_is_decoded_once_for_all_windows(product, tmp_path, decoded, monkeypatch):
    monkeypatch.setattr(recent, "_MOST_BYTES", 1)
    path = rewritten(product, tmp_path / "other", chunks=(128, 256), compression="gzip")
    values = opened(path, calibration="counts", chunks=32)["C09"].values
    np.testing.assert_array_equal(values, counts_of(product)["C09"])
    assert decoded == [(128, 256)]


def test_a_window_on_s3_fetches_a_part_of_the_object(product, bucket, monkeypatch, scratch):
    (store := open_store(bucket)).write(product.name, product)
    band, fetched, read_part = opened(store.location(product.name))["C09"], [], S3Store.read_part

    def noting(store, key, start, stop):
        fetched.append(stop - start)
        return read_part(store, key, start, stop)

    monkeypatch.setattr(S3Store, "read_part", noting)
    np.testing.assert_array_equal(band[70:80, 70:80], opened(product)["C09"][70:80, 70:80])
    assert sum(fetched) < product.stat().st_size / 4 and not scratch()


def test_a_store_that_fails_is_not_taken_for_a_damaged_file(product, s3):
    (store := open_store("s3://drop")).write(product.name, product)
    band = opened(store.location(product.name))["C09"]
    s3.quirk = lambda method, *_: (403, "AccessDenied", "") if method == "GET" else None
    with pytest.raises(PermissionError):
        band.load()
    s3.quirk = lambda *_: None  # This one sends the whole object for any range.
    np.testing.assert_array_equal(band, opened(product)["C09"])


def test_a_band_is_corrected_once_whoever_asks(granule, product, corrected):
    dataset, counts = opened(granule, chunks=32), opened(granule, calibration="counts")
    mine = dataset[["C09", "C09_flags", "C09_stripes", "C09_destriping"]].compute(scheduler="threads", num_workers=8)
    xarray.testing.assert_equal(mine, opened(product)[list(mine)])
    for other in (counts, pickle.loads(pickle.dumps(counts))):
        np.testing.assert_array_equal(other["C09"], counts_of(product)["C09"])
    dataset["C02"].load()
    assert corrected == ["C09"]


def test_a_stack_of_granules_corrects_only_what_is_read(granule, product, corrected):
    series = xarray.open_mfdataset([product, granule], engine="agri_destripe", combine="nested", concat_dim="time")
    errors = series["C10_error_left_kelvin"].values
    assert errors[0] == errors[1] > 0 and corrected == ["C10"]


def test_a_granules_attributes_come_when_they_are_asked_for(granule, product, corrected):
    dataset, expected = opened(granule), opened(product)["C09"].attrs
    window = copy.deepcopy(dataset).rename(C09="vapour").isel(y=slice(5))["vapour"]
    window.attrs["mine"] = 1
    assert not corrected
    assert type(window.attrs["error_left_kelvin"]) is float and corrected == ["C09"]
    for attributes in (dataset["C09"].attrs, opened(granule, chunks={})["C09"].attrs):
        assert json.loads(json.dumps(attributes)) == expected == attributes
    assert "refused_bands" not in list(dataset.attrs) and corrected == ["C09"]
    assert dataset.attrs["refused_bands"] == "" and "refused_bands" in list(dataset.attrs)


def test_a_loaded_granule_needs_its_file_no_more(granule):
    pickled = pickle.dumps(xarray.load_dataset(granule, engine="agri_destripe"))
    granule.unlink()
    dataset = pickle.loads(pickled)
    assert (dataset["C09"].attrs["destriping"], dataset.attrs["refused_bands"]) == ("corrected", "")


def test_a_saved_granule_has_all_its_attributes(granule):
    with pytest.warns(agri_destripe.BandRefused):
        opened(granule, settings=STRICT).to_netcdf("saved.nc")
    saved = xarray.load_dataset("saved.nc")
    assert (saved.attrs["refused_bands"], saved["C10"].attrs["destriping"]) == ("C10", "refused")


def test_a_refusal_that_is_an_error_fails_every_read_of_that_band(granule):
    with warnings.catch_warnings(action="error", category=agri_destripe.BandRefused):
        dataset = opened(granule, settings=STRICT)
        for name in ("C10", "C10", "C10_flags", "C10_destriping"):
            with pytest.raises(agri_destripe.BandRefused, match="refused C10"):
                dataset[name].load()
        assert dataset["C09"].notnull().all()


def test_the_temporary_folder_goes_with_the_dataset(granule, scratch):
    with opened(granule) as dataset:
        first = dataset["C09"][0].values
        assert len(scratch()) == 1
    assert not scratch()
    np.testing.assert_array_equal(dataset["C09"][0], first)
    del dataset
    gc.collect()
    assert not scratch()


def test_a_compressed_product_opens(product, scratch):
    (packed := product.with_name(f"{product.name}.gz")).write_bytes(gzip.compress(product.read_bytes(), 1))
    with opened(packed) as dataset:
        xarray.testing.assert_identical(dataset, opened(product))
    assert not scratch()


def test_another_process_reads_a_pickled_granule(granule, product, scratch):
    with opened(granule, chunks={}) as dataset:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            values = pool.submit(np.asarray, dataset["C09"]).result()
        np.testing.assert_array_equal(values, opened(product)["C09"])
        assert not scratch()


@pytest.mark.parametrize("kind", ["granule", "product"])
def test_a_file_that_is_replaced_or_removed_gives_an_error(kind, place, request):
    path, store = request.getfixturevalue(kind), open_store(place)
    version = store.write(path.name, path)
    dataset = opened(store.location(path.name))
    dataset["C02"][:9].load()
    with h5py.File(path, "r+") as file:
        file["Data/NOMChannel09"][0, 0] += 1
    version = store.write(path.name, path, version)
    for name in ("C02", "C09"):
        with pytest.raises(OSError, match="has changed since it was opened"):
            dataset[name][:9].load()
    store.delete(path.name, version)
    with pytest.raises(FileNotFoundError, match="has been removed"):
        dataset["C09"].load()


def spoil_a_chunk(product):
    """In place, and with the file's size and time of modification as they were."""
    before = product.stat()
    with h5py.File(product) as file:
        chunk = file["Data/NOMChannel09"].id.get_chunk_info_by_coord((64, 0))
    with product.open("r+b") as stream:
        stream.seek(chunk.byte_offset + chunk.size // 2)
        stream.write(b"spoilt")
    os.utime(product, ns=(before.st_atime_ns, before.st_mtime_ns))


def test_damage_gives_an_error_and_no_values(product):
    before = opened(product)
    spoil_a_chunk(product)
    with pytest.raises(OSError, match="has changed"):
        before["C09"].load()
    band = opened(product)["C09"]
    assert band[:64].notnull().all()
    with pytest.raises(BadGranule, match=r"NOMChannel09 .* is corrupt"):
        band[64:].load()


@pytest.mark.parametrize("lost", ["Destriping/C09", "Data/NOMChannel09"])
def test_a_product_that_has_lost_a_layer_does_not_open(product, lost):
    with h5py.File(product, "r+") as file:
        del file[lost]
    with pytest.raises(BadGranule, match="has lost"):
        opened(product)
