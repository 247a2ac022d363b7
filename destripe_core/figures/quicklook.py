"""A product's quicklook: its most telling band before and after, the removed layer, and the spectrum."""

from __future__ import annotations

import numpy as np

from destripe_core.agri.band import Band, Screening
from destripe_core.agri.granule import Granule
from destripe_core.agri.product import Change, read_change, read_flags
from destripe_core.agri.sample import sampled_columns
from destripe_core.agri.sizes import column_stride
from destripe_core.analysis.lines import block_scan_rows
from destripe_core.analysis.ripple import measure_ripple
from destripe_core.analysis.spectrum import measure_spectrum
from destripe_core.arrays import Doubles
from destripe_core.figures.framing import quietest_window, value_range
from destripe_core.figures.sheet import BLUE, DIVERGING, GREYS, MAGENTA, ORANGE, REVERSED_GREYS, Sheet, as_one_png
from destripe_core.geometry import with_stride
from destripe_core.records import BandOutcome, BandRecord, ProductRecord

_DETAIL_ROWS, _DETAIL_COLUMNS = 128, 176
_OVERVIEW_ROWS, _OVERVIEW_COLUMNS = 260, 352


def pictured_bands(record: ProductRecord) -> list[BandRecord]:
    """Each band that the gate refused, or else the most telling one."""
    refused = [band for band in record.bands if band.outcome in (BandOutcome.REFUSED, BandOutcome.PASSTHROUGH)]
    return refused or [max(record.bands, key=_interest)]


def draw_quicklook(product: Granule, record: ProductRecord) -> bytes:
    """A PNG with a sheet for each pictured band. It is made from the product alone, and so checks those bands."""
    return as_one_png([_sheet(product, record, band) for band in pictured_bands(record)])


def _read_sample(product: Granule, record: ProductRecord, band: str, stride: int) -> Change:
    change = read_change(product, record, band)
    original, corrected = (
        np.ascontiguousarray(part[sampled_columns(stride)]) for part in (change.original, change.corrected)
    )
    return Change(change.channel, original, corrected)


def _sheet(product: Granule, record: ProductRecord, shown: BandRecord) -> Sheet:
    """Of a large band it shows the columns that were analysed, so its detail is that many times too narrow."""
    stride = column_stride(product.header.shape)
    change, flags = _read_sample(product, record, shown.band, stride), None
    if shown.flagged:
        whole_flags = read_flags(product, record, shown.band)
        flags = np.maximum.reduceat(whole_flags, np.arange(change.original.shape[1]) * stride, axis=1)
    band = Band(change.channel, change.original, product.table(change.channel), Screening(flags))
    field = band.field()
    ripples = {"before": measure_ripple(field), "after": measure_ripple(field.holding(change.corrected))}
    detail = quietest_window(ripples["before"], field.values.shape[1], _DETAIL_ROWS, _DETAIL_COLUMNS)
    unit = "K" if band.channel.infrared else "reflectance"

    def physical(counts: np.ndarray, where: tuple[slice, slice]) -> Doubles:
        return np.where(field.valid[where], band.calibrate(counts[where]), np.nan)

    marked = None if flags is None else flags[detail] > 0
    sheet = Sheet(1100, 664)
    _write_notes(sheet, shown, record)
    verdict = f"{shown.outcome} by {shown.method}" if shown.outcome is BandOutcome.CORRECTED else shown.outcome
    sheet.text(550, 22, f"{product.header.name.label}, {shown.band} ({shown.wavelength_um} µm): {verdict}", size=16)
    before, after = physical(change.original, detail), physical(change.corrected, detail)
    greys, (low, high) = REVERSED_GREYS if band.channel.infrared else GREYS, value_range(before)
    for left, title, image in ((11, "Before", before), (374, "After", after)):
        sheet.image((left, 70, 352, 256), image, f"{title}, {low:.4g} to {high:.4g} {unit}", (low, high), greys, marked)
    reach = value_range(np.abs(before - after))[1]
    sheet.image(
        (737, 70, 352, 256), before - after, f"Removed, ±{reach:.2g} {unit}", (-reach, reach), DIVERGING, marked
    )

    # No larger than its panel, so that a single flagged row cannot be dropped in the drawing.
    step = int(np.ceil(np.divide(field.values.shape, (stride * _OVERVIEW_ROWS, _OVERVIEW_COLUMNS)).max()))
    down = step * stride
    if flags is not None:
        rows, columns = np.arange(0, len(flags), down), np.arange(0, flags.shape[1], step)
        marked = np.maximum.reduceat(np.maximum.reduceat(flags, rows), columns, axis=1) > 0
    whole = physical(change.corrected, np.s_[::down, ::step])
    left, top, scale = sheet.image(
        (11, 368, _OVERVIEW_COLUMNS, _OVERVIEW_ROWS),
        whole,
        "The whole band, and the detail",
        value_range(whole),
        greys,
        marked,
    )
    wide, tall = scale / step, scale / down
    sheet.frame(
        left + wide * detail[1].start, top + tall * detail[0].start, wide * before.shape[1], tall * len(before), ORANGE
    )

    scan_rows, curves = block_scan_rows(with_stride(record.geometry, stride), field.values.shape), {}
    for (label, ripple), colour in zip(ripples.items(), (ORANGE, BLUE), strict=True):
        spectrum = measure_spectrum(ripple, scan_rows, field.values.shape[1])
        curves[label] = 10 * np.log10(spectrum.power * field.unit**2 + 1e-12), colour
    title = "Spectrum of the ripple across the scan lines, dB counts²"
    sheet.curves((420, 368, 660, 222), spectrum.frequency, curves, title, "cycles a scan row")
    return sheet


def _write_notes(sheet: Sheet, shown: BandRecord, record: ProductRecord) -> None:
    """The error left in the band that is shown, and the flags of every band."""
    if shown.error_left_counts is not None:
        kelvin, reflectance = shown.error_left_kelvin, shown.error_left_reflectance
        physical = f"{kelvin:.3f} K" if kelvin is not None else f"{reflectance:.5f} in reflectance"
        sheet.text(11, 648, f"Error left: {physical}, {shown.error_left_counts:.2f} counts", anchor="lm")
    shares = [f"{band.band} {100 * band.flagged.share:.2g}%" for band in record.bands if band.flagged]
    if shares:
        listed = ", ".join(shares[:6]) + (f" and {len(shares) - 6} more" if len(shares) > 6 else "")
        sheet.text(1089, 648, f"Flagged: {listed}", anchor="rm", colour=MAGENTA)


def _interest(band: BandRecord) -> tuple[float, bool, float]:
    return band.flagged_share, band.method is not None, band.detection.amplitude if band.detection else -1
