"""Gaps and silence, judged by each series' own rhythm on the real schedules."""

from datetime import UTC, datetime, timedelta

from agri_destripe.ledger import LedgerEntry, by_granule
from agri_destripe.monitoring.series import gaps_in, series_in, silences_in
from agri_destripe.outcome import Status
from agri_destripe.settings.models import Monitoring
from destripe_core.agri.names import GranuleName

START, SLOT, FREE = datetime(2025, 1, 1, tzinfo=UTC), timedelta(minutes=15), 69


def fy4b(days):
    return [("FY4B", "DISK", START + slot * SLOT) for slot in range(int(96 * days)) if slot % 96 != FREE]


def fy4a(days):
    """Forty slots a day have a disk, and the others but one have three strips."""
    granules = []
    for slot in (slot for slot in range(int(96 * days)) if slot % 96 != FREE):
        if slot % 4 == 0 or slot % 12 in (1, 11):
            granules.append(("FY4A", "DISK", START + slot * SLOT))
        else:
            granules += [("FY4A", "REGC", START + slot * SLOT + timedelta(seconds=late)) for late in (0, 258, 516)]
    return granules


def judged(granules, held=(), **settings):
    """The gaps, and the series that are silent ten minutes after the last granule came."""
    lines = []
    for platform, region, start in granules:
        name, status = GranuleName(platform, region, "1047E", "FDI", start, start, 4000), Status.PUBLISHED
        status = Status.REJECTED if (platform, region, start) in held else status
        lines.append(
            LedgerEntry.parse(f"ledger/v1/day/{name}.1.{(start + SLOT).timestamp() * 1000:.0f}.aa.{status}.json")
        )
    now, monitoring = max(line.time for line in lines) + timedelta(minutes=10), Monitoring(**settings)
    series = series_in(by_granule(lines), now)
    gaps = [(gap.series, f"{gap.first:%d %H:%M}", gap.slots) for gap in gaps_in(series, monitoring)]
    return gaps, [silence.series for silence in silences_in(series, monitoring) if silence.deadline < now]


def test_the_real_schedules_have_no_gaps_and_are_never_silent():
    for quarters in range(200, 296, 5):
        assert judged(fy4a(quarters / 96) + fy4b(quarters / 96), silence_minutes=26) == ([], [])


def test_a_strip_every_ten_minutes():
    strips = [("FY4A", "REGX", START + n * timedelta(minutes=10)) for n in range(400)]
    assert judged(strips[:200] + strips[202:]) == ([("FY4A REGX 4000 m", "02 09:20", 2)], [])


def test_two_strips_of_three_that_are_lost_are_a_gap():
    slot = START + timedelta(days=2, minutes=30)
    assert judged([one for one in fy4a(4) if not slot < one[2] < slot + SLOT]) == (
        [("FY4A REGC 4000 m", "03 00:34", 2)],
        [],
    )


def test_a_hole_is_seen_although_the_granules_before_it_are_held():
    granules = fy4b(0.5)
    assert judged(granules[:3] + granules[5:], held=granules[:3])[0] == [("FY4B DISK 4000 m", "01 00:00", 5)]


def test_one_satellite_that_stops_is_silent_and_has_a_gap_until_it_is_retired():
    granules = fy4a(6) + fy4b(3)
    assert judged(granules) == ([("FY4B DISK 4000 m", "04 00:00", 3 * 95 - 4)], ["FY4B DISK 4000 m"])
    assert judged(granules, retired=["FY4B"]) == judged(granules, retired="FY4A REGX, FY4B DISK 4000 m") == ([], [])
