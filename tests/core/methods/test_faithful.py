"""Each model's objective, written out afresh, against an independent solver on a small image with a hole."""

import numpy as np
import pytest
from scipy import optimize, sparse

from destripe_core.methods import adaptive_tv, atv, histogram, hmatv, l1, moment, multiscale, sld, tv, utv
from destripe_core.solvers.scan_view import ScanView
from tests import references

ROWS, COLUMNS = 16, 23
TIGHT = {"tolerance": 1e-6, "max_iterations": 5000}


def make_view(seed, hole=True):
    rng = np.random.default_rng(seed)
    scene = rng.normal(size=(ROWS, COLUMNS)).cumsum(axis=1).cumsum(axis=0) / 2 + 20 * (np.arange(COLUMNS) > 15)
    valid = np.ones(scene.shape, bool)
    valid[5:8, 3:9] = not hole
    values = (scene + np.resize([3, -2, 0, -1], ROWS)[:, None] + rng.normal(size=(ROWS, 1))) * valid
    return ScanView(values.astype("f4"), valid, 4, amplitude=2.0, drift_amplitude=1.0, unit=1.0)


@pytest.fixture(params=range(2))
def view(request):
    return make_view(request.param)


def difference(count):
    return sparse.eye(count - 1, count, 1) - sparse.eye(count - 1, count)


ALONG = sparse.kron(sparse.eye(ROWS), difference(COLUMNS)).tocsr()
ACROSS = sparse.kron(difference(ROWS), sparse.eye(COLUMNS)).tocsr()


def pairs(operator, view):
    return 1.0 * (abs(operator) @ view.valid.ravel() == 2)


class Objective:
    """Σ weight · |operator @ x − target| + Σ fidelity · (x − centre)² / 2."""

    def __init__(self, *terms, fidelity=0.0, centre=0.0):
        self.operator = sparse.vstack([term[0] for term in terms]).tocsr()
        self.target, self.weight = (
            np.concatenate([np.broadcast_to(t[i], t[0].shape[0]) for t in terms]) for i in (1, 2)
        )
        self.fidelity, self.centre = np.ravel(fidelity), np.ravel(centre)

    def __call__(self, x):
        x = x.ravel().astype(float)
        return (
            self.weight @ np.abs(self.operator @ x - self.target) + (self.fidelity * (x - self.centre) ** 2).sum() / 2
        )

    def linear_programme(self):
        count, terms = self.operator.shape[1], len(self.weight)
        cost = np.concatenate([np.zeros(count), self.weight, self.weight])
        rows = sparse.hstack([self.operator, -sparse.eye(terms), sparse.eye(terms)])
        bounds = [(None, None)] * count + [(0, None)] * (2 * terms)
        solution = optimize.linprog(cost, A_eq=rows, b_eq=self.target, bounds=bounds)
        return solution.fun

    def dual_bound(self):
        """By L-BFGS-B on the dual, which is smooth within a box. No x can do better than this."""
        fidelity, adjoint = np.maximum(self.fidelity, 1e-4), self.operator.T.tocsr()

        def negated(dual):
            pull = adjoint @ dual
            residual = self.operator @ (self.centre - pull / fidelity) - self.target
            return -(dual @ residual + (pull**2 / fidelity).sum() / 2), -residual

        options = {"maxiter": 20_000, "maxfun": 50_000, "ftol": 1e-9}  # To stop early only lowers the bound.
        box = list(zip(-self.weight, self.weight, strict=True))
        return -optimize.minimize(
            negated, np.zeros(len(box)), jac=True, bounds=box, method="L-BFGS-B", options=options
        ).fun


def test_l1_edge_weights_follow_equations_9_and_10():
    view = make_view(0, hole=False)
    found = l1.edge_weights(view, l1.Parameters(edge_window=7, edge_threshold=0.3))
    np.testing.assert_allclose(found, references.l1_weights(view.values.astype(float), 4, 7, 0.3))
    assert 0.05 < np.mean(found < 1) < 0.95


@pytest.mark.parametrize(("lambda1", "lambda2"), [(0.001, 0.01), (0.02, 0.3)])
def test_l1_reaches_the_linear_programmes_minimum(view, lambda1, lambda2):
    parameters = l1.Parameters(lambda1=lambda1, lambda2=lambda2, **TIGHT)
    weights = lambda2 * l1.edge_weights(view, parameters)[:-1].ravel() * pairs(ACROSS, view)
    own = (sparse.eye(ROWS * COLUMNS), 0, lambda1 * view.valid.ravel())
    objective = Objective((ALONG, 0, 1), own, (ACROSS, ACROSS @ view.values.ravel(), weights))
    assert objective(l1.estimate(view, parameters).stripes) == pytest.approx(objective.linear_programme(), rel=0.01)


