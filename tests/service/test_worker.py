"""What the child process takes over from the program that starts it, and its first run."""

import os
import sys

import pytest

from agri_destripe.granule.worker import Worker, steps
from tests.support import cli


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


@pytest.mark.parametrize("is_first_run", [True, False])
def test_the_user_is_told_once_that_a_first_run_compiles(granule, out, monkeypatch, is_first_run):
    real = Worker.run

    def run(self, function, *arguments):
        return is_first_run if function == steps.needs_compiling else real(self, function, *arguments)

    monkeypatch.setattr(Worker, "run", run)
    assert cli("process", granule, "--out", out).stderr.count("compiles") == is_first_run


def test_a_child_with_an_empty_cache_knows_that_it_must_compile(worker, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    assert worker.run(steps.needs_compiling)
