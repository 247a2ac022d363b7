"""What the benchmarks share. Each is a generator of lines, given a work folder; name some to run only those."""

import sys
import tempfile
import time
from pathlib import Path

from tests.isolation import isolate
from tests.support import ROOT

DATA = ROOT.parent / "shared" / "data"


def real_disk():
    return next(DATA.glob("FY4B*4000M*.HDF"))


def timed(function, *arguments, **options):
    start = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - start


def main(*benchmarks):
    if not DATA.is_dir():
        sys.exit("the benchmarks need the real imagery in ../shared/data")
    for benchmark in benchmarks:
        if benchmark.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(f"\n## {benchmark.__name__}\n", flush=True)
            with tempfile.TemporaryDirectory() as work:
                isolate(work)
                for line in benchmark(Path(work)):
                    print(line, flush=True)
