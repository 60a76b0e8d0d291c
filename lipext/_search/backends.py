"""Clarabel and ECOS behind one call. It prints and raises nothing, and its answer is a guess."""

import importlib.util
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from lipext._trusted import silence
from lipext._trusted.cones import Cone, matrix_order
from lipext._trusted.guard import contained, proposed
from lipext._types import Array

#: The relative gap and residuals that a backend aims at: about the least that either reaches.
_TOLERANCE = 1e-10
#: ECOS swaps the process's handler of SIGINT in and out around each solve.
_ECOS_LOCK = threading.Lock()


@dataclass(frozen=True)
class ConeProgram:
    """Minimise ``cost·x + Σ curvature·x²/2`` with ``offset − matrix @ x`` in `cones`.

    For Clarabel, `curvature` may be a whole Hessian in place of its diagonal.
    """

    curvature: Array
    cost: Array
    matrix: sparse.csc_matrix
    offset: Array
    cones: tuple[Cone, ...]


class Guess(NamedTuple):
    """What a backend claims: a minimiser, one multiplier for each row, and that one exists."""

    point: Array
    dual: Array
    feasible: bool = True


def installed() -> tuple[str, ...]:
    """Return the names of the backends that can run here, the preferred one first."""
    return ("clarabel", "ecos") if importlib.util.find_spec("ecos") else ("clarabel",)


def solve(backend: str, program: ConeProgram) -> Guess | None:
    """Return the backend's finite answer, or None if it has none."""
    numbers = program.curvature, program.cost, program.matrix.data, program.offset
    if not all(np.isfinite(part).all() for part in numbers):
        return None
    with contained():
        if (guess := _BACKENDS[backend](program)) is not None:
            point = proposed(guess.point, program.cost.shape)
            return Guess(point, proposed(guess.dual, program.offset.shape), guess.feasible)
    return None


def _with_clarabel(program: ConeProgram) -> Guess | None:
    curvature = program.curvature
    upper = np.triu(curvature) if curvature.ndim == 2 else sparse.diags_array(curvature)
    arrays = sparse.csc_array(upper), program.cost, program.matrix, program.offset
    cones = [_CLARABEL_CONES[kind](int(size)) for kind, size in program.cones]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE
    # Rust reports a panic on standard error, and whether one happens can depend on the data.
    with silence.held_back():
        answer = clarabel.DefaultSolver(*arrays, cones, settings).solve()
    point, dual = np.array(answer.x, dtype=float), np.array(answer.z, dtype=float)
    return Guess(point, dual, feasible="Infeasible" not in str(answer.status))


_CLARABEL_CONES: dict[str, Callable[[int], Any]] = {
    "zero": clarabel.ZeroConeT,
    "nonneg": clarabel.NonnegativeConeT,
    "soc": clarabel.SecondOrderConeT,
    "exp": lambda _: clarabel.ExponentialConeT(),
    "psd": lambda size: clarabel.PSDTriangleConeT(matrix_order(size)),
}


def _with_ecos(program: ConeProgram) -> Guess | None:
    """Put the quadratic in a cone, and the rows in ECOS's order of kinds."""
    import ecos

    if any(cone.kind == "psd" for cone in program.cones):
        return None
    size, curved = len(program.cost), np.flatnonzero(program.curvature)
    # Σ curvature·x²/2 ≤ q exactly when (q + 1/2, q − 1/2, √curvature·x) is in the cone.
    entries = np.concatenate([[1.0, 1.0], np.sqrt(program.curvature[curved])])
    places = np.arange(len(entries)), np.concatenate([[size, size], curved])
    bowl = sparse.csr_matrix((-entries, places), shape=(len(entries), size + 1))
    widened = sparse.hstack([program.matrix, sparse.csc_matrix((len(program.offset), 1))])
    matrix = sparse.vstack([widened, bowl], format="csr")
    offset = np.concatenate([program.offset, [0.5, -0.5], np.zeros(len(curved))])
    cones = (*program.cones, Cone("soc", len(entries)))

    kinds = np.repeat([cone.kind for cone in cones], [cone.size for cone in cones])
    equal, linear, round_, exponential = (
        np.flatnonzero(kinds == kind) for kind in ("zero", "nonneg", "soc", "exp")
    )
    # ECOS's exponential cone has its last two coordinates the other way round.
    rows = np.concatenate([linear, round_, exponential.reshape(-1, 3)[:, [0, 2, 1]].ravel()])
    sizes = [int(cone.size) for cone in cones if cone.kind == "soc"]
    dims = {"l": len(linear), "q": sizes, "e": len(exponential) // 3}
    equations = (matrix[equal].tocsc(), offset[equal]) if equal.size else ()
    with _ECOS_LOCK:
        solution = ecos.solve(
            np.append(program.cost, 1.0),
            matrix[rows].tocsc(),
            offset[rows],
            dims,
            *equations,
            verbose=False,
            abstol=_TOLERANCE,
            reltol=_TOLERANCE,
            feastol=_TOLERANCE,
        )
    if solution["info"]["exitFlag"] == -4:  # ECOS swallowed the user's interrupt.
        raise KeyboardInterrupt
    dual = np.zeros(len(offset))
    dual[rows], dual[equal] = solution["z"], solution["y"]
    return Guess(np.array(solution["x"][:size], dtype=float), dual[: len(program.offset)])


_BACKENDS: dict[str, Callable[[ConeProgram], Guess | None]] = {
    "clarabel": _with_clarabel,
    "ecos": _with_ecos,
}
