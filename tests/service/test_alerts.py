"""The alerts that the service sends itself, to a webhook on loopback. tests/system has those that Prefect sends."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from agri_destripe.ledger import Ledger
from agri_destripe.orchestration.alerting import tell
from agri_destripe.orchestration.server import free_port
from agri_destripe.settings import load_settings
from agri_destripe.storage import open_store
from tests.service.test_monitoring import enter
from tests.support import COMMAND, background, cli, eventually, process
from tests.tiny import content, name_of, run


@pytest.fixture(autouse=True)
def _configured(webhook, monkeypatch):
    monkeypatch.setenv("AGRI_DESTRIPE_MONITORING__WEBHOOK_URL", webhook.url)


def drop(folder, slot, kind="cut"):
    folder.mkdir(exist_ok=True)
    (folder / name_of(slot)).write_bytes(content(kind, 0, 0 if kind == "cut" else slot))
    return folder / name_of(slot)


def test_each_held_granule_is_told_once_with_a_link_to_its_run(api, webhook, tmp_path, out, monkeypatch):
    monkeypatch.setenv("AGRI_DESTRIPE_RETRIES__COUNT", "0")
    sources = [drop(tmp_path / "in", slot, kind) for slot, kind in enumerate(("garbled", "cut", "good"))]
    sources[2].with_name(f"{sources[2].name}.aria2").touch()
    for source, status in zip(sources, ("quarantined", "rejected", "failed"), strict=True):
        outcome = process(source, "--out", out)[1][0]
        assert webhook.texts[-1].startswith(f"agri-destripe: granule {status}: collection v1: FY4B REGC 2025-01-15")
        assert webhook.texts[-1].endswith(f"/v2/runs/flow-run/{outcome['flow_run']}")
    process(*sources, tmp_path / "mistyped" / name_of(9), "--out", out)
    assert len(webhook.texts) == 3


def test_fifty_held_granules_make_one_post_while_prefect_is_down(webhook, tmp_path, out, monkeypatch):
    monkeypatch.setenv("PREFECT_API_URL", f"http://127.0.0.1:{free_port()}/api")
    monkeypatch.setenv("AGRI_DESTRIPE_MONITORING__GATHER_SECONDS", "4")
    (tmp_path / "in").mkdir()
    with background([*COMMAND, "watch", tmp_path / "in", "--out", out], tmp_path / "log"):
        eventually(lambda: list(out.glob("state/v1/alerts.json")))
        for slot in range(50):
            drop(tmp_path / "in", slot)
        eventually(lambda: webhook.texts)
    (text,) = webhook.texts
    assert text.startswith("agri-destripe: 50 granules held (50 rejected)")
    assert str(out / "ledger") in text


def test_what_a_campaign_holds_is_told(api, webhook, tmp_path, out):
    for slot in (0, 1):
        drop(tmp_path / "archive", slot)
    cli("reprocess", tmp_path / "archive", "--out", out, "--collection", "v2")
    assert [text.split(": ")[1:3] for text in webhook.texts] == [["2 granules held (2 rejected)", "collection v2"]]


def test_an_alert_that_was_refused_is_sent_later_and_rivals_send_it_once(webhook, tmp_path, place, capsys):
    run(drop(tmp_path / "in", 0), place)
    webhook.status = 503
    tell(place, load_settings())
    assert (webhook.texts, "hush" in capsys.readouterr().err) == ([], False)
    webhook.status = 204
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: tell(place, load_settings()), range(8)))
    assert len(webhook.texts) == 1


def test_a_silent_series_is_told_once_for_each_silence(webhook, out):
    ledger = Ledger(open_store(str(out)), "v1")
    for slot in (0, 0, 1):
        enter(ledger, slot)
        tell(str(out), load_settings(), live=True)
    assert webhook.texts == [
        f"agri-destripe: silent feed: collection v1: FY4B REGC 4000 m: no granule since 2025-01-15 06:{minute} UTC"
        for minute in ("05", "20")
    ]
    assert json.loads((out / "state/v1/alerts.json").read_text())["format_version"] == 1


def test_rising_stripes_are_told_once(api, webhook, out):
    from agri_destripe.orchestration.health import health_flow

    ledger = Ledger(open_store(str(out)), "v1")
    for slot in range(0, 200, 8):
        enter(ledger, slot, 0.1 if slot < 100 else 0.3)
    for _ in range(2):
        health_flow(str(out), return_state=True)
    assert webhook.texts == [
        "agri-destripe: rising stripes: collection v1: the stripes of FY4B C09 rose from 0.100 K to 0.300 K"
    ]
