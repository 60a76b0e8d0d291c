"""The certified building blocks that users call. None of them is private.

They evaluate and minimise the extension, and run the paper's Algorithm 4 on any convex function.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lipext import _validation
from lipext._errors import CertificationError
from lipext._search.cone_programs import interior_point
from lipext._search.subgradient import algorithm_4
from lipext._trusted.arithmetic import norm_bound, round_up, row_norms
from lipext._trusted.arrays import finite_array, finite_vector, record_arrays
from lipext._trusted.certificates import boundary
from lipext._trusted.certificates.dispatch import NO_SOLVER, certify, check_solver
from lipext._trusted.certificates.extension import Extension, certified_claims
from lipext._trusted.certificates.mixtures import IterateCuts, cuts_at
from lipext._trusted.certificates.objective import NOT_CONVEX, ExtendedObjective, Minimum
from lipext._trusted.certificates.oracle import VALUE_ERROR, Oracle, backward_error
from lipext._trusted.certificates.steep_records import Estimates
from lipext._trusted.domains.base import Domain
from lipext._trusted.losses.base import Answer, Loss, Records
from lipext._trusted.losses.built_in import MaxAffineRecords
from lipext._trusted.losses.linear_records import LinearRecords
from lipext._trusted.records.rescaling import STEEPEST
from lipext._types import ROUNDOFF, Array, Index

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
    solver : str
        Whose multiplier the subgradient is: "clarabel", "ecos" or "active-set". It is "none" if
        no program was solved: the loss is no steeper than C at w, or the domain is one point.
    """

    lower: float
    upper: float
    subgradient: Array
    solver: str = "active-set"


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
        The paper's α: the largest `gap` that the returned point `w` may have.
    solver : str, default "auto"
        "auto", "clarabel", "ecos", "cutting-plane", "subgradient" or "dual-subgradient". One that
        cannot certify the accuracy hands the same objective to the next.

    Raises
    ------
    CertificationError
        If no solver could prove the accuracy, or the loss was caught not being convex.
    """
    check_model(loss, domain)
    lipschitz = _validation.positive("lipschitz", lipschitz)
    regularization = _validation.positive("regularization", regularization)
    accuracy = _validation.positive("accuracy", accuracy)
    point = domain._center if center is None else domain._vector("center", center)
    arrays = record_arrays(_fields(data))
    check_solver(solver, len(arrays[0]), domain.dim)
    records = loss._shaped(domain)._bind(domain.dim, arrays)

    def solve(bound: Records) -> Minimum:
        return certify(
            ExtendedObjective(bound, domain, lipschitz, regularization, point, accuracy), solver
        )

    # One record this steep uses up a good part of the accuracy by its rounding alone.
    resolvable = accuracy * records.size / (64 * backward_error(domain._geometry) or accuracy)
    with np.errstate(all="ignore"):
        milder, factors = shrunk(records, domain, max(resolvable, STEEPEST * lipschitz))
        if (factors == 1).all():
            return solve(milder)
        if factors.min() > _HOPELESS:
            with suppress(CertificationError):
                return solve(records)
        return replace(solve(milder), shrunk=tuple(np.flatnonzero(factors < 1).tolist()))


def shrunk(records: Records, domain: Domain, steepest: float) -> tuple[Records, Array]:
    """Return records whose slope on the domain is at most `steepest`, and the factor of each.

    As a built-in record's numbers grow, its extension tends to C times the distance to where its
    loss is least. Dividing all of them by one factor keeps that limit.
    """
    if isinstance(records, MaxAffineRecords):
        sizes = abs(records.slopes).max(axis=(1, 2))
        factors = np.minimum(1.0, steepest / np.sqrt(records.dim) / sizes)
        offsets = records.offsets * factors[:, None]
        # A constant moves no minimiser, and a large one would leave the values no precision.
        offsets = np.nan_to_num(offsets - offsets.max(axis=1, keepdims=True))
        return MaxAffineRecords(records.slopes * factors[:, None, None], offsets), factors
    if not isinstance(records, LinearRecords):
        return records, np.ones(records.size)
    link, norms = records.link, np.minimum(row_norms(records.features), np.finfo(float).max)
    if np.isfinite(link.steepest):
        factors = np.minimum(1.0, steepest / link.steepest / norms)
    else:  # A square's slope grows with the square of the factor.
        roots = np.sqrt(norms)
        residuals = np.hypot(roots * np.sqrt(domain._geometry.reach), np.sqrt(abs(records.offsets)))
        factors = np.minimum(1.0, np.sqrt(steepest) / roots / residuals)
    if (factors == 1).all():
        return records, factors
    features, offsets = records.features * factors[:, None], records.offsets * factors
    return replace(records, features=features, offsets=offsets), factors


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

    The subgradient is the multiplier of the paper's second-order cone program. The result is not
    private.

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
        "clarabel" and "ecos" take the multiplier from that interior-point solver's duals, and
        "dual-subgradient" from Clarabel's. An active-set method on the oracle's cuts serves the
        other solvers, and takes over if there is no cone form or the duals are too inaccurate.

    Raises
    ------
    CertificationError
        If the accuracy could not be proven.
    """
    check_model(loss, domain)
    lipschitz = _validation.positive("lipschitz", lipschitz)
    accuracy = _validation.positive("accuracy", accuracy)
    point = domain._vector("w", w)
    fields = [finite_array(f"record[{i}]", x) for i, x in enumerate(_fields(record))]
    check_solver(solver, 1, domain.dim)
    records = loss._shaped(domain)._bind(
        domain.dim, record_arrays([field[None] for field in fields])
    )
    with np.errstate(all="ignore"):
        extension = Extension(Oracle(records, domain, lipschitz))
        backend = "clarabel" if solver == "dual-subgradient" else solver
        tolerance = accuracy / lipschitz / 2
        for name, estimates in _estimates(extension, point, tolerance, backend):
            bounds = _in_own_units(extension.oracle, estimates, point)
            if bounds.lower > bounds.upper:
                raise CertificationError(NOT_CONVEX)
            if bounds.upper - bounds.lower <= accuracy:
                base = float(extension.oracle.base[0])
                error = 2 * VALUE_ERROR * abs(base)
                lower, upper = bounds.lower + (base - error), bounds.upper + (base + error)
                return Evaluation(lower, upper, bounds.subgradient, name)
    raise CertificationError(
        "the extension could not be certified to this accuracy. It may be below what float64 can "
        "resolve for this record and domain, or the loss may be not convex or not finite"
    )


