"""Try the user's function on made-up records, so that no error message depends on a real one.

With public points, they also show whether any table could be fitted on a domain.
"""

import inspect
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from lipext._trusted.building import NO_POWER, TooLargeError, is_from_cvxpy, is_of_exponent
from lipext._trusted.domains.base import Domain
from lipext._trusted.silence import quiet
from lipext._types import Array, Shape

#: A record's slope is limited, and it must be finite, this share of the way to the boundary.
NEAR = 1 / 8
#: Points this share of the way to the boundary are inside the domain in spite of rounding.
FAR = 0.99
#: The probes lie both ways along this many directions.
_DIRECTIONS = 4
#: A first trial needs few records, since most models pass it.
_ORDINARY_RECORDS = 4
#: Enough for each combination of the sizes and signs of two fields to occur.
_VARIED_RECORDS = 384
#: The records in each of the `families`.
_FAMILY_RECORDS = 64
#: A small field moves x·w by about this much over the domain.
_SMALL = 0.1
#: A large field outweighs x·w by this factor.
_LARGE = 1e3
#: The sizes of the records of one family are spread over this many powers of ten.
_FAMILY_DECADES = 4
#: The scalars of made-up records, and those that are tried if a function rejects all of these.
COMMON_NUMBERS = (1.0, 0.0, -1.0, 2.0, 0.5)
RARE_NUMBERS = (*map(float, range(3, 13)), 20.0, 50.0, 100.0, 1e3, 2e3, 1e4, 1e6)

UNDEFINED = (
    "near the centre of the domain on every made-up record, so the budget would buy only noise. "
    "Choose a domain inside the set where the loss is finite: for log(x @ w) with positive "
    "features, a Box of positive weights or a Simplex; for log_det(S), the constraint S >> 0. Or "
    "use a link that is finite everywhere, such as exp"
)


def probes(domain: Domain, share: float) -> Array:
    """Return the centre, and points `share` of the way from it to the boundary."""
    center = domain._center
    directions = np.random.default_rng(0).standard_normal((_DIRECTIONS, domain.dim))
    directions *= domain._geometry.radius / np.linalg.norm(directions, axis=1, keepdims=True)
    ends = domain.project(center + np.vstack([directions, -directions]))
    return np.vstack([center, center + share * (ends - center)])


def ordinary_records(shapes: tuple[Shape, ...]) -> tuple[Array, ...]:
    """Return a few records with positive vectors, and numbers that are 1."""
    generator, size = np.random.default_rng(0), _ORDINARY_RECORDS
    return tuple(generator.uniform(0.5, 1, (size, *s)) if s else np.ones(size) for s in shapes)


def varied_records(domain: Domain, shapes: tuple[Shape, ...]) -> tuple[Array, ...]:
    """Return records whose fields are small, ordinary or large, of either sign or of both.

    In half of them one entry of each field stands out, as an intercept or an offset does.
    """
    generator, size, scales = np.random.default_rng(0), _VARIED_RECORDS, _scales(domain)
    fields = []
    for shape in shapes:
        width = int(np.prod(shape))
        entries = generator.uniform(0.5, 1, (size, width)) if shape else np.ones((size, 1))
        negative = generator.random((size, width)) < generator.choice([0, 0, 0.5, 1], (size, 1))
        entries *= np.where(negative, -1, 1) * generator.choice(scales, (size, 1))
        for row in entries[: size // 2] if width > 1 else ():
            place = generator.choice([0, -1, int(generator.integers(width))])
            row[place] = generator.choice([1, scales[-1], -scales[-1]])
        fields.append(entries.reshape(size, *shape))
    return tuple(fields)


def families(domain: Domain, shapes: tuple[Shape, ...]) -> list[tuple[Array, ...]]:
    """Return tables of positive records, each with all its fields spread below one scale."""
    generator, size = np.random.default_rng(0), _FAMILY_RECORDS

    def field(shape: Shape, scale: float) -> Array:
        sizes = scale * 10 ** generator.uniform(-_FAMILY_DECADES, 0, size)
        return (generator.uniform(0.5, 1, (*shape[::-1], size)) * sizes).T

    return [tuple(field(shape, scale) for shape in shapes) for scale in _scales(domain)]


def _scales(domain: Domain) -> list[float]:
    largest_product = max(domain._geometry.reach * np.sqrt(domain.dim), 1.0)
    return [_SMALL / largest_product, 1.0, _LARGE * largest_product]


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
        except TooLargeError:
            raise
        except Exception as error:
            failures.append(error)
    for failure in failures:
        if type(failure) is NameError or (not results and _is_mistake(failure)):
            raise ValueError(
                "the loss function fails on made-up records with fields of shape "
                f"{', '.join(map(str, shapes))} and weights of the domain's dimension, {dim}. "
                f"{type(failure).__name__}: {failure}{_hint(failure)}"
            ) from failure
    return results


def returned(result: Any) -> Any:
    """Treat None, which is what an unforeseen label or a forgotten ``return`` gives, as failure."""
    if result is None:
        raise TypeError("it returned None")
    return result


def _hint(error: Exception) -> str:
    if is_of_exponent(error):
        return f". {NO_POWER}."
    return " Fields are floats: index with int(y)." if isinstance(error, IndexError) else ""


def _is_mistake(error: Exception) -> bool:
    if is_from_cvxpy(error):
        return True
    if isinstance(error, ValueError):
        message = str(error).lower()
        return "read-only" in message or _SHAPE_WORDS.search(message) is not None
    return isinstance(error, _MISTAKES)


def made_up(
    dim: int, shapes: tuple[Shape, ...], numbers: tuple[float, ...] = COMMON_NUMBERS
) -> Iterator[tuple[Array, tuple[Array, ...]]]:
    """Yield points and records whose scalars are common labels, counts and weights."""
    generator = np.random.default_rng(0)
    for number in numbers:
        for low in (0.1, -2.0):
            point = read_only(generator.uniform(low, 2.0, dim) / dim)
            fields = (generator.uniform(low, 2.0, shape) if shape else number for shape in shapes)
            yield point, tuple(read_only(field)[()] for field in fields)
        constant = tuple(read_only(np.full(shape, number))[()] for shape in shapes)
        yield read_only(np.full(dim, 1 / dim)), constant
