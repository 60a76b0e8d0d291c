"""Every kind of object that a user can store, built from public names alone.

Frozen pickles name this module's functions, as a user's pickles name theirs. Keep them here.
"""

import itertools
from functools import partial

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import lipext
from lipext import Budget, MomentBound, Problem, domains, losses, solvers, theory

SIZE = 4000
generator = np.random.default_rng(0)
X = generator.standard_t(5, (SIZE, 3))
Y = X @ [0.5, -0.25, 0.1] + generator.normal(size=SIZE)
CODES = generator.integers(3, size=SIZE)
PERSONS = np.arange(SIZE) // 2
WEIGHTS = 1.0 + np.arange(SIZE) % 3
GRADES = np.array(["low", "mid", "high"])[np.digitize(Y, [-0.5, 0.5])]
COUNTS = generator.poisson(np.exp(np.clip(Y, -3, 3) / 2)).astype(float)
REGRESSORS = ["LinearRegression", "QuantileRegressor", "HuberRegressor"]
LOG_LINKS = ["PoissonRegressor", "GammaRegressor", "TweedieRegressor"]
CLASSIFIERS = ["LogisticRegression", "LinearSVC"]


def absolute_error(w, x, y):
    return cp.abs(x @ w - y)


def squared_error(w, x, y):
    return cp.square(x @ w - y) + 0.1 * cp.norm1(w)


def named_error(v, x, y):
    return cp.square(x[:2] @ v["w"] + v["t"] - y)


def matrix_error(W, x, y):
    return cp.square(x[:2] @ W @ x[1:] - y)


def absolute_oracle(w, x, y):
    return abs(x @ w - y), np.sign(x @ w - y) * x


def batched_oracle(w, x, y):
    residuals = np.sum(x * w, axis=1) - y
    return np.abs(residuals), np.sign(residuals)[:, None] * x


def weighted_error(w, x, weight):
    return weight * cp.abs(x @ w)


def undefined_oracle(w, x, y):
    return np.nan, x


def lasso(w):
    return 0.2 * cp.norm1(w)


def onto_cube(w):
    return np.clip(w, -1, 1)


def table(numbers, codes, mixed):
    """Return numbers and categories. A mixed table also has text, dates, blanks and a flag."""
    frame = pd.DataFrame(numbers, columns=["größe", "age", "pay"])
    frame["region"] = pd.Categorical.from_codes(codes, list("nsw"))
    if mixed:
        frame["age"] = frame["age"].where(np.arange(len(frame)) % 5 > 0)
        frame["job"] = np.array(["clerk", "nurse", "smith"], dtype=object)[np.roll(codes, 1)]
        frame["day"] = np.datetime64("2020-01-01") + (30 * numbers[:, 2]).astype("timedelta64[D]")
        frame["wait"] = (100 * numbers[:, 0] ** 2).astype("timedelta64[s]")
        frame["flag"] = numbers[:, 1] > 0
        frame["code"] = np.roll(codes, 2)
    return frame


def target(kind):
    if kind in LOG_LINKS:
        return COUNTS + (kind == "GammaRegressor")
    return (Y > 0).astype(int) if kind in CLASSIFIERS else Y


def estimators(version):
    for kind in REGRESSORS + CLASSIFIERS + (LOG_LINKS if version > 1 else []):
        make, y = partial(getattr(lipext, kind), epsilon=20.0, random_state=0), target(kind)
        yield f"{kind} unfitted", make()
        yield f"{kind} array", make().fit(X, y)
        yield f"{kind} frame", make().fit(table(X, CODES, mixed=False), y)
        if kind in CLASSIFIERS:
            yield f"{kind} multiclass", make(classes=["low", "mid", "high"]).fit(X, GRADES)
        if version == 1:
            continue
        model = make(nan_policy="impute", categories={"code": [0, 1, 2]})
        model.fit(table(X, CODES, mixed=True), y, sample_weight=WEIGHTS, groups=PERSONS)
        yield f"{kind} mixed", model.name_levels({"job": ["clerk", "nurse"]})
        if kind != "LinearSVC":
            model = make(inference=True).fit(table(X, CODES, mixed=False), y)
            yield f"{kind} inference", model
            yield f"{kind} summary", model.summary(0.1)
    public = {"centers": [0, 0, 0], "scales": [1, 2, 1], "target_center": 0, "target_scale": 2}
    yield "public scales", lipext.QuantileRegressor(0.8, random_state=0, **public).fit(X, Y)
    yield "no intercept", lipext.HuberRegressor(2, fit_intercept=False, random_state=0).fit(X, Y)
    yield "with a budget", lipext.LinearRegression(budget=Budget(3), random_state=0).fit(X, Y)
    yield "few rows", lipext.LinearRegression(random_state=0).fit(X[:60], Y[:60])
    if version > 1:
        model = lipext.LogisticRegression(class_weight={1: 2.0}, extrapolate=True, random_state=0)
        yield "class weights", model.fit(X, target("LinearSVC"))
        model = lipext.TweedieRegressor(1.2, nan_policy="omit", random_state=0)
        yield "blanks omitted", model.fit(np.where(X > 2, np.nan, X), COUNTS)


