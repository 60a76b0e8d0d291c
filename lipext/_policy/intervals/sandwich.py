"""From a noisy Hessian and covariance to standard errors. No record is read here.

The last round solves ḡ(û) + λ·(û − u₀) + b/n = 0 for the mean gradient ḡ. Adding H⁻¹·λ·(û − u₀)
undoes the ridge's pull, and leaves the error −H⁻¹·(ḡ(u*) + b/n).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lipext._policy import settings
from lipext._policy.levels import Excess
from lipext._policy.schema import Errors
from lipext._trusted.kernel.kernel import Noisy
from lipext._trusted.kernel.steps import ObjectiveStep
from lipext._trusted.rows.whitened import Whitening
from lipext._types import Array, Mask

#: A contrast that is farther than this from the rows' span, for its length, cannot be estimated.
_OUTSIDE = 1e-8
#: Student's law is as good as normal from here.
MOST_FREEDOM = 1e6


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Sandwich:
    """The last round and its ingredients, in whitened coordinates.

    Attributes
    ----------
    center, found : array
        u₀ and û.
    hessian, covariance : Noisy
        Of a unit's term, and of its gradient.
    bias, shift : float
        The allowances for each entry of ḡ(u*), and for the weight of the design's constant.
    bending : float
        The relative change of the Hessian for each unit that the weights move.
    """

    whitening: Whitening
    step: ObjectiveStep
    center: Array
    found: Array
    hessian: Noisy
    covariance: Noisy
    bias: float
    shift: float
    bending: float

    @cached_property
    def weights(self) -> Array:
        """The design's weights. Where the Hessian is lost in its noise, they near the start."""
        values, vectors, known = self._spectrum
        noise = self._tilt / (np.maximum(values, 0) + self.step.regularization) ** 2
        kept = np.where(known, 1.0, self._plausible / (self._plausible + noise))
        u = vectors @ (kept * (self.found @ vectors) + self._pull)
        return np.asarray(self.whitening.start + self.whitening.matrix @ u)

    def is_harmful(self, loss: Excess, most: float) -> bool:
        """Whether the weights surely lose to a constant, and by `most` or a part of all loss.

        `loss` is clipped, so the last round's move also counts, which is mostly noise.
        """
        hessian, moved = self.hessian.values, self.found - self.center
        curvature = max(float(np.trace(hessian)), self.hessian.deviation)
        usual = max(float(np.trace(self.covariance.values)), self.covariance.deviation) / curvature
        excess = max(loss.value, float(moved @ hessian @ moved) / 2)
        is_sure = loss.value > (settings.SURE - 1) * loss.error
        return bool(is_sure and excess > min(settings.HARM * usual, most))

    @np.errstate(all="ignore")
    def errors(self, contrasts: Array) -> Errors:
        """Return the errors of these linear functions of the weights, one for each column."""
        units = np.abs(contrasts).max(axis=0)
        contrasts, basis = np.nan_to_num(contrasts / units), self.whitening.basis
        outside = np.linalg.norm(contrasts - basis @ (basis.T @ contrasts), axis=0) > _OUTSIDE
        _, vectors, known = self._spectrum
        loadings = contrasts.T @ self.whitening.matrix @ vectors
        solved = loadings * self._inverses
        squares, lengths = np.vecdot(solved, solved), np.vecdot(loadings, loadings)

        sampling = np.maximum(np.vecdot(solved @ self._covariance, solved), 0.0)
        noise = self._tilt * squares + (len(known) + 1) * self.step.noise_scale**2 * lengths
        # The Hessian's error acts on all that separates û from the truth, in every direction.
        leaks = self.hessian.deviation**2 * squares
        unknown = ~known * (self._plausible + (self.found @ vectors) ** 2)
        ingredients = leaks * (self._pull @ self._pull + unknown.sum()) + loadings**2 @ unknown
        biases = self.bias**2 * squares + (self.shift * contrasts[-1]) ** 2 + self._bent * lengths
        biases += (bool(self.bending) * settings.LEANING * loadings @ self._pull) ** 2
        variances = sampling + noise + ingredients + biases

        allowed = (settings.SURE + np.sqrt((~known).sum()) - 1 / 2) ** 2 * leaks
        leans = loadings**2 @ ~known > np.minimum(allowed, settings.LEANING**2 * lengths)
        is_finite = ~(outside | leans) & (variances > 0) & np.isfinite(units * variances)
        # Each entry of b has an excess kurtosis of 6/(d + 1), and Student's law of 6/(ν − 4).
        freedom = np.fmin(4 + (len(known) + 1) * (variances / noise) ** 2, MOST_FREEDOM)
        return Errors(np.where(is_finite, units * np.sqrt(variances), np.inf), freedom)

    @cached_property
    def _spectrum(self) -> tuple[Array, Array, Mask]:
        """The Hessian's eigenvalues and eigenvectors, and which of them noise cannot explain."""
        values, vectors = np.linalg.eigh(self.hessian.values)
        ranks = np.arange(len(values)) + 1  # The k-th least of pure noise grows as √k.
        least = self.hessian.deviation * (settings.SURE + (3 * np.sqrt(ranks) - 1) / 2)
        return values, vectors, np.logical_and.accumulate((values > least)[::-1])[::-1]

    @cached_property
    def _inverses(self) -> Array:
        values, _, known = self._spectrum
        margin = settings.MARGIN * 2**0.5 * self.hessian.deviation
        return np.asarray(known / np.where(known, values - margin, 1.0))

    @cached_property
    def _pull(self) -> Array:
        values, vectors, known = self._spectrum
        force = self.step.regularization * (self.found - self.center) @ vectors
        return np.asarray(known * force / np.where(known, values, 1.0))

    @cached_property
    def _plausible(self) -> Array:
        """The squared error of the start that is plausible in each direction."""
        moves = self.whitening.matrix @ self._spectrum[1]
        return np.asarray(settings.PLAUSIBLE**2 / (moves**2).sum(axis=0))

    @property
    def _tilt(self) -> float:
        """The variance of each entry of b/n."""
        return (len(self.found) + 1) * (self.step.tilt_scale / self.step.size) ** 2

    @cached_property
    def _covariance(self) -> Array:
        """The covariance of ḡ(u*) in the Hessian's eigenvectors, with a margin for its noise.

        A right model with even errors makes it a multiple of the Hessian. It is shrunk towards
        that, by the part of its departure that noise would explain.
        """
        (values, vectors, _), noise = self._spectrum, self.covariance.deviation**2
        measured, dim = vectors.T @ self.covariance.values @ vectors, len(values)
        shape = np.maximum(values, self.hessian.deviation)
        even = np.diag(shape * max(np.trace(measured), 0.0) / shape.sum())
        departure = ((measured - even) ** 2).sum() / (dim * (dim + 1)) - noise
        signal = max(departure, (settings.MARGIN * np.trace(even) / dim) ** 2 / 2)
        trust = signal / (signal + noise)
        doubt = np.sqrt(2 * noise * (trust + (1 - trust) / dim))
        margin = settings.MARGIN * doubt * np.eye(dim)
        return np.asarray((even + trust * (measured - even) + margin) / self.step.size)

    @property
    def _bent(self) -> float:
        """The variance that the second-order term adds to each weight."""
        spread = (np.maximum(np.diag(self._covariance), 0) + self._tilt) @ self._inverses**2
        distance = spread + self._pull @ self._pull
        return float((self.bending * distance / 2) ** 2 / len(self.found))
