"""Real scenes without stripes, in counts, to put simulated stripes on."""

from dataclasses import replace
from functools import cache

import numpy as np

from destripe_core import agri_geometry
from destripe_core.agri.granule import open_granule
from destripe_core.band import Band
from destripe_core.simulation.stripes import StripeModel, stripe_layer
from tests.benchmarks.common import DATA, real_disk

TRUE_DISK = replace(agri_geometry(), period=3.96, tilt=2e-4)
# Pattern and drift in counts, as measured on the real disk.
USUAL = {9: (2.2, 2.5), 10: (2.3, 2.9), 11: (3.3, 3.5), 12: (3.4, 1.0), 13: (0.8, 0.5), 14: (0.6, 0.5), 15: (7.0, 3.8)}


@cache
def clean_band(number):
    """The real band less an estimate of its stripes, transposed so that what is left of them runs down the columns.

    The solar bands have no such estimate, and keep their stripes there.
    """
    with open_granule(real_disk()) as granule:
        channel = granule.header.channels[number - 1]
        band = Band(channel, granule.counts(channel), granule.table(channel))
    own = np.load(DATA / "own_stripes.npz").get(band.channel.name, 0)
    return Band(band.channel, np.ascontiguousarray((band.counts.astype("i4") - own).T, "u2"), band.table)


def disk_scene(number):
    counts = clean_band(number).counts
    return np.where(counts < 65534, counts, np.nan).astype("f4")


@cache
def abi_scene():
    """GOES-16 at 7.3 µm, at 0.045 K a count like AGRI's water-vapour bands."""
    return (4000 - (np.load(DATA / "abi_7um_clean.npz")["image"] - 185) / 0.045).astype("f4")


def usual_stripes(number, strength=1.0):
    pattern, drift = (strength * part for part in USUAL[number])
    return StripeModel(pattern=pattern, gain=0.3 * pattern, drift=drift, wander=0.15)


def striped(scene, geometry, model, seed=1):
    return np.rint(scene + stripe_layer(scene, geometry, model, seed))