def _estimates(
    extension: Extension, point: Array, tolerance: float, backend: str
) -> Iterator[tuple[str, Estimates]]:
    """Yield bounds from the backend's multiplier, and then ever better ones from the cuts."""
    oracle = extension.oracle
    if backend in ("clarabel", "ecos"):
        claims = interior_point(oracle, backend, np.arange(1), point)
        if claims.owners.size:
            yield backend, certified_claims(oracle, claims, point, tolerance)
            extension.suggest(claims.owners, claims.minimisers, point)
    inside = oracle.domain._distance(point) <= oracle.backward_error / 2
    for _ in range(10 + 2 * len(point)):
        estimates = extension.evaluate(point, tolerance, inside)
        yield "active-set" if extension.searched else NO_SOLVER, estimates


def _in_own_units(oracle: Oracle, estimates: Estimates, point: Array) -> Evaluation:
    """Multiply by C, rounding outwards, and keep the subgradient's norm from rounding past C."""
    lower, upper = float(estimates.lower[0]), float(estimates.upper[0])
    gradient = estimates.gradients[0]
    shrink = max(1.0, norm_bound(gradient) * (1 + (len(point) + 4) * ROUNDOFF))
    span = norm_bound(point - oracle.center) + oracle.domain._geometry.radius
    lower -= (shrink - 1 + 4 * ROUNDOFF) * span + 4 * ROUNDOFF * abs(lower)
    upper += 4 * ROUNDOFF * abs(upper)
    scale = oracle.lipschitz
    return Evaluation(lower * scale, upper * scale, gradient / shrink * scale)


