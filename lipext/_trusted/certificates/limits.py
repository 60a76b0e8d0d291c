"""What the solvers can do, judged from public numbers alone."""

import math

from lipext import _validation
from lipext._search.conic import backends
from lipext._trusted.certificates.oracle import blur
from lipext._trusted.domains.base import Geometry
from lipext._trusted.records.rescaling import STEEPEST

SOLVERS = ("auto", "clarabel", "ecos", "cutting-plane", "subgradient", "dual-subgradient")

#: The most weights. Every step factors d × d matrices, and a solve may take several times d steps.
LARGEST_DIM = 500
#: The largest n·d. A solve holds about eight arrays of subgradients.
LARGEST_TABLE = 50_000_000
#: The largest n·d·(d + 8), which measures the joint program with every record lifted.
LARGEST_JOINT = 20_000_000

#: The literal methods hand over after this many iterations,
PRACTICAL_ITERATIONS = 10_000
#: or after this many answers of the oracle.
_PRACTICAL_ANSWERS = 2_000_000
#: They always get this many iterations.
_GRACE = 4


def check_solver(solver: str, size: int, dim: int) -> None:
    """Refuse a solver that is unknown, not installed, or past its limits for these shapes."""
    _validation.one_of("solver", solver, SOLVERS)
    if solver == "ecos" and solver not in backends.installed():
        raise ValueError("solver='ecos' needs the package ecos; install it or use 'clarabel'")
    linear = "the built-in linear losses have no such limit in a Problem with solver='auto'"
    if dim > LARGEST_DIM:
        raise ValueError(
            f"{dim} weights are too many: the localized extension is limited to {LARGEST_DIM}. "
            f"Use fewer features; {linear}"
        )
    conic = solver in ("clarabel", "ecos")
    most = joint_limit(dim) if conic else LARGEST_TABLE // dim
    if size > most:
        advice = "Use solver='auto'" if conic else f"Use fewer records or features; {linear}"
        raise ValueError(
            f"{size:,} records are too many for solver={solver!r}: with {dim} weights the limit "
            f"is {most:,}. {advice}"
        )


def joint_limit(dim: int) -> int:
    """Return the most records that the joint program takes, since every one may be steep."""
    return LARGEST_JOINT // (dim * (dim + 8))


def accuracy_floor(size: int, geometry: Geometry, lipschitz: float, regularization: float) -> float:
    """Return the least accuracy that is certified in floating point on any rescaled records.

    Rounding misplaces a point by the oracle's blur. That costs the slope of the steepest rescaled
    record, or that of the regularizer, some tens of times over. `size` does not matter, as the
    objective is a mean.
    """
    return 50 * (STEEPEST * lipschitz + regularization * geometry.reach) * blur(geometry)


def iteration_bound(
    solver: str,
    size: int,
    geometry: Geometry,
    lipschitz: float,
    regularization: float,
    accuracy: float,
) -> float | None:
    """Return the printed iteration bound of a literal method, and None for any other solver.

    For Algorithm 4 it is (3DL/α)² on the joint program, with the loss taken to be C-Lipschitz.
    For the dual subgradient method it is (4DL/α)², with L = 2C + λD.
    """
    diameter, pull = geometry.diameter, regularization * geometry.diameter
    if solver == "subgradient":
        slope = math.hypot(lipschitz + pull, 2 * lipschitz / math.sqrt(size))
        root = 3 * diameter * math.sqrt(size + 1) * slope
    elif solver == "dual-subgradient":
        root = 4 * diameter * (2 * lipschitz + pull)
    else:
        return None
    bound = (root / accuracy) * (root / accuracy) if root else 1.0
    return float(math.ceil(bound)) if math.isfinite(bound) else math.inf


def hopeless(iterations: int, size: int, gap: float, accuracy: float) -> bool:
    """Say whether a literal method should hand over.

    It should once its work would run out before the gap is closed at the method's rate, 1/√t.
    """
    budget = min(PRACTICAL_ITERATIONS, _PRACTICAL_ANSWERS // size)
    return iterations >= _GRACE and not gap * math.sqrt(iterations) < accuracy * math.sqrt(budget)
