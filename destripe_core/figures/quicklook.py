"""A product's quicklook: its most telling band before and after, the removed layer, and the spectrum."""

from __future__ import annotations

import numpy as np

from destripe_core.agri.band import Band
from destripe_core.agri.granule import Granule
from destripe_core.agri.product import read_change
from destripe_core.analysis.lines import block_scan_rows
from destripe_core.analysis.ripple import measure_ripple
from destripe_core.analysis.spectrum import measure_spectrum
from destripe_core.arrays import Doubles
from destripe_core.figures.framing import quietest_window, value_range
from destripe_core.figures.sheet import BLUE, DIVERGING, GREYS, ORANGE, REVERSED_GREYS, Sheet
from destripe_core.records import BandOutcome, BandRecord, ProductRecord

_DETAIL_ROWS, _DETAIL_COLUMNS = 128, 176
_OVERVIEW_PIXELS = 400


def draw_quicklook(product: Granule, record: ProductRecord) -> bytes:
    """A PNG, made from the product alone."""
    shown = max(record.bands, key=_interest)
    change = read_change(product, record, shown.band)
    band = Band(change.channel, change.original, product.table(change.channel))
    field = band.field()
    ripples = {"before": measure_ripple(field), "after": measure_ripple(field.holding(change.corrected))}
    detail = quietest_window(ripples["before"], field.values.shape[1], _DETAIL_ROWS, _DETAIL_COLUMNS)
    unit = "K" if band.channel.infrared else "reflectance"

    def physical(counts: np.ndarray, where: tuple[slice, slice]) -> Doubles:
        return np.where(field.valid[where], band.calibrate(counts[where]), np.nan)

    sheet = Sheet(1100, 640)
    verdict = f"{shown.outcome} by {shown.method}" if shown.outcome is BandOutcome.CORRECTED else shown.outcome
    sheet.text(550, 22, f"{product.header.name.label}, {shown.band} ({shown.wavelength_um} µm): {verdict}", size=16)
    before, after = physical(change.original, detail), physical(change.corrected, detail)
    greys, (low, high) = REVERSED_GREYS if band.channel.infrared else GREYS, value_range(before)
    for left, title, image in ((11, "Before", before), (374, "After", after)):
        sheet.image((left, 70, 352, 256), image, f"{title}, {low:.4g} to {high:.4g} {unit}", (low, high), greys)
    reach = value_range(np.abs(before - after))[1]
    sheet.image((737, 70, 352, 256), before - after, f"Removed, ±{reach:.2g} {unit}", (-reach, reach), DIVERGING)

    step = -(-max(field.values.shape) // _OVERVIEW_PIXELS)
    whole = physical(change.corrected, np.s_[::step, ::step])
    left, top, scale = sheet.image(
        (11, 368, 352, 260), whole, "The whole band, and the detail", value_range(whole), greys
    )
    x, y, height, width = (scale / step * n for n in (detail[1].start, detail[0].start, *before.shape))
    sheet.frame(left + x, top + y, width, height, ORANGE)

    scan_rows, curves = block_scan_rows(record.geometry, field.values.shape), {}
    for (label, ripple), colour in zip(ripples.items(), (ORANGE, BLUE), strict=True):
        spectrum = measure_spectrum(ripple, scan_rows, field.values.shape[1])
        curves[label] = 10 * np.log10(spectrum.power * field.unit**2 + 1e-12), colour
    title = "Spectrum of the ripple across the scan lines, dB counts²"
    sheet.curves((420, 368, 660, 222), spectrum.frequency, curves, title, "cycles a scan row")
    return sheet.png()


def _interest(band: BandRecord) -> tuple[bool, bool, float]:
    refused = band.outcome in (BandOutcome.REFUSED, BandOutcome.PASSTHROUGH)
    return refused, band.method is not None, band.detection.amplitude if band.detection else -1
