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
from lipext._policy.levels import means, strays
from lipext._trusted.kernel import Kernel
from lipext._trusted.rows import numbers
from lipext._types import Array, Mask

#: The binary exponents of human units, and of all numbers that leave room for arithmetic.
USUAL, _ANY = range(-20, 44), range(-1000, 1017)
#: The likeliest exponent, and the width of the prior below it.
_PEAK = 3
#: The prior's share for what is strange: a magnitude outside human units, or negative values only.
_STRANGE = 0.02
#: Its share for values of both signs, and for a negative median.
_SIGNED = 0.125
#: An exponent gets the votes of the values from this many below it to one less above it.
_REACH = 3
#: So a spread under this many times the error of its centre may be only that error.
UNRESOLVED = 2**_REACH
#: A median is first chosen to this many bits, and each refinement adds the second.
_FIRST_BITS, _MORE_BITS = 8, 11
#: A spread this small beside its centre may be rounding error, and counts as none.
ROUNDING = 2.0**-41


class Magnitudes(NamedTuple):
    """Each column's typical size, or NaN if none was seen, and the signs that its values take."""

    sizes: Array
    positive: Mask
    negative: Mask


def find_magnitudes(
    kernel: Kernel[Array], count: int, allowance: Allowance, insist: bool = False
) -> Magnitudes:
    """Elect the magnitudes of the `count` columns of the kernel's chunks, in which 0 abstains.

    A record splits its vote among its columns, so those that abstain cost nothing. Where nothing is
    found the election is held again: an amount that is mostly zero has few votes, but then has them
    to itself. A third follows if many columns still vote. With `insist`, ever larger ones follow.
    """
    found = Magnitudes(np.full(count, np.nan), np.ones(count, bool), np.zeros(count, bool))
    evidence, voting = settings.MAGNITUDE_EVIDENCE * (count + 1 / 2), 0.0
    for attempt in range(3 + insist):
        odds = settings.SAFE_ODDS * (1 - voting)
        _elect(kernel, found, np.isnan(found.sizes), USUAL, evidence, allowance, odds)
        unseen, before, is_late = np.isnan(found.sizes), evidence, insist and attempt > 0
        evidence, voting = settings.MAGNITUDE_EVIDENCE * unseen.sum(), 0.0
        if evidence > settings.RARE_EVIDENCE and attempt < 2:
            voting = _share_voting(kernel, unseen, allowance)
        if evidence and is_late:  # Without this magnitude, no later stage would run.
            allowance.left = kernel.remaining
        goes_on = is_late and allowance.left > before * allowance.price
        if not evidence or (attempt and not voting and not goes_on):
            break
        rare = max(settings.RARE_EVIDENCE, settings.RARE_SHARE * allowance.left / allowance.price)
        evidence = max(evidence * voting, rare, settings.INSISTING * before * is_late)
    if (strange := np.isinf(found.sizes)).any():
        evidence = settings.RARE_EVIDENCE * strange.sum()
        _elect(kernel, found, strange, _ANY, evidence, allowance, settings.SAFE_ODDS)
    return found._replace(sizes=np.where(np.isinf(found.sizes), np.nan, found.sizes))


def find_quantile(
    kernel: Kernel[Any], statistic: Callable[[Any], Array], epsilon: float, quantile: float = 0.5
) -> float:
    """Return a quantile of any numbers, rounded up to `_FIRST_BITS` bits in human units."""
    kernel, epsilon = sampled(kernel, epsilon, 1)
    edges, prior = floats(_FIRST_BITS)
    # The weaker the evidence, the more small numbers are favoured: they do the least harm.
    caution = min(settings.CAUTION / (kernel.worth * epsilon), 1.0) ** 2
    prior = np.maximum(prior * np.exp(-caution * np.frexp(edges)[1].clip(0)), math.ulp(0.0))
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
    kernel, epsilon = sampled(kernel, epsilon, 1)
    center, radius = np.nan_to_num([center, radius]).tolist()  # They may have overflowed.
    width = max(math.ldexp(1.0, math.frexp(radius)[1] - _MORE_BITS), math.ulp(center))
    half = math.ceil(radius / width)
    with np.errstate(over="ignore"):
        edges = np.nan_to_num(width * (round(center / width) + np.arange(-half, half + 1.0)))
    chosen = kernel.quantile(statistic, edges[:-1], quantile, np.ones(len(edges)), epsilon)
    return float(edges[chosen]), width


@np.errstate(all="ignore")
def elect_spreads(
    kernel: Kernel[Array],
    which: Mask,
    centers: Array,
    errors: Array,
    allowance: Allowance,
    insist: bool = False,
) -> Array:
    """Return how far the other values of some columns lie from their centres, or NaN if unseen."""
    units = np.where(errors > 0, UNRESOLVED * errors, 1.0)[which]
    least = ROUNDING * np.abs(centers[which])
    gaps = kernel.map(partial(numbers.gaps, which, centers[which], units, least))
    return np.asarray(find_magnitudes(gaps, len(units), allowance, insist).sizes * units)


