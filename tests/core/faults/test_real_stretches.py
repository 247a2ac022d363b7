"""Real cloud along the scan must not count as a stretch. The benchmarks' scenes are transposed, and lack it."""

import pytest

from destripe_core import agri_geometry
from destripe_core.agri.granule import open_granule
from destripe_core.band import Band
from destripe_core.detection import analyse


@pytest.mark.parametrize("number", range(1, 16))
def test_the_real_disk_has_none(real_disk, number):
    with open_granule(real_disk) as granule:
        channel = granule.header.channels[number - 1]
        field = Band(channel, granule.counts(channel), granule.table(channel)).field()
    faults = analyse(field, agri_geometry()).faults
    assert (faults.stretches, faults.variance_left) == (0, None)
