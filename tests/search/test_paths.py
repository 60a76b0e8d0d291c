"""The paper's two paths certify a real accuracy alone, and a result names the method that ran."""

import cvxpy as cp
import numpy as np
import pytest

from lipext import CertificationError, MomentBound, Problem, domains, losses
from lipext._search import backends, subgradient
from lipext._trusted.certificates import dispatch
from lipext._trusted.certificates.objective import ExtendedObjective
from lipext.solvers import minimize_extension
from tests.search.faults import plant
from tests.search.reference import BACKENDS, SOLVERS, Reference

DIM, RIDGE, ACCURACY = 5, 0.05, 1e-6
BALL = domains.Ball(DIM, 2.0)


def absolute(w, x, y):
    return cp.abs(x @ w - y)


def lopsided(w, x, y):
    return cp.huber(x @ w - y) + cp.pos(x @ w - y - 1)


def absolute_oracle(W, X, y):
    residuals = np.vecdot(W, X) - y
    return abs(residuals), np.sign(residuals)[:, None] * X


def squared_oracle(W, X, y):
    residuals = np.vecdot(W, X) - y
    return residuals**2 / 2, residuals[:, None] * X


#: Each loss, its expression, whether it takes labels, and a C that leaves many records steep.
LOSSES = {
    "absolute": (losses.Absolute(), absolute, False, 3.0),
    "hinge": (losses.Hinge(), lambda w, x, y: cp.pos(1 - y * (x @ w)), True, 2.0),
    "squared": (losses.Squared(), lambda w, x, y: cp.square(x @ w - y) / 2, False, 3.0),
    "logistic": (losses.Logistic(), lambda w, x, y: cp.logistic(-y * (x @ w)), True, 1.0),
    "declared": (losses.Declared(lopsided), lopsided, False, 3.0),
    "absolute box": (losses.BlackBox(absolute_oracle, batched=True), absolute, False, 3.0),
    "squared box": (
        losses.BlackBox(squared_oracle, batched=True),
        lambda w, x, y: cp.square(x @ w - y) / 2,
        False,
        3.0,
    ),
}


def table(size, labels=False):
    generator = np.random.default_rng(0)
    X = generator.standard_t(3, (size, DIM))
    y = X.sum(axis=1) / np.sqrt(DIM) + generator.standard_t(3, size)
    return X, np.sign(y) if labels else y


def solve(name, size, solver, domain=BALL, **changes):
    loss, _, labels, lipschitz = LOSSES[name]
    options = {"lipschitz": lipschitz, "regularization": RIDGE, "accuracy": ACCURACY} | changes
    return minimize_extension(loss, domain, table(size, labels), solver=solver, **options)


@pytest.fixture
def samples(monkeypatch):
    """Leave the chosen solver alone, and list the objective of each pass over the records."""
    attempts, sample, seen = dispatch._attempts, ExtendedObjective.sample, []
    monkeypatch.setattr(dispatch, "_attempts", lambda *shapes: [next(attempts(*shapes))])
    monkeypatch.setattr(ExtendedObjective, "sample", lambda *a: seen.append(a[0]) or sample(*a))
    return seen


@pytest.mark.parametrize("name", list(LOSSES)[:5])
def test_the_dual_method_certifies_2000_records_on_the_backends_multipliers(samples, name):
    best = solve(name, 2000, "dual-subgradient")
    assert best.solver == "dual-subgradient"
    assert best.gap <= ACCURACY
    assert len(samples) <= 20
    extension = samples[0].extension
    assert extension.adopted > 0.15 * 2000 * len(samples)
    assert extension.searched <= 0.01 * extension.adopted


