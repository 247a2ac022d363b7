"""The verdicts on a file that no retry can change."""

from __future__ import annotations

import errno
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

_MACHINE_FAULTS = {errno.EIO, errno.ENOSPC, errno.ENOMEM, errno.EMFILE, errno.ENFILE, errno.EACCES, errno.ENOENT}


class BadGranule(Exception):
    """Not a usable granule. The message is one line that names the cause."""


class NothingToDo(Exception):
    """A sound file that needs no correction, such as a GEO file."""


@contextmanager
def blaming_the_file(what: str) -> Iterator[None]:
    """Turn the many errors by which h5py reports damage into `BadGranule`. The machine's own faults pass through."""
    try:
        yield
    except (OSError, RuntimeError, KeyError, ValueError, TypeError, OverflowError) as error:
        if isinstance(error, OSError) and error.errno in _MACHINE_FAULTS:
            raise
        # The interpreter raises these too, as when it has run out of threads.
        if isinstance(error, RuntimeError) and "h5py" not in traceback.extract_tb(error.__traceback__)[-1].filename:
            raise
        raise BadGranule(f"{what} is corrupt: {' '.join(str(error).split())[:200]}") from error
