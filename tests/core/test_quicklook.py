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
from destripe_core.figures.quicklook import _quiet_window, draw_quicklook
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
