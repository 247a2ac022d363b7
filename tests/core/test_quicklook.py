import io
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pytest
from PIL import Image

from destripe_core.agri.granule import open_granule
from destripe_core.agri.instrument import channels_at
from destripe_core.agri.product import read_record
from destripe_core.band import Band
from destripe_core.figures.drawing import encode_png
from destripe_core.figures.quicklook import _quiet_window, draw_quicklook
from destripe_core.figures.sheet import Content, Picture, Sheet
from tests.tiny import run


@pytest.mark.parametrize(("day", "expected"), [(400, "day"), (6, "night")])
def test_the_detail_of_a_solar_band_is_in_daylight_if_there_is_any(day, expected):
    noise = np.random.default_rng(0).standard_normal((600, 400))
    counts = np.rint(np.where(np.arange(600)[:, None] < 300, 10 + 0.5 * noise, 10 + day + 3 * noise)).astype("u2")
    rows, _ = _quiet_window(Band(channels_at("FY4B", 4000)[1], counts, np.linspace(0, 1.2, 4096, dtype="f4")))
    assert {"day": rows.start >= 290, "night": rows.stop <= 310}[expected]


def test_a_quicklook_has_the_same_bytes_in_any_process_thread_and_style_and_no_metadata(granule, out):
    outcome = run(granule, out)
    published = Path(outcome.quicklook).read_bytes()

    def drawn(_):
        with open_granule(Path(outcome.product), granule.name) as product:
            return draw_quicklook(product, read_record(product))

    with mpl.rc_context({"font.size": 30, "figure.facecolor": "red"}), ThreadPoolExecutor(3) as pool:
        assert set(pool.map(drawn, range(3))) == {published}
    assert Image.open(io.BytesIO(published)).info == {}


def test_a_sheet_keeps_nothing_of_the_one_before():
    def content(shape, decibels, words):
        values = np.random.default_rng(0).random(shape)
        picture = Picture(words, values, "gray", (0, 1), (values > 0.9).astype("u1") if words else None)
        spectrum = np.linspace(0, 0.6, 50), decibels * np.linspace(-1, 1, 50)
        return Content(words, [picture] * 4, (1, 2, *shape), [spectrum] * 2, (words,) * 3)

    used, bare = Sheet(), content((128, 30), np.nan, "")
    first = used.draw(content((20, 176), 1e4, "Some words"))
    assert np.array_equal(used.draw(bare), Sheet().draw(bare))
    assert not np.array_equal(first, used.draw(bare))


def test_the_palette_keeps_a_colour_that_one_pixel_has():
    pixels = np.rint(255 * mpl.colormaps["RdBu"].resampled(2000)(np.linspace(0, 1, 6000).reshape(60, 100))).astype("u1")
    pixels[7, 9, :3] = 220, 0, 180
    stored = np.asarray(Image.open(io.BytesIO(encode_png(pixels))).convert("RGB"), int)
    assert np.abs(stored - pixels[..., :3]).max() <= 4
