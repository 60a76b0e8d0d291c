"""What a user sees of an object, as plain data. Every release can run this, to be compared."""

import dataclasses
import io
import json

import numpy as np

import lipext
from lipext import domains, losses, solvers, theory
from tests.api.storage.catalogue import table

#: The public attributes and the methods without arguments, by the name of the class.
ATTRIBUTES = {
    "Plan": "size dim epsilon spent unit privacy_unit schedule route extension notes phases spends "
    "perturbs_objective has_free_curvature __str__",
    "Phase": "rounds blocks",
    "Spend": "purpose epsilon",
    "OutputStep": "size epsilon lipschitz regularization accuracy noise_scale radius sensitivity",
    "ObjectiveStep": "size epsilon lipschitz regularization accuracy noise_scale radius",
    "Release": "w epsilon privacy_unit plan",
    "Summary": "facts names columns values alpha as_text as_html",
    "Budget": "epsilon spent remaining history",
    "Charge": "time epsilon label",
    "MomentBound": "bound order",
    "Problem": "loss domain moment penalty",
    "Minimum": "w gap solver shrunk",
    "Evaluation": "lower upper subgradient solver",
    "Instance": "atom other mass moment diameter mean domain",
}


def points(count, dim):
    """Return scattered points, near and far, that owe nothing to a random generator."""
    grid = np.arange(1.0, count * dim + 1).reshape(count, dim)
    return np.sin(grid**2) * np.geomspace(0.3, 30, count)[:, None]


def observe(thing):
    """Return lists, dicts, strings and numbers that say how `thing` behaves."""
    if isinstance(thing, np.ndarray | np.generic):
        return observe(thing.tolist())
    if isinstance(thing, list | tuple):
        return [observe(each) for each in thing]
    if isinstance(thing, dict):
        return {str(key): observe(value) for key, value in thing.items()}
    if thing is None or isinstance(thing, int | float | str):
        return thing
    if hasattr(thing, "__name__"):
        return thing.__name__
    if isinstance(thing, Exception):
        return [type(thing).__name__, str(thing)]
    if not type(thing).__module__.startswith("lipext"):
        return str(thing)
    return observe(_facts(thing))


def _facts(thing):
    if isinstance(thing, domains.Domain):
        return _domain(thing)
    if isinstance(thing, losses.Loss):
        return _loss(thing)
    if hasattr(thing, "get_params"):
        return _estimator(thing)
    names = [name for name in ATTRIBUTES[type(thing).__name__].split() if hasattr(thing, name)]
    facts = {name: getattr(thing, name) for name in names}
    facts |= {name: facts[name]() for name in ("__str__", "as_text", "as_html") if name in facts}
    if isinstance(thing, theory.Instance):
        facts["risk"] = thing.excess_risk(np.zeros(3))
    if isinstance(thing, lipext.Release):
        facts["saved"] = saved(thing)
    return facts


def _domain(domain):
    probes = points(4, domain.dim)
    nearest = domain.project(probes)
    facts = {
        "repr": repr(domain).replace("0x", " 0x").split(" 0x")[0],
        "dim": domain.dim,
        "center": domain.center,
        "diameter": domain.diameter,
        "projections": nearest,
        "contains": [domain.contains(point) for point in (*probes, *nearest)],
    }
    if domain.diameter:
        facts["localized"] = domain.localize(nearest[1], domain.diameter / 8).project(probes[2])
    return facts


def _loss(loss):
    x, y = points(4, 3), np.array([1.0, -1, -1, 1])
    data = (x.reshape(2, 2, 3), y.reshape(2, 2)) if isinstance(loss, losses.MaxAffine) else (x, y)
    shaped = {"named_error": {"w": [1.0, -2.0], "t": 0.5}, "matrix_error": np.eye(2)}
    w = shaped.get(observe(getattr(loss, "fn", None)), [1.0, -2.0, 0.5])
    arguments = {field.name: getattr(loss, field.name) for field in dataclasses.fields(loss)}
    return {"kind": type(loss), "arguments": arguments, "values": loss.value(w, *data)}


def _estimator(model):
    facts = {"kind": type(model), "parameters": model.get_params()}
    if not hasattr(model, "coef_"):
        return facts
    names = [name for name in dir(model) if name.endswith("_") and not name.startswith("_")]
    facts |= {name: getattr(model, name) for name in names if hasattr(model, name)}
    rows = points(6, 3)
    if hasattr(model, "feature_names_in_"):
        rows = table(rows, np.arange(6) % 3, mixed="job" in model.feature_names_in_)
    for method in ("predict", "decision_function", "predict_proba"):
        if hasattr(model, method):
            facts[method] = getattr(model, method)(rows)
    if hasattr(model, "stderr_"):
        facts |= {"conf_int": model.conf_int(), "summary": model.summary()}
    return facts | {"saved": saved(model)}


def saved(model):
    """Return the entries of the model's file, but for the format's version."""
    file = io.StringIO()
    model.save(file)
    return {key: value for key, value in json.loads(file.getvalue()).items() if key != "version"}


def minimiser(domain):
    """Return the minimiser of a fixed, 1-strongly convex objective, to within √(2e-5) < 0.005."""
    x = np.sin(points(6, domain.dim))
    options = {"lipschitz": 50.0, "regularization": 1.0, "accuracy": 1e-5}
    return solvers.minimize_extension(losses.Squared(), domain, (x, np.arange(6.0)), **options).w
