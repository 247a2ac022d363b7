import re
from datetime import UTC, datetime

from hypothesis import given, settings
from hypothesis import strategies as st

from destripe_core.agri.names import GranuleName
from tests.support import PREFIX, SMALL

NAME = str(SMALL.name)


@given(st.datetimes(datetime(2000, 1, 1), datetime(2100, 1, 1)), st.sampled_from(["", PREFIX]), st.booleans())
def test_every_spelling_gives_the_same_granule(time, prefix, lower):
    time = time.replace(microsecond=0, tzinfo=UTC)
    name = GranuleName("FY4A", "REGC", "1047E", "FDI", time, time, 500)
    text = prefix + str(name)
    assert GranuleName.parse(text.lower() if lower else text) == name


@settings(max_examples=1500)
@given(st.integers(0, len(NAME)), st.integers(0, 3), st.text(max_size=3) | st.text("09/.\n_٣K", max_size=3))
def test_a_damaged_name_is_refused_or_is_safe_in_a_key(at, length, insert):
    text = NAME[:at] + insert + NAME[at + length :]
    if name := GranuleName.parse(text):
        assert re.fullmatch(r"[\w-]+\.\w+", text, re.ASCII)
        assert GranuleName.parse(str(name)) == name
