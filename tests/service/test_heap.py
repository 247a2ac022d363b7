"""The child keeps the memory that it frees while it works, and not for longer."""

import platform

import numpy as np
import psutil
import pytest

from agri_destripe.granule.sandbox import Sandbox
from tests.support import eventually


def megabytes_after_churning():
    arrays = [np.ones(2**21) for _ in range(20)]
    del arrays
    return psutil.Process().memory_info().rss / 1e6


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's allocator is tuned")
def test_an_idle_child_hands_its_freed_memory_back():
    sandbox = Sandbox(background=False)
    sandbox.time_limit = 120
    try:
        kept, child = sandbox.call(megabytes_after_churning), psutil.Process(sandbox.start().process.pid)
        assert eventually(lambda: child.memory_info().rss / 1e6 < kept - 250, 30)
    finally:
        sandbox.stop()
