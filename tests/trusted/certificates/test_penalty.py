"""A public penalty, against a CVXPY program in which it is not extended."""

import cvxpy as cp
import numpy as np
import pytest

from lipext import CertificationError, domains, losses
from lipext._trusted.certificates import dispatch
from lipext._trusted.certificates.objective import ExtendedObjective
from tests.search.reference import ERROR, SOLVERS, Reference
from tests.trusted.domains.catalogue import CATALOGUE, DIM
from tests.trusted.losses.catalogue import CASES

CASE = next(case for case in CASES if case.name == "absolute")
DATA = CASE.data(np.random.default_rng(0), 6, DIM)
PENALTIES = {
    "lasso": ("ball", lambda w: 0.3 * cp.norm1(w - 0.1)),
    "far steeper than C": ("box", lambda w: 500 * cp.abs(w[0] - w[1]) + cp.sum_squares(w)),
    "entropy": ("simplex", lambda w: -0.05 * cp.sum(cp.entr(w))),
    "barrier": ("simplex", lambda w: -0.01 * cp.sum(cp.log(w))),
    "undefined on a part": ("ball", lambda w: cp.power(0.1 + w[0] + w[1], 1.5) + 3 * w[0]),
}


def public(function, dim=DIM):
    return losses.Declared(lambda w, _: function(w))._bind(dim, (np.zeros(1),))


def solve(penalty, domain, solver="auto", accuracy=1e-8):
    options = {"lipschitz": 1.0, "regularization": 0.2, "center": np.zeros(DIM), "solver": solver}
    records = CASE.loss._bind(DIM, tuple(DATA))
    return dispatch.minimize(records, domain, accuracy=accuracy, penalty=penalty, **options)


def check(name, solver, accuracy):
    entry, function = CATALOGUE[PENALTIES[name][0]], PENALTIES[name][1]
    best = solve(public(function), entry.domain, solver, accuracy)
    reference = Reference(CASE.expression, entry.constraints, DATA, DIM, 1.0)
    reference.mean += function(reference.w)
    distance = np.linalg.norm(best.w - reference.minimum(0.2, np.zeros(DIM))[1])
    assert best.gap <= accuracy
    assert np.sqrt(0.2 / 2) * distance <= np.sqrt(best.gap) + np.sqrt(ERROR / 100)


@pytest.mark.parametrize("name", PENALTIES)
def test_the_certified_distance_covers_the_unextended_minimiser(name):
    check(name, "auto", 1e-8)


@pytest.mark.parametrize("solver", SOLVERS[2:])
def test_every_solver_minimises_the_same_objective(solver):
    check("lasso", solver, 1e-6)


@pytest.mark.parametrize("regularization", [1e-6, 1e4])
@pytest.mark.parametrize("weight", [0.1, 300.0])
def test_a_penalty_leaves_the_accuracy_floor_attainable(regularization, weight):
    domain = CATALOGUE["ball"].domain
    floor = dispatch.accuracy_floor(6, domain._geometry, 1.0, regularization)
    best = dispatch.minimize(
        CASE.loss._bind(DIM, tuple(DATA)),
        domain,
        lipschitz=1.0,
        regularization=regularization,
        center=domain.center,
        accuracy=floor,
        solver="auto",
        penalty=public(lambda w: weight * cp.norm1(w - 0.1)),
    )
    assert best.gap <= floor


def test_a_localized_domain_whose_centre_is_on_the_barrier():
    domain = domains.Simplex(DIM).localize([1.0, 0.0, 0.0], 0.5)
    assert (solve(public(PENALTIES["barrier"][1]), domain).w > 1e-4).all()


def test_a_wide_lasso_takes_few_passes(monkeypatch):
    passes, sample = [], ExtendedObjective.sample
    monkeypatch.setattr(ExtendedObjective, "sample", lambda *a: passes.append(1) or sample(*a))
    X = np.random.default_rng(0).normal(size=(1000, 20))
    best = dispatch.minimize(
        losses.Squared()._bind(20, (X, X[:, 0] - X[:, 1])),
        domains.Ball(20, 3),
        lipschitz=100.0,
        regularization=0.01,
        center=np.zeros(20),
        accuracy=1e-6,
        solver="auto",
        penalty=public(lambda w: 0.1 * cp.norm1(w), 20),
    )
    assert abs(best.w[2:]).max() < 1e-4
    assert len(passes) <= 80


def test_bad_penalties():
    ball = CATALOGUE["ball"].domain
    with pytest.raises(ValueError, match="single record"):
        solve(CASE.loss._bind(DIM, tuple(DATA)), ball)
    with pytest.raises(CertificationError, match="penalty is not finite"):
        solve(public(lambda w: -cp.log(w[0] - 50)), ball)
