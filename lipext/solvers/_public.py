"""The certified building blocks that users call. None of them is private."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lipext import _validation
from lipext._errors import CertificationError
from lipext._types import ROUNDOFF, Array
from lipext.domains._arithmetic import norm_bound
from lipext.domains._base import Domain
from lipext.losses._base import Loss, Records
from lipext.solvers._certificates.extension import Extension
from lipext.solvers._certificates.objective import NOT_CONVEX, Minimum, Objective
from lipext.solvers._certificates.oracle import VALUE_ERROR, Oracle, UnanswerableError, blur
from lipext.solvers._certificates.steep_records import Estimates
from lipext.solvers._conic.joint import suggest_minimiser
from lipext.solvers._dispatch import certify
from lipext.solvers._limits import check_solver
from lipext.solvers._records.rescaling import STEEPEST
from lipext.solvers._records.shrinking import shrunk

_NOT_FINITE = "the loss or its subgradient is not finite at points of the domain that matter"
#: Records that must shrink by more than this are not tried as they are.
_HOPELESS = 1e-4


@dataclass(frozen=True)
class Evaluation:
    """Proven bounds on one record's extension f_C at a point w.

    Attributes
    ----------
    lower, upper : float
        ``lower ≤ f_C(w) ≤ upper``.
    subgradient : array of shape (d,)
        Its norm is at most C, and ``f_C(u) ≥ lower + subgradient·(u − w)`` on the whole domain.
    """

    lower: float
    upper: float
    subgradient: Array


def minimize_extension(
    loss: Loss,
    domain: Domain,
    data: Any,
    *,
    lipschitz: float,
    regularization: float,
    center: ArrayLike | None = None,
    accuracy: float,
    solver: str = "auto",
) -> Minimum:
    """Minimise the mean Lipschitz extension of a loss, plus λ/2·‖w − w₀‖², over a domain.

    A record's extension is ``f_C(w) = min over y in the domain of f(y) + C·‖w − y‖``. The result is
    not private.

    Parameters
    ----------
    loss : Loss
    domain : Domain
    data : tuple of arrays
        Record i is row i of every array, as in ``(X, y)``.
    lipschitz : float
        The paper's C.
    regularization : float
        The paper's λ, above zero.
    center : array of shape (d,), optional
        The paper's w₀, which may lie outside the domain. The domain's centre by default.
    accuracy : float
        The paper's α: the largest gap to accept.
    solver : str, default "auto"
        "auto", "clarabel", "ecos", "cutting-plane", "subgradient" or "dual-subgradient". One that
        cannot certify the accuracy hands the same objective to the next.

    Returns
    -------
    Minimum
        The point `w`, and a `gap` of at most `accuracy`.

    Raises
    ------
    CertificationError
        If no solver could prove the accuracy, or the loss was caught not being convex.
    """
    _check_model(loss, domain)
    lipschitz = _validation.positive("lipschitz", lipschitz)
    regularization = _validation.positive("regularization", regularization)
    accuracy = _validation.positive("accuracy", accuracy)
    point = domain.center if center is None else _validation.vector("center", center, domain.dim)
    arrays = _validation.records(_fields(data))
    check_solver(solver, len(arrays[0]), domain.dim)
    records = loss._bind(domain.dim, arrays)

    def solve(bound: Records) -> Minimum:
        try:
            objective = Objective(bound, domain, lipschitz, regularization, point, accuracy)
            return certify(objective, solver)
        except UnanswerableError:
            raise CertificationError(_NOT_FINITE) from None

    # One record this steep uses up a good part of the accuracy by its rounding alone.
    resolvable = accuracy * records.size / (64 * blur(domain._geometry) or accuracy)
    with np.errstate(all="ignore"):
        milder, factors = shrunk(records, domain, max(resolvable, STEEPEST * lipschitz))
        if (factors == 1).all():
            return solve(milder)
        if factors.min() > _HOPELESS:
            with suppress(CertificationError):
                return solve(records)
        return replace(solve(milder), shrunk=tuple(np.flatnonzero(factors < 1).tolist()))


def evaluate_extension(
    loss: Loss,
    domain: Domain,
    record: Any,
    w: ArrayLike,
    *,
    lipschitz: float,
    accuracy: float,
    solver: str = "auto",
) -> Evaluation:
    """Bound ``f_C(w) = min over y in the domain of f(y) + C·‖w − y‖`` for one record.

    The subgradient is the multiplier of the paper's second-order cone program, over the affine
    pieces of the loss that matter at `w`. The result is not private.

    Parameters
    ----------
    loss : Loss
    domain : Domain
    record : tuple
        The fields of one record, as in ``(X[0], y[0])``.
    w : array of shape (d,)
        The point, which may lie outside the domain.
    lipschitz : float
        The paper's C.
    accuracy : float
        The paper's B: the largest ``upper − lower`` to accept. A value so large that float64
        cannot resolve B in it widens the bounds by its own rounding error.
    solver : str, default "auto"
        "clarabel" and "ecos" first solve the program in the loss's cone form. The other solvers
        of `minimize_extension` find the pieces from the oracle alone.

    Returns
    -------
    Evaluation

    Raises
    ------
    CertificationError
        If the accuracy could not be proven.
    """
    _check_model(loss, domain)
    lipschitz = _validation.positive("lipschitz", lipschitz)
    accuracy = _validation.positive("accuracy", accuracy)
    point = _validation.vector("w", w, domain.dim)
    fields = [_validation.finite_array(f"record[{i}]", x) for i, x in enumerate(_fields(record))]
    check_solver(solver, 1, domain.dim)
    records = loss._bind(domain.dim, _validation.records([field[None] for field in fields]))
    try:
        with np.errstate(all="ignore"):
            extension = Extension(Oracle(records, domain, lipschitz))
            if solver in ("clarabel", "ecos"):
                suggest_minimiser(extension, point, solver)
            return _evaluate(extension, point, accuracy)
    except UnanswerableError:
        raise CertificationError(_NOT_FINITE) from None


def _evaluate(extension: Extension, point: Array, accuracy: float) -> Evaluation:
    oracle = extension.oracle
    inside = oracle.domain._distance(point) <= oracle.blur / 2
    for _ in range(10 + 2 * len(point)):
        estimates = extension.evaluate(point, accuracy / oracle.lipschitz / 2, inside)
        bounds = _in_own_units(oracle, estimates, point)
        if bounds.lower > bounds.upper:
            raise CertificationError(NOT_CONVEX)
        if bounds.upper - bounds.lower <= accuracy:
            base = float(oracle.base[0])
            error = 2 * VALUE_ERROR * abs(base)
            lower, upper = bounds.lower + (base - error), bounds.upper + (base + error)
            return Evaluation(lower, upper, bounds.subgradient)
    raise CertificationError(
        "the extension could not be certified to this accuracy. It may be below what float64 can "
        "resolve for this record and domain, or the loss may not be convex"
    )


def _in_own_units(oracle: Oracle, estimates: Estimates, point: Array) -> Evaluation:
    """Multiply by C, rounding outwards, and keep the subgradient's norm from rounding past C."""
    lower, upper, gradient = (
        float(estimates.lower[0]),
        float(estimates.upper[0]),
        estimates.gradients[0],
    )
    shrink = max(1.0, norm_bound(gradient) * (1 + (len(point) + 4) * ROUNDOFF))
    span = norm_bound(point - oracle.center) + oracle.domain._geometry.radius
    lower -= (shrink - 1 + 4 * ROUNDOFF) * span + 4 * ROUNDOFF * abs(lower)
    upper += 4 * ROUNDOFF * abs(upper)
    scale = oracle.lipschitz
    return Evaluation(lower * scale, upper * scale, gradient / shrink * scale)


def _check_model(loss: Any, domain: Any) -> None:
    if not isinstance(loss, Loss):
        raise TypeError(
            f"loss must be an instance from lipext.losses, such as losses.Absolute(); "
            f"got {type(loss).__name__}"
        )
    check_domain(domain)


def check_domain(domain: Any) -> None:
    """Refuse anything but a domain."""
    if not isinstance(domain, Domain):
        raise TypeError(
            f"domain must be an instance from lipext.domains, such as domains.Ball(3, 1); "
            f"got {type(domain).__name__}"
        )


def _fields(data: Any) -> tuple[Any, ...]:
    """Return the fields of a tuple or list. Anything else is the only field."""
    return tuple(data) if isinstance(data, tuple | list) else (data,)
