"""The time and memory of whole private fits, as ratios to non-private peers in the same run.

    python examples/benchmarks/speed.py [--repeats 5] [--shrink 1] [--cpu] [SECTION ...]

Features are Student-t(3), and ε is 1. A ratio is the median over runs that alternate the two sides.
"""

import argparse
import time
import tracemalloc
import warnings
from functools import lru_cache, partial

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn import linear_model, svm
from sklearn.preprocessing import OneHotEncoder
from statsmodels.api import QuantReg, add_constant
from threadpoolctl import threadpool_limits

import lipext
from lipext import MomentBound, Problem, domains, losses


@lru_cache(maxsize=1)
def features(size, dim):
    return np.random.default_rng(0).standard_t(3, (size, dim))


def table(size, dim, labels=False):
    X, generator = features(size, dim), np.random.default_rng(1)
    scores = X @ generator.normal(size=dim) / np.sqrt(dim)
    if labels:
        return X, np.where(scores + generator.logistic(size=size) > 0, 1.0, -1.0)
    return X, scores + generator.standard_t(3, size)


def categorical_table(size, columns=20, levels=25):
    """Return a frame of categories with Zipf frequencies, its sparse one-hot form, and labels."""
    generator, odds = np.random.default_rng(0), 1 / np.arange(1, levels + 1)
    codes = generator.choice(levels, (size, columns), p=odds / odds.sum())
    scores = generator.normal(size=(columns, levels))[np.arange(columns), codes].sum(axis=1)
    names = [f"level {level}" for level in range(levels)]
    frame = pd.DataFrame(
        {f"column {j}": pd.Categorical.from_codes(codes[:, j], names) for j in range(columns)}
    )
    labels = scores / np.sqrt(columns) + generator.logistic(size=size) > 0
    return frame, OneHotEncoder().fit_transform(codes), labels


def absolute_oracle(W, X, y):
    residuals = np.vecdot(X, W) - y
    return np.abs(residuals), np.sign(residuals)[:, None] * X


def logistic_oracle(W, X, y):
    margins = y * np.vecdot(X, W)
    return np.logaddexp(0, -margins), -(y * expit(-margins))[:, None] * X


def solved(loss, solver="auto"):
    def fit(X, y):
        dim = X.shape[1]
        problem = Problem(loss, domains.Ball(dim, 2.0), MomentBound(np.sqrt(3 * dim)))
        problem.solve(X, y, epsilon=1.0, solver=solver)

    return fit


def plain_cvxpy(terms):
    def fit(X, y):
        w = cp.Variable(X.shape[1])
        objective = cp.Minimize(cp.sum(terms(w, X, y)) / len(y))
        cp.Problem(objective, [cp.norm(w) <= 2]).solve(solver="CLARABEL")

    return fit


def fitted(estimator):
    return lambda X, y: estimator().fit(X, y)


def absolute(w, x, y):
    return cp.abs(x @ w - y)


def logistic(w, x, y):
    return cp.logistic(-cp.multiply(y, x @ w))


def two_sided(w, x, y):
    """A loss with a penalty."""
    return cp.abs(x @ w - y) + 0.01 * cp.norm1(w)


#: Name: our fit, the peer's fit, n, d, and whether the targets are labels.
ESTIMATORS = {
    "LogisticRegression": (
        fitted(lipext.LogisticRegression),
        fitted(linear_model.LogisticRegression),
        1_000_000,
        50,
        True,
    ),
    "LinearRegression": (
        fitted(lipext.LinearRegression),
        fitted(linear_model.LinearRegression),
        1_000_000,
        50,
        False,
    ),
    "LinearSVC": (fitted(lipext.LinearSVC), fitted(svm.LinearSVC), 200_000, 50, True),
    "QuantileRegressor": (
        fitted(lipext.QuantileRegressor),
        lambda X, y: QuantReg(y, add_constant(X)).fit(),
        100_000,
        50,
        False,
    ),
}
PROBLEMS = {
    name: (ours, plain_cvxpy(terms), 10_000, 10, terms is logistic)
    for name, ours, terms in [
        ("Absolute()", solved(losses.Absolute()), absolute),
        ("Absolute(), Clarabel", solved(losses.Absolute(), "clarabel"), absolute),
        ("Declared absolute", solved(losses.Declared(absolute)), absolute),
        ("Declared absolute + l1", solved(losses.Declared(two_sided)), two_sided),
        ("Black-box absolute", solved(losses.BlackBox(absolute_oracle, batched=True)), absolute),
        ("Black-box logistic", solved(losses.BlackBox(logistic_oracle, batched=True)), logistic),
    ]
}
JOBS = ESTIMATORS | PROBLEMS
CLOCK = time.perf_counter


