"""Simulated days of one instrument, measured as the pipeline does, beside their truth."""

from dataclasses import replace
from datetime import timedelta

import numpy as np

from agri_destripe.outcome import Outcome, Status
from destripe_core.agri.instrument import agri_geometry
from destripe_core.diagnosis import diagnose
from destripe_core.recipe import DetectionLimits
from destripe_core.simulation.array import DetectorArray
from destripe_core.simulation.granules import Simulation
from destripe_core.stripes.geometry_fit import fit_geometry
from destripe_core.stripes.ripple import measure_ripple


def strip(index, band=9, shape=(256, 512), instrument=0, resolution=4000, **more):
    """Each has its own scene, first row, period and scan phase. They are an hour apart."""
    scale, seed = 4000 // resolution, 100 * (instrument or 0) + index
    top = 400 * scale + seed * 137 % (1950 * scale - shape[0])
    left = 1374 * scale - shape[1] // 2 - seed * 61 % 300
    return Simulation(
        rows=range(top, top + shape[0]), columns=range(left, left + shape[1]), bands=(band,), seed=seed,
        start=Simulation.start + timedelta(hours=index), instrument=instrument, resolution=resolution, **more,
    )  # fmt: skip


def array_of(simulation):
    return simulation.stripes_of(*simulation.bands).array or DetectorArray.perfect(simulation.geometry.detectors)


def with_model(simulation, **changes):
    (band,) = simulation.bands
    return replace(simulation, stripes={band: replace(simulation.stripes_of(band), **changes)})


def worse(simulation, detector, **more):
    return with_model(simulation, array=array_of(simulation).worse(detector, **more))


def record_of(simulation):
    (band, _), (rows, columns) = next(simulation.render()), simulation.extent
    nominal = agri_geometry(
        simulation.resolution, first_row=rows.start, first_column=columns.start, platform=simulation.platform
    )
    geometry = fit_geometry([measure_ripple(band.field())], band.counts.shape, nominal)
    return diagnose(band, geometry, DetectionLimits()).record


def outcome_of(name, *bands, status=Status.PUBLISHED):
    return Outcome.failure(str(name), "v1", "why").changed(status=status, delivery="aa", bands=bands)


def true_values(simulation, level):
    """Offsets at that level in counts, and gains in percent, both against the mean of the detectors."""
    array = array_of(simulation)
    offsets = np.array(array.offsets) + np.array(array.gains) * (level - array.level)
    return offsets - offsets.mean(), 100 * (np.array(array.gains) - np.mean(array.gains))