@np.errstate(all="ignore")
def find_spreads(
    kernel: Kernel[Array],
    which: Mask,
    centers: Array,
    errors: Array,
    allowance: Allowance,
    quantile: float = 0.5,
    insist: bool = False,
) -> tuple[Array, Array]:
    """Return better centres for some columns, and their spreads as `elect_spreads` does.

    A spread that is no larger than the error of its centre is only that error. The centre is then
    refined, until the values are seen to vary, or to equal it. If the evidence runs out first, the
    spread is that error. But without `insist`, one that is tiny beside the centre counts as unseen.
    """
    centers, errors, which = centers.copy(), errors.copy(), which.copy()
    spreads = np.full(len(which), np.nan)
    for _ in range(0, np.finfo(float).nmant, _MORE_BITS):
        if not which.any() or allowance.evidence(kernel) < settings.MAGNITUDE_EVIDENCE / 2:
            break
        spreads[which] = elect_spreads(kernel, which, centers, errors, allowance, insist)
        which &= spreads < UNRESOLVED * errors
        for place in np.flatnonzero(which).tolist():
            if allowance.evidence(kernel) < settings.MEDIAN_EVIDENCE:
                break
            column = partial(numbers.column, place)
            epsilon = allowance.take(settings.MEDIAN_EVIDENCE)
            centers[place], errors[place] = refine_quantile(
                kernel, column, centers[place], errors[place], epsilon, quantile
            )
    if not insist:
        spreads[which & (spreads < math.sqrt(ROUNDING) * np.abs(centers))] = np.nan
    return centers, spreads


def _share_voting(kernel: Kernel[Array], which: Mask, allowance: Allowance) -> float:
    """Return the share of the values in some columns that vote, or 0 if that may be noise."""
    epsilon, voting = allowance.take(settings.MEAN_EVIDENCE), partial(numbers.share_nonzero, which)
    (share,), error = means(kernel, voting, 0.0, 1.0, epsilon=epsilon, heard=allowance.heard)
    return float(share) * (share > 2 * error)


def _elect(
    kernel: Kernel[Array],
    found: Magnitudes,
    which: Mask,
    exponents: range,
    evidence: float,
    allowance: Allowance,
    odds: float,
) -> None:
    """Hold one election for `which` columns, and enter its results in `found`.

    The candidates are each exponent with each set of signs, then "elsewhere" and "none". Evidence
    beyond the need raises the log `odds` of "none", so that both kinds of error get rarer.
    """
    epsilon, count = allowance.take(evidence), int(which.sum())
    plenty = min(max(epsilon * kernel.worth * allowance.heard / evidence, 1), 1 / _STRANGE)
    kernel, epsilon = sampled(kernel.map(partial(numbers.picked, which)), epsilon, len(which))
    signs = np.array([[1, 0], [0, 1], [1, 1]], dtype=bool)
    usual = np.kron([1 - _SIGNED, _STRANGE, _SIGNED], _human_units(exponents))
    prior = np.r_[usual, _STRANGE, math.exp(odds * math.sqrt(plenty))]
    head_start = np.r_[np.zeros(len(prior) - 1), strays(kernel.size)]
    vote, support = partial(numbers.magnitude_votes, exponents), _support(len(exponents))
    won = np.array(kernel.elect(vote, support, [prior] * count, epsilon, head_start))
    sizes = np.r_[np.tile(np.ldexp(math.sqrt(1 / 2), exponents), len(signs)), np.inf, np.nan]
    found.sizes[which] = sizes[won]
    found.positive[which], found.negative[which] = np.r_[signs, signs][won // len(exponents)].T


@cache
def _support(count: int) -> Any:
    """Return what each cell of `magnitude_votes` gives each candidate."""
    offsets = np.arange(-_REACH, _REACH)
    votes = 1 - ((offsets + 1 / 2) / _REACH) ** 2
    near = sparse.diags_array(votes, offsets=offsets, shape=(count, count))
    return sparse.block_diag([sparse.kron([[1, 0], [0, 1], [1, 1]], near), [[1], [0]]], "csr")


def _human_units(exponents: range) -> Array:
    """Return a prior on exponents with long tails, of which the upper is the wider."""
    octaves = np.array(exponents) - _PEAK
    widths = np.where(octaves < 0, _PEAK + 1, 2 * (_PEAK + 1))
    return np.asarray(softmax(-2 * np.log1p((octaves / widths) ** 2)))


@cache
def floats(bits: int, exponents: range = _ANY) -> tuple[Array, Array]:
    """Return the ends of cells, of so many `bits` in human units, and each cell's prior."""
    ends, weights = [], []
    for exponent, weight in zip(exponents, _human_units(exponents), strict=True):
        count = 2**bits if exponent in USUAL else 1
        ends.append(np.ldexp(1 + np.arange(1, count + 1) / count, exponent - 1))
        weights.append(np.full(count, weight / count))
    above, prior = np.concatenate(ends), np.concatenate(weights)
    return np.r_[-above[::-1], 0.0, above], np.r_[_SIGNED * prior[::-1], _SIGNED, prior]