def seconds(run):
    start = CLOCK()
    run()
    return CLOCK() - start


def race(ours, other, repeats):
    """Return the median time of each side, and the median ratio."""
    ours()
    times = np.array([(seconds(ours), seconds(other)) for _ in range(repeats)])
    return *np.median(times, axis=0), np.median(times[:, 0] / times[:, 1])


def against_peer(name, size, dim, repeats):
    ours, peer, _, _, labels = JOBS[name]
    X, y = table(size, dim, labels)
    mine, theirs, ratio = race(partial(ours, X, y), partial(peer, X, y), repeats)
    line = f"{name:24} n={size:<9,} d={dim:<4} {mine:7.3f} s against {theirs:7.3f} s: {ratio:6.3f}"
    if name in ESTIMATORS:
        one_pass = np.median([seconds(partial(np.matmul, X, X[0])) for _ in range(9)])
        line += f"  {mine / one_pass:5.0f} passes of X @ w"
    print(line, flush=True)


def peak_memory(run):
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def peers(repeats, shrink):
    for name, (_, _, size, dim, _) in ESTIMATORS.items():
        against_peer(name, size // shrink, dim, repeats)


def wide(repeats, shrink):
    against_peer("LogisticRegression", 200_000 // shrink, max(500 // shrink, 2), repeats)


def categorical(repeats, shrink):
    """The peer gets the sparse one-hot form, and is not charged for making it."""
    ours, peer, *_ = ESTIMATORS["LogisticRegression"]
    frame, one_hot, y = categorical_table(200_000 // shrink)
    for name, X in (("Categorical columns", frame), ("Sparse one-hot", one_hot)):
        mine, theirs, ratio = race(partial(ours, X, y), partial(peer, one_hot, y), repeats)
        share = peak_memory(partial(ours, X, y)) / (8 * np.prod(one_hot.shape))
        print(
            f"{name:24} n={len(y):<9,} d={one_hot.shape[1]:<4} {mine:7.3f} s against "
            f"{theirs:7.3f} s: {ratio:6.3f}  extra memory {share:.2f} of the dense form",
            flush=True,
        )


def small(repeats, shrink):
    for name in ESTIMATORS:
        against_peer(name, 10_000 // shrink, 30, repeats)


def problems(repeats, shrink):
    for name, (_, _, size, dim, _) in PROBLEMS.items():
        against_peer(name, size // shrink, dim, repeats)


def growth(repeats, shrink):
    for name, (ours, _, size, dim, labels) in JOBS.items():
        size = (100_000 if name in ESTIMATORS else size) // shrink
        large, small = (partial(ours, *table(n, dim, labels)) for n in (10 * size, size))
        ratio = race(large, small, repeats)[2]
        print(f"{name:24} n={size:,} to {10 * size:,}: {ratio:4.1f} times the time", flush=True)


def memory(repeats, shrink):
    for size, dim in ((1_000_000 // shrink, 50), (200_000 // shrink, max(500 // shrink, 2))):
        for name, (ours, _, _, _, labels) in ESTIMATORS.items():
            X, y = table(size, dim, labels)
            share = peak_memory(partial(ours, X, y)) / X.nbytes
            print(f"{name:24} n={size:<9,} d={dim:<4} extra memory {share:.2f} of X", flush=True)


SECTIONS = {
    section.__name__: section
    for section in (peers, wide, categorical, small, problems, memory, growth)
}


def main(arguments=None):
    global CLOCK
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--shrink", type=int, default=1, help="divide every n by this")
    parser.add_argument("--cpu", action="store_true", help="CPU time on one thread")
    options = parser.parse_args(arguments)
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(sorted(unknown))}")
    CLOCK = time.process_time if options.cpu else time.perf_counter
    # The peers warn of their iteration limits.
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1 if options.cpu else None):
        for name in options.sections or SECTIONS:
            print(f"\n{name}")
            SECTIONS[name](options.repeats, options.shrink)


if __name__ == "__main__":
    main()
