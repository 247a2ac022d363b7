"""A product's quicklook: its most telling band before and after, the removed layer, and the spectrum."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure, SubFigure
from matplotlib.patches import Rectangle

from destripe_core.agri.granule import Granule
from destripe_core.agri.product import read_change, read_flags
from destripe_core.agri.sizes import column_stride
from destripe_core.arrays import Counts, Doubles
from destripe_core.band import Band
from destripe_core.figures.drawing import as_png, default_style, show
from destripe_core.figures.framing import quietest_window, value_range
from destripe_core.flags import DAMAGE, Flags
from destripe_core.geometry import ScanGeometry, with_stride
from destripe_core.records import BandOutcome, BandRecord, ProductRecord
from destripe_core.sample import sampled_columns
from destripe_core.stripes.lines import block_scan_rows
from destripe_core.stripes.ripple import measure_ripple
from destripe_core.stripes.spectrum import measure_spectrum

_DETAIL_ROWS, _DETAIL_COLUMNS = 128, 176
_OVERVIEW_ROWS, _OVERVIEW_COLUMNS = 260, 352
_SEARCHED_SIDE, _LEAST_FRAME = 1300, 4
_LEAST_LIT_REFLECTANCE = 0.01
_SATURATED, _DAMAGED = "tab:blue", "#dc00b4"
# Places on a sheet are in pixels from its lower left corner, so that a detail is drawn at exactly twice its size.
_WIDTH, _HEIGHT, _DPI = 1100, 664, 100


def pictured_bands(record: ProductRecord) -> list[BandRecord]:
    """Each band that the gate refused, or else the most telling one."""
    refused = [band for band in record.bands if band.outcome in (BandOutcome.REFUSED, BandOutcome.PASSTHROUGH)]
    return refused or [max(record.bands, key=_interest)]


@default_style()
def draw_quicklook(product: Granule, record: ProductRecord) -> bytes:
    """A PNG with a sheet for each pictured band. It is made from the product alone, and so checks those bands."""
    bands = pictured_bands(record)
    figure = Figure(figsize=(_WIDTH / _DPI, len(bands) * _HEIGHT / _DPI), dpi=_DPI)
    for sheet, band in zip(figure.subfigures(len(bands), squeeze=False).flat, bands, strict=True):
        _draw_sheet(sheet, product, record, band)
    return as_png(figure)


@dataclass(frozen=True)
class _Pixels:
    """Some of a band, as it came and as it was corrected."""

    band: Band
    corrected: Counts

    def part(self, window: tuple[slice, slice]) -> _Pixels:
        return _Pixels(self.band.part(window), np.ascontiguousarray(self.corrected[window]))

    def physical(self) -> tuple[Doubles, Doubles]:
        """Before and after, with NaN where a pixel is unusable."""
        usable = self.band.usable_counts[self.band.counts]
        before, after = (self.band.calibrate(counts.astype(float)) for counts in (self.band.counts, self.corrected))
        return np.where(usable, before, np.nan), np.where(usable, after, np.nan)


def _draw_sheet(sheet: SubFigure, product: Granule, record: ProductRecord, shown: BandRecord) -> None:
    stride = column_stride(product.header.shape)
    verdict = f"{shown.outcome} by {shown.method}" if shown.outcome is BandOutcome.CORRECTED else shown.outcome
    sheet.suptitle(f"{product.header.name.label}, {shown.band} ({shown.wavelength_um} µm): {verdict}")
    _write_notes(sheet, shown, record)
    pixels = _read(product, record, shown)
    window = _quiet_window(pixels.band)
    _draw_detail(sheet, pixels.part(window))
    _draw_overview(sheet, pixels, window)
    pixels = pixels.part(sampled_columns(stride))  # A large band is let go of before its sample is analysed.
    _draw_spectra(sheet, pixels, with_stride(record.geometry, stride))


def _read(product: Granule, record: ProductRecord, shown: BandRecord) -> _Pixels:
    change = read_change(product, record, shown.band)
    flags = read_flags(product, record, shown.band) if shown.flagged else None
    return _Pixels(
        Band.with_flags(change.channel, change.original, product.table(change.channel), flags), change.corrected
    )


def _panel(sheet: SubFigure, left: int, bottom: int, width: int, height: int) -> Axes:
    return sheet.add_axes((left / _WIDTH, bottom / _HEIGHT, width / _WIDTH, height / _HEIGHT))


def _greys(band: Band) -> str:
    """Cloud is white in every band."""
    return "gray_r" if band.channel.infrared else "gray"


def _mark_flags(axes: Axes, flags: Flags | None) -> None:
    if flags is not None:
        damaged = np.ma.masked_array(flags & np.uint8(DAMAGE) > 0, flags == 0)
        axes.imshow(damaged, cmap=ListedColormap([_SATURATED, _DAMAGED]), vmin=0, vmax=1, interpolation="nearest")


def _quiet_window(band: Band) -> tuple[slice, slice]:
    """A large band is searched on a coarser grid. Night is quietest of all, but shows no gain stripes."""
    step = max(1, min(band.counts.shape) // _SEARCHED_SIDE)
    field = band.part(np.s_[::step, ::step]).field()
    ripple = measure_ripple(field)
    if not band.channel.infrared:
        lit = band.calibrate(field.offset + field.unit * ripple.level.astype(float)) > _LEAST_LIT_REFLECTANCE
        ripple = replace(ripple, weight=ripple.weight * lit) if ripple.weight[lit].any() else ripple
    sides = -(-_DETAIL_ROWS // step), -(-_DETAIL_COLUMNS // step)
    top, left = (step * part.start for part in quietest_window(ripple, field.shape[1], *sides))
    return np.s_[top : top + _DETAIL_ROWS, left : left + _DETAIL_COLUMNS]


def _draw_detail(sheet: SubFigure, detail: _Pixels) -> None:
    band, (before, after) = detail.band, detail.physical()
    unit, flags = "K" if band.channel.infrared else "reflectance", band.flags
    sound = True if flags is None else flags == 0
    low, high = value_range(np.where(sound, before, np.nan))
    reach = value_range(np.where(sound, np.abs(before - after), np.nan))[1]
    for left, image, title, colours, limits in (
        (11, before, f"Before, {low:.4g} to {high:.4g} {unit}", _greys(band), (low, high)),
        (374, after, f"After, {low:.4g} to {high:.4g} {unit}", _greys(band), (low, high)),
        (737, before - after, f"Removed, ±{reach:.2g} {unit}", "RdBu_r", (-reach, reach)),
    ):
        axes = _panel(sheet, left, 338, 2 * _DETAIL_COLUMNS, 2 * _DETAIL_ROWS)
        show(axes, image, title, colours, *limits)
        _mark_flags(axes, flags)


def _draw_overview(sheet: SubFigure, pixels: _Pixels, window: tuple[slice, slice]) -> None:
    # No larger than its panel, so that a single flagged row cannot be dropped in the drawing.
    shape, marked = pixels.corrected.shape, None
    step = int(np.ceil(np.divide(shape, (_OVERVIEW_ROWS, _OVERVIEW_COLUMNS)).max()))
    image = pixels.part(np.s_[::step, ::step]).physical()[1]
    if (flags := pixels.band.flags) is not None:
        by_row = np.bitwise_or.reduceat(flags, np.arange(0, shape[1], step), axis=1)
        marked = np.bitwise_or.reduceat(by_row, np.arange(0, shape[0], step))
    limits = value_range(image if marked is None else image[marked == 0])
    axes = _panel(sheet, 11, 36, _OVERVIEW_COLUMNS, _OVERVIEW_ROWS)
    show(axes, image, "The whole band, and the detail", _greys(pixels.band), *limits)
    _mark_flags(axes, marked)
    top, left = (part.start / step - 0.5 for part in window)
    tall, wide = (max(side / step, _LEAST_FRAME) for side in pixels.corrected[window].shape)
    axes.add_patch(Rectangle((left, top), wide, tall, fill=False, edgecolor="tab:orange"))


def _draw_spectra(sheet: SubFigure, pixels: _Pixels, geometry: ScanGeometry) -> None:
    field, axes = pixels.band.field(), _panel(sheet, 430, 74, 650, 222)
    scan_rows = block_scan_rows(geometry, field.shape)
    before = measure_ripple(field)
    after = measure_ripple(field.holding(pixels.corrected), like=before)
    for label, ripple, colour in (("before", before, "tab:orange"), ("after", after, "tab:blue")):
        spectrum = measure_spectrum(ripple, scan_rows, field.shape[1])
        decibels = 10 * np.log10(spectrum.power * field.unit**2 + 1e-12)
        axes.plot(spectrum.frequency, decibels, colour, linewidth=0.7, label=label)
    axes.set_title("Spectrum of the ripple across the scan lines", fontsize=10, y=1)
    axes.set(xlim=(0, 0.6), xlabel="cycles a scan row", ylabel="dB counts²")
    axes.legend(loc="upper left", frameon=False)


def _write_notes(sheet: SubFigure, shown: BandRecord, record: ProductRecord) -> None:
    """The error left and the saturation in the band that is shown, and the damage in every band."""
    if shown.error_left_counts is not None:
        kelvin, reflectance = shown.error_left_kelvin, shown.error_left_reflectance
        physical = f"{kelvin:.3f} K" if kelvin is not None else f"{reflectance:.5f} in reflectance"
        sheet.text(0.01, 0.015, f"Error left: {physical}, {shown.error_left_counts:.2f} counts")
    if shown.flagged and shown.flagged.saturated:
        sheet.text(0.36, 0.015, f"Saturated: {shown.flagged.saturated:,} pixels", color=_SATURATED)
    shares = [f"{band.band} {100 * band.flagged_share:.2g}%" for band in record.bands if band.flagged_share]
    if shares:
        listed = ", ".join(shares[:6]) + (f" and {len(shares) - 6} more" if len(shares) > 6 else "")
        sheet.text(0.99, 0.015, f"Flagged: {listed}", ha="right", color=_DAMAGED)


def _interest(band: BandRecord) -> tuple[float, bool, float]:
    return band.flagged_share, band.method is not None, band.detection.amplitude if band.detection else -1
