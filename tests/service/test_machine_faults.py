"""Hangs, crashes, signals and a full disk."""

import filecmp
import os
import resource
import signal
import subprocess
import sys
import time

import psutil
import pytest

from agri_destripe.granule.worker import Worker, borrowed_worker, reading, steps
from agri_destripe.scratch import scratch_folder
from tests.support import COMMAND, background, cli, deliver, eventually, keys, problems_in, process


def test_the_time_limit_really_ends_a_hang_in_native_code():
    with borrowed_worker(60) as worker:
        child = worker.run(os.getpid)
        worker.time_limit = 0.2
        with pytest.raises(TimeoutError, match=r"time limit of 0\.2 s"):
            worker.run(pow, 7, 7**11)  # Holds the interpreter lock throughout.
        assert not psutil.pid_exists(child)


def test_a_child_outlives_the_folder_that_it_was_started_in(tmp_path):
    (folder := tmp_path / "old-release").mkdir()
    with borrowed_worker(60) as worker:
        worker.run(os.chdir, folder)
        folder.rmdir()
        assert worker.run(os.path.relpath, "/usr") == "usr"  # As Numba does while it compiles.


def test_a_band_that_hangs_is_tried_again_in_a_new_process(granule, out, monkeypatch):
    real, hung = Worker.run, []

    def call(self, function, *arguments):
        if function == steps.correct_band and arguments[2].name == "C09" and not hung:
            hung.append(real(self, os.getpid))
            limit, self.time_limit = self.time_limit, 0.2
            try:
                real(self, time.sleep, 3600)
            finally:
                self.time_limit = limit
        return real(self, function, *arguments)

    monkeypatch.setattr(Worker, "run", call)
    assert (process(granule, "--out", out)[0], problems_in(out)) == (0, [])
    assert not psutil.pid_exists(hung[0])


def test_a_write_that_is_repeated_in_a_new_process_gives_the_same_product(granule, tmp_path, out, monkeypatch):
    expected, real, writes = process(granule, "--out", tmp_path / "usual")[1][0]["product"], Worker.run, []

    def call(self, function, *arguments):
        result = real(self, function, *arguments)
        if function == steps.write_product and not writes:
            writes.append(result)
            real(self, os._exit, 1)
        return result

    monkeypatch.setattr(Worker, "run", call)
    assert filecmp.cmp(process(granule, "--out", out)[1][0]["product"], expected, shallow=False)
    assert len(writes) == 1


def test_a_file_that_crashes_the_reader_is_rejected_and_the_next_goes_on(tmp_path, out, monkeypatch):
    real, sources = Worker.run, [deliver(tmp_path / "in", slot) for slot in (0, 1)]

    def call(self, function, *arguments):
        if function == reading.unpack and arguments[0].source == sources[0]:
            real(self, resource.setrlimit, resource.RLIMIT_CORE, (0, 0))
            return real(self, signal.raise_signal, signal.SIGSEGV)
        return real(self, function, *arguments)

    monkeypatch.setattr(Worker, "run", call)
    _, outcomes = process(*sources, "--out", out)
    assert [outcome["status"] for outcome in outcomes] == ["rejected", "published"]
    assert "crashes the HDF5 library" in outcomes[0]["reason"]


def test_a_crash_that_does_not_repeat_is_not_blamed_on_the_file(granule, out, monkeypatch):
    real, crashes = Worker.run, [signal.SIGSEGV]

    def call(self, function, *arguments):
        if function == reading.unpack and crashes:
            real(self, resource.setrlimit, resource.RLIMIT_CORE, (0, 0))
            return real(self, signal.raise_signal, crashes.pop())
        return real(self, function, *arguments)

    monkeypatch.setattr(Worker, "run", call)
    _, outcomes = process(granule, "--out", out)
    assert (crashes, [outcome["status"] for outcome in outcomes]) == ([], ["published"])


def test_a_child_is_kept_for_the_next_granule_and_replaced_after_many(monkeypatch):
    monkeypatch.setattr("agri_destripe.granule.worker._idle", {False: []})
    monkeypatch.setattr("agri_destripe.granule.worker._MOST_USES", 2)
    children = []
    for _ in range(3):
        with borrowed_worker(60) as worker:
            children.append(worker.start().popen)
    worker.stop()
    assert children[0] is children[1] is not children[2]
    assert children[0].poll() is not None


