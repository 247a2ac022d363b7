"""The default method beside its peers, and the speed and memory of a whole run."""

import shutil
import subprocess
import sys
import warnings
from dataclasses import replace
from functools import partial
from itertools import product
from statistics import median

import numpy as np

from destripe_core import agri_geometry, destripe
from destripe_core.arrays import Field, split_missing
from destripe_core.detection import analyse
from destripe_core.holes import fill_across, fill_along
from destripe_core.methods import scanline
from destripe_core.simulation.stripes import StripeModel
from tests.benchmarks.common import clocked, main, peak_megabytes, real_disk, table, timed
from tests.benchmarks.forms import FORMS
from tests.benchmarks.scenes import TRUE_DISK, abi_scene, disk_scene, striped, usual_stripes
from tests.support import COMMAND, gain_db, products, rewritten

CASES = [(9, 1), (11, 1), (12, 1), (15, 1), (9, 4), (15, 4)]
# The whole width, since the peers' lengths are relative to it, at a latitude where the lines bend.
STRIP = np.s_[640:896]


def algotom(image, level, size, wavelet):
    from algotom.prep.removal import remove_stripe_based_wavelet_fft

    return remove_stripe_based_wavelet_fft(image.T, level, size, wavelet).T


def pyvsnr(image, level, length):
    from pyvsnr import vsnr2d

    filters = [{"name": "Gabor", "noise_level": level, "sigma": (length, 0.1), "theta": 0}]
    # Its own normalisation stretches the result to the input's range, which is an error of gain.
    low, span = image.min(), np.ptp(image)
    return low + span * vsnr2d((image - low) / span, filters, maxit=20, algo="numpy", norm=False)


PEERS = {
    algotom: list(product((1, 2, 3), (2, 4, 8, 16, 32), ("db9", "sym4"))),
    pyvsnr: list(product((0.01, 0.02, 0.04, 0.08, 0.15, 0.3), (10, 20, 40))),
}


def filled(image):
    """The peers take no mask."""
    valid = np.isfinite(image)
    down = fill_across(np.nan_to_num(image).astype("f4"), valid)
    return fill_along(down, np.broadcast_to(valid.any(axis=0), valid.shape))


def guided(image, guide):
    """As in a granule: the 12 µm band is corrected first, and guides the others."""
    field = Field.of(*split_missing(image))
    analysis = analyse(field, agri_geometry(), guide=Field.of(*split_missing(guide)))
    return image - field.unit * scanline.estimate(analysis, scanline.Parameters()).stripes


def peers(work):
    """Each peer gets the best of a grid of settings for each band, picked against the truth on a strip."""
    warnings.simplefilter("ignore")
    results = {}
    for number, strength in CASES:
        truth = disk_scene(number)
        image, guide = (
            striped(disk_scene(n), TRUE_DISK, usual_stripes(n, strength), n).astype("f4") for n in (number, 14)
        )
        guide, whole = np.rint(destripe(guide, geometry=agri_geometry()).image), filled(image)
        runs = {
            "`scanline` in a granule": clocked(guided, image, guide),
            "`scanline` on one image": clocked(lambda: destripe(image, geometry=agri_geometry()).image),  # noqa: B023
        }
        for peer, grid in PEERS.items():
            best = max(grid, key=lambda setting: gain_db(truth[STRIP], image[STRIP], peer(whole[STRIP], *setting)))
            runs[peer.__name__] = clocked(peer, whole, *best)
            print(f"C{number:02d} × {strength}: {peer.__name__} {best}", file=sys.stderr)
        for name, (corrected, seconds) in runs.items():
            results.setdefault(name, []).append((gain_db(truth, image, np.rint(corrected)), seconds))
    rows = (
        [
            name,
            *(f"{gain:.1f}" for gain, _ in found),
            f"{np.mean([gain for gain, _ in found]):.1f}",
            f"{median(s for _, s in found):.2f}",
        ]
        for name, found in results.items()
    )
    yield from table(["Gain, dB", *(f"C{n:02d}" + f" × {s}" * (s > 1) for n, s in CASES), "Mean", "Seconds"], rows)


def beside_algotom(work):
    for name, image in (("striped", striped(disk_scene(9), TRUE_DISK, usual_stripes(9), 9)), ("clean", disk_scene(9))):
        ours = partial(timed, destripe, image.astype("f4"), geometry=agri_geometry())
        theirs = partial(timed, algotom, filled(image), 2, 8, "db9")
        pairs = [(ours(), theirs()) for _ in range(16)][1:]
        (own, other), ratio = np.median(pairs, axis=0), median(b / a for a, b in pairs)
        yield f"{name}: `destripe` {own:.2f} s, algotom {other:.2f} s, {ratio:.1f} times"


def forms(work):
    def row(name, true, nominal, model):
        image = striped(abi_scene(), true, model)
        return [name, f"{gain_db(abi_scene(), image, destripe(image, geometry=nominal).image):.1f}"]

    yield from table(["Stripes", "Gain, dB"], (row(name, *form) for name, form in FORMS.items()))


def whole_run(work):
    rewrite = "import h5py, shutil, sys\nwith h5py.File(shutil.copyfile(*sys.argv[1:]), 'r+') as file:\n"
    rewrite += "    for n in range(9, 16): band = file[f'Data/NOMChannel{n:02d}']; band[...] = band[...]"
    run = partial(timed, subprocess.run, check=True, capture_output=True)

    def row(name, granule):
        pairs, command = [], [*COMMAND, "process", granule, "--out", work / "out"]
        for _ in range(6):
            pairs.append((run(command), run([sys.executable, "-c", rewrite, granule, work / "copy"])))
            shutil.rmtree(work / "out")
        (ours, plain), ratio, memory = (
            np.median(pairs[1:], axis=0),
            median(a / b for a, b in pairs[1:]),
            peak_megabytes(*command),
        )
        size = products(work / "out")[0].stat().st_size / granule.stat().st_size
        shutil.rmtree(work / "out")
        return [name, f"{ours:.1f}", f"{plain:.1f}", f"{ratio:.2f}", f"{memory:.0f}", f"{size:.2f}"]

    one_chunk = rewritten(real_disk(), work / "in", chunks=(2748, 2748), compression=6)
    layouts = {"One chunk, gzip 6": one_chunk, "12 chunks, shuffled, gzip 4": real_disk()}
    header = ["The real disk", "`process`, s", "h5py, s", "Ratio", "Peak MB", "Size"]
    yield from table(header, (row(*layout) for layout in layouts.items()))


def scaling(work):
    program = "import sys, numpy, destripe_core as d; "
    program += "d.destripe(numpy.load(sys.argv[1]), geometry=d.agri_geometry(int(sys.argv[2])))"
    for resolution, side in ((4000, 2748), (1000, 8690)):
        scene = np.pad(abi_scene(), [(0, side - length) for length in abi_scene().shape], "symmetric")
        nominal = agri_geometry(resolution)
        image = striped(scene, replace(nominal, tilt=1e-4), StripeModel(pattern=4, drift=4)).astype("f4")
        np.save(work / "image.npy", image)
        seconds = min(timed(destripe, image, geometry=nominal) for _ in range(3))
        memory = peak_megabytes(sys.executable, "-c", program, work / "image.npy", resolution)
        yield f"{side}² pixels: {seconds:.2f} s, {memory:.0f} MB"


if __name__ == "__main__":
    main(peers, beside_algotom, forms, whole_run, scaling)
