"""The order of magnitude of each column, and the median of one, among all floats."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lipext._kernel import Kernel
from lipext._privacy import shares
from lipext._types import Array, Index

#: The binary exponents that a magnitude may have. Values beyond count for the nearest.
_EXPONENTS = np.arange(-1000, 1017)
#: What a value gives to the exponents from three below its own to three above it.
_SPREAD = np.array([1, 4, 7, 8, 7, 4, 1]) / 8
#: Positive values, negative ones, or both; and how common each kind of column is.
_SIGNS, _SIGN_PRIOR = np.array([[1, 0], [0, 1], [1, 1]]), np.array([0.85, 0.03, 0.12])
#: However large ε is, this many stray records do not set a magnitude.
_QUORUM = 2

#: A zoom chooses among 2**this cells. The first choice among all floats settles this many bits.
_ZOOM_BITS, _FIRST_BITS = 12, 6
#: The evidence that each further choice of a constant needs, at the median.
_CONSTANT_EVIDENCE = 100.0


class Magnitudes(NamedTuple):
    """Each column's typical size, or NaN if none was found, and the signs that its values have."""

    sizes: Array
    positive: Array
    negative: Array


def find_magnitudes(
    kernel: Kernel[Any],
    values: Callable[[Any], Array],
    claims: Array,
    odds: float,
    epsilon: float,
    below: Array | None = None,
) -> Magnitudes:
    """Elect the magnitudes of `values`, in which 0 and NaN abstain.

    A record splits its vote among its columns, in proportion to their `claims`, so those that
    abstain cost nothing. `odds` are the log odds for finding none. With `below`, the sizes are
    known to lie a few octaves under these, and the values to have both signs.
    """

    def vote(chunk: Any) -> tuple[Index, Array]:
        found = values(chunk)
        octaves = np.clip(np.frexp(found)[1] - _EXPONENTS[0], 0, len(_EXPONENTS) - 1)
        return octaves + len(_EXPONENTS) * (found < 0), (np.abs(found) > 0) * claims

    if below is None:
        priors = [np.r_[np.kron(_SIGN_PRIOR, _human_units()), math.exp(odds)]] * len(claims)
    else:
        priors = [np.r_[np.kron([1e-9, 1e-9, 1], _under(size)), math.exp(odds)] for size in below]
    head_start = np.zeros(len(priors[0]))
    head_start[-1] = min(_QUORUM, kernel.size // 100)
    kinds, places = np.divmod(
        kernel.elect(vote, _support(), priors, epsilon, head_start), len(_EXPONENTS)
    )
    sizes = np.where(kinds < len(_SIGNS), np.ldexp(math.sqrt(0.5), _EXPONENTS[places]), np.nan)
    return Magnitudes(sizes, *np.vstack([_SIGNS, [1, 0]])[kinds].T.astype(float))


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
    above = np.ldexp(leading / 2, _EXPONENTS[:, None]).ravel()
    # The weaker the evidence, the more small numbers are favoured: they do the least harm.
    caution = np.clip(_EXPONENTS * (6 / max(evidence, 1e-3)) ** 2, 0, 500)
    weights = np.repeat(_human_units(0.0) * np.exp(-caution), len(leading))
    edges, prior = np.r_[-above[::-1], 0.0, above], np.r_[weights[::-1] / 10, 0.0, weights]
    prior[len(above)] = prior.sum() / 10
    found = float(edges[kernel.quantile(value, edges[:-1], quantile, prior, first)])
    width = abs(found) * 2.0**-_FIRST_BITS
    for each in later if found else ():
        found, width = zoom(kernel, value, found, width, each, quantile)
    return found


def _human_units(strange: float = 0.01) -> Array:
    """Most tables are in human units. The share `strange` of the prior is spread over all others."""
    usual = (1 + ((_EXPONENTS - 3) / np.where(_EXPONENTS < 3, 4, 8)) ** 2) ** -2
    return np.asarray((1 - strange) * usual / usual.sum() + strange / len(_EXPONENTS))


def _under(size: float) -> Array:
    octaves = math.frexp(size)[1] - _EXPONENTS
    weights = np.where((octaves >= 0) & (octaves <= _ZOOM_BITS + 4), 1.0, 1e-9)
    return np.asarray(weights / weights.sum())


@cache
def _support() -> Any:
    """Return what each cell gives each candidate. The last candidate, "none", gets nothing."""
    offsets = np.arange(len(_SPREAD)) - len(_SPREAD) // 2
    near = sparse.diags_array(_SPREAD, offsets=offsets, shape=(len(_EXPONENTS),) * 2)
    nothing = sparse.csr_array((1, 2 * len(_EXPONENTS)))
    return sparse.vstack([sparse.kron(_SIGNS, near), nothing], format="csr")
