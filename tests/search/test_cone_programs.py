"""Subgradients that are an interior-point solver's multipliers, and the method that keeps them."""

import clarabel
import numpy as np
import pytest

from lipext import domains, losses
from lipext._search import backends
from lipext._trusted.certificates.objective import ExtendedObjective
from lipext.solvers import evaluate_extension, minimize_extension
from tests.search.reference import BACKENDS, ERROR, Reference
from tests.trusted.domains.catalogue import CATALOGUE, DIM
from tests.trusted.losses.catalogue import CASES

NAMED = {case.name: case for case in CASES}
#: At w = 0 the extension of |3w| on [−1, 1] is 2|w|, so all of [−2, 2] are subgradients.
KINK = {
    "loss": losses.Absolute(),
    "domain": domains.Box([-1], [1]),
    "record": ([3.0], 0.0),
    "w": [0.0],
    "lipschitz": 2,
    "accuracy": 1e-7,
}


def claiming(monkeypatch, backend, multiplier):
    """Make the backend report this multiplier of w − y, in units of C."""
    real = backends._BACKENDS[backend]

    def altered(program):
        guess = real(program)
        guess.dual[1] = -multiplier
        return guess

    monkeypatch.setitem(backends._BACKENDS, backend, altered)


@pytest.mark.parametrize("solver", [*BACKENDS, "dual-subgradient"])
@pytest.mark.parametrize("multiplier", [-0.7, 0.123])
def test_the_subgradient_is_whichever_valid_one_the_backend_reports(
    monkeypatch, solver, multiplier
):
    backend = "clarabel" if solver == "dual-subgradient" else solver
    claiming(monkeypatch, backend, multiplier)
    at = evaluate_extension(**KINK, solver=solver)
    assert at.solver == backend
    assert at.subgradient == pytest.approx([2 * multiplier], abs=1e-14)
    assert at.lower <= 0 <= at.upper


def test_a_wrong_multiplier_is_not_certified(monkeypatch):
    claiming(monkeypatch, "clarabel", 0.999)
    at = evaluate_extension(**KINK | {"w": [0.5]}, solver="clarabel")
    assert at.solver == "active-set"
    assert at.subgradient == pytest.approx([2])


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("loss", "name"),
    [
        ("max-affine", "polytope"),
        ("absolute", "localized-box"),
        ("hinge", "ellipsoid"),
        ("huber", "simplex"),
        ("declared-distance", "localized-ball"),
        ("declared-lasso", "declared-l1"),
    ],
)
def test_multipliers_obey_the_subgradient_inequality(loss, name, backend):
    case, entry, generator = NAMED[loss], CATALOGUE[name], np.random.default_rng(0)
    data = case.data(generator, 1, DIM)
    reference = Reference(case.expression, entry.constraints, data, DIM, 0.5)
    points = entry.domain.project(generator.normal(size=(6, DIM)))
    values = np.array([reference.extension(point) for point in points])
    record, options = [field[0] for field in data], {"lipschitz": 0.5, "accuracy": 1e-7}
    at = evaluate_extension(case.loss, entry.domain, record, points[0], solver=backend, **options)
    assert at.solver == backend
    assert at.lower - ERROR <= values[0] <= at.upper + ERROR
    assert (values >= at.lower + (points - points[0]) @ at.subgradient - ERROR).all()


def test_the_active_set_serves_the_default_and_a_loss_with_no_cone_form(monkeypatch):
    monkeypatch.delattr(clarabel, "DefaultSolver")
    steep = KINK | {"w": [0.5]}
    assert evaluate_extension(**steep).solver == "active-set"
    monkeypatch.undo()
    box = losses.BlackBox(lambda w, x, y: (abs(x @ w - y), np.sign(x @ w - y) * x))
    assert evaluate_extension(**steep | {"loss": box}, solver="clarabel").solver == "active-set"


@pytest.mark.parametrize("change", [{"lipschitz": 4}, {"domain": domains.Box([1], [1])}])
def test_an_evaluation_that_solves_no_program_names_no_solver(change):
    assert evaluate_extension(**KINK | {"w": [0.5]} | change).solver == "none"


def test_every_cut_of_the_dual_method_is_made_of_clarabels_duals(monkeypatch):
    case, entry, duals, slopes = NAMED["max-affine"], CATALOGUE["box"], [], []
    data = case.data(np.random.default_rng(0), 4, DIM)
    real, submit = backends._BACKENDS["clarabel"], ExtendedObjective.submit

    def backend(program):
        guess = real(program)
        if program.cones[0].kind == "soc":  # The other programs choose the steps.
            duals.append(-guess.dual[: 4 * (DIM + 1)].reshape(4, -1)[:, 1:])
        return guess

    def spy(objective, point, estimates, tolerance):
        slopes.append(estimates.gradients.copy())
        return submit(objective, point, estimates, tolerance)

    monkeypatch.setitem(backends._BACKENDS, "clarabel", backend)
    monkeypatch.setattr(ExtendedObjective, "submit", spy)
    options = {"lipschitz": 0.05, "regularization": 0.05, "center": np.zeros(DIM), "accuracy": 1e-7}
    best = minimize_extension(case.loss, entry.domain, data, solver="dual-subgradient", **options)
    assert best.solver == "dual-subgradient"
    assert len(slopes) > 3
    np.testing.assert_allclose(slopes, duals, rtol=1e-8)
    reference = Reference(case.expression, entry.constraints, data, DIM, 0.05)
    reference.check({"dual": best}, 0.05, np.zeros(DIM), 1e-7)
