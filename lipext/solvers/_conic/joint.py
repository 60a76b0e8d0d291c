"""The paper's joint program in cone form, with a copy y of the weights for steep records only."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from lipext._cones import Cone, ConeSet, Epigraphs
from lipext._types import Array, Index, Mask
from lipext.solvers._certificates import boundary
from lipext.solvers._certificates.extension import Extension
from lipext.solvers._certificates.objective import Objective
from lipext.solvers._certificates.oracle import Oracle
from lipext.solvers._conic import backends
from lipext.solvers._cutting_plane.method import cutting_plane

#: A record with larger coefficients would spoil the backend's accuracy for all the others.
_WELL_SCALED = 1e6
#: The most coefficients of records that a program may hold.
_LARGEST = 50_000_000


class Frame(NamedTuple):
    """The program's points are ``(w − origin)/unit``, and its objective is in units of C·unit."""

    origin: Array
    unit: float
    lipschitz: float


def joint_program(objective: Objective, backend: str) -> None:
    """Solve the joint program, and let cuts near its solution finish the certificate.

    A few rounds of cuts first find which records are steep near the minimiser. A badly scaled
    record enters through its cut. Without cone forms, the cut model on this backend does it all.
    """
    oracle, domain = objective.oracle, objective.domain
    cones = domain._cones()
    forms = None if cones is None else _epigraphs(oracle)
    if cones is None or forms is None:
        cutting_plane(objective, backend)
        return
    rough = cutting_plane(objective, backend, samples=6)
    if objective.certified:
        return
    frame = Frame(rough.point, objective.width, oracle.lipschitz)
    usable = _well_scaled(forms, frame)
    steep = usable & objective.extension.steep(oracle.ask(rough.point))
    gradient = rough.records.gradients[~usable].sum(axis=0)
    gradient += objective.size * objective.penalty_gradient(rough.point)
    curvature = objective.size * objective.regularization * frame.unit
    lifted, plain = np.flatnonzero(steep), np.flatnonzero(usable & ~steep)
    program = _program(forms, plain, lifted, cones, cones, frame, gradient, curvature)
    points = _points(backend, program, frame, 1 + len(lifted))
    if points is not None:
        point = boundary.nearest(domain, points[:1])[0]
        if lifted.size:
            objective.extension.suggest(lifted, points[1:], point)
        cutting_plane(objective, backend, point, radius=1e-3 * frame.unit)


def suggest_minimiser(extension: Extension, point: Array, backend: str) -> None:
    """Solve the paper's SOCP for a single record at `point`, and query its y."""
    oracle, domain = extension.oracle, extension.oracle.domain
    cones, forms = domain._cones(), _epigraphs(oracle)
    if cones is None or forms is None or domain.diameter == 0:
        return
    frame, only = Frame(point, domain.diameter, oracle.lipschitz), np.arange(1)
    pinned = ConeSet(
        np.eye(domain.dim), np.zeros((domain.dim, 0)), -point, (Cone("zero", domain.dim),)
    )
    program = _program(forms, only[:0], only, pinned, cones, frame, np.zeros(domain.dim), 0.0)
    points = _points(backend, program, frame, 2)
    if points is not None:
        extension.suggest(only, points[1:], point)


def _epigraphs(oracle: Oracle) -> Epigraphs | None:
    """Return the records in cone form, if they have one that fits in memory."""
    first = oracle.records.take(np.arange(1)).epigraphs()
    if first is None:
        return None
    entries = first.weights.size + np.count_nonzero(first.auxiliary)
    return oracle.records.epigraphs() if entries * oracle.records.size <= _LARGEST else None


def _well_scaled(forms: Epigraphs, frame: Frame) -> Mask:
    sizes = np.column_stack(
        [
            abs(forms.weights).max(axis=(1, 2), initial=0.0) * frame.unit,
            abs(forms.offset + forms.weights @ frame.origin).max(axis=1, initial=0.0),
            abs(forms.cost).max(axis=1, initial=0.0) / (frame.lipschitz * frame.unit),
        ]
    )
    return sizes.max(axis=1) <= _WELL_SCALED


