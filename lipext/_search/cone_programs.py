"""The paper's two cone programs: the joint one, and the SOCP of each record's extension.

In both, a steep record is *lifted*: it has its own copy y of the weights, and pays C·‖w − y‖.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from lipext._search import backends
from lipext._search.cutting_plane import CUTTING_PLANE, cutting_plane
from lipext._trusted.certificates.extension import Claims
from lipext._trusted.certificates.referee import Referee
from lipext._trusted.cones import Cone, ConeSet, Epigraphs
from lipext._trusted.domains.base import Domain
from lipext._types import Array, Index, Mask

#: A record with larger coefficients would spoil the backend's accuracy for all the others.
_WELL_SCALED = 1e6
#: The records' programs are independent, and this many share one call of the backend.
_BATCH = 32


class ConeRecords(Protocol):
    """Records that may have cone forms, with their domain and their C."""

    domain: Domain
    lipschitz: float

    def epigraphs(self, index: Index | None = None) -> Epigraphs | None: ...


class _Units(NamedTuple):
    """The program's points are ``(w − origin)/length``, and its objective's unit is C·length."""

    origin: Array
    length: float
    lipschitz: float


def joint_program(objective: Referee, backend: str) -> str:
    """Solve the joint program, and let cuts near its solution finish the certificate.

    A few rounds of cuts first find which records are steep near the minimiser. A badly scaled
    record enters through its cut. Without cone forms, or with a penalty, cutting planes do it all.
    Return their name, or the backend's if it has solved the program.
    """
    cones = objective.domain._cones()
    forms = None if cones is None or objective.penalized else objective.epigraphs()
    if cones is None or forms is None:
        cutting_plane(objective, backend)
        return CUTTING_PLANE
    rough = cutting_plane(objective, backend, samples=6)
    if objective.certified:
        return CUTTING_PLANE
    units = _Units(rough.point, objective.width, objective.lipschitz)
    usable = _well_scaled(forms, units)
    steep = usable & objective.steep(rough.point)
    gradient = rough.records.gradients[~usable].sum(axis=0)
    gradient += objective.size * objective.ridge_gradient(rough.point)
    curvature = objective.size * objective.regularization * units.length
    lifted, plain = np.flatnonzero(steep), np.flatnonzero(usable & ~steep)
    program = _lifted_program(forms, plain, lifted, cones, cones, units, gradient, curvature)
    guess = backends.solve(backend, program)
    if guess is None:
        return CUTTING_PLANE
    points = _points(guess, units, len(lifted))
    if lifted.size:
        objective.suggest(lifted, points[1:], points[0])
    cutting_plane(objective, backend, points[0], radius=1e-3 * units.length)
    return backend


def interior_point(oracle: ConeRecords, backend: str, index: Index, point: Array) -> Claims:
    """Minimise f(y) + C·‖w − y‖ over the domain at w = `point`, for each record at `index`.

    The multiplier of w − y in its cone is that of the paper's x + y = w. A record is left out if
    it has no cone form, is badly scaled, or gets no answer.
    """
    domain, dim = oracle.domain, oracle.domain.dim
    found = [Claims(index[:0], np.zeros((0, dim)), np.zeros((0, dim)))]
    cones = domain._cones()
    if cones is None or domain.diameter == 0:
        return found[0]
    units = _Units(point, domain.diameter, oracle.lipschitz)
    pinned = ConeSet(np.eye(dim), np.zeros((dim, 0)), -point, (Cone("zero", dim),))
    for start in range(0, len(index), _BATCH):
        batch = index[start : start + _BATCH]
        forms = oracle.epigraphs(batch)
        if forms is None:
            break
        usable = np.flatnonzero(_well_scaled(forms, units))
        program = _lifted_program(forms, usable[:0], usable, pinned, cones, units, 0 * point, 0.0)
        guess = backends.solve(backend, program) if usable.size else None
        if guess is not None:
            minimisers = _points(guess, units, len(usable))[1:]
            found.append(Claims(batch[usable], minimisers, _slopes(guess, dim, len(usable))))
    return Claims(*map(np.concatenate, zip(*found, strict=True)))


def _well_scaled(forms: Epigraphs, units: _Units) -> Mask:
    """Say which records a backend can take."""
    sizes = np.column_stack(
        [
            abs(forms.weights).max(axis=(1, 2), initial=0.0) * units.length,
            abs(forms.offset + forms.weights @ units.origin).max(axis=1, initial=0.0),
            abs(forms.cost).max(axis=1, initial=0.0) / (units.lipschitz * units.length),
        ]
    )
    return sizes.max(axis=1) <= _WELL_SCALED


def _points(guess: backends.Guess, units: _Units, lifted: int) -> Array:
    """Return w and then each y, from an answer to `_lifted_program`."""
    dim = len(units.origin)
    return units.origin + units.length * guess.point[: (1 + lifted) * dim].reshape(-1, dim)


def _slopes(guess: backends.Guess, dim: int, lifted: int) -> Array:
    """Return each multiplier of w − y, in units of C, from an answer to `_lifted_program`."""
    return -guess.dual[: lifted * (dim + 1)].reshape(lifted, dim + 1)[:, 1:]


def _lifted_program(
    forms: Epigraphs,
    plain: Index,
    lifted: Index,
    outer: ConeSet,
    inner: ConeSet,
    units: _Units,
    gradient: Array,
    curvature: float,
) -> backends.ConeProgram:
    """Minimise Σ f(w) over `plain` + Σ [f(y) + C‖w − y‖] over `lifted` + a quadratic in w.

    w lies in `outer` and each y in `inner`. The variables are w, the y, the bounds on ‖w − y‖,
    and then the auxiliaries of the records, of w and of the y. The first rows are the cones of
    those bounds.
    """
    dim, copies = len(units.origin), np.arange(1, len(lifted) + 1)
    records = np.concatenate([plain, lifted])
    tail = np.eye(dim + 1, dim, k=-1)

    def acting(blocks: Array, points: Index) -> sparse.coo_matrix:
        """Return rows in which block i multiplies the point numbered ``points[i]``."""
        blocks = np.broadcast_to(blocks, (len(points), *blocks.shape[-2:]))
        block, row, column = np.nonzero(blocks)
        places = block * blocks.shape[1] + row, points[block] * dim + column
        shape = len(points) * blocks.shape[1], (len(copies) + 1) * dim
        return sparse.coo_matrix((blocks[block, row, column], places), shape=shape)

    losses = acting(forms.weights[records] * units.length, np.concatenate([0 * plain, copies]))
    on_points = sparse.vstack(
        [
            acting(tail, 0 * copies) - acting(tail, copies),
            losses,
            acting(outer.weights * units.length, np.zeros(1, dtype=int)),
            acting(inner.weights * units.length, copies),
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
        forms.offset[records] + forms.weights[records] @ units.origin,
        outer.offset + outer.weights @ units.origin,
        np.tile(inner.offset + inner.weights @ units.origin, len(copies)),
    ]
    costs = [
        gradient,
        np.zeros(len(copies) * dim),
        np.ones(len(copies)),
        forms.cost[records] / (units.lipschitz * units.length),
        np.zeros(outer.auxiliary.shape[1] + len(copies) * inner.auxiliary.shape[1]),
    ]
    cost = np.concatenate(costs, axis=None)
    cones = (Cone("soc", dim + 1),) * len(copies) + forms.cones * len(records)
    return backends.ConeProgram(
        curvature=np.where(np.arange(len(cost)) < dim, curvature, 0.0),
        cost=cost,
        matrix=-sparse.hstack([on_points, auxiliaries], format="csc"),
        offset=np.concatenate(offsets, axis=None),
        cones=cones + outer.cones + inner.cones * len(copies),
    )


def _repeated(block: Array, count: int) -> sparse.coo_matrix:
    """Return `count` copies of a block along the diagonal. The block may have no columns."""
    return sparse.kron(sparse.identity(count, format="coo"), block, format="coo")
