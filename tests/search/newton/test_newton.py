import cvxpy as cp
import numpy as np
import pytest

from lipext import domains, losses
from lipext._trusted.closed_form import certificate
from lipext._trusted.closed_form.certificate import distance_floor, minimize
from lipext._trusted.closed_form.objective import Limits, Objective
from tests.trusted.domains.catalogue import CATALOGUE, DIM
from tests.trusted.kernel import exact, steps

LIPSCHITZ, CURVATURE, REGULARIZATION = 2.0, 50.0, 0.05
TILT = np.array([0.6, -0.5, 0.3])


def table(size, seed=0):
    generator = np.random.default_rng(seed)
    X = generator.standard_t(2, (size, DIM))
    return X, X @ [2.0, -1.0, 1.0] + generator.standard_t(2, size)


def objective_of(records, center, curvature=CURVATURE, tilt=TILT):
    return steps.objective_of(records, Limits(LIPSCHITZ, curvature), REGULARIZATION, center, tilt)


def huber(r, rate, top):
    """The function whose slope is rate·r held within ±top, for each entry."""
    return cp.multiply(top**2 / rate / 2, cp.huber(cp.multiply(rate / top, r), 1))


def reference(loss, X, y, entry, curvature):
    """Solve the same objective in CVXPY, with the terms written as Huber functions."""
    w, norms = cp.Variable(DIM), np.linalg.norm(X, axis=1)
    limits, caps = LIPSCHITZ / norms, curvature / norms**2
    if isinstance(loss, losses.Squared):
        terms = huber(X @ w - y, np.minimum(caps, 1), limits)
    elif isinstance(loss, losses.Absolute):
        terms = huber(X @ w - y, caps, np.minimum(limits, 1))
    else:
        r, half = 1 - cp.multiply(y, X @ w), np.minimum(limits, 1) / 2
        terms = huber(r, caps, half) + cp.multiply(half, r)
    ridge = REGULARIZATION / 2 * cp.sum_squares(w - entry.domain.center)
    total = cp.mean(terms) + ridge + TILT @ w
    cp.Problem(cp.Minimize(total), entry.constraints(w)).solve(solver="CLARABEL")
    return w.value


@pytest.mark.parametrize("name", CATALOGUE)
@pytest.mark.parametrize("loss", [losses.Absolute(), losses.Squared(), losses.Hinge()], ids=str)
def test_the_minimiser_is_that_of_an_independent_program(name, loss):
    (X, y), entry = table(40), CATALOGUE[name]
    y = np.sign(y) if isinstance(loss, losses.Hinge) else y
    domain = entry.domain
    floor = distance_floor(domain._geometry, LIPSCHITZ, CURVATURE, REGULARIZATION, 2.0)
    w = minimize(objective_of(loss._bind(DIM, (X, y)), domain.center), domain, floor)
    assert np.linalg.norm(w - reference(loss, X, y, entry, CURVATURE)) <= floor + 5e-4


@pytest.mark.parametrize("name", ["ball", "box", "simplex", "polytope", "declared"])
def test_the_bound_covers_the_true_distance_from_any_point(name):
    (X, y), entry = table(40), CATALOGUE[name]
    domain, best = entry.domain, reference(losses.Squared(), X, y, entry, 0.01)
    objective = objective_of(losses.Squared()._bind(DIM, (X, y)), domain.center, curvature=0.01)
    generator, ratios = np.random.default_rng(1), []
    for w in domain.project(best + generator.normal(size=(50, DIM)) * 0.3):
        bound = certificate.distance_bound(objective, domain, objective.at(w, hessian=False))
        ratios.append((bound + 2e-4) / np.linalg.norm(w - best))
    assert 1 <= min(ratios) < 1.5  # With so little curvature the bound is nearly attained.


@pytest.mark.parametrize(
    "loss", [losses.Pinball(0.8), losses.EpsilonInsensitive(0.2), losses.Huber(1.0)], ids=str
)
def test_a_certificate_at_the_floor_holds_in_ball_arithmetic(loss):
    X, y = table(30)
    X[0], y[1] = [1.7e308, 5e-324, -1e9], -1.7e308
    domain, records = domains.Ball(DIM, 100.0), loss._bind(DIM, (X, y))
    floor = distance_floor(domain._geometry, LIPSCHITZ, CURVATURE, REGULARIZATION, 11)
    w = minimize(objective_of(records, np.zeros(DIM)), domain, floor)
    gradient = exact.mean_gradient(records, w, LIPSCHITZ, CURVATURE) + REGULARIZATION * w + TILT
    assert floor < 1e-8
    assert np.linalg.norm(gradient) / REGULARIZATION <= floor


def test_nearly_sharp_kinks_give_the_weighted_median_regression():
    X, y = table(20_000)
    w, weights = cp.Variable(DIM), np.minimum(1, LIPSCHITZ / np.linalg.norm(X, axis=1))
    total = weights @ cp.abs(X @ w - y) / len(y) + REGULARIZATION / 2 * cp.sum_squares(w)
    cp.Problem(cp.Minimize(total)).solve(solver="CLARABEL")
    records = losses.Absolute()._bind(DIM, (X, y))
    objective = objective_of(records, np.zeros(DIM), curvature=1e7, tilt=np.zeros(DIM))
    found = minimize(objective, domains.Ball(DIM, 5.0), 1e-5)
    np.testing.assert_allclose(found, w.value, atol=5e-5)


@pytest.mark.parametrize("dim", [20, 200])
@pytest.mark.parametrize("has_rare_column", [False, True])
def test_a_large_smooth_fit_takes_few_passes(dim, has_rare_column, monkeypatch):
    generator, size = np.random.default_rng(0), 33_000
    X = generator.normal(size=(size, dim))
    X[:, 0] = np.arange(size) % 10_000 == 1 if has_rare_column else X[:, 0]
    y = X.sum(axis=1) + generator.normal(size=size)
    records, zeros = losses.Squared()._bind(dim, (X, y)), np.zeros(dim)
    objective = steps.objective_of(records, Limits(1e4, 400.0), 1e-4, zeros, zeros)
    at, passes = Objective.at, []

    def counted(self, w, *, hessian):
        passes.append(self.table.size == size)
        return at(self, w, hessian=hessian)

    monkeypatch.setattr(Objective, "at", counted)
    found = minimize(objective, domains.Ball(dim, 100.0), 1e-3)
    ridge = np.linalg.solve(X.T @ X / size + 1e-4 * np.eye(dim), X.T @ y / size)
    assert np.linalg.norm(found - ridge) <= 1e-3
    assert sum(passes) <= 7
