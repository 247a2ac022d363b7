"""A child process for the steps that open a file, so that a hang can be ended and a crash takes nothing else along.

A thread cannot be stopped inside HDF5 or a compiled kernel; a process can. It contains faults and is no security
boundary. Children are kept for the next granule, since their imports cost more than a small one's work.
"""

from __future__ import annotations

import atexit
import gc
import math
import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from importlib import import_module
from multiprocessing.connection import Connection
from pathlib import Path
from queue import SimpleQueue
from typing import ParamSpec, TypeVar

from ..machine import heap, imports

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

# A child is replaced after this many granules, so that no leak in a library can add up over a year.
_MOST_USES = 100
_LOWEST_PRIORITY = 19
# One for each of the bands that are corrected at once.
LANES = 2
# The kernels bring their own threads, and pydantic's search for plugins reads a file of every installed package.
LEAN = {"OPENBLAS_NUM_THREADS": "1", "PYDANTIC_DISABLE_PLUGINS": "__all__"}
# A child outlives the call that started it, and talks to no store or server, so it is given none of their secrets.
_WITHHELD = ("AWS_", "AGRI_DESTRIPE_", "PREFECT_")
# The steps of one granule follow each other sooner than this.
_IDLE_SECONDS = 1.0
# A thread that returns from native code waits this long for the interpreter. At Python's own 5 ms, it would hardly get
# anything decoded while another thread imports.
_SWITCH_SECONDS = 0.0005
_CRASHES = {signal.SIGSEGV, signal.SIGBUS, signal.SIGABRT, signal.SIGFPE}
_early: set[object] = set()
_loaded = threading.Event()
# Set where a run is started that should give way to others, as all of a campaign's do.
yielding = ContextVar("yielding", default=False)
# Set by a process that will exit after this granule. The child is then ended while the product is being published.
last_granule = ContextVar("last_granule", default=False)
_idle: dict[bool, list[Sandbox]] = {False: [], True: []}


class Crashed(RuntimeError):
    """Native code crashed the child."""


class _Child:
    """One process, and the connections to it that are not in use."""

    def __init__(self, background: bool) -> None:
        pairs = [socket.socketpair() for _ in range(LANES)]
        theirs = [pair[1].fileno() for pair in pairs]
        program = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve({theirs}, {background})"
        path = [entry for entry in sys.path if isinstance(entry, str)]  # `import` passes over any other.
        variables = {name: value for name, value in os.environ.items() if not name.upper().startswith(_WITHHELD)}
        # In a session of its own, a signal that asks the service to finish its work does not end that work.
        self.process = subprocess.Popen(
            [sys.executable, "-c", program, *path], pass_fds=theirs, start_new_session=True,
            stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, env=heap.ENVIRONMENT | LEAN | variables,
        )  # fmt: skip
        self.lanes: SimpleQueue[Connection] = SimpleQueue()
        for ours, other in pairs:
            other.close()
            self.lanes.put(Connection(ours.detach()))

    def end(self) -> int:
        self.process.kill()
        return self.process.wait()


