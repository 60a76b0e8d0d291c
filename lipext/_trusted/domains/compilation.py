"""Turns CVXPY constraints into a cone form, or refuses them. Callers hold the lock on CVXPY."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.power import Power

from lipext._errors import ModelError
from lipext._trusted.arithmetic import NEGLIGIBLE
from lipext._trusted.arrays import finite_array
from lipext._trusted.building import NO_POWER, is_of_exponent, limiting_depth, require_modest
from lipext._trusted.cones import Cone, ConeSet
from lipext._trusted.domains.conic.presolve import EMPTY
from lipext._trusted.domains.sharing import unshared
from lipext._trusted.layout import Layout
from lipext._trusted.losses.declared.trees import limit_count, nodes, parts
from lipext._trusted.silence import quiet
from lipext._types import Array, Index, Mask

#: CVXPY's kinds of constraint that are our cones, and those that it turns into ours at top level.
_CONES = ("Equality", "Inequality", "Zero", "NonNeg", "NonPos", "SOC", "ExpCone", "PSD")
_APPROXIMATED = ("PowCone3DApprox", "RelEntrConeQuad", "OpRelEntrConeQuad")
_NOT_DCP = "is not convex by CVXPY's DCP rules: write convex <= concave, or affine == affine"
_INTEGERS = "is not convex: it needs integer or boolean variables, or allows only a finite set"
_OTHER_CONE = (
    "needs a power cone, or another that lipext does not have; a domain may use only linear, "
    "second-order, exponential and semidefinite cones"
)
#: CVXPY replaces an exponent by a fraction. One that is off by this share is another constraint.
_EXPONENT_ERROR = 1e-3
#: The rows are held as a dense matrix, and this many entries take a gigabyte.
_MOST_ENTRIES = 2**27


class _InexpressibleError(Exception):
    """The compiled program would not be the constraints' set. The message gives the cause."""


def declared_by(layout: Layout, variables: list[Any], fn: Callable[[Any], Any]) -> list[Any]:
    """Call the user's function, and return what it gives as a list of constraints."""
    try:
        with limiting_depth():
            declared = fn(layout.pack(variables))
            several = isinstance(declared, Iterable) and not isinstance(declared, cp.Expression)
            constraints = list(declared) if several else [declared]
    except ArithmeticError as error:
        if is_of_exponent(error):
            raise ModelError(NO_POWER) from error
        raise
    for constraint in constraints:
        if not isinstance(constraint, cp.Constraint):
            raise TypeError(
                f"fn must return a list of CVXPY constraints, not of {type(constraint).__name__}"
            )
    require_modest(constraints)
    return constraints


def check(constraints: list[Any]) -> None:
    """Refuse constraints that are not convex, or that CVXPY would compile into another set."""
    for constraint in constraints:
        for node in nodes(constraint, below=parts):
            if isinstance(node, cp.Parameter) and node.value is None:
                raise ValueError(f"the parameter {node.name()} of the domain has no value")
            if isinstance(node, Power) and not _keeps_exponent(node):
                raise ModelError(NO_POWER)
            is_constraint = isinstance(node, cp.Constraint)
            if is_constraint and (cause := _fault(node, inner=node is not constraint)):
                raise ModelError(f"the constraint {brief(node)} {cause}")
            limit_count(node)


def _keeps_exponent(node: Any) -> bool:
    exponent = float(node.p.value)
    used = exponent if node.p_used is None else float(node.p_used)
    return math.isfinite(exponent) and abs(used - exponent) <= _EXPONENT_ERROR * abs(exponent)


def cone_form(layout: Layout, weights: Any, constraints: list[Any]) -> ConeSet:
    """Return the set of the flat `weights` that satisfy the constraints."""
    try:
        symmetries = _symmetries(layout, weights, constraints)
        return compiled(weights, [*unshared(constraints), *symmetries])
    except _InexpressibleError as whole:
        for constraint in constraints:
            try:
                compiled(weights, unshared([constraint]))
            except _InexpressibleError as cause:
                raise ModelError(f"the constraint {brief(constraint)} {cause}") from None
        raise ModelError(f"the domain {whole}") from None


def brief(constraint: Any) -> str:
    """Return a constraint's text on one line, shortened if it holds large constants."""
    text = " ".join(str(unshared([constraint])[0]).split())
    return text if len(text) <= 80 else f"{text[:50]} ... {text[-25:]}"


