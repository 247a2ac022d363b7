"""Dates and times as people type them."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from dateutil import parser

_DATE = r"(?P<year>\d{4})(?:[-/.年](?P<month>\d\d?)(?:[-/.月](?P<day>\d\d?)日?|月?$)|(?P<month2>\d\d)(?P<day2>\d\d))"
_TIME = (
    r"(?P<hour>\d\d?(?=:)|\d\d|\d(?= ?[ap]m))(?::?(?P<minute>\d\d)(?::?(?P<second>\d\d)(?:[.,]\d+)?)?)?"
    r"(?: ?(?P<half>[ap]m)\b)?"
)
_MOMENT = re.compile(rf"{_DATE}(?:(?:T|_|,? )?{_TIME})? ?(?P<zone>.*)", re.IGNORECASE)
# A date in words, up to its year. Without a month, dateutil would take the present one.
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_WORDY = re.compile(rf"^(?=.*{_MONTH})(?:\d\d?\w{{0,2}}[ -][a-z]+|[a-z]+\.? \d\d?\w{{0,2}})\W+\d{{4}}", re.IGNORECASE)
_AGO = re.compile(r"(\d{1,5}) ?(m|min|minutes?|h|hours?|d|days?|w|weeks?)(?: ago)?", re.IGNORECASE)
_UNITS = {"m": "minutes", "h": "hours", "d": "days", "w": "weeks"}


def parse_period(text: str, now: datetime | None = None) -> tuple[datetime, datetime]:
    """The first and last instant that `text` covers, in UTC: a date is its whole day, and a time just itself.

    Raises ValueError, saying how to write it, for anything that could be read in two ways.
    """
    now, plain = now or datetime.now(UTC), " ".join(text.split())
    if plain.lower() == "now":
        return now, now
    if ago := _AGO.fullmatch(plain):
        if ago[2].lower() == "m":
            raise ValueError(
                f"{text!r} could be minutes or months; write {ago[1]}min, or days such as {30 * int(ago[1])}d"
            )
        moment = now - timedelta(**{_UNITS[ago[2][0].lower()]: int(ago[1])})
        return moment, moment
    if plain.lower() in ("today", "yesterday"):
        plain = f"{now - timedelta(days=plain.lower() == 'yesterday'):%Y-%m-%d}"
    if re.match(r"\d\d?[-/.]\d\d?[-/.]\d\d", plain):
        raise ValueError(f"the date {text!r} could have the day or the month first; write it as YYYY-MM-DD")
    with suppress(ValueError):
        plain = _WORDY.sub(lambda words: f"{parser.parse(words[0]):%Y-%m-%d}", plain, count=1)
    found = _MOMENT.fullmatch(plain)
    if not found:
        raise ValueError(f"{text!r} is not a time; write 2025-02-26, 2025-02-26T07:00+08:00, yesterday or 3d")
    try:
        first, last = _extent(found, _zone(found["zone"]))
        return first.astimezone(UTC), last.astimezone(UTC)
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{text!r} is not a time: {error}") from None


def _extent(found: re.Match[str], zone: tzinfo) -> tuple[datetime, datetime]:
    day = found["day"] or found["day2"]
    first = datetime(int(found["year"]), int(found["month"] or found["month2"]), int(day or 1), tzinfo=zone)
    if found["hour"] is None:
        following = first + timedelta(days=1) if day else (first + timedelta(days=31)).replace(day=1)
        return first, following - timedelta(microseconds=1)
    hour, minute, second = (int(found[part] or 0) for part in ("hour", "minute", "second"))
    if found["half"]:
        hour = hour % 12 + (12 if found["half"].lower() == "pm" else 0)
    moment = (
        first + timedelta(days=1)
        if (hour, minute, second) == (24, 0, 0)
        else first.replace(hour=hour, minute=minute, second=second)
    )
    if moment.utcoffset() != moment.replace(fold=1).utcoffset():
        raise ValueError("the clocks change at that hour; give an offset such as +01:00")
    return moment, moment


def _zone(text: str) -> tzinfo:
    if text.upper() in ("", "Z", "UTC", "GMT"):
        return UTC
    if offset := re.fullmatch(r"(?:UTC|GMT)? ?([+-])(\d\d?)(?::?([0-5]\d))?", text, re.IGNORECASE):
        return timezone(int(f"{offset[1]}1") * timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0)))
    if text.upper() == "BJT":
        return timezone(timedelta(hours=8))
    try:
        if "/" in text:
            return ZoneInfo(text)
    except (KeyError, OSError):
        pass
    raise ValueError(f"the time zone {text!r} is unknown or ambiguous; give an offset such as +08:00, or Asia/Shanghai")
