from datetime import UTC, datetime

import pytest

from agri_destripe.times import parse_period

NOW = datetime(2025, 2, 27, 7, tzinfo=UTC)


@pytest.mark.parametrize(
    "text",
    [
        "2025-02-26T07:00:00Z", "2025-02-26 07:00", "20250226070000", "202502260700", "20250226T07", "2025/2/26 7:00",
        "2025-02-26T15:00+08:00", "2025-02-26 15:00 +0800", "2025-02-26 15:00 UTC+8", "2025-02-26 15:00 Asia/Shanghai",
        "2025-02-26 01:30-05:30", "2025年2月26日 15:00 BJT", "26 Feb 2025 07:00 GMT", "February 26th, 2025 7am",
        "2025-02-26t07:00:00.000z", " 1d ", "24 hours ago",
    ],
)  # fmt: skip
def test_spellings_of_one_moment(text):
    assert parse_period(text, NOW) == (datetime(2025, 2, 26, 7, tzinfo=UTC),) * 2


@pytest.mark.parametrize(
    ("text", "first", "last"),
    [
        ("2025-02-26", "02-26 00:00", "02-26 23:59"),
        ("20250226", "02-26 00:00", "02-26 23:59"),
        ("yesterday", "02-26 00:00", "02-26 23:59"),
        ("2025-02", "02-01 00:00", "02-28 23:59"),
        ("2025-02-26 +08:00", "02-25 16:00", "02-26 15:59"),
    ],
)
def test_a_date_covers_all_of_itself(text, first, last):
    assert [f"{moment:%m-%d %H:%M}" for moment in parse_period(text, NOW)] == [first, last]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("01/02/2025", "the day or the month first"),
        ("2025-02-26 15:00 CST", "unknown or ambiguous"),
        ("2025-10-26 02:30 Europe/Berlin", "the clocks change"),
        ("2025-02-30", "out of range|must be in"),
        ("soon", "is not a time"),
        ("Monday 3 2025", "is not a time"),
        ("31 Feb 2025", "is not a time"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_period(text, NOW)
