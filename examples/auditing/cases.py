"""The stress test's private solves. A seed fixes the model, the table and the noise."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import lipext
from lipext import MomentBound, Problem

from . import frames, models, programs, shaped, tables

_EPSILONS = (0.01, 0.1, 1.0, 10.0, 1e3, 1e6)
#: The proved schedules take no step on fewer records than these. "paper" takes many on more.
_SIZES = {"auto": (2, 5, 12, 40), "localized": (120, 200), "paper": (8, 8, 12)}
#: The last is large enough for the search to start on a sample of the rows.
_ESTIMATOR_SIZES = (8, 100, 1000, 4000, 20_000)
_PROGRAM_SIZES = (8, 100, 1000, 4000)
#: Those with a formula for the projection are far quicker, and come up twice as often.
_DOMAINS = (*models.DOMAINS, "Ball", "L1Ball", "Box", "Simplex", "BlackBox")
_MOMENTS = (None, MomentBound(3.0), MomentBound(3.0, order=4), MomentBound(1e-6), MomentBound(1e6))


@dataclass(frozen=True)
class Case:
    """One solve, which returns the released numbers and the plan, and its settings by category."""

    labels: dict[str, str]
    solve: Callable[[], tuple]


def case_of(seed, neighbors="replace"):
    """Return the case of this seed. Each run of twelve seeds has all four kinds."""
    rng, shared = np.random.default_rng(seed), {"random_state": seed, "neighbors": neighbors}
    kinds = [_problem_case] * 5 + [_estimator_case] * 4 + [_shaped_case] + [_program_case] * 2
    return kinds[seed % len(kinds)](rng, shared)


def _pick(rng, options):
    return list(options)[rng.integers(len(options))]


def _pick_often_first(rng, options):
    return next(iter(options)) if rng.random() < 0.4 else _pick(rng, options)


def _table(rng, size, dim):
    shape, extreme = _pick(rng, tables.TABLES), _pick(rng, tables.EXTREMES)
    table = tables.TABLES[shape](rng, size, dim)
    position = rng.integers(len(table))
    table[position] = tables.EXTREMES[extreme](rng, table[position])
    labels = {"table": shape, "record": extreme, "n": len(table), "d": dim}
    return table[:, :-1], table[:, -1], labels


def _problem_case(rng, shared):
    kind = _pick(rng, models.LOSSES)
    name = _pick(rng, models.LOSSES[kind])
    model = models.LOSSES[kind][name]
    solver = _pick(rng, ("auto", "auto", "auto", *models.SOLVERS))
    schedule = _pick(rng, ("auto", "auto", "auto", *models.SCHEDULES))
    epsilon = _pick(rng, _EPSILONS[2:] if schedule == "localized" else _EPSILONS)
    dim, moment = _pick(rng, (1, 2, 2, 3, 3, 5)), _pick(rng, _MOMENTS)
    shape, place = _pick(rng, _DOMAINS), _pick(rng, ("near", "near", *models.PLACES))
    X, y, labels = _table(rng, _pick(rng, _SIZES[schedule]), dim)
    unit = _pick_often_first(rng, tables.GROUPS)
    penalty = _pick_often_first(rng, models.PENALTIES) if place == "near" else "none"
    groups = tables.GROUPS[unit](rng, len(y))

    def solve():
        domain = models.domain_of(shape, dim, place)
        problem = Problem(model.loss, domain, moment, penalty=models.PENALTIES[penalty])
        release = problem.solve(
            *model.fields(X, y),
            epsilon=epsilon,
            groups=groups,
            schedule=schedule,
            solver=solver,
            failure_probability=0.5,
            **shared,
        )
        return release.w, release.plan

    labels |= {"model": f"{kind} loss", "loss": name, "solver": solver, "schedule": schedule}
    labels |= {"domain": shape, "place": place, "moment": moment, "epsilon": f"{epsilon:g}"}
    return Case(labels | {"unit": unit, "penalty": penalty}, solve)


def _shaped_case(rng, shared):
    name, epsilon, dim = _pick(rng, shaped.SHAPED), _pick(rng, _EPSILONS), _pick(rng, (2, 3))
    X, y, labels = _table(rng, _pick(rng, (5, 40, 300)), dim)
    unit = _pick_often_first(rng, tables.GROUPS)
    groups = tables.GROUPS[unit](rng, len(y))

    def solve():
        problem, fields = shaped.SHAPED[name](dim)
        release = problem.solve(*fields(X, y), epsilon=epsilon, groups=groups, **shared)
        parts = release.w.values() if isinstance(release.w, dict) else [release.w]
        return np.concatenate([np.ravel(part) for part in parts]), release.plan

    labels |= {"model": "shaped weights", "loss": name, "unit": unit, "epsilon": f"{epsilon:g}"}
    return Case(labels, solve)


def _program_case(rng, shared):
    name, epsilon = _pick(rng, programs.PROGRAMS), _pick(rng, _EPSILONS)
    X, y, labels = _table(rng, _pick(rng, _PROGRAM_SIZES), _pick(rng, (1, 2, 4)))
    if name == "slacks" and len(y) == 1:  # One slack would look like a shared variable.
        X, y = X.repeat(2, axis=0), y.repeat(2)
    unit = _pick_often_first(rng, tables.GROUPS)
    groups = tables.GROUPS[unit](rng, len(y))

    def solve():
        problem = programs.PROGRAMS[name](X, y)
        release = lipext.solve(problem, epsilon=epsilon, groups=groups, **shared)
        return programs.released(release), release.plan

    labels |= {"model": "CVXPY program", "program": name, "unit": unit, "epsilon": f"{epsilon:g}"}
    return Case(labels, solve)


def _estimator_case(rng, shared):
    kind, epsilon = _pick(rng, models.ESTIMATORS), _pick(rng, _EPSILONS)
    X, y, labels = _table(rng, _pick(rng, _ESTIMATOR_SIZES), _pick(rng, (1, 2, 4, 12)))
    form = _pick_often_first(rng, frames.FORMS)
    weighting, unit = _pick_often_first(rng, tables.WEIGHTS), _pick_often_first(rng, tables.GROUPS)
    X, options = frames.FORMS[form](rng, X)
    weights, groups = tables.WEIGHTS[weighting](rng, len(y)), tables.GROUPS[unit](rng, len(y))
    options["fit_intercept"] = _pick(rng, (True, True, False))
    if rng.random() < 0.25:
        options |= {"scales": _pick(rng, (1.0, 1e-9, 1e9))}
        options |= {"centers": 0.0} if options["fit_intercept"] else {}
    if kind in models.CLASSIFIERS:
        edges = _pick(rng, ([0.0], [0.0], [-0.5, 0.5]))
        y, options["classes"] = np.digitize(y, edges), list(range(len(edges) + 1))
        options["class_weight"] = _pick(rng, (None, None, "balanced", {0: 1e6}))
    elif kind in models.LOG_LINKS:
        y = models.target_for(kind, y)
    elif "quantile" in kind().get_params():
        options["quantile"] = _pick(rng, (0.5, 0.9, 0.01))
    if "inference" in kind().get_params() and len(options.get("classes", ())) <= 2:
        options["inference"] = rng.random() < 0.4 and options.get("class_weight") != "balanced"

    def solve():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*by a private count")  # The fit paid for this one.
            fitted = kind(epsilon=epsilon, **shared, **options).fit(X, y, weights, groups)
        if options.get("inference") and np.isnan(fitted.conf_int()).any():
            raise FloatingPointError("an interval is NaN")
        return np.append(fitted.coef_, fitted.intercept_), fitted.plan_

    labels |= {"model": kind.__name__, "options": options, "epsilon": f"{epsilon:g}"}
    labels |= {"form": form, "weights": weighting, "unit": unit}
    return Case(labels, solve)
