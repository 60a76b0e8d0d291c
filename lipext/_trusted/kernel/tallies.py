"""Bounds what each row claims, and sums it. Nothing here adds noise.

A unit of privacy has UNIT whole tokens. `counts` says for each row how many rows its unit has, and
each gets an equal whole part. The sums are of integers below 2⁵³, so they are exact in any order,
and the bounds below hold whatever numbers the policy's functions return.

*Outer products.* Vectors are whole numbers on a `moment_grid` G so coarse that every sum stays
below 2⁵³, and is exact in any order. A unit adds a matrix A ⪰ 0 whose trace is at most G². For two
such matrices ⟨A, A′⟩ ≥ 0, so ‖A − A′‖² ≤ ‖A‖² + ‖A′‖² ≤ 2G⁴ in the Frobenius norm. `packed`
multiplies lengths by at most 5, since 7² ≤ 2·5². So a replacement moves the packed sum by at most
5·√2·G² < `MOMENT_SENSITIVITY`·G², and one unit more or less moves it by at most 5·G².

Under add-remove the grid follows the noisy count, and a far larger table could make the sums
inexact. A chunk's own sum is still exact, and passes through at most 129 roundings. So the packed
sum is off by less than 2⁻⁴⁵ times the 5·G² of each of at most 2³⁰ units, which 5.01 covers twice.
"""

from collections.abc import Iterable
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from lipext._trusted.tables import Table
from lipext._types import Array, Index

Norm: TypeAlias = Literal["max", "euclidean", "sum"]

UNIT = 2**20
#: With no more units than this, eighths of a token are exact in float64 too.
MOST_UNITS = 2**30
#: Covers the rounding of a norm of up to 2²² numbers, and of the products that follow. It also
#: covers that of a root, a quotient and a product.
_MARGIN = 1 - 2.0**-30
_GRID = 2.0**30
#: `magnitudes` tells sizes apart within this many octaves of 1.
_OCTAVES = 256
EXPONENTS = 2 * _OCTAVES


def bounded(values: ArrayLike, counts: Index, width: int, norm: Norm) -> Array:
    """Return a row of whole numbers for each row, whose norm is at most the row's tokens.

    NaN counts as zero. Entries are clipped to ±1, rows are shrunk into the norm's unit ball, and
    their tokens are rounded towards zero.
    """
    rows = np.clip(_shaped(values, len(counts), width, np.float64), -1.0, 1.0)
    if np.isnan(rows.max(initial=0.0)):
        rows[np.isnan(rows)] = 0.0
    tokens = _tokens(counts)
    if norm != "max":
        tokens *= _MARGIN / np.maximum(_lengths(rows, norm), 1.0)
    rows *= tokens[:, None]
    return np.asarray(np.trunc(rows, out=rows))


def bounded_and_counted(values: ArrayLike, counts: Index, width: int, norm: Norm) -> Array:
    """As `bounded`, where each row has a last entry of 1."""
    rows = np.column_stack([_shaped(values, len(counts), width, np.float64), np.ones(len(counts))])
    return bounded(rows, counts, width + 1, norm)


def votes(answer: tuple[ArrayLike, ArrayLike], counts: Index, shape: tuple[int, int]) -> Array:
    """Tally (cells, claims) on `shape[0]` ballots of `shape[1]` cells each.

    A row names one cell on each ballot, and its tokens are split among them as far as it claims
    any. A cell that does not exist claims nothing. So a unit adds at most UNIT in all, and it
    takes nothing away.
    """
    ballots, cells = shape
    named = _shaped(answer[0], len(counts), ballots, None)
    claims = _shaped(answer[1], len(counts), ballots, None)
    voting = (claims > 0).any(axis=1)
    if 2 * np.count_nonzero(voting) < len(voting):  # The others add nothing.
        named, claims, counts = named[voting], claims[voting], counts[voting]
    valid = (named >= 0) & (named < cells) & (claims > 0)
    tokens = bounded(claims * valid, counts, ballots, "sum")
    places = (named if named.dtype.kind == "i" else np.where(valid, named, 0)).astype(np.intp)
    places *= valid
    places += cells * np.arange(ballots)
    order: Literal["C", "F"] = "F" if np.isfortran(tokens) else "C"
    tally = np.bincount(places.ravel(order), tokens.ravel(order), ballots * cells)
    return tally.reshape(shape).astype(float)


def between(values: ArrayLike, counts: Index, edges: Array) -> Array:
    """Count the values up to each edge and past the one before, and last those past all.

    NaN abstains. A unit adds at most UNIT in all.
    """
    numbers = _shaped(values, len(counts), 1, np.float64)[:, 0]
    tokens = np.where(np.isnan(numbers), 0.0, _tokens(counts))
    return np.bincount(np.searchsorted(edges, numbers), tokens, len(edges) + 1).astype(float)


