"""Which person each row belongs to."""

from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np

from lipext._trusted.frames import series, values
from lipext._trusted.frames.identity import identity
from lipext._trusted.silence import quiet
from lipext._types import Index

#: The code of a row whose identifier is blank. It is no part of the table.
NOBODY = -1
#: Values, of which None is a blank, and each row's place among them.
Coded: TypeAlias = tuple[Sequence[Hashable], Any]

_STRAY = object()


def persons_of(groups: Any, lenient: bool = False) -> Index:
    """Return a code from 0 up for each row's person. A `lenient` reading may give `NOBODY`."""
    return numbered([identifiers(groups, lenient)])[0]


def identifiers(groups: Any, lenient: bool) -> Coded:
    """Return the identifiers in the order in which they first appear, and each row's place."""
    items, codes = series.distinct(series.as_series(groups))
    used, first, codes = np.unique(codes, return_index=True, return_inverse=True)
    order = np.argsort(first)
    found = [items[place] for place in used[order].tolist()]
    if set(map(type, found)) <= {int}:  # Each is its own identity, and none is a blank.
        return found, np.argsort(order)[codes]
    found = values.each(identity, found, _STRAY)
    if lenient:
        found = [None if key is _STRAY or values.is_empty(key) else key for key in found]
    elif any(key is _STRAY for key in found):
        raise series.other_objects("groups")
    elif any(key is None for key in found):
        raise ValueError(
            "groups contains blanks, but every row must belong to a known person. "
            "nan_policy='omit' leaves such rows out"
        )
    return found, np.argsort(order)[codes]


@quiet()
def numbered(chunks: Sequence[Coded]) -> tuple[Index, list[Hashable]]:
    """Return each row's code in consecutive chunks, and the value that each code stands for."""
    known: dict[Hashable, int] = {None: NOBODY}
    codes = [
        np.array([known.setdefault(key, len(known) - 1) for key in keys], np.intp)[places]
        for keys, places in chunks
    ]
    return np.concatenate([np.empty(0, np.intp), *codes]), list(known)[1:]
