"""The certified distance covers the minimiser of the same objective, written for CVXPY."""

from itertools import islice

import cvxpy as cp
import numpy as np
import pytest

from lipext import Problem, domains, losses
from lipext._search.newton import Goal, descend
from lipext._trusted.closed_form.certificate import distance_bound, minimize
from lipext._trusted.closed_form.objective import Limits, Objective
from lipext._trusted.kernel import forms
from lipext._trusted.kernel.forms import Multinomial, Radial, Softmax, Tabulated
from lipext._trusted.penalties import SmoothPenalty, parts_of
from lipext._trusted.tables import Table

SIZE, DIM, RIDGE, CAP = 12, 4, 0.5, 20.0
LIMITS = Limits(lipschitz=2.0, curvature=400.0)
#: How near the reference program comes to its own minimiser.
REFERENCE = 3e-5
generator = np.random.default_rng(0)
ROWS, OFFSETS = generator.normal(size=(SIZE, 2, DIM)), generator.normal(size=(SIZE, 2))
TILT = generator.normal(size=DIM)
BALL = domains.Ball(DIM, 0.9)


def tables(w):
    """A piece's value is the least cost of filling its segments, each at its own rising price."""
    rows = np.linalg.qr(ROWS.swapaxes(1, 2)).Q.swapaxes(1, 2)
    knots = OFFSETS[..., None] / 3 + np.linspace(-0.6, 0.6, 4)
    slopes = np.sort(np.random.default_rng(1).uniform(-1.4, 1.4, knots.shape))
    part = Tabulated(rows, np.ones((SIZE, 2)), knots, slopes)
    rows, knots, slopes = rows.reshape(-1, DIM), knots.reshape(-1, 4), slopes.reshape(-1, 4)
    filled = cp.Variable((len(rows), 3), bounds=[0, 0.4])
    rest = rows @ w - knots[:, 0] - cp.sum(filled, axis=1)
    inside = cp.multiply(slopes[:, :-1], filled) + cp.multiply(np.diff(slopes) / 0.8, filled**2)
    outside = cp.maximum(cp.multiply(slopes[:, 0], rest), cp.multiply(slopes[:, -1], rest))
    return [part], cp.sum(inside) + cp.sum(outside)


def softmax(w):
    weights = np.minimum(1, LIMITS.lipschitz / np.linalg.norm(ROWS, axis=2).max(axis=1))
    each = [cp.log_sum_exp(3 * (A @ w + b)) / 3 for A, b in zip(ROWS, OFFSETS, strict=True)]
    return [Softmax(ROWS, OFFSETS, np.full(SIZE, 3.0))], weights @ cp.hstack(each)


def norms(w):
    rows, total = ROWS / 3, 0
    for A, b in zip(rows, OFFSETS / 5, strict=True):
        shift, rate = cp.Variable(2), LIMITS.curvature / np.sum(A**2)
        total += cp.norm(A @ w + b - shift) + rate / 2 * cp.sum_squares(shift)
    return [Radial(rows, OFFSETS / 5)], total


def multinomial(w):
    X, labels = ROWS[:, 0, :2], (OFFSETS[:, 0] > 0).astype(int)
    weights = np.minimum(1, LIMITS.lipschitz / np.sqrt(2) / np.linalg.norm(X, axis=1))
    scores = X @ cp.reshape(w, (2, 2), order="C")
    each = cp.log_sum_exp(scores, axis=1) - cp.sum(cp.multiply(np.eye(2)[labels], scores), axis=1)
    return Multinomial(X, labels, 2), weights @ each


def square(w):
    return cp.reshape(w, (2, 2), order="C")


PENALTIES = {
    "none": None,
    "lasso": lambda w: 0.4 * cp.norm1(w),
    "group": lambda w: 0.9 * cp.norm(w[:2]) + 0.2 * cp.norm(w[2:]),
    "nuclear": lambda w: 0.5 * cp.normNuc(square(w)),
    "log_det": lambda w: -0.2 * cp.log_det(square(w) + np.eye(2)),
}
#: The curvature of each envelope, in units of the cap. A norm's is shared among its rows.
STIFFNESS = {"lasso": 1.0, "group": 0.5, "nuclear": 2.0, "log_det": 1.0}


@pytest.mark.parametrize(
    ("terms", "name"),
    [(terms, "none") for terms in (tables, softmax, norms, multinomial)]
    + [(tables, name) for name in STIFFNESS],
)
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@np.errstate(all="ignore")
def test_the_certified_distance_covers_an_independent_program(terms, name):
    w, penalty = cp.Variable(DIM), None
    chunk, total = terms(w)
    value = total / SIZE + RIDGE / 2 * cp.sum_squares(w) + TILT @ w
    if PENALTIES[name] is not None:
        near = cp.Variable(DIM)
        value += PENALTIES[name](near) + STIFFNESS[name] * CAP / 2 * cp.sum_squares(w - near)
        route = Problem(losses.Squared(), BALL, penalty=PENALTIES[name])._route(None, "auto")
        penalty = SmoothPenalty(parts_of(route.penalty_pieces(), BALL), 1e3, CAP, 1.0)
    reference = cp.Problem(cp.Minimize(value), [cp.norm(w) <= BALL.radius])
    reference.solve("CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9)

    table = Table.of(np.ones(SIZE, int)).map(lambda fields: (chunk, fields[0]))
    bounded = forms.bounded(table, None, rank_one=False)
    objective = Objective(bounded, SIZE, LIMITS, RIDGE, np.zeros(DIM), TILT, 0.0, penalty)
    assert np.linalg.norm(minimize(objective, BALL, 1e-8) - w.value) <= 1e-8 + REFERENCE
    first = objective.at(np.zeros(DIM), hessian=True)
    for point, _ in islice(descend(objective, BALL, first, 9, goal=Goal()), 4):
        assert (
            np.linalg.norm(point.w - w.value) <= distance_bound(objective, BALL, point) + REFERENCE
        )
