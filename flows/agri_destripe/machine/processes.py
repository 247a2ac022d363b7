"""Where Windows differs in starting a child process, in its priority and in telling how it died."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import psutil

if sys.platform == "win32":
    from multiprocessing.connection import PipeConnection as Connection

    import win32api
    import win32con
    import win32job

    _LOWEST_PRIORITY = psutil.IDLE_PRIORITY_CLASS
    _CRASHES = {
        3: "aborted",
        0xC0000005: "access violation",
        0xC0000006: "in-page error",
        0xC0000094: "division by zero",
        0xC00000FD: "stack overflow",
        0xC0000374: "heap corruption",
        0xC0000409: "aborted",
    }
    # Windows ends the processes in this job when ours ends. A child that hangs cannot be relied on to end itself there:
    # an exit first unloads each library, and that can wait for ever for a lock which the hung thread held.
    _JOB = win32job.CreateJobObject(None, "")
    _limits = win32job.QueryInformationJobObject(_JOB, win32job.JobObjectExtendedLimitInformation)
    _limits["BasicLimitInformation"]["LimitFlags"] = win32job.JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE
    win32job.SetInformationJobObject(_JOB, win32job.JobObjectExtendedLimitInformation, _limits)
else:
    from multiprocessing.connection import Connection

    _LOWEST_PRIORITY = 19
    _CRASHES = {-n: signal.strsignal(n) for n in (signal.SIGSEGV, signal.SIGBUS, signal.SIGABRT, signal.SIGFPE)}

__all__ = ["Connection", "describe_exit", "is_crash", "lower_priority", "start_apart"]


def start_apart(
    command: Sequence[str], handles: Sequence[int], variables: Mapping[str, str]
) -> subprocess.Popen[bytes]:
    """Start a process that has these open `handles`, under the same numbers, and that our Ctrl-C does not reach."""
    nowhere = subprocess.DEVNULL
    if sys.platform == "win32":
        for handle in handles:
            os.set_handle_inheritable(handle, True)
        child = subprocess.Popen(
            command, stdin=nowhere, stdout=nowhere, env=variables, creationflags=subprocess.CREATE_NEW_PROCESS_GROUP,
            startupinfo=subprocess.STARTUPINFO(lpAttributeList={"handle_list": list(handles)}),
        )  # fmt: skip
        rights = win32con.PROCESS_SET_QUOTA | win32con.PROCESS_TERMINATE
        win32job.AssignProcessToJobObject(_JOB, win32api.OpenProcess(rights, False, child.pid))
        return child
    return subprocess.Popen(
        command, stdin=nowhere, stdout=nowhere, env=variables, start_new_session=True, pass_fds=handles
    )


def lower_priority() -> None:
    """Leave this process only the processor time that nothing else wants. It must have been started apart."""
    psutil.Process().nice(_LOWEST_PRIORITY)
    # Linux may share the processor between sessions first, and this process is alone in its session.
    with suppress(OSError):
        Path("/proc/self/autogroup").write_text(str(_LOWEST_PRIORITY))


def is_crash(exit_code: int) -> bool:
    """Whether native code ended the process, and not a kill or an exit of its own."""
    return exit_code in _CRASHES


def describe_exit(exit_code: int) -> str:
    cause = signal.strsignal(-exit_code) if exit_code < 0 else _CRASHES.get(exit_code)
    return cause or f"exit code {exit_code}"
