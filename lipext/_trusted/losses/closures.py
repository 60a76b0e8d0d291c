"""Find out whether a function reads the table, or another large array, from outside its arguments.

The suspect arrays that it refers to are swapped for made-up ones. A function that uses only their
shapes, as in ``X.shape[1]``, answers as before. Suspicion rests on shapes and on shared memory, and
the made-up arrays on shapes, so only a function that reads the records can make them matter.
"""

import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import copy
from functools import partial
from pathlib import Path
from types import CellType, CodeType, FunctionType, MethodType, SimpleNamespace
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.array_utils import byte_bounds

from lipext._errors import ModelError
from lipext._trusted.layout import FlatFunction, is_expression
from lipext._trusted.leaks import ADVICE, BY_CHANCE, is_large
from lipext._trusted.silence import quiet
from lipext._types import Array

#: Calls a function on public arguments, and returns something that ``==`` can compare.
Question: TypeAlias = Callable[[Callable[..., Any]], Any]

#: Helper functions, containers and attributes are followed to this depth.
_DEEPEST = 8
#: Longer containers are not searched, which keeps the check quick.
_LONGEST_CONTAINER = 64
#: Made-up arrays run from minus to plus each of these: the first crosses any threshold that selects
#: rows, and the second is valid as positions.
_SPREADS = (1e9, 0.0)


def refuse_reading_the_table(
    role: str,
    fn: Callable[..., Any],
    questions: Sequence[Question],
    data: tuple[Array, ...],
    size: int | None,
    telling: set[int],
) -> None:
    """Refuse `fn` if it reads a part of `data`, or an array with a `telling` length.

    If the `size` is secret, the length of a field counts as a part of it.
    """

    def stand_in(value: Any, spread: float) -> Any:
        within = [field for field in data if _lies_in(value, field)]
        if size is None and any(value.shape == field.shape for field in within):
            return _like(value, len(value) + 1, spread)
        is_suspect = within or telling.intersection(value.shape)
        return _like(value, len(value), spread) if is_suspect else value

    if names := _read(fn, questions, stand_in):
        raise ModelError(
            f"the {role} reads {' or '.join(names)}, which is the data or has one entry for each "
            f"record. {ADVICE}. {BY_CHANCE}"
        )


def large_arrays_read(
    fn: Callable[..., Any], questions: Sequence[Question], dim: int, *, lengths: bool = False
) -> list[str]:
    """Return the names of the large arrays whose entries `fn` reads, or also whose `lengths`.

    A square matrix is left alone, since a made-up one would not be definite or invertible.
    """

    def stand_in(value: Any, spread: float) -> Any:
        is_square = len(value.shape) == 2 and value.shape[0] == value.shape[1]
        is_suspect = is_large(value.shape, dim) and not is_square
        if not is_suspect:
            return value
        return _like(value, len(value) + 1 if lengths else len(value), spread)

    return _read(fn, questions, stand_in)


def _read(
    fn: Callable[..., Any], questions: Sequence[Question], stand_in: Callable[..., Any]
) -> list[str]:
    """Return the name of each array whose stand-ins change an answer, or leave none."""

    def matters(name: str) -> bool:
        swaps = (_Swap(partial(stand_in, spread=spread), only=name) for spread in _SPREADS)
        twins = [swap.within(fn, "fn", _DEEPEST) for swap in swaps]
        for question in questions:
            for expected in _answers(question, [fn]):
                found = _answers(question, twins)
                if not found or any(answer != expected for answer in found):
                    return True
        return False

    with quiet():
        (survey := _Swap(partial(stand_in, spread=0.0))).within(fn, "fn", _DEEPEST)
        return sorted(filter(matters, survey.names))


def _answers(question: Question, functions: list[Any]) -> list[Any]:
    """Return the answers of those functions that do not raise."""
    answers = []
    for function in functions:
        with suppress(Exception):
            answers.append(question(function))
    return answers


