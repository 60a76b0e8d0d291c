"""The exponential mechanism, sampled exactly."""

import math
from fractions import Fraction
from typing import Any

import numpy as np
from flint import arb
from numpy.typing import ArrayLike, NDArray

from lipext._trusted.arrays import finite_array
from lipext._trusted.noise.balls import Uniforms, enclose
from lipext._trusted.noise.entropy import Entropy
from lipext._types import Array, Mask
from lipext._validation import positive

#: Within this range ε/(2·sensitivity) is a normal float, and an overflowed gap is a huge penalty.
_RATE_LIMIT = 1e280
#: Penalties beyond this many bits are bounded from below only.
_LARGEST_PENALTY = 2.0**30
#: Covers the rounding of a few operations on numbers that are no larger than that.
_SLACK = 2.0**-10


def select(
    scores: ArrayLike,
    epsilon: float,
    sensitivity: float,
    entropy: Entropy,
    weights: ArrayLike | None = None,
) -> Any:
    """Return i with probability proportional to weights[i]·exp(ε·scores[i]/(2·sensitivity)).

    Replacing a record changes each term, and so their sum, by a factor of at most exp(ε/2), which
    gives ε-DP. The caller owes public candidates and weights, and scores that, as the exact
    numbers passed here, each move by at most `sensitivity` between neighbouring data sets.

    Candidate i arrives at time Eᵢ/termᵢ, for independent exponentials Eᵢ, and the first to arrive
    has exactly the stated law. Coarse bounds rule out all but a few candidates, and ball
    arithmetic separates the rest. No probability is ever rounded to zero.

    A matrix of scores, with weights of the same shape, gives a list: an independent choice for
    each row.
    """
    values = _exact_scores(scores)
    masses = _masses(weights, values.shape)
    rate = (
        Fraction(positive("epsilon", epsilon)) / Fraction(positive("sensitivity", sensitivity)) / 2
    )
    if not 1 / _RATE_LIMIT < rate < _RATE_LIMIT:
        raise ValueError(f"epsilon/sensitivity is out of range: {epsilon}/{sensitivity}")
    rows, masses = np.atleast_2d(values, masses)
    uniforms = [Uniforms(len(row), entropy) for row in rows]
    contending = _contenders(uniforms, _gaps(rows), float(rate), masses)
    chosen = [_first(rate, *each) for each in zip(contending, uniforms, rows, masses, strict=True)]
    return chosen if values.ndim == 2 else chosen[0]


def _first(
    rate: Fraction, contending: Mask, uniforms: Uniforms, values: NDArray[Any], masses: Array
) -> int:
    """Return the contender that arrives first."""
    contenders = contending.nonzero()[0].tolist()
    if len(contenders) == 1:
        return int(contenders[0])
    best = values.max().item()

    def attempt(balls: list[arb]) -> int | None:
        slope = enclose(rate)
        log_times = [
            (-(-ball).log1p() / masses[i].item()).log() + slope * (arb(best) - values[i].item())
            for i, ball in zip(contenders, balls, strict=True)
        ]
        first = min(range(len(balls)), key=lambda place: log_times[place].mid())
        rivals = log_times[:first] + log_times[first + 1 :]
        return contenders[first] if all(log_times[first] < rival for rival in rivals) else None

    return int(uniforms.decide(attempt, contenders))


def _exact_scores(scores: ArrayLike) -> NDArray[Any]:
    values = np.asarray(scores)
    if values.dtype.kind == "O":
        raise TypeError("scores must be floats or integers of at most 64 bits")
    if values.ndim not in (1, 2) or values.size == 0:
        raise ValueError("scores must be a vector or a matrix with at least one entry")
    return values if values.dtype.kind in "iu" else finite_array("scores", values)


def _masses(weights: ArrayLike | None, shape: tuple[int, ...]) -> Array:
    if weights is None:
        return np.ones(shape)
    masses = finite_array("weights", weights)
    if masses.shape != shape or masses.min() <= 0:
        raise ValueError("weights must hold one positive number for each score")
    return masses


def _gaps(values: NDArray[Any]) -> Array:
    """Return each score's distance below the best of its row, rounded once."""
    best = values.max(axis=1, keepdims=True)
    if values.dtype.kind == "f":
        with np.errstate(over="ignore"):
            return np.asarray(best - values)
    # The difference lies in [0, 2⁶⁴), so arithmetic modulo 2⁶⁴ finds it exactly.
    return np.asarray(best.astype(np.uint64) - values.astype(np.uint64), dtype=np.float64)


def _contenders(uniforms: list[Uniforms], gaps: Array, rate: float, masses: Array) -> Mask:
    """Return the candidates that bounds on log₂ of the arrival times cannot rule out.

    An exponential −log(1 − U) lies between U and U/(1 − U), and a float with binary exponent e
    lies in [2^(e−1), 2^e). So nothing here depends on how well a library computes logarithms.
    """
    low, high = np.array([each.float_bounds() for each in uniforms]).swapaxes(0, 1)
    with np.errstate(all="ignore"):
        penalty = np.minimum(gaps * (rate * math.log2(math.e)), _LARGEST_PENALTY)
        shift = penalty - np.frexp(masses)[1]
        earliest = np.where(low > 0, np.frexp(low)[1] - 1 + shift, -np.inf)
        bounded = (high < 1) & (penalty < _LARGEST_PENALTY)
        latest = np.where(bounded, np.frexp(high / (1 - high))[1] + 1 + shift, np.inf)
    return np.asarray(earliest <= latest.min(axis=1, keepdims=True) + _SLACK)
