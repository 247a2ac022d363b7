"""What the child process takes over from the program that starts it."""

import os
import sys

import pytest

from agri_destripe.granule.worker import Worker


@pytest.fixture
def worker():
    fresh = Worker(time_limit=120)
    yield fresh
    fresh.stop()


def test_a_path_object_in_sys_path_does_no_harm(worker, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [tmp_path, *sys.path])
    assert worker.run(abs, -1) == 1


def test_it_is_given_no_secret_of_a_store_or_a_server(worker, monkeypatch):
    secrets = ["AWS_SECRET_ACCESS_KEY", "AGRI_DESTRIPE_MONITORING__WEBHOOK_URL", "PREFECT_API_KEY"]
    for name in [*secrets, "OTHER"]:
        monkeypatch.setenv(name, "hush")
    assert [worker.run(os.getenv, name) for name in [*secrets, "OTHER"]] == [None, None, None, "hush"]
