"""Real cloud along the scan must not count as a thick stretch. The benchmarks' scenes are transposed, and lack it."""

import pytest

from destripe_core import agri_geometry
from destripe_core.agri.band import Band
from destripe_core.agri.granule import open_granule
from destripe_core.detection import analyse
from destripe_core.quality.faint import faint_power
from destripe_core.quality.steps import Steps


@pytest.mark.parametrize("number", [6, 15])
def test_the_real_disk_has_none(real_disk, number):
    with open_granule(real_disk) as granule:
        channel = granule.header.channels[number - 1]
        field = Band(channel, granule.counts(channel), granule.table(channel)).field()
    analysis = analyse(field, agri_geometry())
    steps = Steps.of(field, analysis.lines).plus(-analysis.pattern.stripe)
    assert faint_power(steps, analysis.faults.touched) == 0
