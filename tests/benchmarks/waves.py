"""How much of a real feature that runs along the scan is still there after the default method."""

from dataclasses import replace

import numpy as np

from destripe_core import agri_geometry, destripe
from tests.benchmarks.common import main, table
from tests.benchmarks.scenes import clean_band, disk_scene, striped, usual_stripes

ROWS, COLUMNS = 720, 2000


def packet(kelvin, wavelength, columns=59, rows=28, tilt=0.0):
    """Its size is the full width at half its height. Without a wavelength it is a plain hump."""

    def shape(across, along):
        across = across + tilt * along
        hump = kelvin * 0.5 ** ((2 * along / columns) ** 2 + (2 * across / rows) ** 2)
        return hump * np.sin(2 * np.pi * across / wavelength) if wavelength else hump

    return shape


FEATURES = {
    "Waves of 0.5 K, 6 rows from crest to crest": packet(0.5, 6),
    "Waves of 1 K, 4 rows, as the detectors": packet(1, 4),
    "Waves of 1 K, 5 rows": packet(1, 5),
    "Waves of 1 K, 10 rows": packet(1, 10),
    "Waves of 1 K, 6 rows, 2° off the scan": packet(1, 6, tilt=0.035),
    "Waves of 1 K, 7 rows, 190 columns long": packet(1, 7, columns=190),
    "A front of 2 K, 200 columns long": lambda across, along: packet(1, 0, 200, 40)(across, along) * np.tanh(across),
    "One line of 1 K, 25 columns long": packet(1, 0, 25, 1.4),
    "One line of 2 K, 100 columns long": packet(2, 0, 100, 1.4),
}


def kept(number, top, seed):
    """Each feature's share, from the difference that it makes to the corrected band."""
    scene = disk_scene(number)[top : top + ROWS, 400 : 400 + COLUMNS]
    nominal = agri_geometry(first_row=top, first_column=400)
    true = replace(nominal, period=3.96, tilt=2e-4)
    image, line = striped(scene, true, usual_stripes(number), seed), true.scan_row(np.arange(ROWS), np.arange(COLUMNS))
    places = np.random.default_rng(seed).permutation(
        [(r, c) for r in range(70, 680, 116) for c in range(220, 1900, 310)]
    )
    added = np.zeros((len(FEATURES), ROWS, COLUMNS), "f4")
    for index, (row, column) in enumerate(places):
        shape = list(FEATURES.values())[index % len(FEATURES)]
        added[index % len(FEATURES)] += shape(line - line[row, column], np.arange(COLUMNS) - column)
    added = np.rint(added / clean_band(number).value_per_count())
    without, within = (destripe(given, geometry=nominal).image for given in (image, image + added.sum(axis=0)))
    return [np.nansum(feature * (within - without)) / np.square(feature).sum() for feature in added]


def features_kept(work):
    bands = {9: 1000, 11: 600, 15: 1400}
    shares = np.transpose([kept(number, top, 40 + number) for number, top in bands.items()])
    rows = ([name, *(f"{share:.0%}" for share in own)] for name, own in zip(FEATURES, shares, strict=True))
    yield from table(["Kept", *(f"C{number:02d}" for number in bands)], rows)


if __name__ == "__main__":
    main(features_kept)
