"""Our deflate encoder, with three other decoders as the oracle."""

import zlib

import deflate
import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from isal import isal_zlib

from destripe_core.agri.chunks import Codec, Effort, read_array
from destripe_core.deflating import stream, tokens
from destripe_core.deflating.huffman import blocks
from destripe_core.deflating.stream import deflated
from destripe_core.parallel import threads


def checked(counts):
    """The stream, once every decoder has got the counts from it."""
    coded, plain = deflated(counts), counts.astype(">u2").tobytes()
    assert zlib.decompress(coded) == isal_zlib.decompress(coded) == deflate.zlib_decompress(coded, len(plain)) == plain
    return coded


def patchwork(rng, size):
    """Stretches of noise, of one value, and of copies from any byte, near, far or beyond the window."""
    data = np.zeros(0, "u1")
    while len(data) < 2 * size:
        length, kind = int(2 ** rng.uniform(0, 13)), rng.integers(4)
        if kind == 0:
            more = (
                rng.normal(rng.uniform(0, 4095), 2 ** rng.uniform(-2, 14), length).astype(int).astype(">u2").view("u1")
            )
        elif kind == 1:
            more = np.full(length, rng.choice([0, 255]), "u1")
        else:
            more = np.resize(data[-int(2 ** rng.uniform(0, 16)) :], length)
        data = np.concatenate([data, more])
    return data[: 2 * size].view(">u2").astype("u2")


@given(rows=st.integers(1, 400), columns=st.integers(1, 500), seed=st.integers(0, 2**32))
def test_any_counts_come_back(rows, columns, seed):
    checked(patchwork(np.random.default_rng(seed), rows * columns).reshape(rows, columns))


@pytest.mark.parametrize("value", [0, 258, 65535])
def test_one_value_comes_back_at_every_length(value):
    for columns in range(1, 300):
        checked(np.full((1, columns), value, "u2"))
    space = np.full((1000, 1000), value, ">u2")
    assert len(checked(space)) < 1.1 * len(zlib.compress(space.tobytes()))


@pytest.mark.parametrize(("period", "repeats"), [(16383, True), (16385, False), (65536, False)])
def test_a_match_reaches_to_the_edge_of_the_window_and_no_further(period, repeats):
    counts = np.tile(np.random.default_rng(0).integers(0, 2**16, period, "u2"), (4, 1))
    assert len(checked(counts)) / counts.nbytes == pytest.approx(0.26 if repeats else 1, abs=0.01)


def test_every_length_and_distance_is_spelt_as_zlib_reads_it():
    start = np.random.default_rng(0).integers(0, 256, tokens.FARTHEST)
    distances = np.arange(1, tokens.FARTHEST + 1)
    lengths, expected = np.resize(np.arange(3, 259), len(distances)), bytearray(start.tolist())
    for length, distance in zip(lengths.tolist(), distances.tolist(), strict=True):
        expected += (expected[-distance:][:length] * (length // distance + 1))[:length]
    spelt = np.r_[start + tokens.OF_LITERAL, tokens.OF_LENGTH[lengths] + tokens.OF_DISTANCE[distances]].astype("u4")
    assert zlib.decompressobj(-15).decompress(blocks(spelt)) == expected


def test_uses_that_would_make_a_word_too_long():
    """Uses that grow like Fibonacci's numbers give Huffman's tree a level for each symbol."""
    uses = [1, 2]
    while sum(uses) < 2**14:
        uses.append(uses[-1] + uses[-2] + 1)
    data = np.arange(len(uses), dtype="u1").repeat(uses)
    assert len(uses) > 16
    assert zlib.decompressobj(-15).decompress(blocks(data.astype("u4") + tokens.OF_LITERAL)) == data.tobytes()


def test_many_pieces_make_one_stream_whatever_the_cores(monkeypatch):
    counts = patchwork(np.random.default_rng(1), 200_000).reshape(200, 1000)
    monkeypatch.setattr(stream, "_PIECE_PIXELS", 9000)
    streams = set()
    for cores in (1, 2, 5):
        monkeypatch.setattr(threads, "CORES", cores)
        streams.add(checked(counts))
    assert len(streams) == 1


@pytest.mark.parametrize("number", [2, 9, 13])
def test_real_counts_are_smaller_than_zlib_makes_them_and_near_the_utmost(real_disk, number):
    with h5py.File(real_disk) as file:
        counts = read_array(file[f"Data/NOMChannel{number:02d}"])[600:800]
    codec = Codec(counts.shape, np.dtype(">u2"), shuffle=False, level=6)
    size = len(codec.encode(counts, Effort.WEIGHED))
    assert size == len(checked(counts))
    assert size < 0.98 * len(zlib.compress(codec.unpacked(counts), 6))
    assert size < 1.015 * len(codec.encode(counts, Effort.UTMOST))
