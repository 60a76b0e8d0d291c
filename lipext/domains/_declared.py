"""A domain declared by CVXPY constraints, which are compiled once and then forgotten."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from lipext import _validation
from lipext._cones import Cone, ConeSet
from lipext._errors import ModelError
from lipext._layout import Layout
from lipext._locks import CVXPY_LOCK
from lipext.domains._conic.domain import ConicDomain
from lipext.domains._conic.presolve import EMPTY


class Declared(ConicDomain):
    """The weights that satisfy a list of CVXPY constraints.

    The domain finds its own affine hull, centre, diameter bound and projection. The constraints are
    read once, here, with the present values of any parameters.

    Parameters
    ----------
    dim : int
        The number of weights.
    fn : callable
        Takes a CVXPY variable of shape (dim,) and returns DCP constraints on it, which may involve
        further variables. They must reduce to linear, second-order and exponential cones.

    Raises
    ------
    ModelError
        If a constraint is not convex or needs another cone, or the set is empty or unbounded.

    Examples
    --------
    >>> import cvxpy as cp
    >>> half_ball = Declared(9, lambda w: [cp.norm(w) <= 3, w[0] >= 0])
    """

    def __init__(self, dim: Any, fn: Callable[[Any], Any]) -> None:
        import cvxpy as cp

        self._declared_layout = layout = Layout.of(dim)
        if not callable(fn):
            raise TypeError(f"fn must be callable, not {type(fn).__name__}")
        with CVXPY_LOCK:
            names = layout.names or ("w",)
            parts = [cp.Variable(s, name=n) for s, n in zip(layout.shapes, names, strict=True)]
            constraints = _checked(fn(layout.pack(parts)))
            weights = layout.flatten(layout.pack(parts))
            self._text = f"Declared({layout}, [{', '.join(map(_brief, constraints))}])"
            cone_set = _compile(weights, constraints)
            if cone_set is None:
                offender = next(c for c in constraints if _compile(weights, [c]) is None)
                raise ModelError(
                    f"the constraint {_brief(offender)} needs a semidefinite or power cone; a "
                    "domain may use only linear, second-order and exponential cones"
                )
        super().__init__(cone_set)

    def __repr__(self) -> str:
        return self._text


def _checked(declared: Any) -> list[Any]:
    """Return what `fn` gave as a list of convex constraints."""
    import cvxpy as cp

    several = isinstance(declared, Iterable) and not isinstance(declared, cp.Expression)
    constraints = list(declared) if several else [declared]
    for constraint in constraints:
        if not isinstance(constraint, cp.Constraint):
            raise TypeError(
                f"fn must return a list of CVXPY constraints, not of {type(constraint).__name__}"
            )
        for parameter in constraint.parameters():
            if parameter.value is None:
                raise ValueError(f"the parameter {parameter.name()} of the domain has no value")
        variables = constraint.variables()
        if any(v.attributes["boolean"] or v.attributes["integer"] for v in variables):
            raise ModelError(f"the constraint {_brief(constraint)} is not convex: it has integers")
        if not constraint.is_dcp():
            raise ModelError(
                f"the constraint {_brief(constraint)} is not convex by CVXPY's DCP rules: write "
                "convex <= concave, or affine == affine"
            )
    return constraints


def _compile(weights: Any, constraints: list[Any]) -> ConeSet | None:
    """Return the constraints in cone form, or None if they need a cone that we do not have."""
    import cvxpy as cp

    # The objective's coefficients tell which column of the compiled program holds which weight.
    labels = np.arange(1.0, weights.size + 1)
    problem = cp.Problem(cp.Minimize(labels @ weights), constraints)
    try:
        data, _, _ = problem.get_problem_data(cp.CLARABEL, ignore_dpp=True)
    except cp.SolverError:
        return None
    dims, matrix, offset = data["dims"], -data["A"].toarray(), np.asarray(data["b"], dtype=float)
    if dims.zero + dims.nonneg + sum(dims.soc) + 3 * dims.exp != len(offset):
        return None
    flat = np.zeros(len(offset), dtype=bool)
    flat[dims.zero : dims.zero + dims.nonneg] = True
    if np.isneginf(offset[flat]).any():
        raise ModelError(EMPTY)
    kept = ~(flat & np.isposinf(offset))
    matrix = _validation.finite_array("a constraint of the domain", matrix[kept])
    offset = _validation.finite_array("a constraint of the domain", offset[kept])
    cones = [Cone("zero", dims.zero), Cone("nonneg", int((flat & kept).sum()))]
    cones += [Cone("soc", int(size)) for size in dims.soc] + [Cone("exp", 3)] * dims.exp
    columns = np.argsort(data["c"], kind="stable")
    return ConeSet(
        weights=matrix[:, columns[-weights.size :]],
        auxiliary=matrix[:, columns[: -weights.size]],
        offset=offset,
        cones=tuple(cone for cone in cones if cone.size),
    )


def _brief(constraint: Any) -> str:
    """Return a constraint's text on one line, shortened if it holds large constants."""
    text = " ".join(str(constraint).split())
    return text if len(text) <= 80 else f"{text[:50]} ... {text[-25:]}"
