from dataclasses import replace

import numpy as np
import pytest

from destripe_core.agri.instrument import channels_of
from destripe_core.comparison import Subject, compare
from destripe_core.correction import correct_band
from destripe_core.diagnosis import diagnose
from destripe_core.methods import parse_parameters
from destripe_core.quality.metrics import Baseline, measure_band
from destripe_core.recipe import Recipe
from destripe_core.simulation.stripes import StripeModel
from destripe_core.stripes.geometry_fit import fit_geometry
from destripe_core.stripes.ripple import measure_ripple
from tests.core.bands import STRIP, clean, judged
from tests.support import SMALL, gain_db

ONE_BAND = replace(SMALL, bands=(9,), stripes={9: StripeModel(pattern=1, drift=8)})
SCAN_ROWS = STRIP.geometry.scan_row(*map(np.arange, clean().counts.shape))
TOO_LITTLE = {"params": {"strength": 0}}


def corrected(simulation=ONE_BAND, **settings):
    ((band, truth),), recipe = simulation.render(), Recipe.model_validate(settings)
    trials, gate = recipe.trials("FY4B", band.channel), recipe.gate_for("FY4B", band.channel)
    result = correct_band(band, simulation.geometry, trials, gate, recipe.detection)
    return band, truth, result.record, result.counts


def test_a_refused_method_falls_back_to_the_next():
    band, truth, record, counts = corrected(defaults=TOO_LITTLE | {"fallback": ["scanline"]})
    assert [bool(attempt.refusals) for attempt in record.attempts] == [True, False]
    assert record.outcome == "corrected"
    assert gain_db(truth, band.counts, counts) > 4


def test_when_no_method_passes_the_band_is_refused_or_passed_through():
    *_, record, counts = corrected(defaults=TOO_LITTLE)
    assert (record.outcome, counts.shape) == ("refused", (256, 512))
    assert "stripes_left" in record.reason
    *_, record, counts = corrected(defaults=TOO_LITTLE, gate={"on_failure": "passthrough"})
    assert (record.outcome, record.method, counts) == ("passthrough", None, None)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(("method", "params"), [("l1", {"lambda2": 1e-300}), ("utv", {"restore_lines": 1e-300})])
def test_a_solver_that_diverges_or_breaks_down_changes_nothing_and_falls_back(method, params):
    band, _, record, counts = corrected(defaults={"method": method, "params": params})
    assert (record.outcome, record.reason) == ("refused", f"{method}: the solver diverged")
    assert np.array_equal(counts, band.counts)
    band, truth, record, counts = corrected(defaults={"method": method, "params": params, "fallback": ["scanline"]})
    assert (record.outcome, record.method) == ("corrected", "scanline")
    assert gain_db(truth, band.counts, counts) > 4


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_comparison_names_a_solver_that_diverges_and_goes_on():
    ((band, _),) = ONE_BAND.render()
    methods = {"l1": parse_parameters("l1", {"lambda2": 1e-300}), "scanline": parse_parameters("scanline", {})}
    for image in (band, band.counts):
        (absurd, _), (sound, _) = compare(Subject.of(image, ONE_BAND.geometry), methods, Recipe().gate)
        assert (absurd.refusals, absurd.metrics.noise_reduction) == (("the solver diverged",), pytest.approx(1))
        assert not sound.refusals


def test_the_bias_is_that_of_the_rounded_counts():
    band, _, record, counts = corrected()
    expected = band.table[counts].mean(dtype=float) - band.table[band.counts].mean(dtype=float)
    assert record.metrics.bias_kelvin == pytest.approx(expected, abs=1e-9)


def test_the_amplitude_in_kelvin_is_that_of_the_stripes():
    ((band, truth),) = ONE_BAND.render()
    found = diagnose(band, ONE_BAND.geometry, Recipe().detection).record.amplitude_kelvin
    assert found == pytest.approx(np.std(band.table[band.counts] - band.table[truth]), rel=0.3)


def test_a_strong_band_lends_its_geometry_to_one_without_a_peak():
    simulation = replace(SMALL, bands=(9, 15), stripes={9: StripeModel(drift=3)})
    bands, nominal = (
        [measure_ripple(band.field()) for band, _ in simulation.render()],
        replace(simulation.geometry, period=3.9, tilt=0),
    )
    assert fit_geometry(bands[:1], (256, 512), nominal).period == nominal.period
    assert fit_geometry(bands, (256, 512), nominal).period == pytest.approx(simulation.geometry.period, abs=0.005)


def test_the_narrowest_choice_wins():
    recipe = Recipe.model_validate({
        "defaults": {"params": {"strength": 2}},
        "bands": {"c10": {"method": "none"}, "3": {}, "C11": {"params": {"tolerance": 0.5}}},
        "platforms": {"fy-4b": {"bands": {"C11": {"params": {"strength": 3}}}}},
    })  # fmt: skip

    def trials(platform, number):
        return [trial.parameters for trial in recipe.trials(platform, channels_of(platform)[number])]

    assert trials("FY4B", 2) == trials("FY4B", 10) == []
    assert trials("FY4B", 3)[0].strength == trials("FY4B", 9)[0].strength == 2
    assert [(trials(p, 11)[0].strength, trials(p, 11)[0].tolerance) for p in ("FY4A", "FY4B")] == [(2, 0.5), (3, 0.5)]


