"""Telling systemd that a service is ready and still alive, by the protocol of sd_notify(3)."""

from __future__ import annotations

import os
import socket
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from threading import Event, Thread


@contextmanager
def watchdog_fed(is_alive: Callable[[], bool]) -> Iterator[None]:
    """Outside systemd it does nothing."""
    address, microseconds, stop = os.environ.get("NOTIFY_SOCKET"), os.environ.get("WATCHDOG_USEC"), Event()

    def notify(message: bytes) -> None:
        if sys.platform == "linux" and address:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
                channel.settimeout(5)
                channel.sendto(message, "\0" + address[1:] if address.startswith("@") else address)

    def feed(seconds: float) -> None:
        while not stop.wait(seconds):
            if is_alive():
                notify(b"WATCHDOG=1")

    notify(b"READY=1")
    if address and microseconds:
        Thread(target=feed, args=(int(microseconds) / 4e6,), daemon=True).start()
    try:
        yield
    finally:
        stop.set()
        notify(b"STOPPING=1")