def _fault(constraint: Any, inner: bool) -> str | None:
    """Say why a constraint cannot be kept. CVXPY drops in silence a kind that it cannot compile."""
    variables = (node for node in nodes(constraint, below=parts) if isinstance(node, cp.Variable))
    discrete = any(v.attributes["boolean"] or v.attributes["integer"] for v in variables)
    if discrete or isinstance(constraint, cp.FiniteSet):
        return _INTEGERS
    names = _CONES if inner else _CONES + _APPROXIMATED
    if not any(type(constraint) is getattr(cp.constraints, name, None) for name in names):
        return _OTHER_CONE
    return None if constraint.is_dcp() else _NOT_DCP


def _symmetries(layout: Layout, weights: Any, constraints: list[Any]) -> list[Any]:
    """Return the equalities S[i, j] == S[j, i] that ``S >> 0`` means, but CVXPY leaves out.

    They are for the entries whose exchange transposes the side of a semidefinite constraint.
    """
    first, second = _mirrored_pairs(layout)
    tied = np.zeros(len(first), dtype=bool)
    for side in (c.expr for c in constraints if isinstance(c, cp.constraints.PSD)):
        if first.size and side.ndim == 2 and side.is_real():
            slopes = compiled(weights, [side == 0]).weights[: side.size].reshape(*side.shape, -1)
            one, other = slopes[..., first], slopes[..., second]
            tied |= _alike(one, other.swapaxes(0, 1)) & ~_alike(one, other)
    return [weights[first[tied]] == weights[second[tied]]] if tied.any() else []


def _mirrored_pairs(layout: Layout) -> Index:
    """Return the places (i, j) and (j, i) in each square matrix, or vector of a square length."""
    pairs, start = [np.zeros((2, 0), dtype=int)], 0
    for shape in layout.shapes:
        order = math.isqrt(math.prod(shape))
        if shape in ((order, order), (order**2,)):
            rows, columns = np.triu_indices(order, k=1)
            pairs.append(start + np.stack([rows * order + columns, columns * order + rows]))
        start += math.prod(shape)
    return np.hstack(pairs)


def _alike(left: Array, right: Array) -> Mask:
    return np.abs(left - right).max(axis=(0, 1)) <= NEGLIGIBLE * np.abs(left).max(axis=(0, 1))


def compiled(weights: Any, constraints: list[Any]) -> ConeSet:
    """Return the rows into which CVXPY compiles constraints on the vector `weights`."""
    # The objective's coefficients tell which column of the compiled program holds which weight.
    labels = np.arange(1.0, weights.size + 1)
    problem = cp.Problem(cp.Minimize(labels @ weights), constraints)
    try:
        with quiet():  # Its warnings concern CVXPY's own calls, or the speed of a solve.
            data, _, _ = problem.get_problem_data(cp.CLARABEL, ignore_dpp=True)
    except cp.SolverError:
        cause = _INTEGERS if problem.is_mixed_integer() else _OTHER_CONE
        raise _InexpressibleError(cause) from None
    # CVXPY brings in booleans after it has chosen the solver, and then leaves them out of the rows.
    if data["param_prob"].is_mixed_integer():
        raise _InexpressibleError(_INTEGERS)
    if math.prod(data["A"].shape) > _MOST_ENTRIES:
        raise ValueError(
            f"the constraints compile to a matrix of shape {data['A'].shape}, which is past the "
            f"limit of {_MOST_ENTRIES:,} entries. Use fewer constraints or variables"
        )
    dims, matrix, offset = data["dims"], -data["A"].tocsr(), np.asarray(data["b"], dtype=float)
    flat = np.zeros(len(offset), dtype=bool)
    flat[dims.zero : dims.zero + dims.nonneg] = True
    kept = ~(flat & np.isposinf(offset))
    cones = [Cone("zero", dims.zero), Cone("nonneg", int((flat & kept).sum()))]
    cones += [Cone("soc", int(size)) for size in dims.soc]
    cones += [Cone("psd", int(order * (order + 1) // 2)) for order in dims.psd]
    cones += [Cone("exp", 3)] * dims.exp
    bounded = any(data.get(side) is not None for side in ("lower_bounds", "upper_bounds"))
    if bounded or sum(cone.size for cone in cones) != kept.sum():
        raise _InexpressibleError(_OTHER_CONE)
    if np.isneginf(offset[flat]).any():
        raise ModelError(EMPTY)
    matrix = matrix[np.flatnonzero(kept)]
    finite_array("a constraint of the domain", matrix.data)
    offset = finite_array("a constraint of the domain", offset[kept])
    columns = np.argsort(data["c"], kind="stable")
    return ConeSet(
        weights=matrix[:, columns[-weights.size :]].toarray(),
        auxiliary=matrix[:, columns[: -weights.size]].toarray(),
        offset=offset,
        cones=tuple(cone for cone in cones if cone.size),
    )