def test_a_campaigns_steps_have_the_lowest_priority():
    with borrowed_worker(60, background=True) as batch, borrowed_worker(60) as live:
        assert (batch.run(os.nice, 0), live.run(os.nice, 0)) == (19, os.nice(0))


def test_a_method_that_cannot_fit_in_memory_fails_at_once_and_says_what_it_needs(granule, out, monkeypatch):
    monkeypatch.setenv("AGRI_DESTRIPE_DEFAULTS__METHOD", "l1")
    monkeypatch.setattr("destripe_core.methods.memory.machine_gigabytes", lambda: 0.001)
    result = cli("process", granule, "--out", out)
    assert (result.exit_code, "method l1 needs about" in result.stdout) == (1, True)
    assert "will retry" not in result.stderr and "band " not in result.stderr


def test_scratch_is_swept_after_a_crash_but_not_while_in_use(tmp_path):
    program = """if True:
        import os, pathlib, sys
        from agri_destripe.scratch import scratch_folder
        with scratch_folder(pathlib.Path(sys.argv[1])) as folder:
            print(folder.name, flush=True)
            os.kill(os.getpid(), 9)
    """
    (tmp_path / "the user's own").mkdir()
    with scratch_folder(tmp_path) as in_use:
        left = subprocess.run([sys.executable, "-c", program, tmp_path], capture_output=True, text=True).stdout.strip()
        assert (tmp_path / left / ".lock").exists()
        with scratch_folder(tmp_path):
            assert (in_use.exists(), (tmp_path / left).exists()) == (True, False)
    assert sorted(path.name for path in tmp_path.iterdir()) == [".lock", "the user's own"]


@pytest.mark.parametrize("room", [-1000, 1000], ids=["while copying", "inside HDF5"])
def test_a_full_disk_fails_clearly_and_succeeds_once_there_is_room(granule, out, monkeypatch, room):
    """A limit on file size makes real writes fail, as a full disk would, and needs no privileges."""
    monkeypatch.setenv("AGRI_DESTRIPE_RETRIES__COUNT", "0")
    limit = granule.stat().st_size + room
    program = f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}))"
    program += "; from agri_destripe.__main__ import main; main()"
    run = subprocess.run(
        [sys.executable, "-c", program, "process", granule, "--out", out], capture_output=True, text=True
    )
    assert (run.returncode, run.stdout.split()[0], keys(out, "published", "")) == (1, "failed", [])
    assert "File too large" in run.stdout
    assert (process(granule, "--out", out)[1][0]["status"], problems_in(out)) == ("published", [])


def test_sigterm_finishes_the_granule_in_hand_and_stops(api, tmp_path, out, monkeypatch):
    monkeypatch.setenv("AGRI_DESTRIPE_WATCH__CONCURRENCY", "1")
    for slot in range(12):
        deliver(tmp_path / "in", slot)
    log = tmp_path / "log"
    with background([*COMMAND, "watch", tmp_path / "in", "--out", out], log, start_new_session=True) as watch:
        eventually(lambda: "band clean" in log.read_text())
        children = psutil.Process(watch.pid).children()
        os.killpg(watch.pid, signal.SIGTERM)
        assert watch.wait(120) == 0
    assert 1 <= len(keys(out)) == log.read_text().count("band clean") < 12
    assert (problems_in(out), log.read_text().split()[-1]) == ([], "stopped")
    assert not any(child.is_running() for child in children)


def test_granules_are_published_while_prefect_is_down(granule, out, monkeypatch):
    from agri_destripe.orchestration.server import free_port

    monkeypatch.setenv("PREFECT_API_URL", f"http://127.0.0.1:{free_port()}/api")
    run = subprocess.run([*COMMAND, "watch", granule.parent, "--out", out, "--once"], capture_output=True, text=True)
    assert (run.returncode, run.stdout, "going on without it" in run.stderr) == (0, "1 published\n", True)
