"""Faults that can be planted in any function of a search. Each wraps the honest function."""

import itertools
import warnings
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from lipext._trusted.certificates.steep_records import NotFiniteError


class Panic(BaseException):
    """Like Rust's."""


def raising(error):
    def fault(honest, *arguments, **options):
        raise error

    return fault


def changed(answer, change):
    if isinstance(answer, np.ndarray):
        return change(answer)
    if isinstance(answer, Iterator):
        return (changed(each, change) for each in answer)
    if isinstance(answer, tuple):
        parts = [changed(each, change) for each in answer]
        return answer._make(parts) if hasattr(answer, "_make") else tuple(parts)
    return answer


def answering(change):
    return lambda honest, *arguments, **options: changed(honest(*arguments, **options), change)


def garbage(array):
    rng = np.random.default_rng(array.size)
    return rng.normal(size=array.shape) * 10.0 ** rng.integers(-3, 4, array.shape)


def endless(honest, *arguments, **options):
    answer = honest(*arguments, **options)
    first = next(answer, None) if isinstance(answer, Iterator) else answer
    return itertools.repeat(changed(first, lambda array: array + 0.1))


def warning(honest, *arguments, **options):
    warnings.warn("a record is steep", stacklevel=1)
    np.exp(np.array([1e4]))
    return honest(*arguments, **options)


def scribble(thing, depth=2):
    """Write over every array within reach of public names, and over a domain's centre."""
    if isinstance(thing, np.ndarray):
        with suppress(ValueError, TypeError):
            thing[...] = 0.3
    elif isinstance(thing, tuple):
        for part in thing:
            scribble(part, depth)
    elif depth and hasattr(thing, "__dict__"):
        for name, part in list(vars(thing).items()):
            if not name.startswith("_") or name == "_center":
                scribble(part, depth - 1)


def scribbling(honest, *arguments, **options):
    for argument in arguments:
        if type(argument).__module__ != honest.__module__:  # Its own state is its own to ruin.
            scribble(argument)
    return honest(*arguments, **options)


FAULTS = {
    "error": raising(ZeroDivisionError),
    "panic": raising(Panic),
    "lipext's own error": raising(NotFiniteError),
    "none": lambda *_, **__: None,
    "yields nothing": lambda *_, **__: iter(()),
    "yields for ever": endless,
    "warns": warning,
    "nan": answering(lambda array: array * np.nan),
    "huge": answering(lambda array: array + 1e308),
    "garbage": answering(garbage),
    "slightly off": answering(lambda array: array * 1.001),
    "short": answering(lambda array: array[..., :1]),
    "nested": answering(lambda array: array[None]),
    "text": answering(lambda array: np.full(array.shape, "x")),
    "scribbles": scribbling,
}


def plant(monkeypatch, owner, name, fault):
    """Put a fault into a function, and return the list that notes each call of it."""
    honest, calls = getattr(owner, name), []

    def faulty(*arguments, **options):
        calls.append(name)
        return FAULTS[fault](honest, *arguments, **options)

    monkeypatch.setattr(owner, name, faulty)
    return calls
