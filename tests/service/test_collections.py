"""A collection is one way of correcting."""

import json
from pathlib import Path

import pytest

import agri_destripe
from tests.support import cli, keys
from tests.tiny import content, name_of, run

OTHER = '[bands.C09]\nmethod = "moment"'


def granule(slot, kind="good"):
    Path("in").mkdir(exist_ok=True)
    Path("in", name_of(slot)).write_bytes(content(kind, slot=slot))
    return Path("in", name_of(slot))


def config(text):
    Path("other.toml").write_text(text)
    return "--config", "other.toml"


@pytest.fixture
def out(out):
    assert run(granule(0), out).status == "published"
    return out


@pytest.mark.parametrize(
    ("text", "named"),
    [
        (OTHER, "the method from scanline to moment in FY4A C09 and FY4B C09"),
        ('[solar]\nmethod = "scanline"', "from none to scanline in FY4A C01 C02"),
        ("[platforms.FY4B.bands.C15]\nparams = { strength = 2 }", "strength from 1.0 to 2.0 in FY4B C15"),
        ('[defaults]\nfallback = ["l1"]', "from scanline to scanline then l1"),
        ("[detection]\nmin_amplitude_counts = 2", "detection.min_amplitude_counts from 0.5 to 2.0"),
    ],
)
@pytest.mark.parametrize("command", [["process"], ["watch", "--once"], ["reprocess"], ["reprocess", "--dry-run"]])
def test_other_settings_stop_a_run_at_its_start(out, command, text, named):
    granule(1)
    before = keys(out, "", "")
    result = cli(*command, "in", "--out", out, *config(text))
    assert (result.exit_code, keys(out, "", "")) == (2, before)
    assert all(words in result.stderr for words in (named, "--collection", "agri-destripe adopt"))


def test_the_library_and_the_flow_are_refused_too(api, out):
    for call in (agri_destripe.process, agri_destripe.granule_flow):
        with pytest.raises(Exception, match="corrected in another way") as raised:
            call(granule(1), out, settings={"bands": {"C09": {"method": "moment"}}})
        assert raised.type.__name__ == "SettingsError"


@pytest.mark.parametrize(
    "text", ["[defaults]\nparams = { strength = 1 }", '[bands.c9]\nmethod = "Scanline"', "[gate]\nmax_bias_kelvin = 1"]
)
def test_another_spelling_or_another_gate_is_the_same_way(out, text):
    assert cli("process", granule(1), "--out", out, *config(text)).exit_code == 0


def test_an_upgrade_is_never_refused(out):
    """The record holds no default, and may name parameters and bands that a later release lacks, or lack some."""
    record = json.loads((path := out / "collections/v1.json").read_text())
    assert record["ways"][0]["bands"]["FY4B C09"] == [["scanline", {}]]
    record["ways"][0]["bands"] = {"FY4B C09": [["scanline", {"retired": 3}]], "FY4Z C01": [["retired", {}]]}
    path.write_text(json.dumps(record))
    assert cli("process", granule(1), "--out", out).exit_code == 0


def test_a_collection_without_a_product_has_no_way_yet(tmp_path):
    assert cli("process", granule(0, "cut"), "--out", "new", *config(OTHER)).exit_code == 4
    assert cli("process", granule(0), "--out", "new").exit_code == 0


def test_a_change_can_be_adopted_and_shows_in_status(out):
    assert cli("adopt", "--out", out, "--reason", " ", *config(OTHER)).exit_code == 2
    assert cli("adopt", "--out", out, "--reason", "C09 has degraded", *config(OTHER)).exit_code == 0
    assert cli("process", granule(1), "--out", out, *config(OTHER)).exit_code == 0
    assert cli("process", granule(2), "--out", out).exit_code == 2
    shown = cli("status", "--out", out).stdout
    assert "C09 has degraded" in shown and "from scanline to moment" in shown
    stale = run(granule(2), out)  # As by a watcher that was started before.
    assert (stale.status, "corrected in another way" in stale.reason, len(keys(out))) == ("failed", True, 2)


def test_a_held_granule_may_be_retried_with_another_method(out, served):
    run(granule(1, "garbled"), out)
    assert cli("retry", "all", "--out", out, *config(OTHER + "\n[gate]\nmax_flagged_share = 1")).exit_code == 0
    assert cli("process", granule(2), "--out", out).exit_code == 0


def test_the_retry_flow_may_too(api, out):
    from agri_destripe.orchestration.granule import retry_flow

    settings = {"bands": {"C09": {"method": "moment"}}, "gate": {"max_flagged_share": 1}}
    for slot in (1, 2):
        run(granule(slot, "garbled"), out)
    assert retry_flow(name_of(1), str(out), settings=settings).status == "published"
    assert [outcome.status for outcome in retry_flow("all", str(out), settings=settings)] == ["published"]
