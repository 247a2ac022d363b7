"""An alert reaches each chat service in its form, as text, and counts as told only once it was taken."""

import json
from types import SimpleNamespace

import pytest
from prefect import get_client
from prefect.blocks.notifications import CustomWebhookNotificationBlock
from prefect.server.utilities.user_templates import render_user_template_sync

from agri_destripe.ledger import Ledger
from agri_destripe.monitoring.alerts import undelivered
from agri_destripe.monitoring.webhook import Webhook
from agri_destripe.orchestration.alerting import tell
from agri_destripe.orchestration.saved_webhook import save_webhook
from agri_destripe.storage import open_store
from tests.fake_chat import SERVICES, TOKEN, fake_chat
from tests.service.test_alerts import drop
from tests.support import cli
from tests.tiny import quick, run

MARKUP = ("<!channel>", "<@U1>", "@all", '<at user_id="all">', "[here](http://127.0.0.1:9)")
every_service = pytest.mark.parametrize("name", SERVICES)


def not_delivered(out):
    return undelivered(Ledger(open_store(str(out)), "v1"))


def markup_in(text, name):
    """A tag means nothing in plain JSON."""
    return [markup for markup in MARKUP if markup in text and not (name == "json" and markup.startswith("<at"))]


@pytest.fixture
def deployed(api, monkeypatch):
    """Runs `deploy` with a webhook that no other command is given."""
    monkeypatch.setattr(
        "agri_destripe.orchestration.automations._LOADING_SECONDS", 0
    )  # This server runs no automations.

    def deploy(url):
        with monkeypatch.context() as own:
            own.setenv("AGRI_DESTRIPE_MONITORING__WEBHOOK_URL", url)
            assert cli("deploy").exit_code == 0

    yield deploy
    with get_client(sync_client=True) as client:
        save_webhook(client, None)
    for kind in ("deployments", "automations"):
        for item in api.post(f"/{kind}/filter").json():
            api.delete(f"/{kind}/{item['id']}").raise_for_status()


@every_service
def test_a_refusal_is_logged_and_shown_and_the_alert_is_sent_again(name, tmp_path, out, capsys):
    run(drop(tmp_path / "in", 0), out)
    with fake_chat(name) as chat:
        settings, chat.answer = quick(monitoring={"webhook_url": chat.url}), SERVICES[name].refused
        tell(str(out), settings)
        for said in (not_delivered(out), capsys.readouterr().err):
            assert "granule rejected" in said and f"status {chat.answer[0]}" in said and TOKEN not in said
        chat.answer = None
        for _ in range(2):
            tell(str(out), settings)
    assert [text.split(": ")[:2] for text in chat.texts] == [["agri-destripe", "granule rejected"]]
    assert not_delivered(out) is None


def test_a_refusal_stands_until_its_alert_is_taken_or_no_longer_holds(out):
    with fake_chat("wecom") as chat:
        settings, chat.answer = quick(monitoring={"webhook_url": chat.url}), SERVICES["wecom"].refused
        tell(str(out), settings, rising={"C09": "rose"})
        tell(str(out), settings, live=True)
        assert "rising stripes" in not_delivered(out) and "45009" in not_delivered(out)
        tell(str(out), settings, rising={})
    assert not_delivered(out) is None


@pytest.mark.parametrize("status", [301, 302, 303, 307, 308])
def test_a_redirect_is_a_refusal(status):
    with fake_chat("json") as chat, pytest.raises(OSError, match=f"status {status} it has moved"):
        chat.answer = status, ""
        Webhook(chat.url).post("subject", "body")


@pytest.mark.parametrize("name", [name for name in SERVICES if name != "json"])
def test_a_page_that_stands_in_for_the_service_is_a_refusal(name):
    with fake_chat(name) as chat, pytest.raises(OSError, match="Please sign in"):
        chat.answer = 200, "<html>Please sign in</html>"
        Webhook(chat.url).post("subject", "body")


@every_service
def test_text_stays_text_and_a_long_one_keeps_its_start_and_its_link(name):
    with fake_chat(name) as chat:
        Webhook(chat.url).post("granule rejected", f"{' '.join(MARKUP)} {'风云' * 9000}. See /out/ledger/a.json")
    (text,) = chat.texts
    assert (markup_in(text, name), "!channel" in text) == ([], True)
    assert text.startswith("agri-destripe: granule rejected: ") and text.endswith("风云. See /out/ledger/a.json")


def test_the_setting_chooses_the_form_where_the_url_does_not_tell():
    with fake_chat("feishu") as chat:
        settings = quick(monitoring={"webhook_url": f"{chat.origin}/relay", "webhook_format": "Feishu"})
        Webhook.of(settings.monitoring).post("subject", "body")
    assert chat.texts == ["agri-destripe: subject: body"]


@pytest.mark.parametrize("url", [TOKEN, f"http://127.0.0.1:9/{TOKEN} x", f"http://[{TOKEN}"])
def test_a_malformed_url_is_not_repeated(url):
    with pytest.raises(OSError, match="did not take") as raised:
        Webhook(url).post("subject", "body")
    assert TOKEN not in str(raised.value) and raised.value.__context__ is None


def test_the_automations_post_each_services_form_with_text_as_text(api, deployed):
    quoted = " ".join(MARKUP) + "\N{SATELLITE}" * 5000
    crashed = {"flow_run": SimpleNamespace(id="1", name=quoted, state=SimpleNamespace(message=quoted))}
    for name in SERVICES:
        with fake_chat(name) as chat:
            deployed(chat.url)
            automations = {found["name"]: found for found in api.post("/automations/filter").json()}
            (action,) = automations["agri-destripe: crashed runs"]["actions"]
            body = render_user_template_sync(action["body"], crashed)
            CustomWebhookNotificationBlock.load("agri-destripe").notify(body, action["subject"])
        (text,) = chat.texts
        assert (markup_in(text, name), "!channel" in text, text.endswith("/flow-run/1")) == ([], True, True), name


def test_a_process_without_the_url_uses_the_saved_one_and_notices_a_refusal(deployed, tmp_path, out):
    run(drop(tmp_path / "in", 0), out)
    with fake_chat("dingtalk") as chat:
        deployed(chat.url)
        chat.answer = SERVICES["dingtalk"].refused
        tell(str(out), quick())
        assert "310000" in not_delivered(out)
        chat.answer = None
        tell(str(out), quick())
    assert (len(chat.texts), not_delivered(out)) == (1, None)


def test_prefect_holds_the_url_as_one_blocks_secret_until_a_deploy_without_it(api, deployed):
    def shown(secrets):
        return json.dumps(api.post("/block_documents/filter", json={"include_secrets": secrets}).json())

    deployed(f"http://127.0.0.1:9/{TOKEN}")
    assert (shown(True).count(TOKEN), shown(False).count(TOKEN)) == (1, 0)
    deployed("")
    assert TOKEN not in shown(True)
