"""`compare` from its input files to its table, CSV and figures."""

from __future__ import annotations

import csv
import io
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import Image

from destripe_core.agri.errors import BadGranule
from destripe_core.agri.instrument import band_name
from destripe_core.arrays import Doubles, Field, split_missing
from destripe_core.comparison import Contender, Subject, compare
from destripe_core.figures.comparison import draw_comparison
from destripe_core.figures.framing import flattest_window
from destripe_core.geometry import ScanGeometry
from destripe_core.methods import METHODS, parse_parameters
from destripe_core.quality.gate import Gate
from destripe_core.records import Metrics

from ..granule import reading, references
from ..granule.bands import survey
from ..granule.fetch import Copy, fetch
from ..granule.tools import fetched
from ..granule.worker import Worker
from ..settings import Settings, SettingsError
from ..storage import open_store
from ..tables import Table, figure

_PLAIN = (".npy", ".npz", ".tif", ".tiff")
_DETAIL_ROWS, _DETAIL_COLUMNS = 128, 192
_SHOWN = {
    "noise_reduction": ("NR", ".1f"), "relative_deviation_percent": ("MRD %", ".3f"), "image_distortion": ("ID", ".4f"),
    "improvement_factor_db": ("IF dB", ".1f"), "icv_after": ("ICV", ".0f"), "enl_after": ("ENL", ".3g"),
    "bias_kelvin": ("Bias K", "+.4f"), "error_before": ("Error before", ".3g"), "error_left": ("Error left", ".3g"),
    "scene_leak": ("Leak", ".2f"), "scene_removed": ("Scene", ".2f"),
}  # fmt: skip


def run_comparison(
    source: str, band: str | None, truth: str | None, methods: Sequence[str], out: str, settings: Settings,
    on_method: Callable[[str], None],
) -> tuple[list[Table], list[str]]:  # fmt: skip
    """The tables, and the locations of the files written. A band's configured params apply to its own method."""
    try:
        chosen = {name: parse_parameters(name, {}) for name in map(str.lower, methods or METHODS)}
        with fetched(source, settings) as (copy, worker):
            known = None
            if truth:
                (folder := copy.path.with_name("truth")).mkdir()
                known = _read_plain(fetch(truth, folder, settings), band)
            if copy.file_name.lower().endswith(_PLAIN):
                subject, choice = Subject.of(_read_plain(copy, band), ScanGeometry(), known), settings.defaults
                gate = settings.gate
                configured = (
                    {choice.method: parse_parameters(choice.method, choice.params)} if choice.method in chosen else {}
                )
            else:
                subject, configured, gate = _granule_subject(copy, worker, band, known, settings)
    except (ValueError, TypeError) as error:
        raise SettingsError(str(error)) from None
    chosen |= {name: parameters for name, parameters in configured.items() if name in chosen}

    field = subject.analysis.field
    window = flattest_window(subject.analysis.ripple, field.shape[1], _DETAIL_ROWS, _DETAIL_COLUMNS)

    def shown(part: Field) -> Doubles:
        values = part.offset + part.unit * part.values[window].astype(np.float64)
        return np.where(part.valid[window], subject.band.calibrate(values) if subject.band else values, np.nan)

    contenders, pictures = [], {}
    for contender, after in compare(subject, chosen, gate):
        contenders.append(contender)
        pictures[contender.method] = shown(after)
        on_method(contender.method)
    unit, place = "the image's units", f"from row {window[0].start} and column {window[1].start}"
    if subject.band:
        unit, place = "K" if subject.band.channel.infrared else "reflectance", f"{subject.band.channel.name} {place}"
    files = {f"{name}.png": png for name, png in draw_comparison(shown(field), pictures, unit, place).items()}
    files["metrics.csv"], store = _csv(contenders), open_store(out, settings)
    for name, content in files.items():
        store.write(name, content)
    return _tables(subject, contenders), [store.location(name) for name in files]


