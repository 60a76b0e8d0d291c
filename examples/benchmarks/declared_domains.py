"""The CPU time of declared domains: to build one, to project onto it, and to fit a model on it.

python examples/benchmarks/declared_domains.py
"""

import time
from collections.abc import Callable

import cvxpy as cp
import numpy as np

from lipext import Problem, domains, losses

RECORDS, ASSETS, REPEATS = 10_000, 8, 5
EYE = np.eye(3)
ROWS = np.random.default_rng(0).normal(size=(48, 18))

#: The shape, the number of points to project at once, and the constraints.
SETS: dict[str, tuple[int | tuple[int, int], int, Callable]] = {
    "simplex": (ASSETS, 10_000, lambda w: [w >= 0, cp.sum(w) == 1]),
    "capped simplex": (ASSETS, 2000, lambda w: [w >= 0, w <= 0.3, cp.sum(w) == 1]),
    "ball and 48 inequalities": (18, 500, lambda w: [cp.norm(w) <= 5, ROWS @ w <= 3]),
    "bounded eigenvalues": ((3, 3), 10_000, lambda S: [S >> 0.1 * EYE, S << 10 * EYE]),
    "correlation matrices": ((3, 3), 20, lambda S: [S >> 0, cp.diag(S) == 1]),
}


def seconds(function: Callable, *arguments: object, **options: object) -> float:
    """Return the median CPU time of a call."""
    times = []
    for _ in range(REPEATS):
        start = time.process_time()
        function(*arguments, **options)
        times.append(time.process_time() - start)
    return float(np.median(times))


def main() -> None:
    rng = np.random.default_rng(1)
    for name, (shape, count, constraints) in SETS.items():
        domain = domains.Declared(shape, constraints)
        steps = rng.normal(size=(count, domain.dim)) * domain.diameter / np.sqrt(domain.dim)
        build = seconds(domains.Declared, shape, constraints)
        each = seconds(domain.project, domain.center.ravel() + steps) / count
        print(f"{name:26} build {build:5.2f} s, project {1e6 * each:6.1f} µs a point")

    returns = np.exp(0.05 * rng.standard_t(4, (RECORDS, ASSETS)))
    loss = losses.Declared(lambda w, r: -cp.log(r @ w))
    for domain in (domains.Simplex(ASSETS), domains.Declared(ASSETS, SETS["simplex"][2])):
        fit = seconds(Problem(loss, domain).solve, returns, epsilon=1.0, random_state=0)
        print(f"log-optimal portfolio on {type(domain).__name__:9}{fit:.2f} s")


if __name__ == "__main__":
    main()
