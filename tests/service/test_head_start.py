"""Coding parts of a product early changes none of its bytes."""

import filecmp

from agri_destripe.granule import head_start, products
from agri_destripe.granule.sandbox import Sandbox
from tests.support import process


def begun():
    return sorted(bench.channel.name for bench in head_start._counts), len(head_start._layers)


def test_the_product_is_the_same_without_it_and_nothing_is_kept_afterwards(granule, tmp_path, monkeypatch):
    real, seen = Sandbox.call, []

    def call(self, function, *arguments):
        if function is products.write:
            seen.append(real(self, begun))
            if len(seen) > 1:
                real(self, head_start.forget)
        result = real(self, function, *arguments)
        if function is products.write:
            assert real(self, begun) == ([], 0)
        return result

    monkeypatch.setattr(Sandbox, "call", call)
    early, late = (process(granule, "--out", tmp_path / out)[1][0]["product"] for out in ("early", "late"))
    assert seen == [(["C14"], 2)] * 2
    assert filecmp.cmp(early, late, shallow=False)