@pytest.mark.usefixtures("samples")
@pytest.mark.parametrize("radius", [0.3, 2.0], ids=["on the boundary", "inside"])
@pytest.mark.parametrize(
    ("name", "solver"),
    [(name, "subgradient" if "box" in name else "dual-subgradient") for name in LOSSES],
)
def test_each_path_agrees_with_cvxpy(name, solver, radius):
    _, expression, labels, lipschitz = LOSSES[name]
    best = solve(name, 30, solver, domains.Ball(DIM, radius), regularization=0.5, accuracy=1e-5)
    assert best.solver == solver
    data = table(30, labels)
    reference = Reference(expression, lambda w: [cp.norm(w) <= radius], data, DIM, lipschitz)
    reference.check({solver: best}, 0.5, np.zeros(DIM), 1e-5)


@pytest.mark.parametrize("name", ["absolute box", "squared box"])
def test_restarts_certify_2000_records_of_a_black_box(samples, name):
    assert solve(name, 2000, "subgradient").solver == "subgradient"
    assert len(samples) <= 150


def test_restarts_sample_no_point_that_the_backend_proposes(monkeypatch):
    """The backend only weighs the cuts, so its points may be anything."""
    honest, real = solve("squared box", 200, "subgradient"), subgradient.Proposer.propose
    monkeypatch.setattr(subgradient.Proposer, "propose", lambda *a: real(*a) and None)
    np.testing.assert_array_equal(solve("squared box", 200, "subgradient").w, honest.w)


def test_restarts_make_no_more_passes_than_the_plan_says(monkeypatch, samples):
    monkeypatch.setattr(subgradient, "_MOST_RUNS", 2)
    problem = Problem(losses.Absolute(), BALL, MomentBound(3.0))
    assert "within 112 passes" in problem.plan(1000, 1.0, solver="subgradient").notes[-1]
    with pytest.raises(CertificationError):
        solve("absolute", 20, "subgradient", accuracy=1e-9)
    assert len(samples) == 112


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_backend_is_named_only_if_it_solved_the_joint_program(backend):
    assert solve("absolute", 50, backend).solver == backend
    assert solve("absolute", 50, backend, accuracy=1.0).solver == "cutting-plane"


@pytest.mark.parametrize("solver", ["auto", *BACKENDS, "dual-subgradient"])
def test_cutting_planes_are_named_where_there_is_no_cone_form(solver):
    assert solve("absolute box", 50, solver).solver == "cutting-plane"
    ball = domains.BlackBox(BALL.project, np.zeros(DIM), 4.0)
    assert solve("absolute", 50, solver, ball, accuracy=1e-4).solver == "cutting-plane"


def test_cutting_planes_are_named_where_the_multipliers_are_wrong(monkeypatch):
    real = backends._BACKENDS["clarabel"]

    def wrong(program):
        guess = real(program)
        return guess._replace(dual=-guess.dual) if program.cones[0].kind == "soc" else guess

    monkeypatch.setitem(backends._BACKENDS, "clarabel", wrong)
    assert solve("absolute", 50, "dual-subgradient").solver == "cutting-plane"


@pytest.mark.parametrize(
    ("solver", "search"), [("subgradient", "subgradient"), ("dual-subgradient", "dual_subgradient")]
)
@pytest.mark.parametrize("fault", ["error", "none"])
def test_the_solver_that_took_over_is_named(monkeypatch, solver, search, fault):
    plant(monkeypatch, dispatch, search, fault)
    assert solve("absolute", 50, solver).solver == "cutting-plane"


@pytest.mark.parametrize("solver", SOLVERS)
def test_no_solver_is_named_where_none_ran(solver):
    assert solve("absolute", 50, solver, accuracy=1e3).solver == "none"
    point = domains.Box(np.ones(DIM), np.ones(DIM))
    assert solve("absolute", 50, solver, point).solver == "none"
    options = {"lipschitz": 1.0, "regularization": RIDGE, "center": np.zeros(DIM), "accuracy": 1e3}
    records = losses.Absolute()._bind(DIM, table(50))
    assert dispatch.minimize(records, BALL, solver=solver, **options).solver == "none"
