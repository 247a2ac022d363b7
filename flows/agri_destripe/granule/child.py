"""The worker process's side of `worker`: it answers calls until its parent has gone."""

from __future__ import annotations

import faulthandler
import os
import pickle
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from pathlib import Path

from ..machine.processes import Connection, lower_priority

# How long after a call's time limit the child ends itself. A parent that is alive has ended it by then.
_GRACE_SECONDS = 5
_busy_threads: set[int] = set()
_alarm_lock = threading.Lock()


@dataclass(frozen=True)
class Step:
    """A function of a module beside this one, which is imported only by the process that calls it."""

    module: str
    name: str

    def __call__(self, *arguments: object) -> object:
        return getattr(import_module(self.module, __package__), self.name)(*arguments)


@dataclass(frozen=True)
class StepsByName:
    """Stands for a module of steps in the parent."""

    module: str

    def __getattr__(self, name: str) -> Step:
        if name.startswith("_"):
            raise AttributeError(name)
        return Step(self.module, name)


def serve(handles: list[int], background: bool) -> None:
    """Answer each connection in a thread of its own."""
    if background:
        lower_priority()
    import_module(".reading", __package__)
    for handle in handles:
        threading.Thread(target=_answer, args=(Connection(handle),), daemon=True).start()
    import_module(".steps", __package__)
    threading.Event().wait()


def _answer(connection: Connection) -> None:
    try:
        while True:
            connection.send(_reply(*connection.recv()))
    finally:
        os._exit(1)


def _reply(
    function: Callable[..., object], arguments: tuple[object, ...], time_limit: float
) -> tuple[object, Exception | None]:
    """The call's result, or its exception."""
    try:
        with _alarm_after(time_limit + _GRACE_SECONDS):
            _leave_a_deleted_folder()
            return function(*arguments), None
    except Exception as error:
        try:
            portable: Exception = pickle.loads(pickle.dumps(error))
        except Exception:
            portable = RuntimeError(f"{type(error).__name__}: {error}")
        portable.add_note(f"In the worker process:\n{traceback.format_exc()}")
        return None, portable


@contextmanager
def _alarm_after(seconds: float) -> Iterator[None]:
    """The alarm ends this process, should the parent be killed while a call hangs. All threads share it.

    It is kept by a thread that needs no interpreter lock. What that prints goes nowhere: a full pipe would hold it up.
    """
    with _alarm_lock:
        _busy_threads.add(threading.get_ident())
        faulthandler.dump_traceback_later(seconds, exit=True, file=_nowhere())
    try:
        yield
    finally:
        with _alarm_lock:
            _busy_threads.remove(threading.get_ident())
            if not _busy_threads:
                faulthandler.cancel_dump_traceback_later()


@cache
def _nowhere() -> int:
    return os.open(os.devnull, os.O_WRONLY)


def _leave_a_deleted_folder() -> None:
    """A child may outlive the folder that it was started in, and Numba cannot compile without one."""
    try:
        Path.cwd()
    except FileNotFoundError:
        os.chdir("/")
