"""Counts stored as signed integers, in which the fill codes read as -1 and -2."""

import numpy as np
import pytest

import agri_destripe
from tests.support import SLIGHT, cli, contents_of, counts_of, rewritten

FORMS = {
    "contiguous": {},
    "lzf": {"compression": "lzf"},
    "checksummed": {"compression": "gzip", "fletcher32": True},
    "small chunks": {"compression": "gzip", "chunks": (16, 16)},
    "deflated": {"compression": "gzip", "chunks": (64, 256)},
    "shuffled": {"compression": "gzip", "chunks": (64, 256), "shuffle": True},
}


@pytest.mark.parametrize("dtype", ["<i2", ">i2", ">i4"])
@pytest.mark.parametrize("form", FORMS)
def test_fill_keeps_its_bits_in_the_product_and_when_restored(form, dtype, tmp_path, out):
    def signed(name, values):
        if "NOMChannel" not in name:
            return values
        values[0, :2] = 65535, 65534
        return values.astype(dtype)

    granule = rewritten(SLIGHT.write(tmp_path / "plain")[0], tmp_path / "in", data=signed, **FORMS[form])
    outcome = agri_destripe.process(granule, out)
    assert outcome.status == "published", outcome.reason
    counts = counts_of(outcome.product)["C09"]
    assert counts[0, :2].tolist() == [65535, 65534]
    assert not np.array_equal(counts, counts_of(granule)["C09"])
    assert cli("restore", outcome.product, "--out", tmp_path / "back").exit_code == 0
    assert contents_of(tmp_path / "back" / granule.name) == contents_of(granule)
