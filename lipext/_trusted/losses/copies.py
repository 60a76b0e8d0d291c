"""Recognise a constant that was cut from the table: some of its rows, scaled or transposed.

This is the one check of a model that looks at the records, and it does so only if the model has a
constant with many irregular entries. The match must be beyond chance. Among independent
records, a public number occurs exactly once in a column with probability at most about 1/e, even if
it is from the same population. A copy needs nine tenths of its numbers to.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from lipext._errors import ModelError
from lipext._trusted.domains.base import Domain
from lipext._trusted.domains.declared import Declared
from lipext._trusted.domains.polytope import Polytope
from lipext._types import Array

#: A line of a constant is compared if it has this many distinct marks. Fewer could match by chance.
_LEAST_MARKS = 16
#: It is a copy if this share of them occurs once in a column. Chance gives about 1/e at most.
_SHARE = 0.9
#: Marks are equal if they agree to this relative error, which covers rescaling.
_TOLERANCE = 1e-10
#: The most lines of one constant that are compared, along each axis.
_MOST_LINES = 32
#: The weights of seven consecutive differences. Square roots of primes share no small relation.
_WEIGHTS = np.sqrt([[2, 3, 5, 7, 11, 13, 17], [19, 23, 29, 31, 37, 41, 43]])


def refuse_copy_in(domain: Domain, data: tuple[Array, ...]) -> None:
    """Refuse constraints that were made from the records, such as ``X @ w >= 0``."""
    cones = domain._cones() if isinstance(domain, Declared | Polytope) else None
    if cones is not None and first_copy([cones.weights], data) is not None:
        raise ModelError(
            "the domain's constraints hold a copy of the data. The domain is not protected, so the "
            "weights would reveal records. State the constraints on public points, such as the "
            "corners of a plausible range of the features"
        )


@np.errstate(all="ignore")
def first_copy(constants: Iterable[Array], data: tuple[Array, ...]) -> Array | None:
    """Return a constant of which a line is part of a column of the data, if there is one."""
    suspects = [
        (constant, kind, distinct)
        for constant in constants
        for axis, length in enumerate(constant.shape)
        if length >= _LEAST_MARKS
        for line in _lines(np.moveaxis(constant, axis, 0).reshape(length, -1)[:, :_MOST_LINES])
        if not _is_monotone(line)  # A grid matches by chance.
        for kind, marks in enumerate(_marks(line))
        if len(distinct := _distinct(marks)) >= _LEAST_MARKS
    ]
    for field in data if suspects else ():
        if len(field) < _LEAST_MARKS:
            break
        for column in _lines(field.reshape(len(field), -1)):
            known = [np.sort(marks) for marks in _marks(column)]
            for constant, kind, marks in suspects:
                slack = _TOLERANCE * np.abs(marks)
                low, high = np.searchsorted(known[kind], [marks - slack, marks + slack])
                if np.mean(high - low == 1) >= _SHARE:
                    return constant
    return None


def _lines(matrix: Array) -> Iterator[Array]:
    """Yield the columns, and the ratios of neighbouring ones, which no common scale changes."""
    for j, column in enumerate(matrix.T):
        yield column
        if j:
            yield column / matrix[:, j - 1]


def _marks(line: Array) -> tuple[Array, Array]:
    """Return the entries, and a number for each run of eight that no scale or shift changes.

    Whole entries are left out, as a column of identifiers or days holds each of them once.
    """
    steps = np.diff(line)
    runs = np.abs(np.correlate(steps, _WEIGHTS[0])) / np.correlate(np.abs(steps), _WEIGHTS[1])
    return line[line % 1 != 0], runs


def _distinct(marks: Array) -> Array:
    ordered = np.sort(marks[np.isfinite(marks)])
    return ordered[np.diff(ordered, prepend=-np.inf) > _TOLERANCE * np.abs(ordered)]


def _is_monotone(line: Array) -> bool:
    steps = np.diff(line)
    return not ((steps > 0).any() and (steps < 0).any())
