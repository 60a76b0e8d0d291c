"""Warn of a model that may hold records, judged from the shapes of what it holds.

No record's value enters a decision, and the number of rows only where it is public.
"""

import inspect
import math
import warnings
from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from lipext._errors import ModelError, PrivacyLeakWarning
from lipext._trusted.layout import Layout
from lipext._types import Shape

#: A shorter array could have been typed in, and a warning for each would teach users to ignore it.
LEAST_ROWS = 16
#: A table with fewer records often has the length of some public constant by chance.
_LEAST_TELLING_SIZE = 32
#: The length of a constant may differ from that of a variable by this much, as differences do.
_LENGTH_SLACK = 3

ADVICE = (
    "Only the arguments of the loss fn(w, *record) are protected, so the data would be released "
    "without privacy. Write the loss of one record, such as lambda w, x, y: cp.square(x @ w - y), "
    "and pass the arrays to solve"
)
BY_CHANCE = "If it is public and has the table's length by chance, mark it with lipext.public"


class Holdings(NamedTuple):
    """What a domain was made from, as far as it is not marked public."""

    constants: tuple[Shape, ...] = ()  # The shapes of the long ones.
    arrays: tuple[str, ...] = ()  # The names of the large arrays whose entries were read.
    counted: tuple[str, ...] = ()  # Those, and the ones of which only the length was read.


def is_large(shape: Shape, dim: int) -> bool:
    """Say whether an array is long, and more than one number for each of `dim` weights."""
    return max(shape, default=0) >= LEAST_ROWS and math.prod(shape) > dim


def is_plain(array: np.ndarray) -> bool:
    """Say whether an array is one number repeated, throughout or along its diagonal."""
    if array.size <= 1 or (array == array.flat[0]).all():
        return True
    is_square = array.shape == (len(array), len(array))
    return is_square and np.array_equal(array, array[0, 0] * np.eye(len(array)))


def telling_lengths(layout: Layout, fields: tuple[Shape, ...], size: int | None) -> set[int]:
    """Return the lengths that a table of `size` has, and neither the weights nor one record."""
    if size is None or size < _LEAST_TELLING_SIZE:
        return set()
    shapes = [*layout.shapes, (layout.size,), *fields]
    own = {length for shape in shapes for length in (*shape, math.prod(shape))}
    lengths = {size, *(size * math.prod(field) for field in fields)}
    return {k for k in lengths if all(abs(k - other) > _LENGTH_SLACK for other in own)}


def judge(
    role: str, constants: Sequence[Shape], arrays: Sequence[str], dim: int, telling: set[int]
) -> None:
    """Refuse a constant with a `telling` length, and warn of a large one.

    `constants` has the shapes of those that are not marked public, and `arrays` the names of the
    large arrays from which they may have been computed.
    """
    for shape in constants:
        if telling.intersection(shape):
            raise ModelError(
                f"the {role} holds a constant of shape {shape}, with one entry for each record, "
                f"which is taken for the data. {ADVICE}. {BY_CHANCE}"
            )
    large = [shape for shape in constants if is_large(shape, dim)]
    found = [f"holds a constant of shape {large[0]}"] if large else []
    if arrays:
        found.append(f"reads the large array {' or '.join(arrays)}")
    if found:
        warnings.warn(
            f"The {role} {' and '.join(found)}. The {role} is not protected: if any of this comes "
            "from the records, the weights can reveal them. Pass records to solve as data, or in a "
            "program mark them with lipext.Private, and state constraints on public points only. "
            "If it is public, mark it with lipext.public(array).",
            PrivacyLeakWarning,
            stacklevel=level_of_caller(),
        )


def level_of_caller() -> int:
    """Return the `stacklevel` of the first frame outside lipext."""
    modules = (each.frame.f_globals.get("__name__", "") for each in inspect.stack(0))
    return len(list(takewhile(lambda name: name.startswith("lipext."), modules)))
