"""The default schedule checks a noisy result against the domain's centre."""

import io
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import lipext
from lipext import Problem, domains, losses
from lipext._trusted.kernel import Kernel
from lipext._trusted.noise import Entropy
from tests.api.routes.models import MODELS, SIZE

GENERATOR = np.random.default_rng(0)
X = GENERATOR.normal(size=(2_000, 6))
Y = X[:, 0] / 2 + GENERATOR.normal(size=2_000)
SQUARES = Problem(losses.Squared(), domains.Ball(6, 5.0))


def ratios_to_the_centre(**options):
    points = [SQUARES.solve(X, Y, random_state=seed, **options).w for seed in range(30)]
    return np.array([np.mean((X @ w - Y) ** 2) / np.mean(Y**2) for w in points])


@pytest.mark.parametrize("groups", [None, np.arange(2_000) // 2], ids=["records", "persons"])
def test_little_evidence_does_no_harm_only_with_the_check(groups):
    size, unit = (2_000, "record") if groups is None else (1_000, "person")
    options = {"epsilon": 150 / size, "groups": groups}
    unchecked = replace(SQUARES.plan(size, 150 / size, unit=unit), spends=())
    assert np.mean(ratios_to_the_centre(schedule=unchecked, **options) > 1.1) > 0.4
    assert np.mean(ratios_to_the_centre(**options) > 1.1) < 0.1


def test_a_good_result_passes_the_check():
    assert SQUARES.plan(2_000, 1.0).spends
    assert ratios_to_the_centre(epsilon=1.0).max() < 0.9


@pytest.mark.parametrize(("solver", "limit"), [("auto", 400), ("clarabel", 8_000)])
def test_only_plans_with_little_evidence_have_a_check(solver, limit):
    """A domain with no cone form gets no private coordinates, whose plan always has a check."""
    problem = replace(SQUARES, domain=domains.BlackBox(SQUARES.domain.project, np.zeros(6), 10.0))
    problem = problem if solver == "auto" else SQUARES
    small, large = (problem.plan(6 * limit + more, 1.0, solver=solver) for more in (-1, 1))
    assert "check against the centre" in str(small)
    assert small.spent == pytest.approx(1.0)
    assert not large.spends


def test_a_checked_plan_is_saved_and_can_be_followed_again():
    release, file = SQUARES.solve(X, Y, epsilon=0.5, random_state=0), io.StringIO()
    release.save(file)
    plan = lipext.load(io.StringIO(file.getvalue())).plan
    assert plan.spends
    assert SQUARES.solve(X, Y, epsilon=0.5, schedule=plan, random_state=0) == release


@pytest.mark.parametrize("solver", ["auto", "cutting-plane"])
@pytest.mark.parametrize("name", MODELS)
def test_the_rises_add_up_to_those_of_plain_cvxpy(name, solver):
    model = MODELS[name]
    problem = replace(model.problem(), penalty=lambda w: 0.3 * cp.sum_squares(w - 1))
    route = problem._route(tuple(field.shape[1:] for field in model.data), solver)
    center = route.domain._center
    point = (center + route.domain.project(center + np.cos(np.arange(len(center))))) / 2
    is_general = solver != "auto"
    table = route.general(model.data, None, solver) if is_general else route.rows(model.data)
    kernel = Kernel(table, 1e9, Entropy(0))
    found = kernel.means(lambda chunk: route.loss_over(center, point, chunk) / 1e3, 1, 1e9)

    w, values = cp.Variable(model.shape), []
    for flat in (center, point):
        w.value = problem.domain._layout.unflatten(flat)
        values.append((model.total(w) / SIZE + problem.penalty(w)).value)
    assert 1e3 * found.values[0] == pytest.approx(values[1] - values[0], abs=1e-3)
