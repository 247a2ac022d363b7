"""A few panels on a page, drawn with Pillow. Importing Matplotlib would take longer than a band's correction."""

from __future__ import annotations

import io
from collections.abc import Mapping, Sequence
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from destripe_core.arrays import Doubles
from destripe_core.faults.flags import DAMAGE, Flags

Box = tuple[int, int, int, int]  # Left, top, width, height.

# The page has one palette: 128 greys, then 125 steps from blue through white to red, then three plain colours.
GREYS, REVERSED_GREYS, DIVERGING = (0, 127), (127, 0), (128, 252)
BLACK, WHITE, ORANGE, BLUE, MAGENTA = 0, 127, 253, 254, 255
_BLUE_TO_RED = ((5, 48, 97), (67, 147, 195), (247, 247, 247), (214, 96, 77), (103, 0, 31))


class Sheet:
    def __init__(self, width: int, height: int) -> None:
        self.page = Image.new("L", (width, height), WHITE)
        self._pen = ImageDraw.Draw(self.page)

    def text(self, x: float, y: float, text: str, *, size: int = 13, anchor: str = "mm", colour: int = BLACK) -> None:
        self._pen.fontmode = "L" if colour == BLACK else "1"  # Only the greys can be blended.
        self._pen.text((x, y), text, colour, _font(size), anchor)

    def image(
        self, box: Box, values: Doubles, title: str, limits: tuple[float, float], colours: tuple[int, int],
        flags: Flags | None = None,
    ) -> tuple[int, int, float]:  # fmt: skip
        """As large as fits. NaN is white, damage magenta and saturation blue. Returns its corner and its scale."""
        scale = min(box[2] / values.shape[1], box[3] / values.shape[0])
        size = max(1, round(scale * values.shape[1])), max(1, round(scale * values.shape[0]))
        shades = np.interp(values, limits if limits[1] > limits[0] else (limits[0] - 1, limits[0] + 1), colours)
        shades = np.where(np.isnan(values), WHITE, np.rint(shades))
        if flags is not None:
            shades = np.select([flags & np.uint8(DAMAGE) > 0, flags > 0], [MAGENTA, BLUE], shades)
        panel = Image.fromarray(shades.astype(np.uint8))
        corner = box[0] + (box[2] - size[0]) // 2, box[1] + (box[3] - size[1]) // 2
        self.page.paste(panel.resize(size, Image.Resampling.NEAREST), corner)
        self.text(box[0] + box[2] / 2, box[1] - 12, title)
        return *corner, scale

    def frame(self, left: float, top: float, width: float, height: float, colour: int = BLACK) -> None:
        self._pen.rectangle((left, top, left + width, top + height), outline=colour)

    def curves(self, box: Box, x: Doubles, curves: Mapping[str, tuple[Doubles, int]], title: str, x_label: str) -> None:
        """Over x from 0 to 0.6, with ticks every 10 in y."""
        left, top, width, height = box
        values = np.concatenate([y for y, _ in curves.values()])
        low, high = 10 * int(np.floor(values.min() / 10)), 10 * int(np.ceil(values.max() / 10 + 0.01))
        for index, (label, (y, colour)) in enumerate(curves.items()):
            points = np.stack([left + width * x / 0.6, top + height * (high - y) / (high - low)], axis=1)
            self._pen.line(points.ravel().tolist(), colour)
            self.text(left + 12 + 60 * index, top + 14, label, anchor="lm", colour=colour)
        for tenth in range(7):
            self.text(left + width * tenth / 6, top + height + 12, f"{tenth / 10:.1f}")
        for level in range(low, high + 1, 10 * (1 + (high - low) // 100)):
            self.text(left - 6, top + height * (high - level) / (high - low), str(level), anchor="rm")
        self.frame(*box)
        self.text(left + width / 2, top - 12, title)
        self.text(left + width / 2, top + height + 32, x_label)


def as_one_png(sheets: Sequence[Sheet]) -> bytes:
    """Sheets of one size, one below the other."""
    greys = np.repeat(np.linspace(0, 255, 128)[:, None], 3, axis=1)
    ramp = np.stack([np.interp(np.linspace(0, 4, 125), range(5), part) for part in np.transpose(_BLUE_TO_RED)], axis=1)
    page = Image.fromarray(np.concatenate([np.asarray(sheet.page) for sheet in sheets]))
    plain = [(255, 127, 14), (31, 119, 180), (220, 0, 180)]
    page.putpalette(np.rint(np.vstack([greys, ramp, *plain])).astype(np.uint8).tobytes())
    page.save(stream := io.BytesIO(), "PNG", compress_level=3)  # A third of the default's time, 8% more bytes.
    return stream.getvalue()


@cache
def _font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """Matplotlib's, which has µ and ±. Some distributions take it out of that package."""
    package = find_spec("matplotlib")
    path = Path(package.origin if package and package.origin else "").parent / "mpl-data/fonts/ttf/DejaVuSans.ttf"
    return (
        ImageFont.truetype(str(path), size, layout_engine=ImageFont.Layout.BASIC)
        if path.is_file()
        else ImageFont.load_default(size)
    )
