import h5py
import numpy as np
import pytest

from destripe_core.agri.layers import write_removed


@pytest.mark.parametrize(("last", "kind"), [(126, "i1"), (-126, "i1"), (127, "<i2"), (-127, "<i2"), (3000, "<i2")])
def test_a_layer_is_in_bytes_only_if_even_its_last_pixel_fits(last, kind):
    steps = np.ones((700, 1600), np.int16)
    steps[-1, -1] = last
    with h5py.File("layer.h5", "w") as file:
        write_removed(file, "layer", steps)
        assert file["layer"].id.get_num_chunks() > 1
        np.testing.assert_array_equal(file["layer"][()], steps.astype(kind), strict=True)


@pytest.mark.parametrize("shape", [(3, 5), (2101, 300), (70, 1000)])
def test_a_layer_of_any_shape_reads_back(shape):
    removed = np.random.default_rng(0).integers(-300, 300, shape, dtype=np.int16)
    with h5py.File("layer.h5", "w") as file:
        write_removed(file, "layer", removed)
    with h5py.File("layer.h5") as file:
        np.testing.assert_array_equal(file["layer"][()], removed)
