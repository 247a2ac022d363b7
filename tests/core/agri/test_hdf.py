"""Opening an HDF5 file beside other readers."""

import h5py
import pytest

from destripe_core.agri.hdf import open_checked


@pytest.mark.parametrize("locking", [None, True, "best-effort", False])
def test_a_file_that_the_program_has_open_is_read_and_stays_open(locking, tmp_path):
    with h5py.File(path := tmp_path / "held.h5", "w") as file:
        file["values"] = [1, 2, 3]
    with h5py.File(path, locking=locking) as file:
        held = file["values"]
        with open_checked(path) as (_, datasets):
            assert list(datasets["values"]) == [1, 2, 3]
        assert list(held) == [1, 2, 3]