def check_model(loss: Any, domain: Any) -> None:
    """Refuse anything but a loss and a domain."""
    _validation.instance("loss", loss, Loss, "lipext.losses.Absolute()")
    _validation.instance("domain", domain, Domain, "lipext.domains.Ball(5, 1.0)")


def _fields(data: Any) -> tuple[Any, ...]:
    """Return the fields of a tuple or list. Anything else is the only field."""
    return tuple(data) if isinstance(data, tuple | list) else (data,)


class _Function(Records):
    """The user's function as a single record. No data is involved, so its faults may raise."""

    def __init__(self, oracle: Callable[[Array], Any], dim: int) -> None:
        self._oracle, self.size, self.dim = oracle, 1, dim

    def take(self, index: Index) -> Records:
        return self

    def oracle(self, points: Array) -> Answer:
        answer = self._oracle(points.flatten())
        if not isinstance(answer, tuple | list) or len(answer) != 2:
            raise TypeError("oracle must return a pair (value, subgradient)")
        value = finite_array("the oracle's value", answer[0], ndim=0)
        gradient = finite_vector("the oracle's subgradient", answer[1], self.dim)
        return Answer(value[None], gradient[None])


def adaptive_subgradient(
    oracle: Callable[[Array], tuple[float, ArrayLike]],
    domain: Domain,
    *,
    accuracy: float,
    start: ArrayLike | None = None,
    max_iterations: int = 100_000,
) -> Minimum:
    """Minimise a convex function over a domain by the paper's Algorithm 4.

    It needs no Lipschitz constant L, and ends within (3DL/α)² iterations. It stops sooner if the
    subgradients seen so far prove the accuracy. The result is not private.

    Parameters
    ----------
    oracle : callable
        ``oracle(w)`` returns the function's value and a subgradient of shape (d,).
    domain : Domain
    accuracy : float
        The paper's α: the largest `gap` that the returned point `w` may have.
    start : array of shape (d,), optional
        The first point, which is projected onto the domain. The domain's centre by default.
    max_iterations : int, default 100,000
        The most steps to take.

    Raises
    ------
    CertificationError
        If the accuracy is not proven within `max_iterations`.
    """
    if not callable(oracle):
        raise TypeError(f"oracle must be a function, not {type(oracle).__name__}")
    _validation.instance("domain", domain, Domain, "lipext.domains.Ball(5, 1.0)")
    accuracy = _validation.positive("accuracy", accuracy)
    max_iterations = _validation.count("max_iterations", max_iterations)
    first = domain._center if start is None else domain._vector("start", start)
    function = _Function(oracle, domain.dim)
    with np.errstate(all="ignore"):
        points = domain.project(domain.project(first[None]))
        unit = norm_bound(function.oracle(points).gradients[0]) or accuracy
        best = _search(Oracle(function, domain, unit), points, accuracy, max_iterations)
    if not best.gap <= accuracy:
        raise CertificationError(
            f"Algorithm 4 proved a gap of {best.gap:.3g}, not {accuracy:.3g}; "
            f"raise accuracy or max_iterations"
        )
    return best


def _search(oracle: Oracle, start: Array, accuracy: float, max_iterations: int) -> Minimum:
    """Return the best point seen, and its distance above the best mean cut's least value."""
    domain, unit = oracle.domain, oracle.lipschitz
    best, upper, lower, gap = start[0], math.inf, -math.inf, math.inf

    def ask(points: Array) -> tuple[Array, IterateCuts]:
        nonlocal best, upper
        bounds = oracle.ask(points)
        if bounds.upper[0] < upper:
            best, upper = points[0], float(bounds.upper[0])
        return bounds.gradients, cuts_at(domain, points, points, bounds)

    for _, (points, levels, slopes, sizes) in algorithm_4(
        ask, domain, start, accuracy / unit, max_iterations
    ):
        ask(boundary.nearest(domain, points))
        least = levels - boundary.support(domain, -slopes) - 4 * ROUNDOFF * sizes
        lower = max(lower, float(least[0]))
        if lower > upper:
            raise CertificationError(NOT_CONVEX)
        gap = round_up((upper - lower) * unit)
        if gap <= accuracy:
            break
    return Minimum(best.copy(), gap)