def _lies_in(value: Any, field: Any) -> bool:
    """Say whether an array is a field, or a view of it. One that only overlaps it may be public."""
    if value is field or not (isinstance(value, np.ndarray) and isinstance(field, np.ndarray)):
        return value is field
    (start, end), (first, last) = byte_bounds(value), byte_bounds(field)
    return first <= start and end <= last and np.shares_memory(value, field)


def _like(value: Any, rows: int, spread: float) -> Any:
    """Return an array of the same kind with so many `rows`, whose numbers are made up."""
    column = np.linspace(-spread, spread, rows)
    if isinstance(value, np.ndarray):
        return np.broadcast_to(column.astype(value.dtype), (*value.shape[:0:-1], rows)).T
    if type(value).__module__.partition(".")[0] in ("polars", "pyarrow"):
        return _columnar_like(value, column)
    if not hasattr(value, "iloc"):
        return 0 * value + np.broadcast_to(column, value.shape[::-1]).T
    is_longer = rows > len(value)
    twin = value.reset_index(drop=True).reindex(range(rows)) if is_longer else value.copy(False)
    if value.ndim == 1:
        return _filled(twin, value.dtype, column)
    for place, dtype in enumerate(value.dtypes):
        twin.isetitem(place, _filled(twin.iloc[:, place], dtype, column).array)
    return twin


def _columnar_like(value: Any, numbers: Array) -> Any:
    """As `_like`, for a table or a column of polars or Arrow. Decimals stay, as in pandas."""
    import narwhals.stable.v2 as nw

    def filled(own: Any) -> Any:
        if not (own.dtype.is_integer() or own.dtype.is_float() or own.dtype == nw.Boolean):
            return own[np.arange(len(numbers)).clip(max=len(own) - 1)]
        plain = numbers.astype(own[:0].to_numpy().dtype)
        return nw.new_series(own.name, plain, backend=own.implementation)

    table = nw.from_native(value, eager_only=True, allow_series=True)
    if isinstance(table, nw.Series):
        return filled(table).to_native()
    return nw.from_dict({own.name: filled(own) for own in table.iter_columns()}).to_native()


def _filled(own: Any, dtype: Any, numbers: Array) -> Any:
    """Numbers keep their name and dtype. Other columns stay, as their levels may be read."""
    if dtype.kind not in "biuf":
        return own
    plain = numbers.astype(getattr(dtype, "numpy_dtype", dtype))
    return type(own)(plain, index=own.index, dtype=dtype, name=own.name)


class _Swap:
    """Copies a function, and what it refers to, with stand-ins for all arrays or `only` one."""

    def __init__(self, stand_in: Callable[[Any], Any], only: str | None = None) -> None:
        self._stand_in, self._only = stand_in, only
        self._seen: dict[int, tuple[Any, Any]] = {}
        self.names: set[str] = set()

    def within(self, value: Any, name: str, depth: int) -> Any:
        """Return `value` itself if it leads to no array that has a stand-in."""
        if id(value) not in self._seen and depth > 0:
            self._seen[id(value)] = value, value  # This ends cycles, and keeps the id in use.
            with suppress(Exception):  # Text, or an object that cannot be copied.
                is_array = hasattr(value, "__array__") and not isinstance(value, type)
                new = self._array(value, name) if is_array else self._holder(value, name, depth - 1)
                self._seen[id(value)] = value, new
        return self._seen.get(id(value), (value, value))[1]

    def _array(self, value: Any, name: str) -> Any:
        is_marked = is_expression(value)  # No other CVXPY object passes for an array.
        new = value if is_marked or self._only not in (None, name) else self._stand_in(value)
        if new is not value:
            self.names.add(name)
        return new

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
            if vars(twin) is not vars(value):  # An object may be its own copy.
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
    if name.partition(".")[0] in {*sys.stdlib_module_names, "cvxpy", "lipext"}:
        return False
    path = getattr(sys.modules.get(name), "__file__", None) or ""
    return name == "__main__" or not {"site-packages", "dist-packages"} & set(Path(path).parts)


def _names(code: CodeType) -> set[str]:
    """Return the global names that code may use, with those of its comprehensions and lambdas."""
    inner = (_names(item) for item in code.co_consts if isinstance(item, CodeType))
    return set(code.co_names).union(*inner)
