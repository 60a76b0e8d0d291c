"""Each structure, from the declaration to the release."""

import io

import cvxpy as cp
import numpy as np
import pytest

import lipext
from lipext import Problem, domains, losses
from tests.api.routes.models import MODELS, SIZE

every_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


@every_model
def test_a_large_epsilon_gives_cvxpys_answer_in_a_release_that_saves_and_loads(model):
    problem = model.problem()
    release = problem.solve(*model.data, epsilon=300.0, random_state=0)
    assert release.plan == problem.plan(SIZE, 300.0)
    assert release.plan.route == "objective"
    assert model.lost(release.w) < 2e-3
    release.save(file := io.StringIO())
    assert lipext.load(io.StringIO(file.getvalue())) == release


@every_model
def test_extreme_records_neither_fail_nor_spoil_a_fit(model, capfd):
    data, generator = [array.copy() for array in model.data], np.random.default_rng(0)
    for array in data:
        rows = generator.choice(SIZE, 3)
        array[rows] = generator.choice([1e308, -1e308, 1e-308, -1e40, 1e9, 0.0], array[rows].shape)
    release = model.problem().solve(*data, epsilon=3.0, random_state=0)
    assert model.lost(release.w) < 3
    assert capfd.readouterr() == ("", "")


def test_named_weights_come_back_by_name():
    returns = np.random.default_rng(0).normal([0.0, 0.1], [1.0, 2.0], (2000, 2))
    domain = domains.Declared(
        {"w": 2, "t": ()}, lambda v: [v["w"] >= 0, cp.sum(v["w"]) == 1, cp.abs(v["t"]) <= 5]
    )
    loss = losses.Declared(lambda v, r: v["t"] + cp.pos(-r @ v["w"] - v["t"]) / 0.1)
    release = Problem(loss, domain).solve(returns, epsilon=10.0, random_state=0)
    np.testing.assert_allclose(release.w["w"], [0.8, 0.2], atol=0.06)
    assert release.w["t"] == pytest.approx(np.quantile(-returns @ release.w["w"], 0.9), abs=0.1)
    assert "'t'" in repr(release)
    release.save(file := io.StringIO())
    assert lipext.load(io.StringIO(file.getvalue())) == release
    with pytest.raises(ValueError, match="layout does not hold"):
        lipext.load(io.StringIO(file.getvalue().replace("[]\n  ]", "[2]\n  ]")))


def test_one_hot_rows_get_the_noise_of_the_l1_norm():
    """Euclidean noise would be √(41/2) times as large, and miss by over 0.2."""
    generator = np.random.default_rng(0)
    means, group = generator.uniform(-1, 1, 40), generator.integers(40, size=10_000)
    loss = losses.Declared(lambda w, k, y: cp.square(cp.pos(w[k] - y)) + cp.neg(w[k] - y) ** 2)
    y = means[group] + generator.normal(size=10_000) / 2
    w = Problem(loss, domains.Ball(40, 6.0)).solve(group, y, epsilon=1.0, random_state=0).w
    assert np.sqrt(np.mean((w - means) ** 2)) < 0.07


def test_the_general_route_loses_little_of_a_least_squares_fit():
    generator = np.random.default_rng(0)
    X = generator.normal(size=(3000, 3)) * [0.5, 1.0, 1.5]
    y = X @ [1.0, -0.5, 0.5] + generator.normal(size=3000)

    def oracle(W, X, y):
        residuals = np.vecdot(W, X) - y
        return residuals**2, 2 * residuals[:, None] * X

    problem = Problem(losses.BlackBox(oracle, batched=True), domains.Ball(3, 3.0))
    w, best = problem.solve(X, y, epsilon=3.0, random_state=0).w, np.linalg.lstsq(X, y)[0]
    assert np.sum((X @ (w - best)) ** 2) < 0.02 * np.sum((X @ best) ** 2)