def test_l1_in_bins_reaches_the_minimum_among_layers_that_are_level_in_them(view, monkeypatch):
    monkeypatch.setattr("destripe_core.solvers.admm.upsample_columns", lambda binned, *_: binned)
    level = sparse.kron(sparse.eye(ROWS), np.eye(6)[np.arange(COLUMNS) // 4])
    across = (ACROSS @ level, ACROSS @ view.values.ravel(), 0.3 * pairs(ACROSS, view))
    objective = Objective((ALONG @ level, 0, 1), (level, 0, 0.02 * view.valid.ravel()), across)
    found = l1.estimate(view, l1.Parameters(lambda1=0.02, lambda2=0.3, edge_weight=1, bin_columns=4, **TIGHT))
    assert objective(found.stripes) == pytest.approx(objective.linear_programme(), rel=0.01)


def test_utv_reaches_the_linear_programmes_minimum(view):
    objective = Objective((ALONG, 0, 1), (ACROSS, ACROSS @ view.values.ravel(), 0.2 * pairs(ACROSS, view)))
    found = utv.estimate(view, utv.Parameters(weight=0.2, restore_lines=0, **TIGHT))
    assert objective(found.stripes) == pytest.approx(objective.linear_programme(), rel=0.01)


@pytest.mark.parametrize("method", [atv, hmatv])
def test_the_anisotropic_model_reaches_its_dual_bound(view, method):
    parameters = method.Parameters(lambda1=8, lambda2=2, scale=1, **TIGHT)
    matched = histogram.estimate(view, parameters).stripes if method is hmatv else 0
    across = (ACROSS, ACROSS @ (view.values - matched).ravel(), 2 * pairs(ACROSS, view))
    objective = Objective((ALONG, 0, 8), across, fidelity=view.valid)
    assert objective(method.estimate(view, parameters).stripes - matched) == pytest.approx(
        objective.dual_bound(), rel=0.01
    )


@pytest.mark.parametrize("method", [tv, adaptive_tv])
def test_the_gain_and_offset_model_reaches_its_dual_bound(view, method):
    gain, offset = tv.gain_and_offset(view, None)
    levelled = (view.values - offset) / gain
    weights = adaptive_tv.curvature_weights(levelled, view.valid) if method is adaptive_tv else np.ones_like(levelled)
    along, across = weights[:, :-1].ravel() * pairs(ALONG, view), weights[:-1].ravel() * pairs(ACROSS, view)
    objective = Objective((ALONG, 0, along), (ACROSS, 0, across), fidelity=view.valid * gain**2, centre=levelled)
    found = method.estimate(view, tv.Parameters(weight=1, scale=1, **TIGHT))
    assert objective(view.values - found.stripes) == pytest.approx(objective.dual_bound(), rel=0.01)


def test_gain_and_offset_are_recovered_from_flat_pixels_and_the_gain_is_1_without_them():
    values = np.tile(np.repeat([10.0, 110.0], 12), (5, 1)).astype("f4")
    values[2] = 1.1 * values[2] + 4
    gain, offset = tv.gain_and_offset(ScanView(values, values > 0, None, 1, 1, 1), 1)
    # The four-neighbour mean holds the line's own value twice, so half of its error is seen.
    assert (gain[2, 0], offset[2, 0]) == pytest.approx((1.1 / 1.05, 4 - 2 * 1.1 / 1.05), abs=1e-3)
    assert tv.gain_and_offset(ScanView(values[:, :12], values[:, :12] > 0, None, 1, 1, 1), 1)[0].tolist() == [[1]] * 5


def test_difference_curvature_is_highest_on_a_diagonal_edge():
    """With the cross term's printed sign, the two second derivatives would be equal there."""
    rows, columns = np.indices((21, 21))
    weights = adaptive_tv.curvature_weights(np.tanh((rows + columns - 20) / 4).astype("f4"), rows >= 0)
    assert (weights[10, 7], weights[1, 1]) == pytest.approx((0, 1), abs=0.02)


def test_sld_reaches_a_quasi_newton_minimum(view):
    parameters = sld.Parameters(**TIGHT)

    def objective(offsets):
        steps = (ACROSS @ (view.values - offsets[:, None]).ravel())[pairs(ACROSS, view) > 0]
        prior = parameters.weight * COLUMNS / view.amplitude
        return np.hypot(parameters.delta * view.texture, steps).sum() + prior * offsets @ offsets / 2

    best = optimize.minimize(objective, np.zeros(ROWS)).fun
    assert objective(sld.estimate(view, parameters).stripes[:, 0]) == pytest.approx(best, rel=1e-4)


def test_multiscale_matches_a_plain_transcription_of_its_sweeps():
    view = make_view(0, hole=False)
    found = multiscale.estimate(
        view, multiscale.Parameters(sweeps=6, max_levels=5, stop="id", target_id=1, bin_columns=1)
    )
    np.testing.assert_allclose(found.stripes, references.multiscale(view.values, 15, 5, 6), atol=1e-4)
    assert (found.iterations, found.converged) == (30, False)


def test_histogram_matching_undoes_a_nonlinear_response():
    scene = np.tile(np.random.default_rng(0).uniform(0, 100, 8000), (16, 1))
    values = scene + np.resize([1, -1, 0, 0], 16)[:, None] * np.sin(scene / 15)
    view = ScanView(values.astype("f4"), scene >= 0, 4, 1, 0, 1)
    for reference in ("pooled", "mean"):
        found = histogram.estimate(view, histogram.Parameters(quantiles=64, reference=reference))
        assert np.std(values - found.stripes - scene) < 0.01


@pytest.mark.parametrize("method", [histogram, moment])
@pytest.mark.parametrize("detectors", [4, 10])
def test_matching_does_not_take_a_north_south_gradient_for_a_pattern(method, detectors):
    scene = np.arange(203.0)[:, None] + np.random.default_rng(0).uniform(0, 100, 300)
    pattern = np.resize([0.5, -0.5], 203)[:, None]
    view = ScanView((scene + pattern).astype("f4"), scene >= 0, detectors, 0.5, 0, 1)
    assert np.abs(method.estimate(view, method.Parameters()).stripes - pattern).max() < 0.1
