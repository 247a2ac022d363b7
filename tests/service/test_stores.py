"""Stores and sites that differ from Amazon and from one user's local disk."""

import json
import os
import shutil
import stat
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from contextvars import Context
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler
from pathlib import Path

import psutil
import pytest

from agri_destripe.ingest.hints import hints_from
from agri_destripe.scratch import scratch_folder
from agri_destripe.settings.models import Watch
from agri_destripe.storage import ABSENT, Conflict, open_store
from agri_destripe.storage.s3_client import client
from tests.fake_s3 import Stored, fake_s3
from tests.support import COMMAND, cli, eventually, keys, problems_in, process
from tests.system.services import http_server
from tests.tiny import NAME, content, quick, run

OUT = "s3://out"
SINGLE_WRITER = {"stores": {"output": {"url": OUT, "single_writer": True}}}


def publish_and_revise(tmp_path, **settings):
    outcomes = []
    for seed in (0, 1):
        (tmp_path / NAME).write_bytes(content("good", seed))
        outcomes.append(run(tmp_path / NAME, OUT, **settings))
    return [outcome.reason if outcome.status == "failed" else outcome.status for outcome in outcomes]


def as_oss(method, key, headers):
    if any("checksum" in name.lower() or "trailer" in name.lower() for name in headers) and method == "PUT":
        return 400, "InvalidArgument", "aws-chunked encoding is not supported"
    if method == "PUT" and ("If-Match" in headers or "If-None-Match" in headers):
        return 501, "NotImplemented", "A header you provided implies functionality that is not implemented."
    return None


def test_a_store_that_wants_if_match_without_quotes_takes_revisions(s3, tmp_path):
    s3.quirk = lambda _, __, headers: (412, "PreconditionFailed", "") if '"' in headers.get("If-Match", "") else None
    assert (publish_and_revise(tmp_path), problems_in(OUT)) == (["published"] * 2, [])


def test_a_store_without_conditional_writes_names_the_setting_and_works_with_it(s3, tmp_path):
    s3.quirk = as_oss
    assert all(
        "single_writer = true" in reason and "not implemented" in reason for reason in publish_and_revise(tmp_path)
    )
    assert (publish_and_revise(tmp_path, **SINGLE_WRITER), problems_in(OUT)) == (["published"] * 2, [])


def test_a_single_writers_own_threads_still_cannot_both_win(s3):
    s3.quirk, store = as_oss, open_store(OUT, quick(**SINGLE_WRITER))

    def race(number):
        with suppress(Conflict):
            return store.write("prize", bytes([number]), ABSENT)

    with ThreadPoolExecutor(8) as pool:
        assert len(list(filter(None, pool.map(race, range(8))))) == 1


def test_a_second_writer_is_refused_until_the_first_has_long_been_idle(s3, tmp_path, monkeypatch):
    s3.quirk, store = as_oss, open_store(OUT, quick(**SINGLE_WRITER))
    store.check_writable()
    with monkeypatch.context() as elsewhere:
        elsewhere.setenv("XDG_STATE_HOME", str(tmp_path / "another container"))
        for attempt in (store.check_writable, lambda: store.write("prize", b"", ABSENT)):
            with pytest.raises(PermissionError, match=r"has another: .*delete s3://out/\.writer"):
                attempt()
        s3.objects["out/.writer"].modified -= timedelta(minutes=21)
        store.write("state/v1/summary.json", b"", ABSENT)
        assert b"another container" not in store.read(".writer")[0], "`status` claims nothing"
        store.write("prize", b"", ABSENT)
    with pytest.raises(PermissionError, match="another container"):
        store.write("second prize", b"", ABSENT)


def test_a_writer_at_work_keeps_its_claim(s3):
    store = open_store(OUT, quick(**SINGLE_WRITER))
    store.check_writable()
    s3.objects["out/.writer"].modified = before = datetime.now(UTC) - timedelta(minutes=15)
    store.write("prize", b"", ABSENT)
    assert s3.objects["out/.writer"].modified > before + timedelta(minutes=14)


