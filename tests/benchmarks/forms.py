"""Stripes of other forms than the one real granule's, each of about 8 counts: (true geometry, nominal one, model)."""

from dataclasses import replace

from destripe_core import ScanGeometry, agri_geometry
from destripe_core.simulation.stripes import StripeModel

NOMINAL = agri_geometry(first_row=200, first_column=120)
CURVED = replace(NOMINAL, period=3.97, tilt=5e-4)
NOMINAL_2_KM = agri_geometry(2000, first_row=600, first_column=1500)
USUAL = StripeModel(pattern=6, gain=1.8, drift=5, wander=0.15)

FORMS = {
    "like FY-4B": (CURVED, NOMINAL, USUAL),
    "straight, period exactly 4": (ScanGeometry(period=4), NOMINAL, replace(USUAL, wander=0)),
    "resampled by nearest neighbour": (CURVED, NOMINAL, replace(USUAL, resampling="nearest")),
    "resampled linearly": (CURVED, NOMINAL, replace(USUAL, resampling="linear", pattern=7.5, drift=6)),
    "drift spectrum 1/f^0.8": (CURVED, NOMINAL, replace(USUAL, slope=0.8)),
    "drift spectrum 1/f^2.2": (CURVED, NOMINAL, replace(USUAL, slope=2.2)),
    "drift only": (CURVED, NOMINAL, StripeModel(drift=8)),
    "six very bad lines only": (CURVED, NOMINAL, StripeModel(bad_lines=6, bad_line_offset=125)),
    "six very bad lines too": (CURVED, NOMINAL, replace(USUAL, bad_lines=6, bad_line_offset=125)),
    "the pattern changes part-way": (CURVED, NOMINAL, replace(USUAL, change_at=0.4, drift=2, pattern=7.5)),
    "2 km, 8 detectors": (replace(NOMINAL_2_KM, period=7.87), NOMINAL_2_KM, USUAL),
    "2 km, 6 detectors": (replace(NOMINAL_2_KM, period=5.94), NOMINAL_2_KM, USUAL),
}
