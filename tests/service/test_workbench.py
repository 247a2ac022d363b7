from pathlib import Path

import numpy as np
import pytest

from agri_destripe.granule.fetch import Copy
from agri_destripe.granule.workbench import Part, Workbench
from destripe_core.agri.instrument import channels_at

VALUES = np.random.default_rng(0).integers(0, 4096, (301, 777))


@pytest.mark.parametrize("part", [Part.COUNTS, Part.CORRECTED])
@pytest.mark.parametrize(
    "values",
    [VALUES.astype(">u2"), VALUES.T, VALUES[::2, 1::3] > 2000, [VALUES / 3, VALUES / 7]],
    ids=["big-endian", "transposed", "a strided mask", "a list"],
)
def test_an_array_comes_back_as_it_was_saved(part, values):
    bench = Workbench(Copy("source", None, Path("copy"), "", ""), channels_at("FY4B", 4000)[8])
    bench.save(part, values)
    np.testing.assert_array_equal(bench.load(part), values, strict=True)
