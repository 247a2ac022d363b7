"""Importing Prefect configures `logging`, which a program that only called us has not asked for."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Lock

_turn = Lock()


@contextmanager
def host_logging_kept() -> Iterator[None]:
    """The loggers that exist are put back as they were. A handler added to the root serves Prefect's loggers alone."""
    with _turn:
        root, named = logging.getLogger(), logging.Logger.manager.loggerDict.copy()
        loggers = [
            logger
            for name, logger in {"": root, **named}.items()
            if isinstance(logger, logging.Logger) and name.partition(".")[0] != "prefect"
        ]
        before = {logger: (logger.level, logger.handlers.copy(), logger.propagate) for logger in loggers}
        # `dictConfig` closes every handler in this list, and a file that was opened with "w" then stays closed.
        registered: list[object] = vars(logging)["_handlerList"]
        hidden, registered[:] = registered.copy(), []
        try:
            yield
        finally:
            registered[:0] = hidden
            for handler in set(root.handlers) - set(before[root][1]):
                logging.getLogger("prefect").addHandler(handler)
            for logger, (level, handlers, propagate) in before.items():
                logger.setLevel(level)
                logger.handlers, logger.propagate = handlers, propagate
