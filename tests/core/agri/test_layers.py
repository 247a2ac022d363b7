import h5py
import numpy as np
import pytest

from destripe_core.agri.chunks import Effort
from destripe_core.agri.layers import CodedLayer


@pytest.mark.parametrize("effort", [Effort.RUNS, Effort.THOROUGH])
@pytest.mark.parametrize(("last", "kind"), [(126, "i1"), (-126, "i1"), (127, "<i2"), (-127, "<i2"), (3000, "<i2")])
def test_a_layer_is_in_bytes_only_if_even_its_last_pixel_fits(effort, last, kind):
    steps = np.ones((700, 1600), np.int16)
    steps[-1, -1] = last
    with h5py.File("layer.h5", "w") as file:
        CodedLayer.of_steps(steps.shape, steps.__getitem__, effort).store(file, "layer")
        assert file["layer"].id.get_num_chunks() > 1
        np.testing.assert_array_equal(file["layer"][()], steps.astype(kind), strict=True)
