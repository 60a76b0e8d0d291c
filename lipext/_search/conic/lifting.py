"""Cone programs in which some records have their own copy y of the weights."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from lipext._search.conic import backends
from lipext._trusted.cones import Cone, ConeSet, Epigraphs
from lipext._trusted.losses.base import Records
from lipext._types import Array, Index, Mask

#: A record with larger coefficients would spoil the backend's accuracy for all the others.
_WELL_SCALED = 1e6
#: The most coefficients of records that a program may hold.
_LARGEST = 50_000_000


class Frame(NamedTuple):
    """The program's points are ``(w − origin)/unit``, and its objective is in units of C·unit."""

    origin: Array
    unit: float
    lipschitz: float


def epigraphs(records: Records) -> Epigraphs | None:
    """Return the records in cone form, if they have one that fits in memory."""
    first = records.take(np.arange(1)).epigraphs()
    if first is None:
        return None
    entries = first.weights.size + np.count_nonzero(first.auxiliary)
    return records.epigraphs() if entries * records.size <= _LARGEST else None


def well_scaled(forms: Epigraphs, frame: Frame) -> Mask:
    """Say which records a backend can take."""
    sizes = np.column_stack(
        [
            abs(forms.weights).max(axis=(1, 2), initial=0.0) * frame.unit,
            abs(forms.offset + forms.weights @ frame.origin).max(axis=1, initial=0.0),
            abs(forms.cost).max(axis=1, initial=0.0) / (frame.lipschitz * frame.unit),
        ]
    )
    return sizes.max(axis=1) <= _WELL_SCALED


def points(guess: backends.Guess, frame: Frame, lifted: int) -> Array:
    """Return w and then each y, from an answer to `program`."""
    dim = len(frame.origin)
    return frame.origin + frame.unit * guess.primal[: (1 + lifted) * dim].reshape(-1, dim)


def slopes(guess: backends.Guess, dim: int, lifted: int) -> Array:
    """Return each multiplier of w − y, in units of C, from an answer to `program`."""
    return -guess.dual[: lifted * (dim + 1)].reshape(lifted, dim + 1)[:, 1:]


def program(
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
    and then the auxiliaries of the records, of w and of the y. The first rows are the cones of
    those bounds.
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
    on_points = sparse.vstack(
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
        matrix=-sparse.hstack([on_points, auxiliaries], format="csc"),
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
