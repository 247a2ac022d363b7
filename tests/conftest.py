"""The fixtures that all tests share."""

import os
import tempfile
from pathlib import Path

import certifi
import pytest
from hypothesis import settings

from tests.isolation import isolate

_HOME = tempfile.TemporaryDirectory(prefix="agri-destripe-home-")
isolate(_HOME.name)
# No test uses TLS, yet each of Prefect's many clients takes 40 ms to load all the root certificates. One will do.
_FIRST_ROOT, _END, _ = certifi.contents().partition("-----END CERTIFICATE-----\n")
os.environ["SSL_CERT_FILE"] = f"{_HOME.name}/root.pem"
Path(os.environ["SSL_CERT_FILE"]).write_text(_FIRST_ROOT + _END)
_BATCHES = {"BATCH_SIZE": "100", "FLUSH_INTERVAL": "1"}
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    from agri_destripe.logs import configure_logs
    from agri_destripe.settings.models import Logs

    monkeypatch.chdir(tmp_path)
    configure_logs(Logs())


@pytest.fixture(scope="session", autouse=True)
def _lasting_workers():
    """A new worker process costs as much as twenty tiny granules. Its replacement has a test of its own."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("agri_destripe.granule.worker._MOST_USES", 1000)
        yield


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("the real imagery is not in ../shared/data")
    return folder


@pytest.fixture(scope="session")
def real_disk(shared_data):
    return next(shared_data.glob("FY4B*4000M*.HDF"))


@pytest.fixture
def granule(tmp_path):
    from tests.support import small_granule

    return small_granule(tmp_path / "inbox")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture(scope="session")
def prefect_url(tmp_path_factory):
    from agri_destripe.orchestration.server import prefect_server

    # These would poll the database throughout. The system tests, which have schedules and workers, run them.
    idle = ("SCHEDULER", "LATE_RUNS", "PAUSE_EXPIRATIONS", "FOREMAN", "CANCELLATION_CLEANUP", "REPOSSESSOR", "TRIGGERS")
    off = {f"PREFECT_SERVER_SERVICES_{name}_ENABLED": "false" for name in idle}
    # The system tests and the embedded server's have these.
    off |= {"PREFECT_SERVER_UI_ENABLED": "false", "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false"}
    # By default each task's every state is a transaction of its own.
    batched = {f"PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_{name}": value for name, value in _BATCHES.items()}
    batched["PREFECT_SERVER_SERVICES_EVENT_PERSISTER_FLUSH_INTERVAL"] = "1"  # Else an event shows after 5 s.
    with prefect_server(tmp_path_factory.mktemp("prefect"), environment=off | batched) as url:
        yield url


@pytest.fixture
def api(prefect_url, monkeypatch):
    """A client of a real Prefect server, which is the configured one for this test and its subprocesses."""
    from agri_destripe.orchestration.session import connected_to
    from tests.system.services import api_client

    monkeypatch.setenv("PREFECT_API_URL", prefect_url)
    with connected_to(prefect_url), api_client(prefect_url) as client:
        yield client


@pytest.fixture(params=[False, True])
def served(request):
    """The test runs without a Prefect server, and with one."""
    if request.param:
        request.getfixturevalue("api")
    return request.param


@pytest.fixture(scope="session")
def moto_url():
    from tests.moto_server import moto_server

    with moto_server() as url:
        yield url


@pytest.fixture
def bucket(moto_url, monkeypatch):
    """The URI of a new bucket on moto's server, which is the configured endpoint."""
    from tests.support import new_bucket

    monkeypatch.setenv("AWS_ENDPOINT_URL", moto_url)
    return new_bucket()


@pytest.fixture(params=["folder", "s3"])
def place(request, tmp_path):
    """An empty location of either kind."""
    if request.param == "s3":
        return f"{request.getfixturevalue('bucket')}/some prefix"
    (tmp_path / "place").mkdir()
    return str(tmp_path / "place")


@pytest.fixture
def s3(monkeypatch):
    """A store in memory that can be given quirks, as the configured endpoint. Any bucket exists on it."""
    from tests.fake_s3 import fake_s3

    with fake_s3() as store:
        monkeypatch.setenv("AWS_ENDPOINT_URL", store.url)
        yield store


@pytest.fixture
def webhook():
    from tests.system.services import webhook_server

    with webhook_server() as hook:
        yield hook