def _points(backend: str, program: backends.Program, frame: Frame, count: int) -> Array | None:
    """Return w and then each y, as the backend sees them."""
    guess, dim = backends.solve(backend, program), len(frame.origin)
    if guess is None:
        return None
    return frame.origin + frame.unit * guess.primal[: count * dim].reshape(count, dim)


def _program(
    forms: Epigraphs,
    plain: Index,
    lifted: Index,
    outer: ConeSet,
    inner: ConeSet,
    frame: Frame,
    gradient: Array,
    curvature: float,
) -> backends.Program:
    """Minimise Σ f(w) over `plain` + Σ [f(y) + C‖w − y‖] over `lifted` + a quadratic in w.

    w lies in `outer` and each y in `inner`. The variables are w, the y, the bounds on ‖w − y‖,
    and then the auxiliaries of the records, of w and of the y.
    """
    dim, copies = len(frame.origin), np.arange(1, len(lifted) + 1)
    records = np.concatenate([plain, lifted])
    tail = np.eye(dim + 1, dim, k=-1)

    def acting(blocks: Array, points: Index) -> sparse.coo_matrix:
        """Return rows in which block i multiplies the point numbered ``points[i]``."""
        blocks = np.broadcast_to(blocks, (len(points), *blocks.shape[-2:]))
        block, row, column = np.nonzero(blocks)
        places = block * blocks.shape[1] + row, points[block] * dim + column
        shape = len(points) * blocks.shape[1], (len(copies) + 1) * dim
        return sparse.coo_matrix((blocks[block, row, column], places), shape=shape)

    losses = acting(forms.weights[records] * frame.unit, np.concatenate([0 * plain, copies]))
    points = sparse.vstack(
        [
            acting(tail, 0 * copies) - acting(tail, copies),
            losses,
            acting(outer.weights * frame.unit, np.zeros(1, dtype=int)),
            acting(inner.weights * frame.unit, copies),
        ]
    )
    auxiliaries = sparse.block_diag(
        [
            _repeated(np.eye(dim + 1, 1), len(copies)),
            _repeated(forms.auxiliary, len(records)),
            _repeated(outer.auxiliary, 1),
            _repeated(inner.auxiliary, len(copies)),
        ]
    )
    offsets = [
        np.zeros(len(copies) * (dim + 1)),
        forms.offset[records] + forms.weights[records] @ frame.origin,
        outer.offset + outer.weights @ frame.origin,
        np.tile(inner.offset + inner.weights @ frame.origin, len(copies)),
    ]
    costs = [
        gradient,
        np.zeros(len(copies) * dim),
        np.ones(len(copies)),
        forms.cost[records] / (frame.lipschitz * frame.unit),
        np.zeros(outer.auxiliary.shape[1] + len(copies) * inner.auxiliary.shape[1]),
    ]
    cost = np.concatenate(costs, axis=None)
    cones = (Cone("soc", dim + 1),) * len(copies) + forms.cones * len(records)
    return backends.Program(
        curvature=np.where(np.arange(len(cost)) < dim, curvature, 0.0),
        cost=cost,
        matrix=-sparse.hstack([points, auxiliaries], format="csc"),
        offset=np.concatenate(offsets, axis=None),
        cones=cones + outer.cones + inner.cones * len(copies),
    )


def _repeated(block: Array, count: int) -> sparse.coo_matrix:
    """Return `count` copies of a block along the diagonal. The block may have no columns."""
    rows, columns = np.nonzero(block)
    shifts = np.arange(count)[:, None]
    places = (shifts * block.shape[0] + rows).ravel(), (shifts * block.shape[1] + columns).ravel()
    shape = count * block.shape[0], count * block.shape[1]
    return sparse.coo_matrix((np.tile(block[rows, columns], count), places), shape=shape)
