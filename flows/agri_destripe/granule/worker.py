"""A child process for the steps that open a file, so that a hang can be ended and a crash takes nothing else along.

    with borrowed_worker(time_limit=600) as worker:
        header = worker.run(reading.read_header, copy)

A thread cannot be stopped inside HDF5 or a compiled kernel; a process can. It contains faults and is no security
boundary. Children are kept for the next granule, since their imports cost more than a small one's work.
"""

from __future__ import annotations

import atexit
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from multiprocessing import Pipe
from queue import SimpleQueue
from typing import TYPE_CHECKING, TypeVar, TypeVarTuple

from destripe_core.agri.errors import BadGranule
from destripe_core.agri.sizes import MOST_BANDS_AT_ONCE

from ..machine.processes import Connection, describe_exit, is_crash, start_apart
from . import child

# The service only names the steps. Importing them, with HDF5 and the compiler, would add half to its memory.
if TYPE_CHECKING:
    from . import reading as reading
    from . import steps as steps
else:
    reading, steps = child.StepsByName(".reading"), child.StepsByName(".steps")

Arguments = TypeVarTuple("Arguments")
Value = TypeVar("Value")

# A child is replaced after this many granules, so that no leak in a library can add up over a year.
_MOST_USES = 100
# A child outlives the call that started it, and talks to no store or server, so it is given none of their secrets.
_WITHHELD = ("AWS_", "AGRI_DESTRIPE_", "PREFECT_")
_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",  # The kernels bring their own threads.
    # With these, glibc's allocator gives one band's arrays to the next, and fresh pages need not be fetched for them.
    # On a 4 km disk that saves a tenth of the processor time and of the memory.
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_TRIM_THRESHOLD_": str(2**27),
    "MALLOC_ARENA_MAX": "1",
    "NUMPY_MADVISE_HUGEPAGE": "0",
}
# Set where a run is started that should give way to others, as all of a campaign's do.
yielding = ContextVar("yielding", default=False)
# The workers that are not in use, by whether they run in the background.
_idle: dict[bool, list[Worker]] = {False: [], True: []}


class Crashed(RuntimeError):
    """Native code crashed the child."""


class _Process:
    """One child, with a connection for each call that it can answer at once. `free` holds those not in use."""

    def __init__(self, background: bool) -> None:
        pairs = [Pipe() for _ in range(MOST_BANDS_AT_ONCE)]
        handles = [theirs.fileno() for _, theirs in pairs]
        program = f"import sys; sys.path[:] = sys.argv[1:]; from {child.__name__} import serve; "
        program += f"serve({handles}, {background})"
        path = [entry for entry in sys.path if isinstance(entry, str)]  # `import` passes over any other.
        variables = {name: value for name, value in os.environ.items() if not name.upper().startswith(_WITHHELD)}
        # A signal that asks the service to finish its work must not end that work.
        self.popen = start_apart([sys.executable, "-c", program, *path], handles, _ENVIRONMENT | variables)
        self.free: SimpleQueue[Connection] = SimpleQueue()
        for ours, theirs in pairs:
            theirs.close()
            self.free.put(ours)

    def end(self) -> int:
        self.popen.kill()
        return self.popen.wait()


class Worker:
    """Takes two calls at once. Ending one that hangs fails the other too, as a fault that may pass.

    In the `background`, it gets only the processor time that nothing else wants.
    """

    def __init__(self, time_limit: float, *, background: bool = False) -> None:
        self.time_limit, self.background = time_limit, background
        self.uses = 0
        self._process: _Process | None = None
        self._starting = threading.Lock()

    def run(self, function: Callable[[*Arguments], Value], *arguments: *Arguments) -> Value:
        """Call a module-level function in the child, and return its result or raise its exception."""
        process = self.start()
        connection = process.free.get()
        value: Value
        try:
            connection.send((function, arguments, self.time_limit))
            if not connection.poll(self.time_limit):
                raise TimeoutError(f"stopped at the time limit of {self.time_limit:g} s")
            value, error = connection.recv()
        except BaseException as interruption:
            code = process.end()
            if isinstance(interruption, EOFError | OSError) and not isinstance(interruption, TimeoutError):
                raise _cause_of_death(code) from None
            raise
        finally:
            process.free.put(connection)
        if isinstance(error, MemoryError | OSError | RuntimeError):  # A library may be left in any state.
            self.uses = _MOST_USES
        if error is not None:
            raise error
        return value

    def read(self, function: Callable[[*Arguments], Value], *arguments: *Arguments) -> Value:
        """As `run`, for a step that does little but read a file. If a second child crashes too, blame the file."""
        with suppress(Crashed):
            return self.run(function, *arguments)
        try:
            return self.run(function, *arguments)
        except Crashed as error:
            raise BadGranule(f"the file crashes the HDF5 library ({error})") from None

    def start(self) -> _Process:
        """The running child, or a new one."""
        with self._starting:
            if self._process is None or self._process.popen.poll() is not None:
                self._process, self.uses = _Process(self.background), 0
            return self._process

    def stop(self) -> None:
        if self._process:
            self._process.end()


def _cause_of_death(exit_code: int) -> Exception:
    kind = Crashed if is_crash(exit_code) else ChildProcessError
    return kind(f"the worker process died: {describe_exit(exit_code)}")


@contextmanager
def borrowed_worker(time_limit: float, *, background: bool = False) -> Iterator[Worker]:
    """An idle worker if there is one, or else a new one."""
    try:
        worker = _idle[background].pop()
        worker.time_limit = time_limit
    except IndexError:
        worker = Worker(time_limit, background=background)
    try:
        yield worker
    finally:
        worker.uses += 1
        if worker.uses >= _MOST_USES:
            worker.stop()
        _idle[background].append(worker)


def warm_up() -> None:
    """Start a child now, so that its imports are under way before the first granule needs it."""
    with borrowed_worker(0) as worker:
        worker.start()


@atexit.register
def stop_idle() -> None:
    for workers in _idle.values():
        while workers:
            workers.pop().stop()
