"""Every test runs cut off from the user's settings, credentials and Prefect server."""

import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

from flows.prefect_environment import NO_TELEMETRY

_HOME = tempfile.TemporaryDirectory(prefix="agri-destripe-home-")
for _name in [name for name in os.environ if name.upper().startswith(("AGRI_DESTRIPE_", "PREFECT_", "AWS_"))]:
    del os.environ[_name]
os.environ |= NO_TELEMETRY | {
    "PREFECT_HOME": _HOME.name,
    "PREFECT_SERVER_ALLOW_EPHEMERAL_MODE": "false",
    "AWS_ACCESS_KEY_ID": "testing",
    "AWS_SECRET_ACCESS_KEY": "testing-secret",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    "AGRI_DESTRIPE_RETRIES__DELAY_SECONDS": "0.01",
}
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    from flows.logs import configure_logs
    from flows.settings.models import Logs

    monkeypatch.chdir(tmp_path)
    configure_logs(Logs())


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
    from flows.orchestration.server import prefect_server

    with prefect_server(tmp_path_factory.mktemp("prefect")) as url:
        yield url


@pytest.fixture
def api(prefect_url, monkeypatch):
    """A client of a real Prefect server, which is the configured one for this test and its subprocesses."""
    import httpx

    from flows.orchestration.session import connected_to

    monkeypatch.setenv("PREFECT_API_URL", prefect_url)
    with connected_to(prefect_url), httpx.Client(base_url=prefect_url, timeout=60) as client:
        yield client
