"""The chunk codec, with HDF5's own filters as the oracle."""

import io
import threading
import zlib

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from destripe_core.agri.chunks import Codec, read_array, write_array

CODEC = Codec((8, 8), np.dtype(">u2"), True)
VALUES = np.arange(64, dtype="u2").reshape(8, 8) * 999


@given(
    shape=st.tuples(st.integers(1, 200), st.integers(1, 200)),
    chunks=st.tuples(st.integers(64, 130), st.integers(64, 130)),
    dtype=st.sampled_from(["<u2", ">u2", ">i2", "i1", "<i4", ">i4"]), shuffle=st.booleans(), level=st.integers(0, 9),
)  # fmt: skip
def test_agrees_with_hdf5_in_both_directions(shape, chunks, dtype, shuffle, level):
    first, second = np.random.default_rng(shape).integers(-(2**31), 2**31, (2, *shape)).astype(dtype)
    storage = {"chunks": chunks, "maxshape": (None, None), "compression": "gzip", "compression_opts": level}
    with h5py.File(stream := io.BytesIO(), "w") as file:
        file.create_dataset("x", data=first, shuffle=shuffle, **storage)
    with h5py.File(stream, "r+") as file:
        assert Codec.of(file["x"])
        np.testing.assert_array_equal(read_array(file["x"]), first)
        write_array(file["x"], second)
    with h5py.File(stream) as file:
        np.testing.assert_array_equal(file["x"][()], second)


def test_chunks_that_are_absent_or_stored_unfiltered():
    with h5py.File(stream := io.BytesIO(), "w") as file:
        dataset = file.create_dataset("x", (128, 64), "<u2", chunks=(64, 64), compression=4, fillvalue=65535)
        dataset.id.write_direct_chunk((0, 0), np.full((64, 64), 7, "<u2").tobytes(), filter_mask=1)
    with h5py.File(stream, "r+") as file:
        assert read_array(file["x"])[::64, 0].tolist() == [7, 65535]
        file["x"][64:] = 8
        assert read_array(file["x"])[::64, 0].tolist() == [7, 8]
        write_array(file["x"], np.full((128, 64), 9, "u2"))
    with h5py.File(stream) as file:
        assert np.unique(file["x"]).tolist() == [9]


@settings(max_examples=1000)
@given(st.integers(0, 140), st.integers(0, 4), st.binary(max_size=4))
def test_a_damaged_chunk_is_refused_or_decodes_to_the_same(at, length, insert):
    stored = CODEC.encode(VALUES)
    try:
        decoded = CODEC.decode(stored[:at] + insert + stored[at + length :])
    except ValueError:
        return
    np.testing.assert_array_equal(decoded, VALUES)


@pytest.mark.parametrize("size", [0, 127, 129, 10**8])
def test_a_chunk_of_another_size_is_refused(size):
    with pytest.raises(ValueError, match="a chunk"):
        CODEC.decode(zlib.compress(bytes(size), 1))


def test_h5py_takes_its_lock_for_raw_chunks():
    """They are read from several threads, and HDF5 crashes if two enter it at once."""
    with h5py.File(io.BytesIO(), "w") as file:
        chunks = file.create_dataset("a", data=np.ones((4, 4)), chunks=(4, 4)).id
        reader = threading.Thread(target=chunks.read_direct_chunk, args=((0, 0),))
        with h5py.h5d.phil:
            reader.start()
            reader.join(0.2)
            waited = reader.is_alive()
        reader.join()
    assert waited
