"""Each band's stripe amplitude over time, as a picture."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from destripe_core.figures.drawing import as_png

from .health import Trend


def draw_trends(trends: Sequence[Trend]) -> bytes:
    platforms = sorted({trend.band.split()[0] for trend in trends})
    figure = Figure(figsize=(10, 3.2 * len(platforms)), layout="constrained")
    for index, platform in enumerate(platforms, start=1):
        axes = figure.add_subplot(len(platforms), 1, index)
        for trend in trends:
            if trend.band.startswith(platform):
                times = np.array([time.replace(tzinfo=None) for time, _ in trend.points], "datetime64[s]")
                label = trend.band.removeprefix(platform)
                axes.plot(times, [kelvin for _, kelvin in trend.points], ".-", linewidth=0.7, markersize=3, label=label)
        left, right = axes.get_xlim()
        if len({time for trend in trends if trend.band.startswith(platform) for time, _ in trend.points}) == 1:
            axes.set_xlim((left + right) / 2 - 0.5, (left + right) / 2 + 0.5)  # A day, in place of four years.
        locator = AutoDateLocator()  # type: ignore[no-untyped-call]
        axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
        axes.set(title=f"{platform}: stripes before correction", ylabel="rms, K", xlabel="UTC", ylim=(0, None))
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return as_png(figure)