class Sandbox:
    """Takes `LANES` calls at once. Ending one that hangs fails the other too, as a fault that may pass."""

    def __init__(self, background: bool) -> None:
        self.background = background
        self.time_limit = math.inf
        self.uses = 0
        self._child: _Child | None = None
        self._starting = threading.Lock()

    def call(self, function: Callable[Arguments, Value], *args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
        """The result of a module-level function, or its exception."""
        child = self.start()
        connection = child.lanes.get()
        try:
            connection.send((function, args, kwargs, self.time_limit))
            in_time = connection.poll(self.time_limit)
            value, error = connection.recv() if in_time else (None, None)
        except (EOFError, OSError):
            code = child.end()
            cause = signal.strsignal(-code) if code < 0 else f"exit code {code}"
            raise (Crashed if -code in _CRASHES else ChildProcessError)(f"the worker process died: {cause}") from None
        except BaseException:
            child.end()
            raise
        else:
            if not in_time:
                child.end()
                raise TimeoutError(f"stopped at the time limit of {self.time_limit:g} s")
        finally:
            child.lanes.put(connection)
        if error is not None:
            if isinstance(error, MemoryError | OSError | RuntimeError):  # A library may be left in any state.
                self.uses = _MOST_USES
            raise error
        return value  # type: ignore[return-value]

    def start(self) -> _Child:
        with self._starting:
            if self._child is None or self._child.process.poll() is not None:
                self._child, self.uses = _Child(self.background), 0
            return self._child

    def stop(self) -> None:
        with self._starting:  # A call that comes meanwhile gets a new child.
            if self._child:
                self._child.end()


@contextmanager
def borrowed_sandbox(time_limit: float, *, background: bool = False) -> Iterator[Sandbox]:
    """In the `background`, it gets only the processor time that nothing else wants."""
    try:
        sandbox = _idle[background].pop()
    except IndexError:
        sandbox = Sandbox(background)
    sandbox.time_limit = time_limit
    try:
        yield sandbox
    finally:
        sandbox.uses += 1
        if sandbox.uses >= _MOST_USES:
            sandbox.stop()
        _idle[background].append(sandbox)


@atexit.register
def stop_idle() -> None:
    for sandboxes in _idle.values():
        while sandboxes:
            sandboxes.pop().stop()


def warm_up() -> None:
    """Start a child now, so that its imports are under way before the first granule needs it."""
    with borrowed_sandbox(math.inf) as sandbox:
        sandbox.start()


def serve(descriptors: list[int], background: bool) -> None:
    """The child's side. It ends when the parent does."""
    if background:
        os.nice(_LOWEST_PRIORITY)
        # Linux may share the processor between sessions first, and this process is alone in its session.
        with suppress(OSError):
            Path("/proc/self/autogroup").write_text(str(_LOWEST_PRIORITY))
    gc.disable()  # Imports make many objects and little garbage.
    sys.setswitchinterval(_SWITCH_SECONDS)
    # What reads a file comes first. The rest then loads while the first file is being decoded.
    for module in (".products", "destripe_core.agri.granule"):
        import_module(module, __package__)
    deadlines: dict[int, float] = {}
    for descriptor in descriptors:
        threading.Thread(target=_answer, args=(descriptor, deadlines), daemon=True).start()
    try:
        imports.import_numerics()
        for module in ("destripe_core.correction", "destripe_core.figures.quicklook", "destripe_core.agri.footprint"):
            import_module(module, __package__)
        (kernels := import_module("destripe_core.kernels")).load_compiler()
    finally:
        gc.freeze()
        gc.enable()
        _loaded.set()
    kernels.load_cached()
    threading.Event().wait()


def reads_only(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Mark a step that may run before the child has loaded all. Others wait: rival imports can deadlock."""
    _early.add(function)
    return function


def _answer(descriptor: int, deadlines: dict[int, float]) -> None:
    def expect_done_in(seconds: float) -> None:
        """Should the parent be killed while a call hangs, the alarm ends it."""
        deadlines[descriptor] = time.monotonic() + seconds if seconds else 0
        latest = max(deadlines.copy().values())
        signal.alarm(math.ceil(max(latest - time.monotonic(), 0)) + 5 if latest else 0)

    connection = Connection(descriptor)
    try:
        while True:
            function, args, kwargs, time_limit = connection.recv()
            expect_done_in(time_limit)
            if function not in _early:
                _loaded.wait()
            _leave_a_deleted_folder()
            reply = _attempt(partial(function, *args, **kwargs))
            expect_done_in(0)
            connection.send(reply)
            del args, kwargs, reply  # The settings among them may hold keys.
            if not connection.poll(_IDLE_SECONDS) and not any(deadlines.copy().values()):
                heap.hand_back_freed_memory()
    finally:
        os._exit(1)


def _leave_a_deleted_folder() -> None:
    """A child may outlive the folder that it was started in, and Numba cannot compile without one."""
    try:
        Path.cwd()
    except FileNotFoundError:
        os.chdir("/")


def _attempt(call: Callable[[], object]) -> tuple[object, Exception | None]:
    try:
        return call(), None
    except Exception as error:
        try:
            portable: Exception = pickle.loads(pickle.dumps(error))
        except Exception:
            portable = RuntimeError(f"{type(error).__name__}: {error}")
        portable.add_note(f"In the worker process:\n{traceback.format_exc()}")
        return None, portable
