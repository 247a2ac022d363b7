import numpy as np
import pytest

from destripe_core import ScanGeometry, destripe


@pytest.mark.parametrize(
    "given", [{"step": 0.0064}, {"step": 4000}, {"step": -0.01}, {"step": 1e-4, "centre_column": 2e4}], ids=str
)
def test_a_step_that_cannot_be_in_radians_is_refused(given):
    with pytest.raises(ValueError, match="radians a pixel"):
        destripe(np.random.default_rng(0).normal(size=(400, 100)), geometry=ScanGeometry(period=4, **given))


def test_short_of_that_the_scan_rows_are_in_order():
    scan_rows = ScanGeometry(step=0.00392).scan_row(np.arange(400), np.arange(400))
    assert (np.diff(scan_rows, axis=0) > 0).all()