def test_processes_with_temporary_folders_of_their_own_are_one_writer_and_take_turns(s3, tmp_path):
    s3.quirk = lambda method, key, _: time.sleep(2) if (method, key) == ("PUT", "out/prize") else None
    program = "from agri_destripe.settings import Settings; from agri_destripe.storage import ABSENT, open_store; "
    program += f"open_store({OUT!r}, Settings(**{SINGLE_WRITER})).write('prize', b'', ABSENT)"

    def race(unit):
        (tmp_path / unit).mkdir()
        variables = os.environ | {"TMPDIR": str(tmp_path / unit)}
        return subprocess.run([sys.executable, "-c", program], env=variables, capture_output=True, text=True).stderr

    with ThreadPoolExecutor(2) as pool:
        winner, loser = sorted(pool.map(race, ("watch", "worker")))
    assert (winner, "Conflict" in loser) == ("", True)


def test_a_store_that_ignores_conditions_is_refused(s3, tmp_path):
    s3.conditional = False
    assert "ignores conditional writes" in publish_and_revise(tmp_path)[0]
    assert keys(OUT) == []


def test_the_checksum_remedy_is_named_if_the_user_asked_for_checksums(s3, monkeypatch):
    monkeypatch.setenv("AWS_REQUEST_CHECKSUM_CALCULATION", "when_supported")
    s3.quirk = as_oss
    with pytest.raises(OSError, match=r"InvalidArgument \(aws-chunked encoding is not supported\).*when_required"):
        open_store(OUT).check_writable()


@pytest.mark.parametrize("from_size", [0, 10_000], ids=["at the probe", "only in large uploads"])
def test_a_store_that_keeps_the_uploads_framing_is_not_reported_as_published(s3, tmp_path, from_size):
    s3.as_stored = lambda body: b"%x\r\n%s\r\n0\r\n" % (len(body), body) if len(body) > from_size else body
    assert "were sent" in publish_and_revise(tmp_path)[0]
    assert keys(OUT, "published", ".json") == []


@pytest.mark.parametrize(
    ("given", "is_right"),
    [
        ("anonymous = true", lambda headers: "Authorization" not in headers),
        ("requester_pays = true", lambda headers: headers["x-amz-request-payer"] == "requester"),
        ('access_key_id = "own-id"\nsecret_access_key = "hush"', lambda headers: "own-id/" in headers["Authorization"]),
    ],
    ids=["public", "requester pays", "own keys"],
)
def test_an_inbox_has_its_own_endpoint_and_identity_and_prefect_never_sees_the_keys(api, bucket, given, is_right):
    with fake_s3() as inbox:
        inbox.put(f"drop/fy4/{NAME}", Stored(content()))
        inbox.quirk = lambda _, __, headers: None if is_right(headers) else (403, "AccessDenied", "")
        Path("a.toml").write_text(f'[stores.inbox]\nurl = "s3://drop/fy4"\nendpoint_url = "{inbox.url}"\n{given}')
        code, (outcome,) = process(f"s3://drop/fy4/{NAME}", "--out", bucket, "--config", "a.toml")
    assert (code, len(keys(bucket))) == (0, 1), outcome["reason"]
    shown = json.dumps(api.get(f"/flow_runs/{outcome['flow_run']}").json()) + cli("config", "--config", "a.toml").stdout
    assert ("s3://drop/fy4" in shown, "hush" in shown, "own-id" in shown) == (True, False, False)


def test_a_worker_adds_its_own_keys_to_a_runs_settings_for_the_same_endpoint_only(monkeypatch):
    from agri_destripe.orchestration import session

    store = {"url": "s3://drop", "endpoint_url": "http://127.0.0.1:9"}
    own = quick(stores={"in": store | {"access_key_id": "id", "secret_access_key": "hush"}})
    parameter = Context().run(session.as_parameter, own)
    for name, value in session.secret_variables(own).items():
        monkeypatch.setenv(name, value)
    assert Context().run(session.begin_run, parameter).stores == own.stores
    elsewhere = {"stores": {"in": store | {"endpoint_url": "http://127.0.0.1:10"}}}
    assert Context().run(session.begin_run, elsewhere).stores["in"].secret_access_key is None


