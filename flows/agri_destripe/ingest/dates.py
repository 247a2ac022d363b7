"""Telling from the dates in a key that it is old, and where a sorted listing can go on without missing what is not.

Folders are often named by date, and a granule's name always holds one. Whatever this misjudges is left to a full scan.
"""

from __future__ import annotations

import re
from datetime import datetime

# No FY-4 flew before 2016, so a folder named after a resolution of 2000 m is no year.
_YEAR, _MONTH, _DAY = r"20(?:1[6-9]|[2-9]\d)", r"(?:0[1-9]|1[0-2])", r"(?:0[1-9]|[12]\d|3[01])"
_FORMS = {
    "%Y%m%d%H%M%S": rf"{_YEAR}{_MONTH}{_DAY}\d{{6}}",
    "%Y%m%d%H%M": rf"{_YEAR}{_MONTH}{_DAY}\d{{4}}",
    "%Y%m%d%H": rf"{_YEAR}{_MONTH}{_DAY}\d\d",
    "%Y/month=%m/day=%d": rf"{_YEAR}/month={_MONTH}/day={_DAY}",
    "%Y/%m%d": rf"{_YEAR}/{_MONTH}{_DAY}(?=/)",
    **{f"%Y{mark}%m{mark}%d": re.escape(mark).join([_YEAR, _MONTH, _DAY]) for mark in ("/", "-", "_", ".", "")},
    **{f"%Y{mark}%j": rf"{_YEAR}{mark}[0-3]\d\d(?=/)" for mark in ("/", "")},
    **{f"%Y{mark}%m": f"{_YEAR}{mark}{_MONTH}" for mark in ("/", "-", "")},
    "%Y": _YEAR,
}
_DATE = re.compile(r"(?<![0-9])(?:" + "|".join(f"({form})" for form in _FORMS.values()) + r")(?![0-9A-Za-z])")


class Since:
    """A `Skip` for listings. `skipped` says whether it has been used.

    >>> since = Since(datetime(2025, 3, 9, 12))
    >>> since("FY4B/2025/01/15/any"), since("FY4B/2025/03/09/any"), since("x_NOM_20250309060000_y")
    ('FY4B/2025/03/09', None, 'x_NOM_20250309120000')
    """

    def __init__(self, first: datetime) -> None:
        self._spelt = [first.strftime(form) for form in _FORMS]
        self.skipped = False

    def __call__(self, key: str) -> str | None:
        target = self.resume_at(key)
        self.skipped |= target is not None
        return target

    def resume_at(self, key: str) -> str | None:
        for found in _DATE.finditer(key):
            first = self._spelt[(found.lastindex or 1) - 1]
            if found[0] != first:
                return key[: found.start()] + first if found[0] < first else None
        return None
