"""The losses of a linear score, and what a standardised row says of a fit. NaN abstains."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import logsumexp

from lipext._trusted import matrices
from lipext._trusted.kernel.forms import Multinomial
from lipext._trusted.kernel.slopes import Deviance
from lipext._trusted.losses.linear_records import LinearRecords
from lipext._trusted.losses.links import Link
from lipext._trusted.rows import raw
from lipext._trusted.rows.design import Columns, Scaled, Standard
from lipext._types import Array, Index, Rows

#: A rate of zero counts as this far below the usual rate, in the logarithm.
_LOG_OF_ZERO = -80.0


class ScoreLoss(ABC):
    """A convex loss of a row's score, times the row's weight."""

    @abstractmethod
    def records(self, rows: Standard) -> Any:
        """Return the rows in the form that the kernel bounds and minimises."""

    @abstractmethod
    def values(self, target: Array, scores: Array) -> Array:
        """Return the loss of each row for a weight of 1, up to a term that no score changes."""

    def curvatures(self, scores: Array) -> Array:
        """Return the relative curvature that is expected of each row, whatever its target."""
        return np.ones(len(scores))


@dataclass(frozen=True)
class OfResidual(ScoreLoss):
    """link(score − target)."""

    link: Link

    def records(self, rows: Standard) -> LinearRecords:
        signs = np.broadcast_to(1.0, len(rows.target))
        return LinearRecords(self.link, rows.features, -rows.target, signs, weights=rows.weights)

    def values(self, target: Array, scores: Array) -> Array:
        return self.link.value(scores - target)

    def slopes(self, target: Array, scores: Array) -> Array:
        return self.link.slope(scores - target)


@dataclass(frozen=True)
class OfMargin(ScoreLoss):
    """link(`margin` − score) for the class `label`, and link(`margin` + score) for the others."""

    link: Any
    label: int
    margin: float = 0.0

    def records(self, rows: Standard) -> LinearRecords:
        offsets, signs = np.broadcast_to(self.margin, len(rows.target)), self._signs(rows.target)
        return LinearRecords(self.link, rows.features, offsets, signs, weights=rows.weights)

    def values(self, target: Array, scores: Array) -> Array:
        return np.asarray(self.link.value(self.margin + self._signs(target) * scores))

    def _signs(self, target: Array) -> Array:
        return np.where(target == self.label, -1.0, 1.0)


@dataclass(frozen=True)
class OfClasses(ScoreLoss):
    """The multinomial loss of a score for each class. The weights are a d × k matrix in C order."""

    classes: int

    def records(self, rows: Standard) -> Multinomial:
        return Multinomial(rows.features, rows.target.astype(int), self.classes, rows.weights)

    def values(self, target: Array, scores: Array) -> Array:
        own = np.where(target[:, None] == np.arange(self.classes), scores, 0.0).sum(axis=1)
        return np.asarray(logsumexp(scores, axis=1) - own)


@dataclass(frozen=True)
class OfRatio(ScoreLoss):
    """Half the Tweedie deviance of exp(score). The target is a logarithm too.

    The loss is divided by its curvature at the score `usual`. Levels and weights take no score for
    more than `highest`, so a row that a round has overshot keeps its say, and sets no huge level.
    """

    power: float
    usual: float = 0.0
    highest: float = np.inf

    def records(self, rows: Standard) -> LinearRecords:
        logs = np.maximum(rows.target, self.usual + _LOG_OF_ZERO)
        link: Any = Deviance(self.power)
        signs, weights = np.broadcast_to(1.0, len(logs)), rows.weights * self.curvatures(logs)
        return LinearRecords(link, rows.features, -logs, signs, weights=weights)

    def values(self, target: Array, scores: Array) -> Array:
        moves, rates = scores - self.usual, np.exp(target - self.usual)
        return _integral(2 - self.power, moves) - rates * _integral(1 - self.power, moves)

    def curvatures(self, scores: Array) -> Array:
        """Return the expected second derivative: μ^(2 − power)."""
        return np.exp((2 - self.power) * (scores - self.usual))

    def slopes(self, target: Array, scores: Array) -> Array:
        """Return the first derivative: μ^(1 − power)·(μ − y)."""
        return np.asarray(-self.curvatures(scores) * np.expm1(target - scores))

    def expected(self, w: Array, jump: float, rows: Standard) -> Array:
        """Return each gradient's expected norm, if a rare event adds `jump` to a slope."""
        return rows.weights * (self.curvatures(self._scores(w, rows)) + jump) * norms(rows)

    def shortened(self, w: Array, jump: float, most: float, rows: Standard) -> Standard:
        """Weight down the rows whose gradients are expected to be longer than `most`."""
        factors = np.fmin(most / self.expected(w, jump, rows), 1.0)
        return rows._replace(weights=rows.weights * factors)

    def gradient_norms(self, w: Array, rows: Standard) -> Array:
        return rows.weights * np.abs(self.slopes(rows.target, self._scores(w, rows))) * norms(rows)

    def _scores(self, w: Array, rows: Standard) -> Array:
        """Weights of zero, from which a fit starts, stand for the usual score."""
        scores = scores_of(w, rows) if w.any() else np.full(len(rows.target), self.usual)
        return np.minimum(scores, self.highest)


def scores_of(w: Array, rows: Standard) -> Array:
    """Return each row's score, or its scores if `w` has several weights for each column."""
    columns = w.reshape(rows.features.shape[1], -1).T
    if len(columns) == 1:
        return matrices.products(rows.features, w)
    return np.column_stack([matrices.products(rows.features, each.copy()) for each in columns])