def declared_sets(version):
    skew = np.array([[2.0, 1, 0], [0, 1, 0], [0, 1, 3]])
    vectors = {
        "ball": lambda w: [cp.norm(w - 0.1) <= 2],
        "box": lambda w: [w >= -1, w <= [1, 2, 3]],
        "ellipsoid": lambda w: [cp.norm(skew @ w) <= 2],
        "simplex": lambda w: [w >= 0, cp.sum(w) == 1],
        "moved simplex": lambda w: [w >= -1, cp.sum(w) == 2],
        "solid simplex": lambda w: [w >= 0, cp.sum(w) <= 2],
        "l1 ball": lambda w: [cp.norm1(w) <= 2],
        "moved l1 ball": lambda w: [cp.norm1(w - 0.5) <= 2],
        "capped simplex": lambda w: [w >= 0, w <= 0.5, cp.sum(w) == 1],
        "half ball": lambda w: [cp.norm(w) <= 2, w[0] + w[1] >= 0],
        "product": lambda w: [cp.norm(w[:2]) <= 1, cp.abs(w[2]) <= 2],
        "lens": lambda w: [cp.norm(w) <= 2, cp.norm(w - 1) <= 2],
        "l1 slice": lambda w: [cp.norm1(w) <= 2, cp.sum(w) == 1],
        "exponential": lambda w: [cp.log_sum_exp(w) <= 2, w >= -1],
        "point": lambda w: [w == [1, 2, 3]],
    }
    yield from ((name, domains.Declared(3, fn)) for name, fn in vectors.items())
    shaped = {
        "frobenius": ((2, 2), lambda W: [cp.norm(W, "fro") <= 2]),
        "eigenvalues": ((2, 2), lambda S: [S >> 0.1 * np.eye(2), S << 3 * np.eye(2)]),
        "trace": ((2, 2), lambda S: [S >> 0, cp.trace(S) <= 2]),
        "semidefinite ball": ((2, 2), lambda S: [S >> 0, cp.norm(S, "fro") <= 2]),
        "nuclear": ((2, 3), lambda W: [cp.normNuc(W) <= 2]),
        "spectral": ((2, 3), lambda W: [cp.sigma_max(W) <= 2]),
        "correlations": ((3, 3), lambda S: [S >> 0, cp.diag(S) == 1]),
        "named": ({"w": 2, "t": ()}, lambda v: [cp.norm(v["w"]) <= 1, cp.abs(v["t"]) <= 2]),
    }
    if version > 1:
        yield from ((name, domains.Declared(*arguments)) for name, arguments in shaped.items())


def sets(version):
    normals = np.array(list(itertools.product([-1.0, 2.0], repeat=3)))
    whole = {
        "Ball": domains.Ball(3, 2.0, [0.1, 0, 0]),
        "L1Ball": domains.L1Ball(3, 2.0),
        "Box": domains.Box(-1, [1, 2, 3]),
        "Simplex": domains.Simplex(3),
        "Ellipsoid": domains.Ellipsoid([0, 0, 0.5], np.diag([1.0, 2, 3])),
        "Ellipsoid flat": domains.Ellipsoid([0, 0, 0.5], [[1, 0], [1, 2], [0, 1]]),
        "BlackBox domain": domains.BlackBox(onto_cube, np.zeros(3), 3.5),
        "Polytope": domains.Polytope(normals, np.arange(2.0, 10)),
        "Polytope box": domains.Polytope(np.r_[np.eye(3), -np.eye(3)], np.ones(6)),
        "Polytope flat": domains.Polytope([*normals, [1, 1, 1], [-1, -1, -1]], [3] * 8 + [1, -1]),
    } | {f"Declared {name}": domain for name, domain in declared_sets(version)}
    yield from whole.items()
    parents = ["Ball", "Simplex", "BlackBox domain", "Polytope", "Declared half ball"]
    for name in parents + (["Declared named", "Declared trace"] if version > 1 else []):
        domain = whole[name]
        yield f"{name} localized", domain.localize(domain.project(np.ones(domain.dim) / 2), 0.6)
    near = whole["Box"].localize([1, 0, 0], 1.0)
    yield "Box localized twice", near.localize([0.5, 0.5, 0], 0.5)


