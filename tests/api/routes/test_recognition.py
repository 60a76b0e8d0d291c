"""Which route a loss takes, and how it is cut into pieces."""

import cvxpy as cp
import numpy as np
import pytest

from lipext import Problem, domains, losses
from lipext._trusted.losses.structure.pieces import Outlook, Plane, bind
from lipext._trusted.rows import pieces
from tests.api.routes.models import MODELS, SIZE

BALL = domains.Ball(6, 3.0)


def matrix(w):
    return cp.reshape(w, (3, 2), order="C")


SPELLINGS = {
    "squares": [
        losses.Squared(),
        lambda w, x, y: cp.sum_squares(x @ w - y) / 2,
        lambda w, x, y: cp.norm(y - w @ x) ** 2 / 2 + y,
        lambda w, x, y: cp.quad_over_lin(cp.sum(cp.multiply(x, w)) - y, 2),
        lambda w, x, y: cp.square(x @ w) / 2 - y * (x @ w),
        lambda w, x, y: (cp.pos(x @ w - y) ** 2 + cp.neg(x @ w - y) ** 2) / 2,
    ],
    "absolute": [
        losses.Absolute(),
        lambda w, x, y: cp.norm1(x @ w - y),
        lambda w, x, y: cp.max(cp.hstack([x @ w - y, y - x @ w])),
        lambda w, x, y: 2 * cp.maximum(x @ w, y) - x @ w - y,
    ],
    "logistic": [
        losses.Logistic(),
        lambda w, x, y: cp.logistic(x @ w) - (y + 1) / 2 * (x @ w),
        lambda w, x, y: cp.log_sum_exp(cp.hstack([0, -(y * x) @ w])),
    ],
    "lasso": [
        lambda w, x, y: cp.square(x @ w - y) + 0.1 * cp.norm1(w),
        lambda w, x, y: (cp.sum(cp.abs(w)) + 10 * cp.sum_squares(y - x @ w)) / 10,
    ],
}


def loss_of(spelling):
    return losses.Declared(spelling) if callable(spelling) else spelling


@pytest.mark.parametrize("spellings", SPELLINGS.values(), ids=SPELLINGS)
def test_equivalent_spellings_get_the_same_plan(spellings):
    first, *others = (Problem(loss_of(each), BALL).plan(10_000, 1.0) for each in spellings)
    assert first.route == "objective"
    assert "Route: objective perturbation" in str(first)
    assert others == [first] * len(others)


@pytest.mark.parametrize(
    ("fn", "shapes", "forms"),
    [
        (lambda w, x, y: y * cp.exp(-x @ w[1:] - w[0]) + x @ w[1:] + w[0], [(5,), ()], 1),
        (lambda w, x, y: cp.abs(x @ w - y) + cp.abs(2 * x @ w + y), [(6,), ()], 1),
        (lambda w, x, y: cp.abs(x @ w - y) + cp.abs(x[::-1] @ w), [(6,), ()], 2),
        (lambda w, x, y: cp.exp(x @ w) + cp.exp(cp.minimum(x, 1000) @ w), [(6,), ()], 2),
        (lambda w, j, k: cp.exp(w[j]) - w[k], [(), ()], 2),
        (lambda w, x, y: cp.quad_form(x @ matrix(w) - y, np.eye(2) + 1), [(3,), (2,)], 2),
        (lambda w, x, y: cp.pos(cp.max(cp.abs(x @ matrix(w) - y)) - 1), [(3,), (2,)], 5),
    ],
)
def test_forms_merge_exactly_when_they_are_parallel(fn, shapes, forms):
    route = Problem(losses.Declared(fn), BALL)._route(tuple(shapes), "auto")
    assert route.own.structure.forms == forms
    assert route.split is None


@pytest.mark.parametrize(
    ("loss", "penalty", "named"),
    [
        (lambda w, x, y: cp.square(cp.max(cp.abs(x @ matrix(w) - y))), None, "max(abs(x @"),
        (lambda w, x: cp.norm(w - x, 3), None, "(w + -x, 3)"),
        (losses.Squared(), lambda w: cp.norm1(w) + cp.sigma_max(matrix(w)), "sigma_max("),
        (lambda w, x, y: cp.abs(x @ w - float(y)), None, "actual numbers"),
        (losses.BlackBox(lambda w, x: (x @ w, x)), None, "black box"),
    ],
)
def test_the_general_route_names_what_kept_the_model_from_the_better_one(loss, penalty, named):
    plan = Problem(loss_of(loss), BALL, penalty=penalty).plan(10_000, 1.0)
    assert plan.route == "general"
    assert "Route: general" in str(plan)
    assert named in plan.notes[0]


def test_shapes_that_no_guess_finds_can_be_given():
    problem = Problem(losses.Declared(lambda w, x: cp.exp(x[40, 50] * w[0])), BALL)
    assert "shapes=" in problem.plan(100, 1.0).notes[0]
    assert problem.plan(100, 1.0, shapes=[(41, 51)]).route == "objective"
    with pytest.raises(TypeError, match="one tuple for each field"):
        problem.plan(100, 1.0, shapes=(41, 51))


def test_tables_are_refused_under_a_plan_whose_proof_does_not_cover_them():
    model = MODELS["poisson"]
    plan = Problem(losses.Squared(), model.problem().domain).plan(SIZE, 9.0, schedule="localized")
    with pytest.raises(ValueError, match="closed-form terms"):
        model.problem().solve(*model.data, epsilon=9.0, schedule=plan)


@pytest.mark.parametrize("name", ["log-optimal", "tobit", "quantiles", "softmax", "coupled"])
@np.errstate(all="ignore")
def test_not_a_bit_of_a_records_term_depends_on_its_position_or_its_neighbours(name):
    model, problem = MODELS[name], MODELS[name].problem()
    shapes = tuple(array.shape[1:] for array in model.data)
    structure, domain = problem._route(shapes, "auto").own.structure, problem.domain
    step, center = problem.plan(SIZE, 1.0, shapes=shapes).steps[-1], domain._center + 0.01
    plane = Plane(np.full((1, domain.dim), domain.dim**-0.5), np.ones(1))

    def numbers(rows):
        bound = bind(structure, plane, tuple(array[rows] for array in model.data))
        surveyed = pieces.survey(Outlook.over(domain, center), step, 24, bound)
        votes = (
            pieces.norm_ratio(bound),
            pieces.steepness(Outlook.over(domain, center), None, bound),
        )
        return [
            *votes,
            surveyed.turning,
            *(a for part in pieces.within(step, surveyed) for a in part),
        ]

    whole = numbers(np.arange(SIZE))
    for rows in (np.array([7]), np.arange(SIZE)[:100:-3]):
        for found, expected in zip(numbers(rows), whole, strict=True):
            np.testing.assert_array_equal(found, expected[rows])
