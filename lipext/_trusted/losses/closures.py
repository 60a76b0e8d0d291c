"""Find out whether a function reads the table from outside its arguments, or holds a copy of it.

*Closures.* The arrays that it refers to and that look like the table are swapped for others. A
function that uses only their shapes, as in ``len(y)``, answers as before, whatever the records are.

*Copies.* A constant may have been cut from the table: some of its rows, scaled or transposed.
This is the one check of a model that looks at the records, and it does so only if the model has a
constant with many irregular entries. The match must be beyond chance. Among independent
records, a public number occurs exactly once in a column with probability at most about 1/e, even if
it is from the same population. A copy needs nine tenths of its numbers to.
"""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from copy import copy
from functools import partial
from pathlib import Path
from types import CellType, CodeType, FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np

from lipext._errors import ModelError
from lipext._trusted.domains.base import Domain
from lipext._trusted.domains.declared import Declared, Polytope
from lipext._trusted.layout import FlatFunction, Layout
from lipext._trusted.losses import trials
from lipext._trusted.silence import quiet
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


#: A table with fewer records often has the length of some public constant by chance.
_LEAST_TELLING_SIZE = 32
#: The length of a constant may differ from that of a variable by this much, as differences do.
_LENGTH_SLACK = 3
#: Helper functions, containers and attributes are followed to this depth.
_DEEPEST = 8
#: Longer containers are not searched, which keeps the check quick.
_LONGEST_CONTAINER = 64

ADVICE = (
    "Only the arguments of fn(w, *record) are protected, so the data would be released without "
    "privacy. Write the loss of one record, such as lambda w, x, y: cp.square(x @ w - y), and "
    "pass the arrays to solve"
)
BY_CHANCE = "If it is public and has the table's length by chance, give it another length"


def telling_lengths(layout: Layout, data: tuple[Array, ...], size: int | None) -> set[int]:
    """Return the lengths that the whole table has, and neither the weights nor one record.

    If the number of rows is secret, the public `size` stands for it.
    """
    size = len(data[0]) if size is None else size
    shapes = [*layout.shapes, (layout.size,), *(field.shape[1:] for field in data)]
    own = {length for shape in shapes for length in (*shape, int(np.prod(shape)))}
    return {
        length
        for field in data
        for length in (size, size * int(np.prod(field.shape[1:])))
        if size >= _LEAST_TELLING_SIZE and all(abs(length - other) > _LENGTH_SLACK for other in own)
    }


def refuse_reading_the_table(
    fn: Callable[..., Any],
    answer: Callable[[Callable[..., Any], Array, tuple[Array, ...]], Any],
    layout: Layout,
    data: tuple[Array, ...],
    size: int | None,
    role: str = "loss",
) -> None:
    """Refuse `fn` if ``answer(fn, point, made-up record)`` depends on an array like the table."""
    swap = _Swap(data, telling_lengths(layout, data, size))
    with quiet():
        other = swap.within(fn, "fn", _DEEPEST)
        if other is fn:
            return
        shapes = trials.field_shapes(data) if role == "loss" else ()
        for point, record in trials.made_up(layout.size, shapes):
            try:
                first, second = answer(fn, point, record), answer(other, point, record)
            except Exception:
                continue
            if not np.array_equal(first, second, equal_nan=True):
                raise ModelError(
                    f"the {role} reads {' or '.join(sorted(swap.names))}, which is the data or has "
                    f"one entry for each record. {ADVICE}. {BY_CHANCE}"
                )


