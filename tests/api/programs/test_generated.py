"""At a huge ε, generated programs on raw columns have CVXPY's solution."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

from tests.api.programs.reference import Reference

SIZE, DIM = 300, 3
#: Each record's loss, from its score, its target, and `mark`.
LOSSES = {
    "square": lambda s, y, mark: cp.square(s - mark(y)),
    "absolute": lambda s, y, mark: cp.abs(mark(y) - s),
    "huber": lambda s, y, mark: cp.huber(s - mark(y), 0.7),
    "pinball": lambda s, y, mark: cp.maximum(0.8 * (mark(y) - s), 0.2 * (s - mark(y))),
    "dead zone": lambda s, y, mark: cp.pos(cp.abs(s - mark(y)) - 0.5),
    "weighted": lambda s, y, mark: cp.multiply(mark(1 + np.cos(y) ** 2), (s - mark(y)) ** 2),
    "hinge": lambda s, y, mark: cp.pos(1 - cp.multiply(mark(np.sign(y - np.median(y))), s)),
    "logistic": lambda s, y, mark: cp.logistic(s) - cp.multiply(mark(1.0 * (y > np.median(y))), s),
    "poisson": lambda s, y, mark: cp.exp(s) - cp.multiply(mark(np.exp((y - y.mean()) / 2) // 1), s),
}
#: These take the slopes in units of their columns' spreads.
PENALTIES = {
    "none": lambda v: 0,
    "lasso": lambda v: 0.05 * cp.norm1(v),
    "ridge": lambda v: 0.1 * cp.sum_squares(v),
    "group": lambda v: 0.05 * cp.norm(v[:2]) + 0.02 * cp.abs(v[2]),
}
CONSTRAINTS = {
    "free": lambda v: [],
    "signs": lambda v: [v >= 0],
    "sum": lambda v: [cp.sum(v) == 0.2],
    "ball": lambda v: [cp.norm(v) <= 0.6],
    "order": lambda v: [cp.diff(v) >= 0, cp.norm1(v) <= 1],
}
SPELLINGS = {
    "mean": lambda terms, penalty: cp.Minimize(cp.mean(terms) + penalty),
    "sum": lambda terms, penalty: cp.Minimize(cp.sum(terms) + SIZE * penalty),
    "quotient": lambda terms, penalty: cp.Minimize(penalty + cp.sum(terms) / SIZE),
    "product": lambda terms, penalty: cp.Minimize(np.ones(SIZE) @ terms / SIZE + penalty),
    "maximum": lambda terms, penalty: cp.Maximize(3 - cp.mean(terms) - penalty),
}


def cases():
    """Pair each loss with each penalty, and draw the rest."""
    generator = np.random.default_rng(0)
    for seed, pair in enumerate(itertools.product(LOSSES, PENALTIES)):
        yield *pair, *(str(generator.choice(list(each))) for each in (CONSTRAINTS, SPELLINGS)), seed


@pytest.mark.parametrize(("loss", "penalty", "constraint", "spelling", "seed"), list(cases()))
def test_the_solution_is_that_of_cvxpy(loss, penalty, constraint, spelling, seed):
    generator = np.random.default_rng(seed)
    Z = generator.standard_t(8, (SIZE, DIM))
    y = Z @ [1.0, -0.7, 0.3] + generator.logistic(size=SIZE) / 2 + generator.choice([0, 50])
    scales = 10.0 ** generator.integers(-3, 4, DIM)
    offsets = generator.choice([0.0, 3.0, 200.0], DIM)

    def build(mark):
        """CVXPY gets standard columns, since it solves raw ones less well."""
        w, b = cp.Variable(DIM, name="w"), cp.Variable(name="b")
        X, v = (Z, w) if mark is cp.Constant else ((Z + offsets) * scales, cp.multiply(scales, w))
        terms = LOSSES[loss](mark(X) @ w + b, y, mark)
        objective = SPELLINGS[spelling](terms, PENALTIES[penalty](v))
        return cp.Problem(objective, CONSTRAINTS[constraint](v))

    reference = Reference(build)
    found = reference.release(seed=seed).w
    slopes = found["w"] * scales
    values = {"w": slopes, "b": found["b"] + offsets @ slopes}
    assert abs(reference.excess(values)) <= 1e-3 * (SIZE if spelling == "sum" else 1)
    assert reference.violation(values) <= 1e-7
    np.testing.assert_allclose(slopes, reference.w["w"], atol=0.03)
