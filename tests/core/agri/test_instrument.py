from dataclasses import replace

from destripe_core import destripe
from destripe_core.agri.granule import open_granule
from destripe_core.agri.instrument import PLATFORMS, holds_thermal_bands
from destripe_core.recipe import Recipe
from destripe_core.simulation.granules import Simulation
from tests.support import gain_db


def test_a_new_satellite_is_one_entry(tmp_path, monkeypatch):
    """This one has 19 channels, all of them at 2 km."""
    wavelengths = (*PLATFORMS["FY4B"].wavelengths_um, 0.52, 4.05, 9.6, 13.6)
    entry = replace(PLATFORMS["FY4B"], wavelengths_um=wavelengths, channels_by_resolution={2000: range(1, 20)})
    monkeypatch.setitem(PLATFORMS, "FY4Z", entry)
    strip = Simulation(platform="FY4Z", resolution=2000, rows=range(900, 1200), columns=range(2400, 3200), bands=(19,))
    path, truths = strip.write(tmp_path)
    with open_granule(path) as granule:
        (channel,), geometry = granule.header.channels, granule.header.geometry
        counts = granule.counts(channel)
    recipe = Recipe.model_validate({"platforms": {"fy-4z": {"bands": {"C19": {"method": "l1"}}}}})
    assert (recipe.methods("FY4Z", channel), holds_thermal_bands("FY4Z", 2000)) == (("l1",), True)
    assert gain_db(truths["C19"], counts, destripe(counts, geometry=geometry).image) > 5
