"""Whitened rows, and what each says of the errors of a fit. NaN abstains."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from lipext._trusted.kernel.slopes import Bounds, Slopes, slopes
from lipext._trusted.kernel.steps import ObjectiveStep
from lipext._trusted.rows import linear
from lipext._trusted.rows.design import Standard
from lipext._types import Array, Index

_LEAST_SQUARE = 2.0**-400


class White(NamedTuple):
    """Whitened rows, with their squared lengths and their scores at u = 0."""

    features: Array
    target: Array
    weights: Array
    squares: Array
    scores: Array

    def at(self, u: Array) -> Array:
        """Return the scores at u."""
        return np.asarray(self.scores + np.vecdot(self.features, u))


@dataclass(frozen=True, eq=False)
class Whitening:
    """The weights `start` + `matrix`·u are sought through u.

    Attributes
    ----------
    basis : array of shape (d, r)
        Orthonormal, and spanning the rows. Only contrasts in this span can be estimated.
    matrix : array of shape (d, r)
    rare : integer array
        Indicators with too few rows. Those rows are left out, which no other weight suffers from.
    """

    start: Array
    basis: Array
    matrix: Array
    rare: Index

    def __call__(self, rows: Standard) -> White:
        weights = rows.weights
        if isinstance(rows.features, np.ndarray):  # BLAS may round a row by where it stands.
            features = np.vecdot(rows.features[:, None, :], np.ascontiguousarray(self.matrix.T))
        else:
            features = rows.features @ self.matrix
        if len(self.rare):
            weights = weights * (abs(rows.features[:, self.rare]).sum(axis=1) == 0)
        squares, scores = np.vecdot(features, features), linear.scores_of(self.start, rows)
        return White(features, rows.target, weights, squares, scores)


@dataclass(frozen=True, eq=False)
class Weighted:
    """A loss whose rows are weighted down past `radius`, by their curvatures at `u`.

    Those weights do not depend on the targets, so they leave a true model unbiased.
    """

    loss: Any
    u: Array
    radius: float = np.inf

    def weights(self, rows: White) -> Array:
        squares = rows.squares * rows.weights * self.loss.curvatures(rows.at(self.u))
        return np.asarray(rows.weights * np.fmin(self.radius**2 / squares, 1.0))

    def curvatures(self, rows: White) -> Array:
        """Return the curvature that is expected of each row, whatever its target."""
        return np.asarray(self.weights(rows) * self.loss.curvatures(rows.at(self.u)))

    def records(self, rows: White) -> Any:
        found = self.loss.records(Standard(rows.features, rows.target, self.weights(rows)))
        return replace(found, offsets=found.offsets + found.signs * rows.scores)

    def gradient_norms(self, rows: White) -> Array:
        """A log link is also cut once a row's amount reaches β, which counts here as a length."""
        pulls = -self.weights(rows) * self.loss.slopes(rows.target, rows.at(self.u))
        lengths, sizes = np.sqrt(rows.squares), np.abs(pulls)
        if isinstance(self.loss, linear.OfRatio):
            sizes = np.maximum(sizes, pulls * lengths / self.radius)
        return np.where(rows.weights > 0, sizes * lengths, np.nan)


@dataclass(frozen=True, eq=False)
class Solved:
    """The terms of a step, at the point `u` that it released."""

    terms: Weighted
    step: ObjectiveStep
    u: Array

    def curvatures(self, rows: White) -> Array:
        return self._slopes(rows).second

    def gradients(self, most: float, level: float, rows: White) -> Array:
        """Return each gradient over `level`, enlarged as HC3 does for a leverage up to `most`."""
        curvatures = rows.weights * self.terms.loss.curvatures(rows.at(self.u))
        leverages = np.fmin(curvatures * rows.squares / self.step.size, most)
        firsts = self._slopes(rows).first / (1 - leverages)
        return np.sign(firsts)[:, None] * _within(rows, firsts**2 / level**2)

    def _slopes(self, rows: White) -> Slopes:
        """Differentiate each row's term in its score, as the kernel does."""
        records, squares, step = self.terms.records(rows), rows.squares + _LEAST_SQUARE, self.step
        limits, caps = step.lipschitz / np.sqrt(squares), (step.curvature or 0.0) / squares
        products = records.signs * np.vecdot(rows.features, self.u)
        bounds = Bounds(limits, caps, records.weights, step.softness)
        first, second = slopes(records.link, products, records.offsets, bounds)
        return Slopes(first * records.signs, second)


def distances(u: Array, rows: White) -> Array:
    """Return each row's distance from its target."""
    return np.where(rows.weights > 0, np.abs(rows.at(u) - rows.target), np.nan)


def lengths(curvatures: Callable[[White], Array], rows: White) -> Array:
    """Return the root of the trace of each row's Hessian."""
    traces = rows.squares * curvatures(rows)
    return np.where(traces > 0, np.sqrt(traces), np.nan)


def roots(curvatures: Callable[[White], Array], cap: float, rows: White) -> Array:
    """Return the vectors whose squares are the rows' Hessians over `cap`."""
    return _within(rows, curvatures(rows) / cap)


def densities(terms: Weighted, width: float, rows: White) -> Array:
    """Count the rows within `width` of their targets. Short ones can afford half that window."""
    weights = terms.weights(rows)
    windows = width * np.maximum(weights * rows.squares / terms.radius**2, 1 / 2)
    return np.asarray(weights * (distances(terms.u, rows) < windows) / windows)


def sides(u: Array, near: float, far: float, rows: White) -> Array:
    """Return ±1 for whether a residual is within `near`, and its sign if it is beyond `far`."""
    residuals = rows.at(u) - rows.target
    inside, beyond = np.sign(near - abs(residuals)), np.sign(residuals) * (abs(residuals) > far)
    return np.asarray(np.c_[inside, beyond] * (rows.weights > 0)[:, None])


def _within(rows: White, factors: Array) -> Array:
    """Return √factor times each row, shortened to a length of at most 1."""
    return np.asarray(rows.features * np.sqrt(np.minimum(factors, 1 / rows.squares))[:, None])
