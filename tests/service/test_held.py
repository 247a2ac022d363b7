"""`retry` and `release`: by the names that people see, and many at once."""

import json
import shutil

import pytest

from tests.support import cli, keys
from tests.tiny import content, name_of, run

LABEL = "FY4B REGC 2025-01-15 06:15:00 4000 m"


@pytest.fixture(scope="module")
def first_output(tmp_path_factory):
    folder = tmp_path_factory.mktemp("held")
    for slot, kind in enumerate(["garbled", "garbled", "garbled", "cut"]):
        (folder / name_of(slot)).write_bytes(content(kind, slot=slot))
        run(folder / name_of(slot), folder / "out")
    return shutil.copytree(folder / "out", folder / "as-written")


@pytest.fixture
def out(first_output):
    """Slots 0 to 2 are quarantined, and slot 3 is rejected. It is put back at the path that its ledger names."""
    shutil.rmtree(out := first_output.with_name("out"))
    return shutil.copytree(first_output, out)


def slots(*arguments):
    result = cli(*arguments, "--json")
    return [
        [name_of(slot) for slot in range(4)].index(json.loads(line)["granule"]) for line in result.stdout.splitlines()
    ]


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ([LABEL], [1]),
        (LABEL.split(), [1]),
        ([f"retry {LABEL}"], [1]),
        (["2025-01-15 06:30"], [2]),
        ([name_of(0), name_of(3)], [0, 3]),
        (["0615", "0630"], [1, 2]),
        (["all"], [0, 1, 2, 3]),
        (["--from", "2025-01-15 06:15", "--to", "2025-01-15 06:30"], [1, 2]),
        (["--reason", "TRUNCATED"], [3]),
        (["--matching", "quarantined", "--to", "2025-01-15 06:15"], [0, 1]),
        (["--matching", "nothing like it"], []),
    ],
)
def test_a_dry_run_lists_what_is_selected_and_writes_nothing(out, words, expected):
    before = keys(out, "", "")
    assert slots("retry", *words, "--out", out, "--dry-run") == expected
    assert keys(out, "", "") == before


@pytest.mark.parametrize("words", [[], ["FY4B REGC"], ["--from", "01/02/2025"]])
def test_a_vague_request_is_wrong_usage(out, words):
    assert cli("retry", *words, "--out", out).exit_code == 2


def test_many_are_retried_and_released(out, monkeypatch):
    assert slots("release", "--from", "2025-01-15 06:30", "--out", out, "--reason", "needed") == [2]
    monkeypatch.setenv("AGRI_DESTRIPE_GATE__MAX_FLAGGED_SHARE", "1")
    assert cli("retry", "all", "--out", out).exit_code == 4
    assert len(keys(out)) == 3


def test_the_flows_take_many_too(api, out):
    from agri_destripe.orchestration.granule import release_flow, retry_flow

    assert [one.granule for one in retry_flow(LABEL, str(out), dry_run=True)] == [name_of(1)]
    assert [one.status for one in release_flow("all", "needed", str(out), end="2025-01-15 06:15")] == ["published"] * 2
    state = retry_flow("all", str(out), return_state=True)
    assert (state.name, state.message) == ("Incomplete", "1 quarantined, 1 rejected")