def leanings(answer: tuple[ArrayLike, ArrayLike], counts: Index, width: int, edges: Array) -> Array:
    """Tally (values, leanings): for each of `width` columns, as `between` does for one.

    A row adds its leaning, from −1 to 1, where `between` adds 1. So in each column a unit adds
    numbers whose sizes come to at most UNIT.
    """
    numbers = _shaped(answer[0], len(counts), width, np.float64)
    tokens = np.where(np.isnan(numbers), 0.0, bounded(answer[1], counts, 1, "max"))
    cells = len(edges) + 1
    places = np.searchsorted(edges, numbers) + cells * np.arange(width)
    tally = np.bincount(places.ravel(), tokens.ravel(), width * cells)
    return tally.reshape(width, cells).astype(float)


def magnitudes(values: ArrayLike, counts: Index, width: int) -> Array:
    """Tally `width` columns by sign and binary exponent, for `soft_counts`.

    The first table holds the rows' tokens, and the second those times their mantissas, rounded
    down. Zero and NaN abstain. In each column of each table a unit adds at most UNIT in all.
    """
    numbers = np.nan_to_num(_shaped(values, len(counts), width, np.float64))
    mantissas, exponents = np.frexp(np.clip(np.abs(numbers), 2.0**-_OCTAVES, 2.0**_OCTAVES / 4))
    tokens = _tokens(counts)[:, None] * (numbers != 0)
    places = (2 * np.arange(width) + (numbers < 0)) * EXPONENTS + exponents + _OCTAVES
    tables = tokens, np.floor(tokens * mantissas)
    sums = [np.bincount(places.ravel(), each.ravel(), 2 * width * EXPONENTS) for each in tables]
    return np.array(sums, dtype=np.float64)


def soft_counts(tally: Array) -> Index:
    """Return Σ min(|x|/C, 1) in tokens, for each power of two C, each column and each sign.

    Halving and rounding down at each step gives the exact sum, rounded down once. That sum has from
    0 to UNIT from each unit, and so the result moves by at most UNIT if a unit changes.
    """
    whole, parts = np.moveaxis(tally.astype(np.int64).reshape(2, -1, 2, EXPONENTS), 3, 1)
    for place in range(1, EXPONENTS):
        parts[place] += parts[place - 1] // 2
    return np.asarray(parts + whole.sum(axis=0) - whole.cumsum(axis=0))


def _tokens(counts: Index) -> Array:
    """Return UNIT // counts. A quotient of such integers never rounds up to a whole number."""
    return np.asarray(np.floor(float(UNIT) / counts))


def _lengths(rows: Array, norm: Norm) -> Array:
    """Round each row's norm in one way, whatever the chunk's size and layout.

    The terms of an ℓ1 norm are rounded up to a grid, on which their sum is exact.
    """
    if norm == "euclidean":
        rows = np.ascontiguousarray(rows)
        return np.asarray(np.sqrt(np.vecdot(rows, rows)))
    steps = np.abs(rows)
    steps *= _GRID
    return np.asarray(np.ceil(steps, out=steps).sum(axis=1) / _GRID)


def _shaped(values: ArrayLike, rows: int, width: int, dtype: Any) -> Any:
    """Insist on one answer for each row, so that no record speaks twice."""
    array = np.asarray(values, dtype=dtype)
    if array.shape != (rows, width) and (width != 1 or array.shape != (rows,)):
        raise RuntimeError(f"a mechanism needs {width} number(s) for each row: this is a bug")
    return array.reshape(rows, width)


#: The factors on a packed matrix's diagonal, and on its entries above that.
DIAGONAL, OFF_DIAGONAL = 5, 7
MOMENT_SENSITIVITY = {"replace": 7.125, "add-remove": 5.01}


def moment_grid(units: int) -> int:
    """Return a power of two G ≤ UNIT with 8·units·G² ≤ 2⁵³."""
    return min(UNIT, 1 << (50 - (units - 1).bit_length()) // 2)


def moments_of_rows(values: ArrayLike, counts: Index, width: int, grid: int) -> Array:
    """Sum the outer products of rows whose squared lengths are at most G² over their `counts`."""
    rows = bounded(values, np.ones_like(counts), width, "euclidean")
    return _gram(rows * (_MARGIN * grid / UNIT / np.sqrt(counts.astype(np.float64)))[:, None])


def moments_of_persons(
    chunks: Iterable[tuple[Array, Index]], size: int, width: int, grid: int
) -> Array:
    """Sum the outer products of each person's total. The rows are results of `bounded`."""
    totals = np.zeros((size, width))
    for rows, persons in chunks:
        np.add.at(totals, persons, rows)
    return Table.of(totals).sum(lambda chunk: _gram(chunk[0] * (grid / UNIT)))


def packed(matrix: Array) -> Array:
    """Return the upper triangle of a symmetric matrix, with its factors."""
    return np.asarray((matrix * _factors(len(matrix)))[np.triu_indices(len(matrix))])


def unpacked(entries: Array, width: int) -> Array:
    """Invert `packed`."""
    upper = np.zeros((width, width))
    upper[np.triu_indices(width)] = entries
    return np.asarray((upper + np.triu(upper, 1).T) / _factors(width))


def _gram(rows: Array) -> Array:
    whole = np.trunc(rows)
    return np.asarray(whole.T @ whole)


def _factors(width: int) -> Array:
    return np.where(np.eye(width, dtype=bool), float(DIAGONAL), float(OFF_DIAGONAL))
