"""The watcher's choice of what may start, with runs that last until the test ends them."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agri_destripe.granule.worker import yielding
from agri_destripe.ingest.admission import Admission
from agri_destripe.ingest.watcher import Watcher
from agri_destripe.outcome import Outcome
from destripe_core.agri.names import GranuleName
from tests.support import eventually, slot_name
from tests.tiny import quick, run

SOLAR = {"solar": {"method": "scanline"}}


def disk(slot, resolution):
    return slot_name(slot, region="DISK", resolution=resolution)


@contextmanager
def watching(inbox, out, **watch):
    """Yields the runs that have started, as (name, whether it gives way), and an event for each that ends it."""
    started, ends = [], {}

    def run(source):
        name = GranuleName.parse(source.rpartition("/")[2])
        end = ends.setdefault(name, threading.Event())
        started.append((name, yielding.get()))
        end.wait(60)
        return Outcome.failure(source, "v1", "")

    watcher = Watcher(
        str(inbox), str(out), quick(**SOLAR, watch={"settle_seconds": 0, "scan_seconds": 0.05} | watch), run
    )
    with ThreadPoolExecutor(1) as pool:
        pool.submit(list, watcher.forever())
        try:
            yield started, ends
        finally:
            watcher.stop()
            for end in list(ends.values()):
                end.set()


@pytest.mark.parametrize("watch", [{"concurrency": 1}, {"concurrency": 2}, {"concurrency": 8, "memory_gigabytes": 5}])
def test_fine_files_never_hold_up_the_infrared_of_a_later_slot(tmp_path, out, watch):
    (inbox := tmp_path / "in").mkdir()
    for slot in range(3):
        (inbox / str(disk(slot, 500))).touch()
    with watching(inbox, out, **watch) as (started, ends):
        eventually(lambda: started)
        (inbox / str(disk(3, 4000))).touch()
        eventually(lambda: len(started) == 2)
        assert started == [(disk(2, 500), True), (disk(3, 4000), False)]
        for end in list(ends.values()):
            end.set()
        eventually(lambda: len(started) == 3)
        assert started[2][0] == disk(1, 500)


@given(st.lists(st.sampled_from([4000, 2000, 1000, 500]), max_size=12), st.integers(2, 6), st.floats(4.75, 12))
def test_a_budget_that_fits_the_largest_file_beside_a_4_km_one_is_never_passed(resolutions, places, budget):
    admission, running = Admission(quick(**SOLAR, watch={"concurrency": places, "memory_gigabytes": budget})), []
    for slot, resolution in enumerate(resolutions):
        if disk(slot, resolution) not in admission.barred(running):
            running.append(disk(slot, resolution))
    assert len(running) <= places and sum(map(admission.gigabytes, running)) <= budget
    assert (4000 in resolutions) == any(name.resolution == 4000 for name in running)


def test_another_method_needs_more():
    usual, other = (Admission(quick(solar={"method": name})).gigabytes(disk(0, 1000)) for name in ("scanline", "l1"))
    assert (usual, round(other)) == (2, 4)


def test_the_watcher_leaves_hdf5_and_the_compiler_to_its_child(granule, out):
    """They would add half to its memory."""
    program = f"""
import sys
from agri_destripe.granule.pipeline import process_granule
from agri_destripe.ingest.admission import Admission
from agri_destripe.ingest.watcher import Watcher
from agri_destripe.settings import Settings
from destripe_core.agri.names import GranuleName
settings, out = Settings.model_validate({{"watch": {{"settle_seconds": 0}}}}), {str(out)!r}
(outcome,) = Watcher({str(granule.parent)!r}, out, settings, lambda path: process_granule(path, out, settings)).once()
Admission(settings).gigabytes(GranuleName.parse(outcome.granule))
print(outcome.status, *sorted(sys.modules.keys() & {{"numba", "scipy", "h5py"}}))
"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert run.stdout.splitlines()[-1:] == ["published"], run.stderr


def test_a_granule_whose_method_cannot_fit_fails_at_once_without_retries(granule, out, monkeypatch):
    looks = []
    monkeypatch.setattr("destripe_core.methods.memory.machine_gigabytes", lambda: looks.append(1) or 0.001)
    outcome = run(granule, out, defaults={"method": "l1"}, retries={"count": 3})
    assert (outcome.status, len(looks)) == ("failed", 1)
    assert "method l1 needs about" in outcome.reason
