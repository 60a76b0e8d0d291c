"""The order of magnitude of each column, and the median of one, among all floats."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lipext._trusted.kernel import Kernel
from lipext._trusted.noise import shares
from lipext._types import Array, Index

#: Binary exponents: of human units, of all that a scale may have, and of a spread within a window.
USUAL, ANY, WITHIN = range(-16, 48), range(-1000, 1017), range(-18, 2)
#: The prior's share for magnitudes outside human units.
_STRANGE = 0.01
#: What an exponent gets from the values from three below it to three above. It leans upwards.
_SPREAD = np.array([3, 5, 7, 8, 7, 3, 0]) / 8
#: Positive values, negative ones, or both; and how common each kind of column is.
_SIGNS, _SIGN_PRIOR = np.array([[1, 0], [0, 1], [1, 1]]), np.array([0.85, 0.03, 0.12])
#: However large ε is, this many stray records do not set a magnitude.
_QUORUM = 2

#: A zoom chooses among 2**this cells. The first choice among all floats settles this many bits.
_ZOOM_BITS, _FIRST_BITS = 12, 6
#: The evidence that each further choice of a constant needs, at the median.
_CONSTANT_EVIDENCE = 100.0


class Magnitudes(NamedTuple):
    """Each column's typical size and its values' signs. NaN is no size, and ∞ one out of range."""

    sizes: Array
    positive: Array
    negative: Array


def find_magnitudes(
    kernel: Kernel[Array], exponents: range, claims: Array, odds: float, epsilon: float
) -> Magnitudes:
    """Elect the magnitudes of the columns of the kernel's chunks, in which 0 and NaN abstain.

    A record splits its vote among its columns, in proportion to their `claims`, so those that
    abstain cost nothing. `odds` are the log odds for finding none.
    """
    count = len(exponents)

    def vote(values: Array) -> tuple[Index, Any]:
        if not values.any():
            return np.zeros(values.shape, np.int8), np.zeros(values.shape, bool)
        octaves = np.frexp(values)[1] - exponents.start
        places = np.clip(octaves, 0, count - 1)
        outside = (places != octaves) & (exponents == USUAL)
        places += np.int32(count) * (values < 0)
        places[outside] = 2 * count
        voting = (values > 0) | (values < 0)
        return places * voting, voting if (claims == 1).all() else voting * claims

    magnitudes = (
        _human_units(exponents)
        if exponents != WITHIN
        else 0.3 * 0.7 ** np.abs(np.array(exponents) + 2.0)
    )
    signs = _SIGN_PRIOR if exponents != WITHIN else [1e-9, 1e-9, 1]
    prior = np.r_[
        np.kron(signs, magnitudes), _STRANGE if exponents == USUAL else 1e-99, math.exp(odds)
    ]
    head_start = np.r_[np.zeros(len(prior) - 1), min(_QUORUM, kernel.size // 100)]
    won = kernel.elect(vote, _support(count), [prior] * len(claims), epsilon, head_start)
    sizes = np.r_[np.tile(np.ldexp(math.sqrt(0.5), exponents), len(_SIGNS)), np.inf, np.nan]
    return Magnitudes(sizes[won], *np.vstack([_SIGNS, [1, 0]])[np.array(won) // count].T)


def zoom(
    kernel: Kernel[Any],
    value: Callable[[Any], Array],
    center: float,
    radius: float,
    epsilon: float,
    quantile: float = 0.5,
) -> tuple[float, float]:
    """Return a quantile that lies within `radius` of `center`, and the width of its cell.

    The cells end on multiples of a power of two, so a column that is mostly one whole number gets
    that very number.
    """
    width = max(math.ldexp(2.0, math.frexp(radius)[1] - _ZOOM_BITS), math.ulp(center))
    half = math.ceil(radius / width)
    edges = np.nan_to_num(width * (round(center / width) + np.arange(-half, half + 1.0)))
    chosen = kernel.quantile(value, edges[:-1], quantile, np.ones(len(edges)), epsilon)
    return float(edges[chosen]), width


@np.errstate(all="ignore")
def find_quantile(
    kernel: Kernel[Any], value: Callable[[Any], Array], quantile: float, epsilon: float
) -> float:
    """Return a quantile of anything, chosen among all floats from the leading bits down."""
    # A quantile too near the edge could not be told from the empty space beyond it.
    edge = min(0.5, _CONSTANT_EVIDENCE / 3 / (kernel.size * epsilon))
    quantile = min(max(quantile, edge), 1 - edge)
    evidence = 2 * kernel.size * epsilon * min(quantile, 1 - quantile)
    first, *later = shares(epsilon, [1] * min(4, 1 + int(evidence / _CONSTANT_EVIDENCE)))
    leading = 1 + np.arange(2**_FIRST_BITS) / 2**_FIRST_BITS
    above = np.ldexp(leading / 2, np.array(ANY)[:, None]).ravel()
    # The weaker the evidence, the more small numbers are favoured: they do the least harm.
    caution = np.clip(np.array(ANY) * (6 / max(evidence, 1e-3)) ** 2, 0, 500)
    weights = np.repeat(_human_units(ANY, 0.0) * np.exp(-caution), len(leading))
    edges, prior = np.r_[-above[::-1], 0.0, above], np.r_[weights[::-1] / 10, 0.0, weights]
    prior[len(above)] = prior.sum() / 10
    found = float(edges[kernel.quantile(value, edges[:-1], quantile, prior, first)])
    width = abs(found) * 2.0**-_FIRST_BITS
    for each in later if found else ():
        found, width = zoom(kernel, value, found, width, each, quantile)
    return found


def _human_units(exponents: range, strange: float = _STRANGE) -> Array:
    """Return a prior in which the share `strange` is spread evenly."""
    octaves = np.array(exponents) - 3
    usual = (1 + (octaves / np.where(octaves < 0, 4, 8)) ** 2) ** -2
    strange = 0.5 if strange and exponents == ANY else strange
    return np.asarray((1 - strange) * usual / usual.sum() + strange / len(exponents))


@cache
def _support(count: int) -> Any:
    """Return what each cell gives each candidate. The last two are "elsewhere" and "none"."""
    offsets = np.arange(len(_SPREAD)) - len(_SPREAD) // 2
    near = sparse.diags_array(_SPREAD, offsets=offsets, shape=(count, count))
    return sparse.block_diag([sparse.kron(_SIGNS, near), [[1], [0]]], format="csr")