def test_a_rotated_key_file_is_read_again(s3, tmp_path, monkeypatch):
    seen, store = [], open_store("s3://drop", quick(stores={"in": {"url": "s3://drop", "profile": "feed"}}))
    s3.quirk = lambda _, __, headers: seen.append(headers["Authorization"].split("Credential=")[1].split("/")[0])
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "keys"))
    for key in ("old", "new"):
        (tmp_path / "next").write_text(f"[feed]\naws_access_key_id = {key}\naws_secret_access_key = x\n")
        (tmp_path / "next").replace(tmp_path / "keys")
        store.check_readable()
    assert seen == ["old", "new"]


def test_alibaba_huawei_and_tencent_get_the_bucket_in_the_host_name():
    for host in ("oss-cn-beijing.aliyuncs.com", "obs.cn-north-4.myhuaweicloud.com", "cos.ap-beijing.myqcloud.com"):
        (store,) = quick(stores={"x": {"url": OUT, "endpoint_url": f"https://{host}"}}).stores.values()
        assert client("s3", store).meta.config.s3["addressing_style"] == "virtual"


def test_a_queue_is_asked_at_its_own_address_and_not_at_the_stores(s3):
    asked = []

    class Queue(BaseHTTPRequestHandler):
        def do_POST(self):
            asked.append(self.headers["X-Amz-Target"])
            self.send_error(400)

    with http_server(Queue) as url, hints_from(open_store("s3://drop"), Watch(sqs_queue_url=f"{url}/1/a"), print):
        assert eventually(lambda: asked) == ["AmazonSQS.ReceiveMessage"]


def test_our_own_server_is_never_asked_for_through_a_proxy(api, s3, tmp_path, out):
    (tmp_path / NAME).write_bytes(content())
    variables = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    variables |= {"HTTP_PROXY": s3.url, "http_proxy": s3.url}
    command = [*COMMAND, "process", tmp_path / NAME, "--out", out, "--json"]
    outcome = json.loads(subprocess.run(command, env=variables, capture_output=True).stdout)
    assert (api.get(f"/flow_runs/{outcome['flow_run']}").json()["state_name"], s3.requests) == ("Published", {})


def test_no_folder_is_removed_while_its_lock_is_open_which_nfs_would_refuse(tmp_path, monkeypatch):
    real = shutil.rmtree

    def as_on_nfs(folder, **options):
        if not any(file.path.startswith(f"{folder}/") for file in psutil.Process().open_files()):
            real(folder, **options)

    monkeypatch.setattr(shutil, "rmtree", as_on_nfs)
    (tmp_path / "agri-destripe-work-abandoned").mkdir()
    with scratch_folder(tmp_path):
        pass
    assert [path.name for path in tmp_path.iterdir()] == [".lock"]


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as two users")
@pytest.mark.parametrize(("owner", "mode"), [(1234, 0o755), (0, 0o2775)], ids=["the user's own", "a group's"])
def test_the_services_user_can_write_where_root_has(owner, mode):
    program = "import os, sys; from agri_destripe.storage import open_store; store = open_store(sys.argv[1]); "
    program += "os.setgroups([4321]); os.setgid(1234); os.setuid(1234); store.write('published/a/b', b'user')"
    with tempfile.TemporaryDirectory() as folder:
        os.chown(folder, owner, 4321)
        Path(folder).chmod(mode)
        open_store(folder).write("published/a/b", b"root")
        done = subprocess.run([sys.executable, "-c", program, folder], capture_output=True, text=True)
        assert (done.stderr, Path(folder, "published/a/b").read_bytes()) == ("", b"user")


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a folder to any group")
def test_a_product_gets_the_group_of_a_setgid_folder(out):
    (out / "published").mkdir(parents=True)
    os.chown(out / "published", -1, 4321)
    (out / "published").chmod(0o775 | stat.S_ISGID)
    open_store(str(out)).write("published/a/b", b"")
    assert (out / "published/a/b").stat().st_gid == 4321
