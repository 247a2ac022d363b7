"""A product's quicklook: its most telling band before and after, the removed layer, and the spectrum."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from destripe_core.agri.band import Band
from destripe_core.agri.granule import Granule
from destripe_core.agri.product import read_change
from destripe_core.analysis.lines import block_scan_rows
from destripe_core.analysis.ripple import measure_ripple
from destripe_core.analysis.spectrum import measure_spectrum
from destripe_core.arrays import Doubles
from destripe_core.figures.drawing import as_png, quietest_window, show, value_range
from destripe_core.records import BandOutcome, BandRecord, ProductRecord

_DETAIL_ROWS, _DETAIL_COLUMNS = 150, 200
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

    figure = Figure(figsize=(11, 6.2), dpi=100)
    verdict = f"{shown.outcome} by {shown.method}" if shown.outcome is BandOutcome.CORRECTED else shown.outcome
    figure.suptitle(f"{product.header.name.label}, {shown.band} ({shown.wavelength_um} µm): {verdict}", y=0.975)
    before, after = physical(change.original, detail), physical(change.corrected, detail)
    colours = "gray_r" if band.channel.infrared else "gray"
    low, high = value_range(before)
    for left, title, image in ((0.02, "Before", before), (0.345, "After", after)):
        show(
            figure.add_axes((left, 0.48, 0.31, 0.4)),
            image,
            f"{title}, {low:.4g} to {high:.4g} {unit}",
            colours,
            low,
            high,
        )
    reach = value_range(np.abs(before - after))[1]
    show(
        figure.add_axes((0.67, 0.48, 0.31, 0.4)),
        before - after,
        f"Removed, ±{reach:.2g} {unit}",
        "RdBu_r",
        -reach,
        reach,
    )

    step = -(-max(field.values.shape) // _OVERVIEW_PIXELS)
    whole, axes = physical(change.corrected, np.s_[::step, ::step]), figure.add_axes((0.02, 0.03, 0.31, 0.38))
    show(axes, whole, "The whole band, and the detail above", colours, *value_range(whole))
    corner = (detail[1].start / step - 0.5, detail[0].start / step - 0.5)
    axes.add_patch(Rectangle(corner, before.shape[1] / step, before.shape[0] / step, fill=False, color="tab:orange"))

    axes = figure.add_axes((0.41, 0.085, 0.57, 0.325))
    scan_rows = block_scan_rows(record.geometry, field.values.shape)
    for (label, ripple), colour in zip(ripples.items(), ("tab:orange", "tab:blue"), strict=True):
        spectrum = measure_spectrum(ripple, scan_rows, field.values.shape[1])
        decibels = 10 * np.log10(spectrum.power * field.unit**2 + 1e-12)
        axes.plot(spectrum.frequency, decibels, colour, linewidth=0.7, label=label)
    axes.set(xlabel="cycles a scan row", ylabel="dB counts²", xlim=(0, 0.6))
    axes.set_title("Spectrum of the ripple across the scan lines", fontsize=10, y=1)
    axes.legend(loc="upper left", frameon=False, ncols=2)
    return as_png(figure)


def _interest(band: BandRecord) -> tuple[bool, bool, float]:
    refused = band.outcome in (BandOutcome.REFUSED, BandOutcome.PASSTHROUGH)
    return refused, band.method is not None, band.detection.amplitude if band.detection else -1
