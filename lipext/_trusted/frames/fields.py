"""Reads the data of a `Problem` so that no value can raise."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lipext._trusted.arrays import in_memory, refuse_sparse, shaped_fields
from lipext._trusted.binding import person_codes
from lipext._trusted.frames import inputs, series, targets
from lipext._trusted.frames.persons import NOBODY
from lipext._trusted.losses.base import Loss
from lipext._trusted.losses.built_in import Hinge, Logistic
from lipext._types import Array, Index, Mask


class Mended(NamedTuple):
    """Finite arrays, in which a row that is not `sound` is all ones, and each row's person."""

    data: tuple[Array, ...]
    persons: Index | None
    sound: Mask


def mended(loss: Loss | None, data: Sequence[Any], groups: Any) -> Mended:
    """Put a public record in the place of each malformed one, and drop those that are nobody's."""
    given = [_with_shape(f"data[{i}]", field) for i, field in enumerate(data)]
    fields = in_memory(shaped_fields(given), grouped=groups is not None)
    arrays = [_numbers(f"data[{i}]", field) for i, field in enumerate(fields)]
    sound = np.ones(len(arrays[0]), bool)
    for array in arrays:
        sound &= ~np.isnan(array).any(axis=tuple(range(1, array.ndim)))
    if isinstance(loss, Hinge | Logistic) and arrays[-1].ndim == 1:
        # Labels of 0 and 1 are so usual that to drop every 0 would ruin many fits, in silence.
        arrays[-1][arrays[-1] == 0] = -1.0
        sound &= np.abs(arrays[-1]) == 1
    for array in arrays:
        array[~sound] = 1.0
    if groups is None:
        return Mended(tuple(arrays), None, sound)
    persons = person_codes(groups, len(sound), lenient=True)
    known = persons != NOBODY
    return Mended(tuple(array[known] for array in arrays), persons[known], sound[known])


def _with_shape(name: str, field: Any) -> Any:
    """Give a field a shape without checking its values."""
    field = inputs.native(field, name)
    if inputs.is_list(field):
        return inputs.from_lists(field, name, lenient=True)
    if hasattr(field, "shape"):
        return field
    return series.as_series(field) if hasattr(field, "to_pylist") else np.asarray(field)


def _numbers(name: str, field: Any) -> Array:
    """Return a new array, with NaN for all that is not a finite number."""
    refuse_sparse(name, field)
    if inputs.is_frame(field):
        columns = inputs.columns_of(field)
        read = [targets.read_numbers(name, column, lenient=True) for column in columns]
        return np.ascontiguousarray(np.reshape(read, field.shape[::-1]).T)
    if hasattr(field, "to_list"):
        return targets.read_numbers(name, series.as_series(field), lenient=True)
    entries = (field if np.ma.isMaskedArray(field) else np.asarray(field)).reshape(-1)
    return targets.read_numbers(name, series.as_series(entries), lenient=True).reshape(field.shape)
