"""Call the user's function with placeholders, and make sure that the result means the same."""

import inspect
import numbers
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.power import Power

from lipext._errors import ModelError
from lipext._trusted.losses import trials
from lipext._trusted.losses.declared.placeholders import Indicator, Placeholder, resolve
from lipext._trusted.losses.declared.trees import Expression, nodes, rewrite, settings
from lipext._types import Array, Shape


def parameters(fn: Callable[..., Any]) -> list[inspect.Parameter]:
    """Return the parameters that take the record's fields, as far as the signature tells."""
    try:
        listed = inspect.signature(fn).parameters.values()
    except (TypeError, ValueError):
        return []
    return [p for p in listed if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)][1:]


def trace(fn: Callable[..., Any], w: Expression, shapes: tuple[Shape, ...]) -> Expression | None:
    """Return the loss of any record, or None if `fn` needs a record's actual numbers."""
    names = dict(enumerate(parameter.name for parameter in parameters(fn)))
    try:
        fields = [Placeholder(s, names.get(i, f"data[{i}]"), i) for i, s in enumerate(shapes)]
        root = fn(w, *fields)
    except Exception:
        return None
    if not isinstance(root, cp.Expression):
        return None
    for field in fields:
        field.tracing = False
    if (root := resolve(root, fields)) is None:
        return None
    held = (p for node in nodes(root) for item in settings(node) for p in item.parameters())
    if any(isinstance(parameter, Placeholder) for parameter in held):
        return None
    return root if _agrees(fn, root, w, fields, shapes) else None


def _agrees(
    fn: Callable[..., Any],
    root: Expression,
    w: Expression,
    fields: list[Placeholder],
    shapes: tuple[Shape, ...],
) -> bool:
    """Compare the trace with direct calls on made-up records.

    Python code can treat a placeholder differently without failing: ``if x[0]:`` is always taken,
    and ``x * x`` is an inner product.
    """
    indicators = [node for node in nodes(root) if isinstance(node, Indicator)]
    indices = {id(node) for indicator in indicators for node in nodes(indicator)}
    for point, made_up in trials.made_up(w.size, shapes):
        record = [
            np.rint(value).astype(int) if id(field) in indices else value
            for field, value in zip(fields, made_up, strict=True)
        ]
        try:
            w.value = None
            expected = _values_along(cp.Expression.cast_to_const(fn(w, *record)), w, point)
        except Exception as error:
            if "truth value" in str(error):  # The trace took a branch that no record could decide.
                return False
            continue
        for field, value in zip(fields, record, strict=True):
            field.value = value
        if any(np.isnan(indicator.value).any() for indicator in indicators):
            continue  # Python counts a negative index from the end.
        try:
            found = _values_along(root, w, point)
        except Exception:
            return False
        if found.shape != expected.shape:
            return False
        if not np.allclose(found, expected, rtol=1e-9, atol=1e-12, equal_nan=True):
            return False
    return True


def _values_along(expression: Expression, w: Expression, point: Array) -> Array:
    """Evaluate on both sides of the origin, since two losses may differ on one side alone."""
    values = []
    for multiple in (1.0, 30.0, -30.0):
        w.value = multiple * point
        values.append(np.ravel(expression.value))
    return np.array(values, dtype=np.float64)


def checked(result: Any, w: Expression) -> Expression:
    """Return the function's result as a real scalar in `w` alone, with its Parameters fixed."""
    if isinstance(result, numbers.Real):
        return cp.Constant(float(result))
    if not isinstance(result, cp.Expression):
        raise TypeError(
            f"a declared loss must return a CVXPY expression, not {type(result).__name__}; for a "
            f"function that returns (value, subgradient) use losses.BlackBox"
        )
    if result.size != 1:
        raise ModelError(
            f"the loss of one record must be a scalar, but {result} has shape {result.shape}; "
            f"check the shapes of the data arrays, or add it up with cp.sum"
        )
    for variable in result.variables():
        if variable is not w:
            raise ModelError(
                f"the loss has the variable {variable.name()} besides the weights; make it part of "
                f"w, such as w[-1] for an intercept"
            )
    for node in nodes(result):
        if not isinstance(node, Atom | cp.Variable | cp.Parameter | cp.Constant):
            raise ModelError(f"a loss cannot contain {node}; constraints belong in the domain")
        if node.is_complex():
            raise ModelError(f"the loss must be real throughout, but {node} is complex")
    return rewrite(result, _fix_parameter)


def _fix_parameter(_: Expression, node: Expression) -> Expression:
    for item in (node, *settings(node)):
        if _is_own_parameter(item) and item.value is None:
            raise ModelError(f"the loss has the parameter {item.name()}, which has no value")
    if isinstance(node, Power) and _is_own_parameter(node.p):
        return cp.power(node.args[0], float(node.p.value))
    return cp.Constant(node.value) if _is_own_parameter(node) else node


def _is_own_parameter(node: Expression) -> bool:
    return isinstance(node, cp.Parameter) and not isinstance(node, Placeholder)
