"""Evaluate a reading on a small table, to compare it with CVXPY's own view of the problem."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np

from lipext._trusted.losses.declared import compiler
from lipext._trusted.programs import Private, read


def table(mark, n=7, d=3, seed=0):
    """Return marked arrays and fresh variables. The arrays depend on the seed alone."""
    generator = np.random.default_rng(seed)
    return SimpleNamespace(
        n=n,
        d=d,
        X=mark(generator.normal(size=(n, d))),
        y=mark(generator.normal(size=n)),
        z=mark(generator.uniform(0.5, 2, size=n)),
        T=mark(generator.normal(size=(n, 2, d))),
        k=(Private if mark is Private else np.asarray)(generator.integers(1, d, size=n)),
        w=cp.Variable(d, name="w"),
        b=cp.Variable(name="b"),
        W=cp.Variable((d, 2), name="W"),
        S=cp.Variable((d, d), name="S", symmetric=True),
    )


def r(t):
    """Return the residuals of a line."""
    return t.X @ t.w + t.b - t.y


def problem_of(model, t):
    """A model returns an objective, or an objective followed by constraints."""
    result = model(t)
    goal, *constraints = result if isinstance(result, tuple) else (result,)
    return cp.Problem(goal if isinstance(goal, cp.Maximize) else cp.Minimize(goal), constraints)


def reading_of(model, secret_size=False, **sizes):
    return read(problem_of(model, table(Private, **sizes)), secret_size=secret_size)


def records(reading):
    return list(zip(*(np.asarray(field, dtype=float) for field in reading.fields), strict=True))


def statement_of(reading, count=None):
    rows = records(reading)
    known = None
    if reading.constants is not None:
        known = np.mean([reading.constants(*row).value for row in rows], axis=0)
    return reading.statement(count or len(rows), known)


def assembled(reading, w, count=None):
    """Return the statement's objective without its roots, the roots' means, and the constraints."""
    statement, rows = statement_of(reading, count), records(reading)

    def mean(term):
        return sum(term(w, *row) for row in rows) / len(rows)

    m = None if statement.moments is None else mean(statement.moments)
    objective = cp.Constant(0.0) if statement.loss is None else mean(statement.loss)
    if statement.penalty is not None:
        objective = objective + statement.penalty(w, m)
    constraints = [] if statement.constraints is None else statement.constraints(w, m)
    constraints += [mean(limit.term) + limit.public(w) <= 0 for limit in statement.limits]
    roots = [(root.factor, mean(root.term), root.power) for root in statement.roots]
    return objective, roots, constraints


def value_at(reading, flat, count=None):
    objective, roots, _ = assembled(reading, cp.Constant(flat), count)
    return objective.value + sum(factor * mean.value**power for factor, mean, power in roots)


def solution(reading):
    """Solve a statement that has no roots."""
    w = cp.Variable(reading.dim)
    objective, roots, constraints = assembled(reading, w)
    assert not roots
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve("CLARABEL", canon_backend="SCIPY")
    assert problem.status == "optimal"
    return reading.values(w.value)


def assert_traces(reading):
    statement = reading.statement(5)
    terms = [statement.loss, *(each.term for each in (*statement.roots, *statement.limits))]
    if statement.moments is not None:
        terms.append(lambda w, *record: cp.sum(statement.moments(w, *record)))
    if reading.constants is not None:
        terms.append(lambda w, *record: w[0] * cp.sum(reading.constants(*record)))
    for term in filter(None, terms):
        assert compiler.traced(term, reading.dim, reading.shapes) is not None


def assert_same_value(model, **sizes):
    reading = reading_of(model, **sizes)
    plain = problem_of(model, table(cp.Constant, **sizes))
    flat = np.random.default_rng(1).uniform(0.2, 1, reading.dim)
    for name, value in reading.values(flat).items():
        plain.var_dict[name].value = value
    expected = plain.objective.value * (-1 if isinstance(plain.objective, cp.Maximize) else 1)
    np.testing.assert_allclose(value_at(reading, flat), expected, rtol=1e-9, atol=1e-10)
    return reading


def assert_same_optimum(model, **sizes):
    """With its variables held at the statement's solution, CVXPY still reaches its own optimum."""
    reading = reading_of(model, **sizes)
    plain = problem_of(model, table(cp.Constant, **sizes))
    best = plain.solve("CLARABEL", canon_backend="SCIPY")
    plain = problem_of(model, table(cp.Constant, **sizes))
    held = [cp.abs(plain.var_dict[k] - v) <= 1e-5 for k, v in solution(reading).items()]
    found = cp.Problem(plain.objective, plain.constraints + held).solve(
        "CLARABEL", canon_backend="SCIPY"
    )
    np.testing.assert_allclose(found, best, rtol=1e-4, atol=1e-4)
    assert_traces(reading)
    return reading
