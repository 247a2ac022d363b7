"""The papers' methods: their accuracy, their speed beside plain transcriptions, and their memory."""

import sys

import numpy as np

from destripe_core import ScanGeometry, agri_geometry, destripe
from destripe_core.holes import fill_along
from destripe_core.methods import METHODS
from destripe_core.simulation.stripes import StripeModel
from tests import references
from tests.benchmarks.common import clocked, main, peak_megabytes, table
from tests.benchmarks.scenes import TRUE_DISK, abi_scene, disk_scene, striped, usual_stripes
from tests.support import gain_db

STRAIGHT, STRONG = ScanGeometry(period=4), StripeModel(pattern=6, gain=2, drift=5)


def crop():
    return abi_scene()[300:812, 600:1624]


def accuracy(work):
    cases = {
        "ABI, periodic": (crop(), striped(crop(), STRAIGHT, STRONG), None),
        "ABI, random": (crop(), striped(crop(), STRAIGHT, StripeModel(drift=8)), None),
        **{
            f"Disk C{n:02d}": (disk_scene(n), striped(disk_scene(n), TRUE_DISK, usual_stripes(n), n), agri_geometry())
            for n in (9, 13, 15)
        },
    }
    np.save(work / "band.npy", cases["Disk C15"][1])
    program = "import sys, numpy, destripe_core as d; "
    program += "d.destripe(numpy.load(sys.argv[1]), sys.argv[2], geometry=d.agri_geometry())"

    def row(method):
        runs = [
            (scene, image, *clocked(destripe, image, method, geometry=given)) for scene, image, given in cases.values()
        ]
        memory = peak_megabytes(sys.executable, "-c", program, work / "band.npy", method)
        gains = [f"{gain_db(scene, image, result.image):.1f}" for scene, image, result, _ in runs]
        return [f"`{method}`", *gains, f"{runs[-1][-1]:.1f}", f"{memory:.0f}"]

    yield from table(["Method", *cases, "Seconds", "MB"], map(row, METHODS))


def _against_transcriptions(scene, image):
    for method in ("l1", "hmatv"):
        destripe(image[:256], method)
        result, seconds = min((clocked(destripe, image, method) for _ in range(3)), key=lambda run: run[1])
        if method == "l1":
            (stripes, steps), plain = clocked(references.l1, image)
        else:
            # The paper gives no values. These are our weights, with split Bregman's customary penalties of twice each.
            weights = [result.parameters[name] for name in ("lambda1", "lambda2")]
            scaled = [weight * result.parameters["scale"] for weight in weights]
            (stripes, steps), plain = clocked(references.hmatv, image, *scaled, *(2 * weight for weight in weights))
        yield (
            f"{method}: {seconds:.2f} s, {result.iterations} steps, {gain_db(scene, image, result.image):.1f} dB; "
            f"plain {plain:.1f} s, {steps} steps, {gain_db(scene, image, image - stripes):.1f} dB; "
            f"{plain / seconds:.0f} times"
        )


def transcriptions_on_a_crop(work):
    yield from _against_transcriptions(crop(), striped(crop(), STRAIGHT, STRONG))


def transcriptions_on_a_disk(work):
    """The transcriptions know neither holes nor curves, so space is filled and the stripes are straight."""
    scene = disk_scene(9)
    filled = np.maximum(fill_along(np.nan_to_num(scene), np.isfinite(scene)), np.nanmin(scene))
    yield from _against_transcriptions(scene, striped(filled, STRAIGHT, STRONG))


def l1_sweep(work):
    """PSNR over λ1 and λ2, as in the paper."""
    image, second = striped(crop(), STRAIGHT, STRONG), (0.001, 0.005, 0.01, 0.05, 0.1, 0.5)

    def psnr(result):
        return f"{20 * np.log10(np.ptp(crop()) / np.sqrt(np.mean((result - crop()) ** 2))):.1f}"

    yield f"input {psnr(image)} dB, defaults {psnr(destripe(image, 'l1').image)} dB\n"
    rows = (
        [f"{one:g}", *(psnr(destripe(image, "l1", lambda1=one, lambda2=two).image) for two in second)]
        for one in (1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
    )
    yield from table(["λ1 \\ λ2", *map(str, second)], rows)


if __name__ == "__main__":
    main(accuracy, transcriptions_on_a_crop, transcriptions_on_a_disk, l1_sweep)
