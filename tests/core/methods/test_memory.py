"""A method that cannot fit in memory is refused before any work."""

import tracemalloc

import numpy as np
import pytest

from destripe_core import destripe
from destripe_core.methods import DEFAULT_METHOD, METHODS, NotEnoughMemory, check_memory, memory
from destripe_core.simulation.stripes import StripeModel, stripe_layer
from tests.support import CURVED, cloudy_scene


def test_an_image_too_large_for_any_machine_is_refused_with_both_sizes_and_a_way_out():
    image = np.broadcast_to(np.float32(0), (1_000_000, 1_000_000))
    with pytest.raises(NotEnoughMemory, match=r"l1 needs about [\d.]+ GB .* has [\d.]+ GB: use the method scanline"):
        destripe(image, "l1")


@pytest.mark.parametrize("file", ["memory.max", "memory/memory.limit_in_bytes"])
def test_the_limit_of_a_container_counts(tmp_path, monkeypatch, file):
    (tmp_path / "memory").mkdir()
    (tmp_path / file).write_text("1000000000\n")
    monkeypatch.setattr(memory, "_CONTROL_GROUPS", tmp_path)
    check_memory("l1", (2748, 2748))
    check_memory("scanline", (21984, 21984))
    with pytest.raises(NotEnoughMemory, match=r"has 1\.0 GB"):
        check_memory("l1", (21984, 21984))


@pytest.mark.parametrize("method", [name for name in METHODS if name != DEFAULT_METHOD])
def test_the_estimate_covers_what_a_method_takes_and_is_not_twice_that(method):
    scene = cloudy_scene((400, 2000)).astype("f4")
    image = scene + stripe_layer(scene, CURVED, StripeModel(pattern=8, drift=5), 3).astype("f4")
    destripe(image[:64], method, geometry=CURVED)  # Loads the kernels.
    tracemalloc.start()
    try:
        destripe(image, method, geometry=CURVED)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1e9 * memory.extra_gigabytes(method, image.shape) < 2 * peak
