"""Refuses tables that the guarantee does not cover. A message names a column, and never a row."""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from lipext._trusted.frames.encoding import Encoding
from lipext._trusted.frames.features import MISSING, UNDECLARED
from lipext._trusted.frames.schema import label
from lipext._types import Mask

#: A key of `_MESSAGES`, and the column of X or the name of the argument that it is about.
Fault: TypeAlias = tuple[str, int | str]

_MESSAGES = {
    "undeclared": (
        "{place} has a value that is not among its declared levels. List every level in "
        "categories= or in the dtype before fitting, or fit with nan_policy='impute', which reads "
        "such a value as a blank"
    ),
    "blank": (
        "Input {input} contains NaN, or blank or masked entries{where}. Fit with "
        "nan_policy='impute' to accept them, or fill them by a public rule. nan_policy='omit' "
        "leaves their rows out of a fit, and predicts no label for them. Dropping rows yourself "
        "would make the number of records depend on the data"
    ),
    "infinite": "Input {input} contains infinity{where}",
    "foreign": "y contains labels that are not among the classes",
    "negative": "Negative values in sample_weight: weights must be zero or more",
}


def feature_faults(numbers: Any, codes: Any, encoding: Encoding, allow_blanks: bool) -> set[Fault]:
    """Return what is wrong with a chunk of X."""
    tests: dict[str, Any] = {"infinite": np.isinf} | ({} if allow_blanks else {"blank": np.isnan})
    faults: set[Fault] = set()
    if not is_finite(numbers):
        for fault, test in tests.items():
            if sparse.issparse(numbers):
                places = np.unique(numbers.indices[test(numbers.data)])
            else:
                places = np.flatnonzero(test(numbers).any(axis=0))
            faults |= {(fault, encoding.numeric[place]) for place in places}
    if not allow_blanks and codes.min(initial=0) < 0:
        for fault, code in (("blank", MISSING), ("undeclared", UNDECLARED)):
            places = np.flatnonzero((codes == code).any(axis=0))
            faults |= {(fault, encoding.nominal[place]) for place in places}
    return faults


def vector_faults(name: str, vector: Any, allow_blanks: bool, if_negative: str = "") -> set[Fault]:
    """Return what is wrong with a chunk of the targets or of the weights."""
    found = {
        "blank": not allow_blanks and np.isnan(vector).any(),
        "infinite": np.isinf(vector).any(),
        if_negative: if_negative and (vector < 0).any(),
    }
    return {(fault, name) for fault, is_found in found.items() if is_found}


def refuse(chunks: Iterable[set[Fault]], encoding: Encoding) -> None:
    """Raise for the first of the faults, in an order that does not depend on that of the rows."""
    faults = set().union(*chunks)
    for fault, message in _MESSAGES.items():
        if columns := [at for kind, at in faults if kind == fault and isinstance(at, int)]:
            name = encoding.names[min(columns)]
            where = f", in column {name!r}"
            raise ValueError(message.format(input="X", place=label(name), where=where))
        if arguments := [at for kind, at in faults if kind == fault]:
            raise ValueError(message.format(input=max(arguments), where=""))


def is_finite(numbers: Any) -> bool:
    """Tell quickly whether all entries are finite. It may say no if their sums overflow."""
    if numbers.dtype.kind != "f":
        return True
    if sparse.issparse(numbers):
        return bool(np.isfinite(numbers.data.sum()))
    return bool(np.isfinite(np.ones(len(numbers), numbers.dtype) @ numbers).all())


def incomplete(numbers: Any, codes: Any) -> Mask:
    """Return which rows have a blank or an undeclared level."""
    rows = (codes < 0).any(axis=1)
    if sparse.issparse(numbers):
        rows[
            np.searchsorted(numbers.indptr, np.flatnonzero(np.isnan(numbers.data)), "right") - 1
        ] = True
    elif not is_finite(numbers):
        rows |= np.isnan(numbers).any(axis=1)
    return np.asarray(rows)
