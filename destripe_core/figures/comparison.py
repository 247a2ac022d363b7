"""The papers' figures for a comparison: images, removed layers, row-mean curves and column spectra."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import fft, signal

from destripe_core.arrays import Doubles
from destripe_core.figures.drawing import as_png, default_style, show
from destripe_core.figures.framing import value_range

_COLUMNS = 4
_STRETCH = 4.0


@default_style()
def draw_comparison(original: Doubles, results: Mapping[str, Doubles], unit: str, place: str) -> dict[str, bytes]:
    """PNGs by name. The images are one detail of the input and of each result, with NaN where data is missing.

    `place` says where that detail lies. The grey scale reaches only a few times the stripes' size from its median.
    """
    reach = float(np.median([value_range(np.abs(original - image))[1] for image in results.values()]))
    (low, high), middle = value_range(original), float(np.nanmedian(original))
    if reach:
        low, high = max(low, middle - _STRETCH * reach), min(high, middle + _STRETCH * reach)
    aspect = float(np.clip(original.shape[0] / original.shape[1], 0.3, 1.5))
    figures = {name: Figure(layout="constrained") for name in ("images", "removed", "row-means", "spectra")}

    removed = {name: original - image for name, image in results.items()}
    for key, images, title, colours, limits in (
        ("images", {"input": original, **results}, "Before and after", "gray", (low, high)),
        ("removed", removed, "What each method removed", "RdBu_r", (-reach, reach)),
    ):
        panels = _panels(figures[key], images, aspect, f"{title}: {place}")
        drawn = [show(axes, image, name, colours, *limits) for axes, name, image in panels]
        figures[key].colorbar(drawn[0], ax=figures[key].axes, label=unit, extend="both", shrink=0.8, aspect=40)
    for key, curve, title, labels in (
        ("row-means", _row_means, "The mean of each row", ("row of the detail", unit)),
        ("spectra", _column_spectrum, "The mean power down the columns", ("cycles a row", "dB")),
    ):
        given = curve(original)
        for axes, name, image in _panels(
            figures[key], results, 0.6, f"{title}, with the input in grey: {place}", shared=True
        ):
            axes.plot(*given, "0.7", *curve(image), "tab:blue", linewidth=0.8)
            axes.set_title(name, fontsize=10)
        figures[key].supxlabel(labels[0])
        figures[key].supylabel(labels[1])
    return {name: as_png(figure) for name, figure in figures.items()}


def _panels(
    figure: Figure, images: Mapping[str, Doubles], aspect: float, title: str, *, shared: bool = False
) -> Iterator[tuple[Axes, str, Doubles]]:
    columns = min(_COLUMNS if len(images) > 6 else 3, len(images))
    rows, first = -(-len(images) // columns), None
    figure.set_size_inches(max(4.4 * columns, 6), (4.3 * aspect + 0.4) * rows + 0.4)
    figure.suptitle(title)
    for index, (name, image) in enumerate(images.items(), start=1):
        axes = figure.add_subplot(rows, columns, index, sharey=first if shared else None)
        first = first or axes
        yield axes, name, image


def _row_means(image: Doubles) -> tuple[Doubles, Doubles]:
    return np.arange(len(image), dtype=np.float64), np.ma.masked_invalid(image).mean(axis=1).filled(np.nan)


def _column_spectrum(image: Doubles) -> tuple[Doubles, Doubles]:
    values = np.ma.masked_invalid(image)
    tapered = (values - values.mean(axis=0)).filled(0) * signal.windows.tukey(len(image), 0.2)[:, None]
    power = (np.abs(fft.rfft(tapered, axis=0)) ** 2).mean(axis=1) / len(image)
    return fft.rfftfreq(len(image))[1:], 10 * np.log10(power[1:] + 1e-30)
