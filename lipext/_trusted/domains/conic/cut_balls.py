"""Forms that are a polyhedron, or its part within a ball, and the projections that they allow."""

import math

import numpy as np

from lipext._trusted.domains.conic import rational
from lipext._trusted.domains.conic.batch import CutBall
from lipext._trusted.domains.conic.form import Form
from lipext._types import Array

#: A cone that is a ball to this share is projected onto as one. The certificate has the last word.
_ROUND = 1e-12


def is_cut_ball(form: Form) -> bool:
    """Say whether a form has only linear rows, and at most one ball as `rewrite` writes it."""
    return form.size == form.rank and _at_most_a_ball(form)


def _at_most_a_ball(form: Form) -> bool:
    curved = [(kind, rows) for kind, rows in form.blocks if kind not in ("zero", "nonneg")]
    return len(curved) <= 1 and all(kind == "soc" and form.is_ball(rows) for kind, rows in curved)


def rational_set(form: Form, rank: int) -> rational.RationalSet | None:
    """Return the set for exact projections, if exact arithmetic finds the same set as float64.

    `rank` is its dimension in float64, where nearly equal or hidden equalities count too.
    """
    weights, auxiliary = np.hsplit(form.matrix, [form.rank])
    small = form.rank <= rational.MOST_WEIGHTS and weights.size <= rational.MOST_ENTRIES
    zero, flat, ball = form.kinds == "zero", form.kinds != "soc", form.offset[form.kinds == "soc"]
    floors = auxiliary[(auxiliary > 0).any(axis=1)]
    maxima = (np.count_nonzero(floors, axis=1) == 1).all()
    maxima &= floors.any(axis=0).all() & (auxiliary < 0).any(axis=0).all()
    if not (rank and small and maxima and _at_most_a_ball(form)) or auxiliary[zero].any():
        return None
    if rational.exactly(weights[zero]).rank() != form.rank - rank:
        return None
    found = rational.RationalSet(
        normals=np.vstack([-weights[flat], weights[zero]]),
        auxiliary=np.vstack([-auxiliary[flat], auxiliary[zero]]),
        limits=np.concatenate([form.offset[flat], -form.offset[zero]]),
        center=-ball[1:] if ball.size else np.zeros(form.rank),
        radius=float(ball[0]) if ball.size else math.inf,
    )
    return found if found.is_solid() else None


class BatchProjector:
    """Guesses projections onto a form with no equalities, and the multipliers of its rows."""

    def __init__(self, form: Form) -> None:
        self._flat = form.kinds == "nonneg"
        self._lengths = np.linalg.norm(form.matrix[self._flat], axis=1)
        self._center, radius = np.zeros(form.rank), math.inf
        self._cone, offset = form.matrix[~self._flat][1:], form.offset[~self._flat]
        self._offset = offset[1:]
        if offset.size:
            self._square = float(np.sum(self._cone**2)) / form.rank
            self._center = -(self._offset @ self._cone) / self._square
            aside = self._offset + self._cone @ self._center
            radius = float(np.sqrt((offset[0] ** 2 - aside @ aside) / self._square))
        normals = -form.matrix[self._flat] / self._lengths[:, None]
        self._set = CutBall(normals, form.values(self._center)[self._flat] / self._lengths, radius)

    @classmethod
    def of(cls, form: Form) -> "BatchProjector | None":
        """Return the projector, if the form is a polyhedron with at most one ball."""
        curved = [(kind, form.matrix[rows]) for kind, rows in form.blocks if kind != "nonneg"]
        if form.size > form.rank or len(curved) > 1:
            return None
        for kind, matrix in curved:
            gram = matrix.T @ matrix
            skew = np.abs(gram - gram[0, 0] * np.eye(form.rank)).max()
            if kind != "soc" or matrix[0].any() or skew > _ROUND * gram[0, 0]:
                return None
        return cls(form)

    def project(self, points: Array) -> tuple[Array, Array]:
        """Return a point and a dual vector for each row."""
        nearest, multipliers, shares = self._set.project(points - self._center)
        nearest += self._center
        duals = np.zeros((len(points), len(self._flat)))
        duals[:, self._flat] = multipliers / self._lengths
        if self._offset.size:
            values = self._offset + nearest @ self._cone.T
            pulls = (1 - 1 / shares[:, None]) * values / self._square
            duals[:, ~self._flat] = np.column_stack([np.linalg.norm(pulls, axis=1), pulls])
        return nearest, duals