def all_losses():
    for kind in ("Absolute", "Squared", "Hinge", "Logistic", "Affine", "ReLU", "MaxAffine"):
        yield kind, getattr(losses, kind)()
    for kind in ("Pinball", "EpsilonInsensitive", "Huber"):
        yield kind, getattr(losses, kind)(0.3)
    yield "Declared loss", losses.Declared(absolute_error)
    yield "BlackBox loss", losses.BlackBox(absolute_oracle)
    yield "BlackBox batched", losses.BlackBox(batched_oracle, batched=True)


def problems(version):
    found, squared = dict(sets(version)), losses.Squared()
    for name in ("Polytope", "Declared half ball", "Ball localized", "Polytope localized"):
        yield f"Problem on {name}", Problem(squared, found[name])
    yield "Problem moment", Problem(losses.Absolute(), found["Ball"], MomentBound(3.0, order=4))
    yield "Problem declared", Problem(losses.Declared(squared_error), found["Box"])
    yield "Problem black box", Problem(losses.BlackBox(batched_oracle, True), found["Ball"])
    if version > 1:
        yield "Problem penalty", Problem(squared, found["Ball"], penalty=lasso)
        yield "Problem named", Problem(losses.Declared(named_error), found["Declared named"])
        yield "Problem matrix", Problem(losses.Declared(matrix_error), found["Declared trace"])


def planners():
    """Yield problems whose plans between them take every route, with and without a moment."""
    kinds = {"smooth": losses.Squared(), "kinked": losses.Absolute()}
    kinds["general"] = losses.BlackBox(batched_oracle, batched=True)
    for name, loss in kinds.items():
        yield name, Problem(loss, domains.Ball(3, 2.0))
        yield f"{name} moment", Problem(loss, domains.Ball(3, 2.0), MomentBound(3.0))


def plans_and_releases(version):
    for (name, problem), schedule in itertools.product(planners(), ["auto", "localized", "paper"]):
        yield f"Plan {name} {schedule}", problem.plan(SIZE, 1.0, schedule=schedule)
        if not name.startswith("general"):
            release = problem.solve(X, Y, epsilon=1.0, schedule=schedule, random_state=0)
            yield f"Release {name} {schedule}", release
    problem = dict(planners())["kinked"]
    yield "Plan few records", problem.plan(5, 0.01)
    yield "Plan ample", problem.plan(10**7, 100.0)
    yield "Plan named solver", problem.plan(SIZE, 1.0, solver="clarabel")
    found = dict(problems(version))
    extras = ["Problem penalty", "Problem named", "Problem matrix"] if version > 1 else []
    for name in ["Problem black box", *extras]:
        yield f"Release of {name}", found[name].solve(X[:500], Y[:500], epsilon=2, random_state=0)
    if version > 1:
        yield "Plan persons", problem.plan(SIZE, 1.0, unit="person")
        yield "Release persons", problem.solve(X, Y, epsilon=1, groups=PERSONS, random_state=0)


def budgets(version, ledger):
    budget = Budget(1.0)
    budget.spend(1 / 3)
    yield "Budget", budget
    if version > 1:
        budget = Budget(5.0, ledger)
        budget.spend(1 / 3, "a count")
        yield "with a ledger", lipext.LinearRegression(budget=budget, random_state=0).fit(X, Y)
        yield "Budget ledger", budget
        yield "Budget history", budget.history


def others():
    yield "MomentBound", MomentBound(3.0, order=4)
    loss, ball = losses.Absolute(), domains.Ball(3, 2.0)
    options = {"lipschitz": 2.0, "accuracy": 1e-4}
    data = X[:20], Y[:20]
    yield "Minimum", solvers.minimize_extension(loss, ball, data, regularization=1, **options)
    yield "Evaluation", solvers.evaluate_extension(loss, ball, (X[0], Y[0]), np.zeros(3), **options)
    with pytest.raises(lipext.ModelError) as refusal:
        losses.Declared(weighted_error).value(np.ones(3), X[:2], [1.0, -1.0])
    yield "raised for a sign", refusal.value
    undefined = losses.BlackBox(undefined_oracle)
    with pytest.raises(lipext.LipextError) as refusal:
        solvers.minimize_extension(undefined, ball, data, regularization=1, **options)
    yield "raised for a NaN", refusal.value
    yield "packing", theory.packing([1.0, 0, 0], 0.1, moment=MomentBound(3.0))
    yield "two_point", theory.two_point(3, 0.1, moment=MomentBound(3.0))
    for module in (lipext, domains, losses, solvers, theory):
        for name in module.__all__:
            if callable(named := getattr(module, name)):
                yield f"name {module.__name__}.{name}", named
            if isinstance(named, type) and issubclass(named, Exception):
                yield name, named("the message")


def everything(version, ledger):
    """Yield a name and an object for all that the release with this format version can make."""
    yield from estimators(version)
    yield from sets(version)
    yield from all_losses()
    yield from problems(version)
    yield from plans_and_releases(version)
    yield from budgets(version, ledger)
    yield from others()
