"""What one process has fetched and corrected of one opened file. It lasts as long as a dataset holds it."""

from __future__ import annotations

import os
import threading
import weakref
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from uuid import UUID, uuid4

from destripe_core.agri.header import Header
from destripe_core.agri.instrument import Channel
from destripe_core.parallel.threads import CORES
from destripe_core.records import BandRecord
from destripe_core.result import BandResult

from ..granule.bands import correct_one_band
from ..granule.fetch import Copy, fetch, unpacked
from ..granule.runner import Runner
from ..granule.worker import borrowed_worker
from ..machine.deadline import within
from ..scratch import scratch_folder
from ..settings import Settings
from ..storage import Entry, open_file
from ..storage.ranges import range_reader
from . import recent

# Each correction takes a worker process, which uses several cores. Dask may have a thread for every core.
_correcting = threading.Semaphore(max(2, CORES // 2))
# A forked process must leave its parent's folders alone, and to drop them would remove them.
_inherited: list[ExitStack] = []


class Workspace:
    """`entry` is the version that was opened. The temporary folder is made only when a copy is needed."""

    def __init__(self, location: str, entry: Entry, settings: Settings) -> None:
        self.location, self.entry, self.settings = location, entry, settings
        self.id, self.process = uuid4(), os.getpid()
        self.store, self.key = open_file(location, settings)
        self.read_range = range_reader(self.store, self.key, entry)
        self.copy: Copy | None = None
        self.records: dict[Channel, BandRecord] = {}
        self._fetching, self._one_band_at_a_time = threading.Lock(), threading.Lock()
        self._folders = ExitStack()
        weakref.finalize(self, _clean_up, self.process, self.id, self._folders)

    def check_unchanged(self) -> None:
        now = self.store.stat(self.key)
        if now is None:
            raise FileNotFoundError(f"{self.location} has been removed since it was opened")
        if now.version != self.entry.version:
            raise OSError(f"{self.location} has changed since it was opened; open it again")

    def fetched(self) -> Copy:
        """A private copy of the version that was opened, unpacked."""
        with self._fetching:
            if self.copy is None:
                self.check_unchanged()
                with ExitStack() as attempt:
                    folder = attempt.enter_context(scratch_folder(self.settings.scratch))
                    limit = self.settings.retries.store_seconds
                    self.copy = within(limit, f"fetching {self.location}", partial(self._fetch, folder))
                    self._folders.push(attempt.pop_all())
            return self.copy

    def result(self, header: Header, channel: Channel) -> BandResult:
        """A band's correction, which is made when it is first asked for."""
        if channel not in self.records:
            with self._one_band_at_a_time:
                if channel not in self.records:
                    self.records[channel] = self._correct(header, channel)
        return BandResult.load(self.fetched().path.parent, self.records[channel])

    def _fetch(self, folder: Path) -> Copy:
        copy = fetch(self.location, folder, self.settings)
        if copy.entry.version != self.entry.version:
            raise OSError(f"{self.location} has changed since it was opened; open it again")
        return unpacked(copy)

    def _correct(self, header: Header, channel: Channel) -> BandRecord:
        retries = self.settings.retries
        with _correcting, borrowed_worker(retries.step_timeout_seconds) as worker:
            worker.start()  # It imports while the file is fetched.
            arguments = worker, self.fetched(), header, channel, self.settings
            return Runner(retries).run(channel.name, correct_one_band, *arguments)


def _clean_up(process: int, workspace: UUID, folders: ExitStack) -> None:
    recent.forget(workspace)
    if process == os.getpid():
        folders.close()
    else:
        _inherited.append(folders)
