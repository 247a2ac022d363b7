"""What a band takes from the other bands of its file: the scan geometry, a guide and a neighbour.

The file alone decides them, and no setting does, so a band's result is the same whatever is chosen for the others.
A band that cannot be read, or has no table, is passed over. This runs in the worker, and keeps what is costly beside
the granule's copy, for any later step in any process.
"""

from __future__ import annotations

import shutil
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path

from pydantic import TypeAdapter

from destripe_core import correction, diagnosis
from destripe_core.agri.errors import BadGranule
from destripe_core.agri.granule import Granule
from destripe_core.agri.instrument import INVALID, Channel, geometry_sources, guides_among, neighbour_of
from destripe_core.band import Band
from destripe_core.geometry import ScanGeometry
from destripe_core.parallel.threads import sharing_cores
from destripe_core.recipe import Recipe
from destripe_core.records import BandRecord
from destripe_core.result import BandResult

_GEOMETRY = TypeAdapter(ScanGeometry)
_making = threading.RLock()


def read_band(granule: Granule, channel: Channel) -> Band:
    table = granule.table(channel)
    return Band(channel, granule.counts(channel), table)


def geometry_for(granule: Granule, channel: Channel) -> ScanGeometry:
    sources = geometry_sources(channel, granule.header.channels)

    def fit(folder: Path) -> None:
        geometry = diagnosis.fit_shared_geometry(granule.header, sources, lambda other: _if_readable(granule, other))
        (folder / "geometry.json").write_bytes(_GEOMETRY.dump_json(geometry))

    folder = _made_once(granule, f"geometry-from-{sources[0].name}", fit)
    return _GEOMETRY.validate_json((folder / "geometry.json").read_bytes())


def guide_for(granule: Granule, channel: Channel) -> Band | None:
    """The best of the guides that the default settings leave sound. A guide is helped only by a better one."""
    if not channel.thermal:
        return None
    for guide in guides_among(granule.header.channels):
        if guide == channel:
            break
        result = _as_guide(granule, guide)
        if result and result.record.is_sound:
            counts = granule.counts(guide) if result.counts is None else result.counts
            return Band.with_flags(guide, counts, granule.table(guide), result.flags)
    return None


def neighbour_for(granule: Granule, channel: Channel) -> Band | None:
    """As it came."""
    neighbour = neighbour_of(channel, granule.header.channels)
    return _if_readable(granule, neighbour) if neighbour else None


def corrected(granule: Granule, channel: Channel, recipe: Recipe) -> BandResult:
    """A band's result. If it is the very one that guides the others, it is worked out only once."""
    platform, guide = granule.header.name.platform, guide_for(granule, channel)
    is_the_guide = guide is None and channel in guides_among(granule.header.channels)
    if is_the_guide and recipe.is_default_for(platform, channel) and (result := _as_guide(granule, channel)):
        return result
    return _correct(granule, read_band(granule, channel), recipe, guide)


def _correct(granule: Granule, band: Band, recipe: Recipe, guide: Band | None) -> BandResult:
    platform, channel = granule.header.name.platform, band.channel
    trials, gate = recipe.trials(platform, channel), recipe.gate_for(platform, channel)
    geometry = geometry_for(granule, channel)
    with sharing_cores():
        neighbour = neighbour_for(granule, channel)
        return correction.correct_band(band, geometry, trials, gate, recipe.detection, guide=guide, neighbour=neighbour)


def _as_guide(granule: Granule, channel: Channel) -> BandResult | None:
    """Its result by the default settings, or None if it cannot be read or shows nothing."""

    def correct(folder: Path) -> None:
        band = _if_readable(granule, channel)
        if band and _shows_a_scene(band):
            result = _correct(granule, band, Recipe(), None)
            result.save(folder)
            (folder / "record.json").write_bytes(result.record.model_dump_json().encode())

    record = _made_once(granule, f"guide-{channel.name}", correct) / "record.json"
    if not record.exists():
        return None
    return BandResult.load(record.parent, BandRecord.model_validate_json(record.read_bytes()))


def _shows_a_scene(band: Band) -> bool:
    """Whether adjacent pixels correlate by over a half. A band of sheer noise has no stripes, and passes for clean."""
    some = band.counts[::16]
    present = (some[:, 1:] < INVALID) & (some[:, :-1] < INVALID)
    left, right = some[:, :-1][present].astype(float), some[:, 1:][present]
    return bool(left.size and (right - left).var() < left.var())


def _if_readable(granule: Granule, channel: Channel) -> Band | None:
    try:
        return read_band(granule, channel)
    except BadGranule:
        return None


def _made_once(granule: Granule, name: str, fill: Callable[[Path], None]) -> Path:
    """A folder that appears only when `fill` has finished, since a process may be killed meanwhile."""
    assert granule.cache
    folder = granule.cache / name
    if folder.exists():
        return folder
    with _making:
        if not folder.exists():
            unfinished = Path(tempfile.mkdtemp(dir=granule.cache))
            fill(unfinished)
            try:
                unfinished.rename(folder)
            except OSError:
                if not folder.exists():
                    raise
                shutil.rmtree(unfinished)  # Another worker has made the same.
    return folder