def _granule_subject(
    copy: Copy, worker: Worker, band: str | None, truth: NDArray[Any] | None, settings: Settings
) -> tuple[Subject, dict[str, Any], Gate]:
    header = worker.read(reading.read_header, copy)
    channels = {channel.name: channel for channel in header.channels}
    if band is None or (channel := channels.get(band_name(band))) is None:
        raise SettingsError(f"give --band, one of {', '.join(channels)}")
    platform, geometry = header.name.platform, survey(worker, copy, (channel,))
    with reading.open_copy(copy) as granule:
        own, guide_band = references.read_band(granule, channel), references.guide_for(granule, channel)
        neighbour = references.neighbour_for(granule, channel)
    subject = Subject.of(own, geometry, truth, guide_band.field() if guide_band else None, neighbour)
    configured = {trial.method: trial.parameters for trial in settings.trials(platform, channel)[:1]}
    return subject, configured, settings.gate_for(platform, channel)


def _read_plain(copy: Copy, band: str | None) -> NDArray[Any]:
    """From an .npz: its only 2-D array, or the one that `band` names."""
    try:
        stored = _read_tiff(copy.path) if copy.file_name.lower().endswith((".tif", ".tiff")) else np.load(copy.path)
        arrays = {"": stored} if isinstance(stored, np.ndarray) else dict(stored)
    except Exception as error:  # The decoders report damage by many kinds of error.
        raise BadGranule(f"{copy.file_name} is not a readable .npy, .npz or TIFF image: {error}") from None
    images = {name: array for name, array in arrays.items() if array.ndim == 2} or arrays
    if len(images) != 1 and (band is None or (band not in images and band_name(band) not in images)):
        raise SettingsError(f"{copy.file_name} holds several images; give --band, one of {', '.join(images)}")
    (name, *others) = images
    return split_missing(images[name if not others else band if band in images else band_name(band or "")])[0]


def _read_tiff(path: Path) -> NDArray[Any]:
    try:
        return np.squeeze(tifffile.imread(path))
    except (ValueError, KeyError):  # Without an extra package, tifffile lacks codecs that Pillow has, such as LZW.
        with Image.open(path) as image:
            return np.asarray(image)


def _tables(subject: Subject, contenders: Sequence[Contender]) -> list[Table]:
    found, before = subject.analysis.detection, subject.psnr_db(subject.analysis.field)
    title = (
        f"Stripes of rms {found.amplitude:.3g}, period {figure(found.period, '.4g')}"
        if found.striped
        else "No stripes found"
    )
    title += f"; input ICV {figure(contenders[0].metrics.icv_before, '.0f')}" + (
        f", PSNR {before:.2f} dB" if before else ""
    )
    header = ["Method", "Seconds", "Steps", *(name for name, _ in _SHOWN.values()), "PSNR dB", "Gate"]
    rows = [
        [
            c.method, f"{c.seconds:.2f}", f"{c.iterations}{'' if c.converged else '!'}",
            *(figure(getattr(c.metrics, name), form) for name, (_, form) in _SHOWN.items()),
            figure(c.psnr_db), "-" if c.refusals is None else "refused" if c.refusals else "passed",
        ]
        for c in contenders
    ]  # fmt: skip
    refused = [(c.method, "; ".join(c.refusals)) for c in contenders if c.refusals]
    return [
        Table(title, header, rows).without_empty_columns(),
        Table("Refused by the gate", ("Method", "Why"), refused),
    ]


def _csv(contenders: Sequence[Contender]) -> bytes:
    """It holds method names and numbers only, and no text from the input."""
    writer = csv.writer(text := io.StringIO())
    # Scripts may count columns, so those up to the refusals keep their places.
    names, first = list(Metrics.model_fields), list(Metrics.model_fields).index("doubt") + 1
    header = ["method", "seconds", "iterations", "converged", *names[:first], "psnr_db", "refusals", *names[first:]]
    writer.writerow(header)
    for c in contenders:
        cells = vars(c) | c.metrics.model_dump() | {"refusals": "; ".join(c.refusals or ())}
        writer.writerow(cells[name] for name in header)
    return text.getvalue().encode()