class _Swap:
    """Copies a function, and what it refers to, with other numbers in place of the table's."""

    def __init__(self, data: tuple[Array, ...], lengths: set[int]) -> None:
        self._data, self._lengths = data, lengths
        self._seen: dict[int, tuple[Any, Any]] = {}
        self.names: set[str] = set()

    def within(self, value: Any, name: str, depth: int) -> Any:
        """Return `value` itself if it leads to nothing like the table."""
        if id(value) not in self._seen and depth > 0:
            self._seen[id(value)] = value, value  # This ends cycles, and keeps the id in use.
            with suppress(Exception):  # Text, or an object that cannot be copied.
                is_array = hasattr(value, "__array__") and not isinstance(value, type)
                new = self._array(value, name) if is_array else self._holder(value, name, depth - 1)
                self._seen[id(value)] = value, new
        return self._seen.get(id(value), (value, value))[1]

    def _array(self, value: Any, name: str) -> Any:
        is_view = isinstance(value, np.ndarray) and any(
            len(value) <= len(field) and np.shares_memory(value, field) for field in self._data
        )
        if not (is_view or self._lengths.intersection(value.shape)):
            return value
        # Whole numbers may be positions, which must stay in range.
        changed = 0 * value if np.asarray(value[:0]).dtype.kind in "iub" else 2 * value + 1
        self.names.add(name)
        return changed

    def _holder(self, value: Any, name: str, depth: int) -> Any:
        def swapped(items: dict[Any, Any]) -> dict[Any, Any]:
            labels = {key: key if isinstance(key, str) else name for key in items}
            new = {key: self.within(item, labels[key], depth) for key, item in items.items()}
            return {key: item for key, item in new.items() if item is not items[key]}

        parts: dict[int, Any]
        if isinstance(value, FunctionType):
            return self._function(value, swapped) if _is_users(value) else value
        if isinstance(value, MethodType):
            parts = {0: value.__func__, 1: value.__self__}
            return MethodType(*(parts | new).values()) if (new := swapped(parts)) else value
        if isinstance(value, partial):
            parts = dict(enumerate((value.func, *value.args)))
            new, named = swapped(parts), swapped(value.keywords)
            function, *args = (parts | new).values()
            return partial(function, *args, **value.keywords | named) if new | named else value
        if type(value) in (list, tuple) and len(value) <= _LONGEST_CONTAINER:
            parts = dict(enumerate(value))
            return type(value)((parts | new).values()) if (new := swapped(parts)) else value
        if type(value) is dict and len(value) <= _LONGEST_CONTAINER:
            return value | new if (new := swapped(value)) else value
        is_open = isinstance(value, SimpleNamespace | FlatFunction) or _is_users(type(value))
        if is_open and (new := swapped(vars(value))):
            twin = copy(value)
            vars(twin).update(new)
            return twin
        return value

    def _function(self, fn: FunctionType, swapped: Callable[[dict], dict]) -> FunctionType:
        code = fn.__code__
        cells = dict(zip(code.co_freevars, fn.__closure__ or (), strict=True))
        used = {name: fn.__globals__[name] for name in _names(code) & fn.__globals__.keys()}
        defaults = dict(enumerate(fn.__defaults__ or ()))
        held = {name: cell.cell_contents for name, cell in cells.items()}
        keywords = fn.__kwdefaults__ or {}
        changes = [swapped(items) for items in (used, held, defaults, keywords)]
        if not any(changes):
            return fn
        cells |= {name: CellType(item) for name, item in changes[1].items()}
        twin = FunctionType(
            code,
            fn.__globals__ | changes[0],
            argdefs=tuple((defaults | changes[2]).values()),
            closure=tuple(cells.values()),
        )
        twin.__kwdefaults__ = keywords | changes[3]
        return twin


def _is_users(definition: type | FunctionType) -> bool:
    """Say whether a class or function is no library's, whose inner arrays must not be changed."""
    name = definition.__module__
    if name.partition(".")[0] in sys.stdlib_module_names:
        return False
    path = getattr(sys.modules.get(name), "__file__", None) or ""
    return name == "__main__" or not {"site-packages", "dist-packages"} & set(Path(path).parts)


def _names(code: CodeType) -> set[str]:
    """Return the global names that code may use, with those of its comprehensions and lambdas."""
    inner = (_names(item) for item in code.co_consts if isinstance(item, CodeType))
    return set(code.co_names).union(*inner)
