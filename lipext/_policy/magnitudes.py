"""Where numbers lie among all floats: their order of magnitude, their median and their spread."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import softmax

from lipext._policy import settings
from lipext._policy.budget import Allowance, sampled
from lipext._trusted.kernel import Kernel
from lipext._trusted.rows import numbers
from lipext._types import Array, Mask

#: The binary exponents of human units, and of all numbers that leave room for arithmetic.
USUAL, _ANY = range(-20, 44), range(-1000, 1017)
#: The prior's share for what is strange: a magnitude outside human units, or negative values only.
_STRANGE = 0.02
#: What an exponent gets from the values from three below it to three above. It leans upwards.
_NEIGHBOURS = np.array([3, 5, 7, 8, 7, 3, 0]) / 8
#: So a spread under this many times the error of its centre may be only that error.
UNRESOLVED = 2 ** (len(_NEIGHBOURS) // 2)
#: A median is first chosen to this many bits, and each refinement adds the second.
_FIRST_BITS, _MORE_BITS = 8, 11
#: A spread this small beside its centre may be rounding error, and counts as none.
_ROUNDING = 2.0**-42


class Magnitudes(NamedTuple):
    """Each column's typical size, or NaN if none was seen, and the signs that its values take."""

    sizes: Array
    positive: Mask
    negative: Mask


def find_magnitudes(
    kernel: Kernel[Array],
    count: int,
    allowance: Allowance,
    voting: float | None = None,
    insist: bool = False,
) -> Magnitudes:
    """Elect the magnitudes of the `count` columns of the kernel's chunks, in which 0 abstains.

    A record splits its vote among its columns, so those that abstain cost nothing. `voting` guesses
    how many do not. Where nothing is found the election is held again, with more evidence: an
    amount that is mostly zero has few votes, but then has them to itself. With `insist`, a third
    election takes all the evidence that it may.
    """
    found = Magnitudes(np.full(count, np.nan), np.ones(count, bool), np.zeros(count, bool))
    voting = count if voting is None else voting
    evidence = settings.MAGNITUDE_EVIDENCE * (voting + 1)
    for attempt in range(3):
        wanted = np.isnan(found.sizes)
        _elect(kernel, found, wanted, USUAL, evidence, allowance)
        seen = wanted.sum() - np.isnan(found.sizes).sum()
        if seen == wanted.sum() or (attempt and seen < 2 and not insist):
            break
        evidence = settings.MAGNITUDE_EVIDENCE * (min(voting / 2, seen) + 1)
        if insist or not attempt:  # A part of all that is left can show a column of few values.
            part = allowance.left / allowance.price / (1 if attempt else 16)
            evidence = max(evidence, settings.RARE_EVIDENCE, part)
    if (strange := np.isinf(found.sizes)).any():
        evidence = settings.RARE_EVIDENCE * strange.sum()
        _elect(kernel, found, strange, _ANY, evidence, allowance)
    return found._replace(sizes=np.where(np.isinf(found.sizes), np.nan, found.sizes))


def find_quantile(
    kernel: Kernel[Any], statistic: Callable[[Any], Array], epsilon: float, quantile: float = 0.5
) -> float:
    """Return a quantile of any numbers, rounded up to `_FIRST_BITS` bits in human units."""
    kernel, epsilon = sampled(kernel, epsilon, 1)
    edges, prior = floats(_FIRST_BITS)
    # The weaker the evidence, the more small numbers are favoured: they do the least harm.
    caution = min((settings.MEDIAN_EVIDENCE / 8 / (kernel.size * epsilon)) ** 2, 1.0)
    prior = prior * np.exp(-np.minimum(caution * np.frexp(edges)[1].clip(0), 500))
    return float(edges[kernel.quantile(statistic, edges[:-1], quantile, prior, epsilon)])


def rounding_of(center: float) -> float:
    """Return how far a result of `find_quantile` may lie above the quantile."""
    return abs(center) * (2.0**-_FIRST_BITS if math.frexp(center)[1] in USUAL else 1.0)


def refine_quantile(
    kernel: Kernel[Any],
    statistic: Callable[[Any], Array],
    center: float,
    radius: float,
    epsilon: float,
    quantile: float = 0.5,
) -> tuple[float, float]:
    """Return a quantile that lies within `radius` of `center`, and the width of its cell.

    The cells end on multiples of a power of two, so values that are mostly one whole number get
    that very number.
    """
    width = max(math.ldexp(1.0, math.frexp(radius)[1] - _MORE_BITS), math.ulp(center))
    half = math.ceil(radius / width)
    with np.errstate(over="ignore"):
        edges = np.nan_to_num(width * (round(center / width) + np.arange(-half, half + 1.0)))
    chosen = kernel.quantile(statistic, edges[:-1], quantile, np.ones(len(edges)), epsilon)
    return float(edges[chosen]), width


