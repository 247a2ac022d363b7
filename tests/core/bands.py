"""A scene of counts taken through diagnosis, correction and the gate, beside its truth."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from destripe_core.band import Band
from destripe_core.correction import correct_band
from destripe_core.error_model import ErrorModel
from destripe_core.recipe import Recipe
from destripe_core.records import BandRecord
from destripe_core.simulation.granules import Simulation
from destripe_core.simulation.stripes import StripeModel, stripe_layer
from destripe_core.stripes.geometry_fit import fit_geometry
from destripe_core.stripes.ripple import measure_ripple
from tests.support import gain_db

STRIP = Simulation(rows=range(400, 880), columns=range(900, 1924), strength=0)
STEADY = {"pattern": 3, "drift": 2.5}


@dataclass
class Judged:
    truth: np.ndarray
    given: np.ndarray
    written: np.ndarray
    flags: np.ndarray
    record: BandRecord
    errors: ErrorModel | None

    @property
    def gain_db(self):
        return gain_db(np.where(self.flags, np.nan, self.truth), self.given, self.written)

    @property
    def error(self):
        return np.sqrt(np.mean((self.written - self.truth.astype(float))[self.flags == 0] ** 2))


@cache
def clean(number=9):
    return next(replace(STRIP, bands=(number,)).render())[0]


def striped(counts, seed=1, **model):
    layer = stripe_layer(counts.astype("f4"), STRIP.geometry, StripeModel(**model), seed)
    return np.clip(np.rint(counts + layer), 0, 4095).astype("u2")


def judged(given, truth=None, number=9, neighbour=None, **settings):
    like, recipe = clean(number), Recipe.model_validate({"solar": {"method": "scanline"}} | settings)
    band, choices = Band(like.channel, given, like.table), ("FY4B", like.channel)
    geometry = fit_geometry([measure_ripple(band.field())], given.shape, replace(STRIP.geometry, period=3.954, tilt=0))
    trials, gate = recipe.trials(*choices), recipe.gate_for(*choices)
    result = correct_band(band, geometry, trials, gate, recipe.detection, neighbour=neighbour)
    flags = np.zeros(given.shape, "u1") if result.flags is None else result.flags
    written = given if result.counts is None else result.counts
    return Judged(like.counts if truth is None else truth, given, written, flags, result.record, result.errors)
