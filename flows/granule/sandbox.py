"""A child process for the steps that open a file, so that a hang can be ended and a crash takes nothing else along.

A thread cannot be stopped inside HDF5 or a compiled kernel; a process can. It contains faults and is no security
boundary. Children are kept for the next granule, since their imports cost more than a small one's work.
"""

from __future__ import annotations

import atexit
import math
import os
import pickle
import signal
import socket
import subprocess
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from multiprocessing.connection import Connection
from pathlib import Path
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

# A child is replaced after this many granules, so that no leak in a library can add up over a year.
_MOST_USES = 100
_LOWEST_PRIORITY = 19
_CRASHES = {signal.SIGSEGV, signal.SIGBUS, signal.SIGABRT, signal.SIGFPE}
_idle: dict[bool, list[Sandbox]] = {False: [], True: []}


class Crashed(RuntimeError):
    """Native code crashed the child."""


class Sandbox:
    def __init__(self, background: bool) -> None:
        self.background = background
        self.time_limit = math.inf
        self.uses = 0
        self._child: tuple[subprocess.Popen[bytes], Connection] | None = None

    def call(self, function: Callable[Arguments, Value], *args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
        """The result of a module-level function, or its exception."""
        process, connection = self.start()
        try:
            connection.send((function, args, kwargs, self.time_limit))
            in_time = connection.poll(self.time_limit)
            value, error = connection.recv() if in_time else (None, None)
        except (EOFError, OSError):
            code = process.wait()
            self.stop()
            cause = signal.strsignal(-code) if code < 0 else f"exit code {code}"
            raise (Crashed if -code in _CRASHES else ChildProcessError)(f"the worker process died: {cause}") from None
        except BaseException:
            self.stop()
            raise
        if not in_time:
            self.stop()
            raise TimeoutError(f"stopped at the time limit of {self.time_limit:g} s")
        if error is not None:
            self.uses += _MOST_USES * isinstance(error, MemoryError | OSError | RuntimeError)
            raise error
        return value  # type: ignore[return-value]

    def start(self) -> tuple[subprocess.Popen[bytes], Connection]:
        if self._child and self._child[0].poll() is not None:
            self.stop()
        if self._child is None:
            ours, theirs = socket.socketpair()
            arguments = f"{theirs.fileno()}, {self.background}"
            program = f"import sys; sys.path[:] = {sys.path!r}; from {__name__} import serve; serve({arguments})"
            with theirs:
                # In a session of its own, a signal that asks the service to finish its work does not end that work.
                process = subprocess.Popen(
                    [sys.executable, "-c", program], pass_fds=[theirs.fileno()], start_new_session=True,
                    stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
                )  # fmt: skip
            self._child, self.uses = (process, Connection(ours.detach())), 0
        return self._child

    def stop(self) -> None:
        if self._child:
            (process, connection), self._child = self._child, None
            process.kill()
            process.wait()
            connection.close()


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


def warm_up(time_limit: float) -> None:
    """Have a child ready, with its imports done, for the first granule."""
    with borrowed_sandbox(time_limit) as sandbox, suppress(TimeoutError):
        sandbox.call(_import, "destripe_core.correction", "destripe_core.figures.quicklook", "flows.granule.steps")


def _import(*modules: str) -> None:
    for module in modules:
        import_module(module)


def serve(descriptor: int, background: bool) -> None:
    """The child's side. It ends when the parent does."""
    if background:
        os.nice(_LOWEST_PRIORITY)
        # Linux may share the processor between sessions first, and this process is alone in its session.
        with suppress(OSError):
            Path("/proc/self/autogroup").write_text(str(_LOWEST_PRIORITY))
    connection = Connection(descriptor)
    while True:
        try:
            function, args, kwargs, time_limit = connection.recv()
            # Should the parent be killed while this call hangs, the alarm ends it.
            signal.alarm(math.ceil(time_limit) + 5)
            reply = _attempt(lambda: function(*args, **kwargs))  # noqa: B023
            signal.alarm(0)
            connection.send(reply)
        except (EOFError, ConnectionError):
            os._exit(0)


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