def norms(rows: Standard) -> Array:
    """Return each row's ℓ1 norm."""
    lengths = matrices.row_sizes(rows.features, 0)[1]
    return np.where(rows.weights * lengths > 0, lengths, np.nan)


def residuals(w: Array, rows: Standard) -> Array:
    """Return each row's distance from its target. One that is met exactly tells of no scale."""
    distances = np.abs(scores_of(w, rows) - rows.target)
    return np.where(rows.weights * distances > 0, distances, np.nan)


def gradient_norms(w: Array, rows: Standard) -> Array:
    """Return the norm of each row's gradient under least squares."""
    return rows.weights * norms(rows) * residuals(w, rows)


def shortened(radius: float, rows: Standard) -> Standard:
    """Weight down the rows that are longer than `radius`, whatever their targets."""
    return rows._replace(weights=rows.weights * np.fmin(radius / norms(rows), 1.0))


def scored(w: Array, bounds: tuple[float, float], rows: Standard) -> Standard:
    """Return the rows with their scores, held within `bounds`, in place of their features."""
    return rows._replace(features=scores_of(w, rows).clip(*bounds))


def downhill(loss: Any, rows: Standard) -> Array:
    """Return minus the slope of each of `scored` rows."""
    return raw.if_heard(-rows.weights * loss.slopes(rows.target, rows.features), rows)


def curvatures(loss: ScoreLoss, rows: Standard) -> Array:
    """Return the expected curvature of each of `scored` rows."""
    return np.asarray(rows.weights * loss.curvatures(rows.features))


def nearness(common: float, rows: Standard) -> Array:
    """Return how far each of `scored` rows lies towards the side opposite to `common`."""
    return raw.if_heard(-common * rows.features, rows)


def loss_over(loss: ScoreLoss, constant: Array, rows: Standard) -> Array:
    """Return what each of `scored` rows loses beside the `constant` scores."""
    constants = np.broadcast_to(constant, rows.features.shape)
    excess = loss.values(rows.target, rows.features) - loss.values(rows.target, constants)
    return np.asarray(rows.weights * excess)


@dataclass(frozen=True, eq=False)
class FarVote:
    """What a row says of each numeric column in which it lies more than `near` scales out.

    Each column has three ballots, on which cell 1 means yes.

    1. Is the loss less if the line stops at `near` than at the bound? The claim grows with the
       gradient between the two, up to the norm `level`, so large residuals count as in a mean.
    2. Past `far`: is the line better than one whose rise from `near` is less by the part `leeway`?
       A row that prefers as much more abstains, as half of them would if the rise were only noise.
       A yes leaves out the first ballot, so that it has the row's whole vote.
    3. Past the bound: would it raise the loss to follow the line there? A yes leaves out the
       second ballot.
    """

    columns: Columns
    loss: ScoreLoss
    w: Array
    near: float
    far: float
    leeway: float
    level: float

    def __call__(self, rows: Rows) -> tuple[Index, Array]:
        numbers, size = self.columns.numbers, len(rows.target)
        places, columns, values = _far_entries(numbers, self.near, rows)
        standard = self.columns.standardise(rows)
        loss = partial(self.loss.values, rows.target[places])
        sizes, bounds = np.abs(values), numbers.bounds[columns]
        slopes, rises = np.sign(values) * self.w[columns], np.minimum(sizes, bounds) - self.near
        stopped = scores_of(self.w, standard)[places] - rises * slopes
        flat, under, line, over = (
            loss(stopped + part * (sizes - self.near) * slopes)
            for part in (0.0, 1 - self.leeway, 1.0, 1 + self.leeway)
        )
        held, weights = loss(stopped + rises * slopes), standard.weights[places]
        rates = np.abs((flat - held) / slopes) / np.maximum(rises, self.near / 2)
        gradients = weights * rates * norms(standard)[places] / self.level
        objects = (sizes > bounds) & (held < line)
        follows, is_asked = line < under, (sizes > self.far) & (line < over) & ~objects
        cells = np.zeros((size, numbers.width, 3), np.int8)
        claims = np.zeros(cells.shape)
        cells[places, columns] = np.c_[flat < held, follows, objects]
        claims[places, columns] = np.c_[gradients * ~(follows & is_asked), is_asked, sizes > bounds]
        claims[standard.weights == 0] = 0.0
        return cells.reshape(size, -1), claims.reshape(size, -1)


def _far_entries(numbers: Scaled, near: float, rows: Rows) -> tuple[Index, Index, Array]:
    """Return the row, the column and the value of each scaled number larger than `near`."""
    unbounded = Scaled(numbers.places, numbers.centers, numbers.scales, numbers.bounds + np.inf)
    matrix = unbounded.matrix(rows.numbers, numbers.width)
    entries = matrix.data if sparse.issparse(matrix) else matrix.ravel()
    found = np.flatnonzero((entries > near) | (entries < -near))
    if sparse.issparse(matrix):
        places = np.searchsorted(matrix.indptr, found, "right") - 1
        return places, matrix.indices[found], entries[found]
    return found // numbers.width, found % numbers.width, entries[found]


def _integral(rate: float, ends: Array) -> Array:
    """Integrate exp(`rate`·t) from 0 to each of `ends`."""
    return np.expm1(rate * ends) / rate if rate else ends
