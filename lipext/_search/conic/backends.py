"""Clarabel and ECOS behind one call. Their answers are guesses, and their statuses are not read."""

import importlib.util
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lipext._search import clarabel_call
from lipext._trusted.cones import Cone
from lipext._types import Array

_TOLERANCE = 1e-10
_ITERATIONS = 100
#: ECOS swaps the process's handler of SIGINT in and out around each solve.
_ECOS_LOCK = threading.Lock()


@dataclass(frozen=True)
class Program:
    """Minimise ``cost·x + Σ curvature·x²/2`` with ``offset − matrix @ x`` in `cones`."""

    curvature: Array
    cost: Array
    matrix: sparse.csc_matrix
    offset: Array
    cones: tuple[Cone, ...]


class Guess(NamedTuple):
    """What a backend claims: a minimiser, and one multiplier for each row."""

    primal: Array
    dual: Array


def installed() -> tuple[str, ...]:
    """Return the names of the backends that can run here, the preferred one first."""
    return ("clarabel", "ecos") if importlib.util.find_spec("ecos") else ("clarabel",)


def solve(backend: str, program: Program) -> Guess | None:
    """Return the backend's finite answer, or None if it has none."""
    if not all(np.isfinite(x).all() for x in (program.cost, program.offset, program.matrix.data)):
        return None
    try:
        guess = _BACKENDS[backend](program)
    except Exception:
        return None
    if guess is None:
        return None
    shaped = guess.primal.shape == program.cost.shape and guess.dual.shape == program.offset.shape
    return guess if shaped and all(np.isfinite(part).all() for part in guess) else None


def _with_clarabel(program: Program) -> Guess | None:
    hessian = sparse.diags_array(program.curvature)
    found = clarabel_call.solve(
        program.matrix, program.offset, program.cones, program.cost, hessian, _ITERATIONS
    )
    return found and Guess(found.point, found.dual)


def _with_ecos(program: Program) -> Guess | None:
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


_BACKENDS: dict[str, Callable[[Program], Guess | None]] = {
    "clarabel": _with_clarabel,
    "ecos": _with_ecos,
}
