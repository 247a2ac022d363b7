"""A large band is analysed on a sample of its columns, and corrected in strips."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from destripe_core import agri_geometry, kernels
from destripe_core.band import Band
from destripe_core.correction import correct_band
from destripe_core.detection import analyse
from destripe_core.geometry import with_stride
from destripe_core.methods import parse_parameters
from destripe_core.quality.gate import Gate
from destripe_core.recipe import DetectionLimits, Trial
from destripe_core.sample import sample_of
from destripe_core.simulation.granules import Simulation
from destripe_core.simulation.stripes import StripeModel
from destripe_core.stripes.geometry_fit import fit_geometry
from destripe_core.stripes.ripple import measure_ripple
from tests.support import gain_db

FINE = Simulation(resolution=1000, rows=range(1600, 2400), columns=range(6000, 9001), bands=(2,))


def corrected(band, simulation, stride, method="scanline"):
    rows, columns = simulation.extent
    nominal = agri_geometry(simulation.resolution, first_row=rows.start, first_column=columns.start)
    part = sample_of(band, nominal := with_stride(nominal, stride))
    geometry = fit_geometry([measure_ripple(part.field())], part.counts.shape, nominal)
    trials = [Trial(method, parse_parameters(method, {}))]
    result = correct_band(band, geometry, trials, Gate(), DetectionLimits(), stride=stride)
    return result.record, result.counts, result.flags


@pytest.mark.parametrize(("resolution", "stride"), [(2000, 1), (1000, 4), (500, 8)])
def test_gains_of_one_percent_on_an_enlarged_real_scene(shared_data, resolution, stride):
    from tests.benchmarks.slot import enlarged_band

    factor = 4000 // resolution
    simulation = Simulation(
        resolution=resolution, rows=range(700 * factor, 1100 * factor), columns=range(400 * factor, 1500 * factor)
    )
    band, truth = enlarged_band(simulation, 2)
    record, counts, _ = corrected(band, simulation, stride)
    assert record.outcome == "corrected"
    assert gain_db(truth[::3, ::3], band.counts[::3, ::3], counts[::3, ::3]) > 15
    error = np.sqrt(np.mean(np.square(counts - truth.astype("f4"))[truth < 65535]))
    assert error / 1.5 < record.error_left_counts < 1.5 * error


def test_gains_of_one_percent_where_glint_is_twenty_times_as_bright_as_the_rest(shared_data):
    from tests.benchmarks.slot import enlarged_band

    band, truth = enlarged_band(Simulation(), 7)
    record, counts, _ = corrected(band, Simulation(), 1)
    assert record.outcome == "corrected"
    assert gain_db(truth, band.counts, counts) > 15
    glint = truth < 3000
    assert gain_db(truth[glint], band.counts[glint], counts[glint]) > 10


@pytest.mark.parametrize(
    ("number", "simulation"),
    [
        (5, Simulation(rows=range(2000, 2400), columns=range(1600, 2400))),
        (3, Simulation(resolution=2000, rows=range(4500, 5000), columns=range(1600, 2600))),
    ],
)
def test_broken_cloud_that_lines_up_by_chance_is_no_bad_part_of_a_line(shared_data, number, simulation):
    from tests.benchmarks.slot import enlarged_band

    band, truth = enlarged_band(simulation, number)
    record, counts, _ = corrected(band, simulation, 1)
    assert record.detection.bad_stretches == 0
    assert np.abs(counts - truth.astype("f4")).max() < 15


def test_a_short_thin_gap_in_a_bright_cloud_is_no_bad_part_of_a_line(shared_data, monkeypatch):
    """In this view of the real scene it lies along the scan, 28 counts deep and 17 times its standard error."""
    from tests.benchmarks import slot

    real = slot.clean_band(2)
    turned = replace(real, counts=np.roll(real.counts[::-1, ::-1], (56, 40), (0, 1)))
    monkeypatch.setattr(slot, "clean_band", lambda _: turned)
    disk = Simulation(resolution=2000)
    found = analyse(slot.enlarged_band(disk, 2)[0].field(), disk.geometry).detection
    assert (found.periodic, found.bad_stretches) == (True, 0)


@pytest.fixture(scope="module")
def drifting():
    model = StripeModel(relative_gain=0.01, drift=3, wander=0.15)
    return next(replace(FINE, stripes={2: model}).render())


def test_columns_outside_the_sample_are_corrected_as_well_and_the_stated_error_holds_for_all(drifting):
    band, truth = drifting
    record, counts, _ = corrected(band, FINE, 4)
    error = counts - truth.astype("f4")
    by_column = [error[:, first::4].std() for first in range(4)]
    assert max(by_column) < 1.03 * min(by_column) and error.std() < 0.4 * (band.counts - truth.astype("f4")).std()
    assert 1 / 1.5 < record.error_left_counts / error.std() < 1.5
    steps = np.abs(np.diff(counts - band.counts.astype("f4"), axis=1)).mean(axis=0)
    assert steps[63::64].mean() < 1.1 * steps.mean(), "no seam between blocks"


@pytest.mark.parametrize("method", ["hmatv", "moment", "l1"])
def test_another_method_corrects_every_column_from_the_sample_nearly_as_well_as_from_all(drifting, method):
    band, truth = drifting
    whole, sampled = (corrected(band, FINE, stride, method)[1] - truth.astype("f4") for stride in (1, 4))
    by_column = [sampled[:, first::4].std() for first in range(4)]
    assert max(by_column) < 1.05 * min(by_column)
    assert sampled.std() < min(1.2 * whole.std(), (band.counts - truth.astype("f4")).std())


def test_another_method_leaves_no_seam_between_strips(drifting, monkeypatch):
    in_one = corrected(drifting[0], FINE, 4, "hmatv")[1]
    monkeypatch.setattr("destripe_core.band._STRIP_PIXELS", 2**17)
    differences = np.abs(corrected(drifting[0], FINE, 4, "hmatv")[1] - in_one.astype("f4"))
    assert differences.max() <= 1 and differences.mean(axis=1).max() < 0.05


def test_dead_detectors_cost_a_sampled_band_little(drifting):
    band, truth = drifting
    dead = np.isin(np.arange(len(truth)) % 16, (2, 3, 9))
    given = np.where(dead[:, None], np.uint16(65534), band.counts)
    record, counts, _ = corrected(Band(band.channel, given, band.table), FINE, 4)
    before, after = ((each - truth.astype("f4"))[~dead].std() for each in (given, counts))
    assert record.outcome == "corrected" and (counts[dead] == 65534).all()
    assert after < 0.5 * before and 1 / 1.5 < record.error_left_counts / after < 1.5


def test_the_result_depends_neither_on_the_strips_nor_on_the_threads(drifting, monkeypatch):
    results = []
    for threads, pixels in ((1, 2**30), (3, 2**17)):
        monkeypatch.setattr(kernels, "_threads", threads)
        monkeypatch.setattr(kernels, "_LEAST_SHARED", 1)
        monkeypatch.setattr("destripe_core.band._STRIP_PIXELS", pixels)
        results.append(corrected(drifting[0], FINE, 4))
    assert results[0][0] == results[1][0]
    np.testing.assert_array_equal(results[0][1], results[1][1])


def test_flags_fill_and_saturation_are_kept_in_every_column(drifting):
    counts = drifting[0].counts.copy()
    counts[100, 500:1500] = np.random.default_rng(0).integers(1, 4095, 1000)
    counts[300, 1], counts[301, 3] = 65534, 4095
    counts[500] = np.minimum(counts[500] + 2500, 4095)
    record, result, flags = corrected(Band(drifting[0].channel, counts, drifting[0].table), FINE, 4)
    assert flags[100, 500:1500].all() and record.flagged.garbled == np.count_nonzero(flags & 1)
    assert np.array_equal(flags[500] == 4, counts[500] == 4095) and record.flagged.clipped > 0
    assert np.array_equal(result[100, 500:1500], counts[100, 500:1500]) and (result[300, 1], result[301, 3]) == (
        65534,
        4095,
    )


def test_a_sample_of_one_column_in_eight_takes_little_more_memory_than_the_result(drifting, monkeypatch):
    monkeypatch.setattr("destripe_core.band._STRIP_PIXELS", 2**16)
    corrected(band := drifting[0], FINE, 8)
    tracemalloc.start()
    try:
        corrected(band, FINE, 8)
        assert tracemalloc.get_traced_memory()[1] < 5 * band.counts.nbytes
    finally:
        tracemalloc.stop()
