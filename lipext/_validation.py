"""Checks of the user's single arguments. Messages name the cause. Nothing here reads a record."""

import math
import numbers
from collections.abc import Callable, Collection
from typing import Any, cast, get_args

from lipext._types import Neighbors


def real(name: str, value: Any) -> float:
    """Return `value` as a finite float."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {type(value).__name__}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value}")
    return float(value)


def positive(name: str, value: Any) -> float:
    """Return `value` as a finite float above zero."""
    number = real(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, got {value}")
    return number


def non_negative(name: str, value: Any) -> float:
    """Return `value` as a finite float that is zero or more."""
    number = real(name, value)
    if number < 0:
        raise ValueError(f"{name} must not be negative, got {value}")
    return number


def epsilon(value: Any) -> float:
    """Return the user's ε, within the range where a plan's numbers cannot overflow."""
    number = positive("epsilon", value)
    if not 1e-12 <= number <= 1e15:
        raise ValueError(f"epsilon must lie between 1e-12 and 1e15, got {value}")
    return number


def probability(name: str, value: Any) -> float:
    """Return `value` as a float strictly between 0 and 1."""
    number = real(name, value)
    if not 0 < number < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, got {value}")
    return number


def count(name: str, value: Any) -> int:
    """Return `value` as an integer of at least 1."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {type(value).__name__}")
    if int(value) < 1:
        raise ValueError(f"{name} must be at least 1, got {value}")
    return int(value)


def jobs(value: Any) -> None:
    """Check `n_jobs`, which follows joblib."""
    if value is None:
        return
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"n_jobs must be an integer or None, not {type(value).__name__}")
    if value == 0:
        raise ValueError("n_jobs must not be 0; use 1 for no workers or -1 for one on each core")


def instance(name: str, value: Any, kind: type, example: str) -> None:
    """Check that `value` is of the given kind."""
    if not isinstance(value, kind):
        found = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise TypeError(f"{name} must be a {kind.__name__} such as {example}, not {found}")


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value`, which must be one of the strings in `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")
    return value


def neighbors(value: Any) -> Neighbors:
    """Return the name of a relation between neighbouring tables."""
    return cast(Neighbors, str(one_of("neighbors", value, get_args(Neighbors))))


def settle(value: Any, check: Callable[[str, Any], Any], *names: str) -> None:
    """Check the named fields of a frozen dataclass, and store them in the checked form.

    A NumPy integer would overflow inside a Fraction, and a list could be changed afterwards.
    """
    for name in names:
        object.__setattr__(value, name, check(name, getattr(value, name)))


def sequence(name: str, value: Any) -> tuple[Any, ...]:
    """Return a list or tuple as a tuple."""
    if not isinstance(value, list | tuple):
        raise TypeError(f"{name} must be a tuple, not {type(value).__name__}")
    return tuple(value)
