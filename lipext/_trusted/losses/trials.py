"""Try the user's function on made-up records, so that no error message depends on a real one."""

import inspect
import re
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from lipext._trusted.silence import quiet
from lipext._types import Array, Shape

_MISTAKES = (TypeError, NameError, AttributeError, IndexError, ImportError, NotImplementedError)
_SHAPE_WORDS = re.compile(r"shape|dimension|broadcast|unpack|axis|operand|ambiguous|sequence")


def require_callable(fn: Any) -> None:
    """Refuse anything but a function."""
    if not callable(fn):
        raise TypeError(f"fn must be a function fn(w, *record), not {type(fn).__name__}")


def require_arity(fn: Callable[..., Any], fields: int) -> None:
    """Refuse a function that cannot take the weights and `fields` more arguments."""
    try:
        signature = inspect.signature(fn)
    except (TypeError, ValueError):  # Some compiled functions have no signature.
        return
    try:
        signature.bind(*range(fields + 1))
    except TypeError as error:
        raise ValueError(
            f"the loss function has the signature {signature}, but is called with the weights and "
            f"one argument for each of the {fields} data array(s): {error}"
        ) from None


def field_shapes(data: tuple[Array, ...]) -> tuple[Shape, ...]:
    """Return the shapes of one record's fields, which are public."""
    return tuple(array.shape[1:] for array in data)


def read_only(array: Any) -> Array:
    """Return a float64 view that the user's function cannot write to."""
    view = np.asarray(array, dtype=np.float64).view()
    view.flags.writeable = False
    return view


def accepted(
    attempt: Callable[[Array, tuple[Array, ...]], Any], dim: int, shapes: tuple[Shape, ...]
) -> list[Any]:
    """Return the results of ``attempt(point, record)`` on the made-up records that it accepts.

    A function may refuse made-up values with good reason, so a failure counts only if it looks
    like a mistake in the code and no record gets through. A missing name always counts.
    """
    results, failures = [], []
    for point, record in made_up(dim, shapes):
        try:
            with quiet():
                results.append(attempt(point, record))
        except Exception as error:
            failures.append(error)
    for failure in failures:
        if type(failure) is NameError or (not results and _is_mistake(failure)):
            is_index = isinstance(failure, IndexError)
            hint = " Fields are floats: index with int(y)." if is_index else ""
            raise ValueError(
                f"the loss function fails on made-up records with {_describe(dim, shapes)}. "
                f"{type(failure).__name__}: {failure}{hint}"
            ) from failure
    return results


def returned(result: Any) -> Any:
    """Treat None, which is what an unforeseen label or a forgotten ``return`` gives, as failure."""
    if result is None:
        raise TypeError("it returned None")
    return result


def _describe(dim: int, shapes: tuple[Shape, ...]) -> str:
    """Name the public sizes, for an error message."""
    fields = ", ".join(map(str, shapes))
    return f"fields of shape {fields} and weights of the domain's dimension, {dim}"


def _is_mistake(error: Exception) -> bool:
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    if frame.f_globals.get("__name__", "").startswith("cvxpy."):
        return True
    if isinstance(error, ValueError):
        message = str(error).lower()
        return "read-only" in message or _SHAPE_WORDS.search(message) is not None
    return isinstance(error, _MISTAKES)


def made_up(dim: int, shapes: tuple[Shape, ...]) -> Iterator[tuple[Array, tuple[Array, ...]]]:
    """Yield points and records whose scalars are common labels, counts and weights."""
    generator = np.random.default_rng(0)
    for number in (1.0, 0.0, -1.0, 2.0, 0.5):
        for low in (0.1, -2.0):
            point = read_only(generator.uniform(low, 2.0, dim) / dim)
            fields = (generator.uniform(low, 2.0, shape) if shape else number for shape in shapes)
            yield point, tuple(read_only(field)[()] for field in fields)
        constant = tuple(read_only(np.full(shape, number))[()] for shape in shapes)
        yield read_only(np.full(dim, 1 / dim)), constant