@np.errstate(all="ignore")
def find_spreads(
    kernel: Kernel[Array],
    which: Mask,
    centers: Array,
    errors: Array,
    allowance: Allowance,
    quantile: float = 0.5,
    insist: bool = False,
    refinements: int = 64 // _MORE_BITS,
) -> tuple[Array, Array]:
    """Return better centres for some columns, and how far their other values lie from them.

    A spread that is no larger than the error of its centre is only that error. The centre is then
    refined, until the values are seen to vary, or to equal it, or the evidence runs out. A spread
    that was not seen is NaN.
    """
    centers, errors, which = centers.copy(), errors.copy(), which.copy()
    spreads = np.full(len(which), np.nan)
    for done in range(refinements + 1):
        if not which.any() or allowance.evidence(kernel) < settings.MAGNITUDE_EVIDENCE / 2:
            break
        units = np.where(errors > 0, 32 * errors, 1.0)[which]
        least = 2 * _ROUNDING * np.abs(centers[which])
        gaps = kernel.map(partial(numbers.gaps, which, centers[which], units, least))
        found = find_magnitudes(gaps, len(units), allowance, len(units) - insist / 2, insist)
        spreads[which] = found.sizes * units
        which &= spreads < UNRESOLVED * errors
        for place in np.flatnonzero(which).tolist():
            if done == refinements or allowance.evidence(kernel) < settings.MEDIAN_EVIDENCE:
                return centers, spreads
            column, epsilon = (
                partial(numbers.column, place),
                allowance.take(settings.MEDIAN_EVIDENCE),
            )
            centers[place], errors[place] = refine_quantile(
                kernel, column, centers[place], errors[place], epsilon, quantile
            )
    return centers, spreads


def _elect(
    kernel: Kernel[Array],
    found: Magnitudes,
    which: Mask,
    exponents: range,
    evidence: float,
    allowance: Allowance,
) -> None:
    """Hold one election for `which` columns, and enter its results in `found`.

    The candidates are each exponent with each set of signs, then "elsewhere" and "none". Evidence
    beyond the need raises the odds of "none" as its root, so that both kinds of error get rarer.
    """
    epsilon, count = allowance.take(evidence), int(which.sum())
    plenty = np.clip(epsilon * kernel.size * allowance.heard / evidence, 1, 16)
    kernel, odds = kernel.map(partial(numbers.picked, which)), settings.SAFE_ODDS * plenty**0.5
    signs = np.array([[1, 0], [0, 1], [1, 1]], dtype=bool)
    usual = _human_units(exponents)
    prior = np.r_[np.kron([0.85, _STRANGE, 0.13], usual), _STRANGE, math.exp(odds)]
    head_start = np.r_[np.zeros(len(prior) - 1), min(settings.STRAYS, kernel.size // 100)]
    vote, support = partial(numbers.magnitude_votes, exponents), _support(len(exponents))
    won = np.array(kernel.elect(vote, support, [prior] * count, epsilon, head_start))
    sizes = np.r_[np.tile(np.ldexp(math.sqrt(0.5), exponents), len(signs)), np.inf, np.nan]
    found.sizes[which] = sizes[won]
    found.positive[which], found.negative[which] = np.r_[signs, signs][won // len(exponents)].T


@cache
def _support(count: int) -> Any:
    """Return what each cell of `magnitude_votes` gives each candidate."""
    offsets = np.arange(len(_NEIGHBOURS)) - len(_NEIGHBOURS) // 2
    near = sparse.diags_array(_NEIGHBOURS, offsets=offsets, shape=(count, count))
    return sparse.block_diag([sparse.kron([[1, 0], [0, 1], [1, 1]], near), [[1], [0]]], "csr")


def _human_units(exponents: range) -> Array:
    """Return a prior on exponents that peaks near 8, with long tails."""
    octaves = np.array(exponents) - 3
    return np.asarray(softmax(-2 * np.log1p((octaves / np.where(octaves < 0, 4, 8)) ** 2)))


@cache
def floats(bits: int, exponents: range = _ANY) -> tuple[Array, Array]:
    """Return the ends of cells, of so many `bits` in human units, and each cell's prior."""
    ends, weights = [], []
    for exponent, weight in zip(exponents, _human_units(exponents), strict=True):
        count = 2**bits if exponent in USUAL else 1
        ends.append(np.ldexp(1 + np.arange(1, count + 1) / count, exponent - 1))
        weights.append(np.full(count, weight / count))
    above, prior = np.concatenate(ends), np.concatenate(weights)
    return np.r_[-above[::-1], 0.0, above], np.r_[prior[::-1] / 8, 1 / 8, prior]
