"""The shapes of a record's fields, guessed for a plan that is made without the data."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain, islice, product
from typing import Any

import cvxpy as cp

from lipext._errors import ModelError
from lipext._trusted.building import TooLargeError, building, limiting_depth, require_modest
from lipext._trusted.layout import Layout
from lipext._trusted.losses.declared import compiler, rules, tracing
from lipext._trusted.losses.declared.compiler import Traced
from lipext._trusted.losses.declared.operations import Reduction
from lipext._trusted.losses.declared.program import Step
from lipext._trusted.losses.declared.tracing import Placeholder
from lipext._trusted.silence import quiet
from lipext._types import Shape

#: Each guess costs one call of the function.
_MOST_GUESSES = 1500
#: A guess that gives a scalar is traced, which costs much more.
_MOST_TRACES = 8
#: With more fields, the guesses would cover almost none of the combinations.
_MOST_FIELDS = 8
#: The rows of a field that is guessed to be a matrix.
_ROWS = 3
_SELECTING = (rules.largest, rules.smallest, rules.log_sum_exp)


def traced(
    fn: Callable[..., Any], layout: Layout, shapes: tuple[Shape, ...] | None
) -> tuple[Traced | None, tuple[Shape, ...]]:
    """Trace `fn` on the given shapes, or else on the first guess that suits it."""
    if shapes is not None:
        return compiler.traced(fn, layout.size, shapes), shapes
    fields = sum(parameter.default is parameter.empty for parameter in tracing.parameters(fn))
    counts = [count for count in ([fields] if fields else [2, 1, 3]) if count <= _MOST_FIELDS]
    dim, found = layout.size, []
    guesses = (islice(_guesses(layout, count), _MOST_GUESSES // len(counts)) for count in counts)
    fitting = (guess for guess in chain.from_iterable(guesses) if _gives_scalar(fn, dim, guess))
    for guess in islice(fitting, _MOST_TRACES):
        with suppress(ModelError, TypeError, ValueError):  # The guess may be at fault.
            if (trace := compiler.traced(fn, dim, guess)) is not None:
                # A maximum of one entry, as of A @ w for a vector A, would pass for affine.
                if not any(map(_selects_from_one, trace.builder.steps)):
                    return trace, guess
                found.append((trace, guess))
    return found[0] if found else (None, ())


def _selects_from_one(step: Step) -> bool:
    is_single = isinstance(step.operation, Reduction) and step.operation.length == 1
    return is_single and step.rule in _SELECTING


def _guesses(layout: Layout, count: int) -> Iterator[tuple[Shape, ...]]:
    """Yield the usual record, a vector and numbers; then a matrix; then all other vectors."""
    vectors = _vectors(layout, count)
    yield next(vectors)
    for others in ((), (_ROWS,)):
        yield ((_ROWS, layout.size), *[others] * (count - 1))
    yield from vectors


def _vectors(layout: Layout, count: int) -> Iterator[tuple[Shape, ...]]:
    """Yield numbers and vectors of one length, and then of two."""
    dim = layout.size
    named = [length for shape in layout.shapes for length in shape]
    factors = [dim // k for k in range(2, dim + 1) if dim % k == 0]
    likely = [*named, dim, dim - 1, math.isqrt(dim), *factors, dim - 2]
    lengths = list(dict.fromkeys(k for k in (*likely, *range(dim, 0, -1)) if k > 0))
    seen: set[tuple[Shape, ...]] = set()
    for used in (*zip(lengths[:64]), *product(lengths[:16], repeat=2), *zip(lengths[64:])):
        for first, others in product([*zip(used), ()], product([(), *zip(used)], repeat=count - 1)):
            if (shapes := (first, *others)) not in seen:
                seen.add(shapes)
                yield shapes


def _gives_scalar(fn: Callable[..., Any], dim: int, shapes: tuple[Shape, ...]) -> bool:
    with building(), quiet():
        fields = [Placeholder(shape, f"data[{i}]", i) for i, shape in enumerate(shapes)]
        try:
            with limiting_depth():
                result = fn(cp.Variable(dim), *fields)
            require_modest([result])
            return bool(result.size == 1)
        except TooLargeError:
            raise
        except Exception:
            return False
