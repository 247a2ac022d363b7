"""Putting simulated granules into a store."""

from __future__ import annotations

import zipfile

import numpy as np

from destripe_core.arrays import Counts
from destripe_core.simulation.granules import Simulation

from ..scratch import scratch_folder
from ..settings import Settings, SettingsError
from ..storage import ABSENT, Conflict, open_store


def deliver_simulation(simulation: Simulation, location: str, settings: Settings) -> str:
    """Write a granule and its truth, and return where the granule is. A real one of that name is never replaced."""
    store = open_store(location, settings)
    with scratch_folder(settings.scratch) as folder:
        # As `savez_compressed`, at a level that is ten times as fast.
        with zipfile.ZipFile(folder / "truth.npz", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:

            def keep(band: str, counts: Counts) -> None:
                with archive.open(f"{band}.npy", "w", force_zip64=True) as member:
                    np.save(member, counts)

            granule = simulation.write_by_band(folder, keep)
        truth = f"truth/{granule.name}.npz"
        try:
            store.write(granule.name, granule, None if store.stat(truth) else ABSENT)
        except Conflict:
            raise SettingsError(f"{store.location(granule.name)} exists and was not simulated") from None
        store.write(truth, folder / "truth.npz")
    return store.location(granule.name)