def test_the_bias_that_a_curved_table_explains_is_not_held_against_a_correction():
    band, truth, record, _ = corrected(replace(ONE_BAND, stripes={9: StripeModel(pattern=40)}))
    true_bias = band.table[truth].mean(dtype=float) - band.table[band.counts].mean(dtype=float)
    assert true_bias > Recipe().gate.max_unexplained_bias_kelvin
    assert (record.outcome, record.metrics.bias_kelvin) == ("corrected", pytest.approx(true_bias, rel=0.25))
    baseline = Baseline.of(diagnose(band, ONE_BAND.geometry, Recipe().detection).analysis)
    shifted = measure_band(baseline, band, truth + 2).changed(flagged_share=0.0)
    assert [line.split()[0] for line in Recipe().gate.refusals(shifted, waived=baseline.waived)] == [
        "unexplained_bias_kelvin"
    ]


def test_a_band_that_is_passed_through_states_the_error_that_it_came_with():
    band, truth, record, _ = corrected(defaults=TOO_LITTLE, gate={"on_failure": "passthrough"})
    assert record.error_left_counts == pytest.approx(np.std(band.counts - truth.astype(float)), rel=0.3)
    assert record.error_left_kelvin == pytest.approx(np.std(band.table[band.counts] - band.table[truth]), rel=0.3)


def test_limits_can_be_set_for_one_band():
    strict = {"gate": {"min_noise_reduction": 1e9}}
    assert corrected(bands={"C10": strict})[2].outcome == "corrected"
    assert corrected(bands={"C09": strict})[2].outcome == "refused"
    with pytest.raises(ValueError, match=r"C09: gate: .*min_noise"):
        Recipe.model_validate({"bands": {"C09": {"gate": {"min_noise": 1}}}})


def test_solar_selects_every_solar_band_and_no_other():
    def selected(**settings):
        recipe = Recipe.model_validate({"defaults": {"method": "none"}} | settings)
        return [number for number, channel in channels_of("FY4B").items() if recipe.selects("FY4B", channel)]

    assert selected() == []
    assert selected(solar={"method": "scanline"}) == [1, 2, 3, 4, 5, 6]
    assert selected(solar={"method": "scanline"}, bands={"C02": {"method": "none"}}) == [1, 3, 4, 5, 6]


def faint(size, noise=1, **settings):
    """A pattern of that amplitude on a scene with white noise. The truth has not been rounded."""
    truth = clean().counts + np.random.default_rng(1).normal(0, noise, clean().counts.shape)
    given = np.rint(truth + size * np.sin(2 * np.pi * SCAN_ROWS / STRIP.geometry.period)).astype("u2")
    return judged(given, truth, detection={"min_amplitude_counts": 0.2}, **settings)


@pytest.mark.parametrize("size", [0.45, 0.55, 0.75])
def test_a_correction_that_rounding_spoils_leaves_the_band_clean_with_its_error(size):
    result = faint(size)
    assert (result.record.outcome, result.record.method, result.record.attempts) == ("clean", None, ())
    assert "too faint to be worth correcting" in result.record.reason
    assert np.array_equal(result.written, result.given)
    assert result.record.error_left_counts == result.record.error_before_counts >= 0.95 * size / 2**0.5


def test_harm_to_a_band_with_faint_stripes_is_still_refused():
    result = faint(0.75, defaults={"method": "wfaf", "params": {"levels": 6}})
    assert (result.record.outcome, result.gain_db < -3) == ("refused", True)


def test_stripes_that_stand_out_are_not_called_faint_when_too_little_of_them_is_removed():
    assert faint(2, gate={"min_noise_reduction": 1e9}).record.outcome == "refused"


def test_a_correction_that_raises_the_stated_error_is_refused():
    band, truth, *_ = corrected()
    baseline = Baseline.of(diagnose(band, ONE_BAND.geometry, Recipe().detection).analysis)
    for share, is_refused in ((0.5, False), (2.5, True)):
        counts = np.rint(band.counts - share * (band.counts - truth.astype(float))).astype("u2")
        lines = Recipe().gate.refusals(measure_band(baseline, band, counts))
        assert any(line.startswith("error_ratio") for line in lines) == is_refused


def test_the_error_before_is_in_the_unit_of_the_error_left():
    band, truth, record, _ = corrected()
    assert record.error_before_kelvin == pytest.approx(np.std(band.table[band.counts] - band.table[truth]), rel=0.3)
    assert record.error_before_kelvin > record.error_left_kelvin


def test_retired_limits_are_accepted_and_do_nothing():
    retired = {"max_unevenness": 0, "max_doubt": 0, "max_disagreement": 0}
    assert corrected(gate=retired, bands={"C09": {"gate": retired}})[2] == corrected()[2]
