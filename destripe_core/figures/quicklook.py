"""A product's quicklook: its most telling band before and after, the removed layer, and the spectrum."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from destripe_core.agri.granule import Granule
from destripe_core.agri.product import read_change, read_flags
from destripe_core.agri.sizes import column_stride
from destripe_core.arrays import Counts, Doubles
from destripe_core.band import Band
from destripe_core.figures.drawing import default_style, encode_png
from destripe_core.figures.framing import quietest_window, value_range
from destripe_core.figures.sheet import (
    DETAIL_COLUMNS,
    DETAIL_ROWS,
    OVERVIEW_COLUMNS,
    OVERVIEW_ROWS,
    Content,
    Picture,
    Sheet,
)
from destripe_core.geometry import ScanGeometry, with_stride
from destripe_core.records import BandOutcome, BandRecord, ProductRecord
from destripe_core.sample import sampled_columns
from destripe_core.stripes.lines import block_scan_rows
from destripe_core.stripes.ripple import measure_ripple
from destripe_core.stripes.spectrum import measure_spectrum

_SEARCHED_SIDE, _LEAST_FRAME = 1300, 4
_LEAST_LIT_REFLECTANCE = 0.01
_sheet = cache(Sheet)


def pictured_bands(record: ProductRecord) -> list[BandRecord]:
    """Each band that the gate refused, or else the most telling one."""
    refused = [band for band in record.bands if band.outcome in (BandOutcome.REFUSED, BandOutcome.PASSTHROUGH)]
    return refused or [max(record.bands, key=_interest)]


def draw_quicklook(product: Granule, record: ProductRecord) -> bytes:
    """A PNG with a sheet for each pictured band. It is made from the product alone, and so checks those bands."""
    contents = [_content(product, record, band) for band in pictured_bands(record)]
    with default_style():
        sheets = [_sheet().draw(content) for content in contents]
    return encode_png(np.concatenate(sheets))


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


def _content(product: Granule, record: ProductRecord, shown: BandRecord) -> Content:
    stride = column_stride(product.header.shape)
    verdict = f"{shown.outcome} by {shown.method}" if shown.outcome is BandOutcome.CORRECTED else shown.outcome
    title = f"{product.header.name.label}, {shown.band} ({shown.wavelength_um} µm): {verdict}"
    pixels = _read(product, record, shown)
    window = _quiet_window(pixels.band)
    details = _details(pixels.part(window))
    overview, frame = _overview(pixels, window)
    pixels = pixels.part(sampled_columns(stride))  # A large band is let go of before its sample is analysed.
    spectra = _spectra(pixels, with_stride(record.geometry, stride))
    return Content(title, [*details, overview], frame, spectra, _notes(shown, record))


def _read(product: Granule, record: ProductRecord, shown: BandRecord) -> _Pixels:
    change = read_change(product, record, shown.band)
    flags = read_flags(product, record, shown.band) if shown.flagged else None
    return _Pixels(
        Band.with_flags(change.channel, change.original, product.table(change.channel), flags), change.corrected
    )


def _greys(band: Band) -> str:
    """Cloud is white in every band."""
    return "gray_r" if band.channel.infrared else "gray"


def _quiet_window(band: Band) -> tuple[slice, slice]:
    """A large band is searched on a coarser grid. Night is quietest of all, but shows no gain stripes."""
    step = max(1, min(band.counts.shape) // _SEARCHED_SIDE)
    field = band.part(np.s_[::step, ::step]).field()
    ripple = measure_ripple(field)
    if not band.channel.infrared:
        lit = band.calibrate(field.offset + field.unit * ripple.level.astype(float)) > _LEAST_LIT_REFLECTANCE
        ripple = replace(ripple, weight=ripple.weight * lit) if ripple.weight[lit].any() else ripple
    sides = -(-DETAIL_ROWS // step), -(-DETAIL_COLUMNS // step)
    top, left = (step * part.start for part in quietest_window(ripple, field.shape[1], *sides))
    return np.s_[top : top + DETAIL_ROWS, left : left + DETAIL_COLUMNS]


def _details(detail: _Pixels) -> list[Picture]:
    band, (before, after) = detail.band, detail.physical()
    unit, flags = "K" if band.channel.infrared else "reflectance", band.flags
    sound = True if flags is None else flags == 0
    low, high = value_range(np.where(sound, before, np.nan))
    reach = value_range(np.where(sound, np.abs(before - after), np.nan))[1]
    return [
        Picture(f"Before, {low:.4g} to {high:.4g} {unit}", before, _greys(band), (low, high), flags),
        Picture(f"After, {low:.4g} to {high:.4g} {unit}", after, _greys(band), (low, high), flags),
        Picture(f"Removed, ±{reach:.2g} {unit}", before - after, "RdBu_r", (-reach, reach), flags),
    ]


def _overview(pixels: _Pixels, window: tuple[slice, slice]) -> tuple[Picture, tuple[float, float, float, float]]:
    """The whole band, and the frame round the detail in it."""
    # No larger than its panel, so that a single flagged row cannot be dropped in the drawing.
    shape, marked = pixels.corrected.shape, None
    step = int(np.ceil(np.divide(shape, (OVERVIEW_ROWS, OVERVIEW_COLUMNS)).max()))
    image = pixels.part(np.s_[::step, ::step]).physical()[1]
    if (flags := pixels.band.flags) is not None:
        by_row = np.bitwise_or.reduceat(flags, np.arange(0, shape[1], step), axis=1)
        marked = np.bitwise_or.reduceat(by_row, np.arange(0, shape[0], step))
    limits = value_range(image if marked is None else image[marked == 0])
    top, left = (part.start / step - 0.5 for part in window)
    tall, wide = (max(side / step, _LEAST_FRAME) for side in pixels.corrected[window].shape)
    picture = Picture("The whole band, and the detail", image, _greys(pixels.band), limits, marked)
    return picture, (left, top, wide, tall)


def _spectra(pixels: _Pixels, geometry: ScanGeometry) -> list[tuple[Doubles, Doubles]]:
    field = pixels.band.field()
    scan_rows = block_scan_rows(geometry, field.shape)
    before = measure_ripple(field)
    after = measure_ripple(field.holding(pixels.corrected), like=before)
    spectra = (measure_spectrum(ripple, scan_rows, field.shape[1]) for ripple in (before, after))
    return [(spectrum.frequency, 10 * np.log10(spectrum.power * field.unit**2 + 1e-12)) for spectrum in spectra]


def _notes(shown: BandRecord, record: ProductRecord) -> tuple[str, str, str]:
    """The error left and the saturation in the band that is shown, and the damage in every band."""
    error = saturation = damage = ""
    if shown.error_left_counts is not None:
        kelvin, reflectance = shown.error_left_kelvin, shown.error_left_reflectance
        physical = f"{kelvin:.3f} K" if kelvin is not None else f"{reflectance:.5f} in reflectance"
        error = f"Error left: {physical}, {shown.error_left_counts:.2f} counts"
    if shown.flagged and shown.flagged.saturated:
        saturation = f"Saturated: {shown.flagged.saturated:,} pixels"
    shares = [f"{band.band} {100 * band.flagged_share:.2g}%" for band in record.bands if band.flagged_share]
    if shares:
        damage = f"Flagged: {', '.join(shares[:6])}" + (f" and {len(shares) - 6} more" if len(shares) > 6 else "")
    return error, saturation, damage


def _interest(band: BandRecord) -> tuple[float, bool, float]:
    return band.flagged_share, band.method is not None, band.detection.amplitude if band.detection else -1
