"""What the xarray engine's reads cost. Run as `python -m tests.benchmarks.reads [windows] [day]`.

The files are the real disk and its product, as it is stored and again with each band in one chunk. The day's 96 are
hard links to one product. The engine shares nothing between them, but they come from the system's cache, not the disk.
"""

import os
import sys
import time
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import h5py
import numpy as np
import psutil
import xarray

import agri_destripe
from tests.benchmarks.common import main, peak_megabytes, real_disk, table

WINDOW = np.s_[1000:1100, 1200:1300]
# Eastern China.
REGION = np.s_[450:750, 1420:1820]
SLOTS = 96
# The bands that are opened, the region, and dask's threads.
CASES = ("All", REGION, 2), ("All", REGION, 8), ("C09", REGION, 8), ("C09", np.s_[0:2748, 0:2748], 2)
DAY = """
import sys, time, numpy, xarray
from pathlib import Path

folder, bands = Path(sys.argv[1]), None if sys.argv[2] == "All" else sys.argv[2]
threads, top, bottom, left, right = map(int, sys.argv[3:])
start = time.process_time()
slots = sorted(folder.glob("*/*.HDF"))
series = xarray.open_mfdataset(slots, engine="agri_destripe", combine="nested", concat_dim="time", bands=bands)
opened = time.process_time()
region = series.isel(y=slice(top, bottom), x=slice(left, right))
means = region["C09"].where(region["C09_flags"] == 0).mean(["y", "x"]).compute(num_workers=threads)
numpy.savez(folder / "found", means=means, seconds=[opened - start, time.process_time() - opened])
"""
_kept = TemporaryDirectory()


@cache
def products():
    product = Path(agri_destripe.process(real_disk(), _kept.name).product)
    (one_chunk := Path(_kept.name, "one chunk", product.name)).parent.mkdir()
    one_chunk.write_bytes(product.read_bytes())
    with h5py.File(one_chunk, "r+") as file:
        counts, attributes = file["Data/NOMChannel09"][()], dict(file["Data/NOMChannel09"].attrs)
        del file["Data/NOMChannel09"]
        file.create_dataset("Data/NOMChannel09", data=counts, chunks=counts.shape, compression="gzip")
        file["Data/NOMChannel09"].attrs.update(attributes)
    return {"Product, 12 chunks a band": product, "Product, one chunk a band": one_chunk}


def processor_seconds():
    """Of this process and its workers."""
    return time.process_time() + sum(sum(child.cpu_times()[:2]) for child in psutil.Process().children())


def costs(path):
    before = processor_seconds()
    with xarray.open_dataset(path, engine="agri_destripe") as dataset:
        yield processor_seconds() - before
        for name, window in (("C09", WINDOW), ("C09", np.s_[:, :]), ("C10", WINDOW)):
            before = processor_seconds()
            dataset[name].variable[window].load()
            yield processor_seconds() - before


def windows(_):
    """Seconds of processor time, the least of three runs, in a process that has opened a file before."""
    files = products() | {"Granule": real_disk()}
    least = {name: np.min([list(costs(path)) for _ in range(3)], axis=0) for name, path in files.items()}
    header = ["File", "Opening", "100 × 100 of C09", "Then all of C09", "Then 100 × 100 of C10"]
    yield from table(header, ([name, *(f"{each:.3f} s" for each in seconds)] for name, seconds in least.items()))


def day(work):
    """Each in a new process, imports included, and held against a mean that is taken with h5py."""
    rows = []
    for number, (name, product) in enumerate(products().items()):
        folder = work / str(number)
        for slot in range(SLOTS):
            (folder / f"{slot:02d}").mkdir(parents=True)
            os.link(product, folder / f"{slot:02d}" / product.name)
        for bands, (y, x), threads in CASES:
            arguments = folder, bands, threads, y.start, y.stop, x.start, x.stop
            megabytes = peak_megabytes(sys.executable, "-c", DAY, *arguments)
            with np.load(folder / "found.npz") as found:
                np.testing.assert_allclose(found["means"], [mean_by_h5py(product, (y, x))] * SLOTS, atol=1e-3)
                seconds = [f"{each:.1f} s" for each in found["seconds"]]
            rows.append(
                [name, bands, f"{y.stop - y.start} × {x.stop - x.start}", str(threads), *seconds, f"{megabytes:.0f} MB"]
            )
    yield from table([f"{SLOTS} files", "Bands opened", "Region", "Threads", "Opening", "Mean", "Peak memory"], rows)


def mean_by_h5py(product, region):
    with h5py.File(product) as file:
        counts, kelvin = file["Data/NOMChannel09"][region], file["Calibration/CALChannel09"][()]
        flags = file["Destriping/C09_flags"][region] if "Destriping/C09_flags" in file else 0
    return kelvin[counts[(counts < len(kelvin)) & (flags == 0)]].mean(dtype=float)


if __name__ == "__main__":
    main(windows, day)
