"""Losses that are known only through the user's oracle of values and subgradients."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import count, repeat
from typing import Any

import numpy as np

from lipext._errors import ModelError
from lipext._trusted.domains.base import Domain
from lipext._trusted.layout import FlatOracle, Layout
from lipext._trusted.leaks import judge, telling_lengths
from lipext._trusted.losses import trials
from lipext._trusted.losses.base import Answer, Loss, Records
from lipext._trusted.losses.closures import large_arrays_read, refuse_reading_the_table
from lipext._trusted.losses.trials import read_only
from lipext._trusted.silence import quiet
from lipext._types import Array, Index, Shape


@dataclass(frozen=True)
class BlackBox(Loss):
    """A convex loss given by a function that returns its value and a subgradient.

    No Lipschitz constant is needed. Privacy relies on the function being convex in the weights,
    deterministic, and dependent on one record alone; `check_oracle` tries these on public records.

    Parameters
    ----------
    fn : callable
        ``fn(w, *record)`` returns a number and a subgradient. `w` and the subgradient have the
        domain's shape, an array or a dict of arrays. The arguments are read-only and of type
        float64. It is first tried on a few made-up records. After that its warnings
        are silenced, and an exception or a non-finite answer counts as a failure of that record.
    batched : bool, default False
        If true, ``fn(W, *rows)`` gets m records and one point for each, the rows of W, and returns
        arrays of shape (m,) and (m, d). Row i of the answer may depend on row i alone.
    """

    fn: Callable[..., Any]
    batched: bool = False

    def __post_init__(self) -> None:
        trials.require_callable(self.fn)
        if not isinstance(self.batched, bool | np.bool_):
            raise TypeError(f"batched must be True or False, not {type(self.batched).__name__}")

    def _with_layout(self, layout: Layout) -> "BlackBox":
        return self if layout.is_vector else BlackBox(FlatOracle(self.fn, layout), self.batched)

    def _check(self, domain: Domain, data: tuple[Array, ...], size: int | None = None) -> None:
        super()._check(domain, data, size)
        shapes = trials.field_shapes(data)
        kind = BatchedRecords if self.batched else CalledRecords
        ordinary = self._bind(domain.dim, trials.ordinary_records(shapes))

        def answer(point: Array, record: tuple[Array, ...], fn: Callable[..., Any]) -> bytes:
            records = kind(fn, domain.dim, tuple(field[None] for field in record))
            return np.column_stack(records.oracle(point)).tobytes()

        questions = [partial(answer, *each) for each in trials.made_up(domain.dim, shapes)]
        telling = telling_lengths(domain._layout, shapes, size)
        refuse_reading_the_table("loss", self.fn, questions, data, size, telling)
        if size is None:  # No length tells the table from another array.
            arrays = large_arrays_read(self.fn, questions, domain.dim, lengths=True)
            judge("loss", (), arrays, domain.dim, telling)
        near, is_ever_finite = trials.probes(domain, trials.NEAR), False
        varied = kind(self.fn, domain.dim, trials.varied_records(domain, shapes))
        for records in (ordinary, varied):
            finite = np.array([np.isfinite(records.oracle(point).values) for point in near])
            # A formula such as w/‖w‖ may fail at the centre alone.
            if finite[1:].all(axis=0).any():
                return
            is_ever_finite |= bool(finite.any())
        if is_ever_finite:  # Otherwise the function may just decline made-up records.
            raise ModelError(f"the loss is not finite {trials.UNDEFINED}")

    def _bind(self, dim: int, data: tuple[Array, ...]) -> Records:
        trials.require_arity(self.fn, len(data))
        self._try(dim, trials.field_shapes(data))
        return (BatchedRecords if self.batched else CalledRecords)(self.fn, dim, data)

    def _try(self, dim: int, shapes: tuple[Shape, ...]) -> None:
        # A batch size that equals no other length exposes a confusion of axes.
        lengths = {dim}.union(*shapes)
        batch = (next(m for m in count(2) if m not in lengths),) if self.batched else ()

        def attempt(point: Array, record: tuple[Array, ...]) -> Any:
            arguments = (point, *record)
            if batch:
                arguments = tuple(read_only([argument] * batch[0]) for argument in arguments)
            return trials.returned(self.fn(*arguments))

        for answer in trials.accepted(attempt, dim, shapes):
            _check_answer(answer, batch, dim)


@dataclass(eq=False, repr=False)
class CalledRecords(Records):
    """Records whose oracle is one call of ``fn(w, *record)`` for each."""

    fn: Callable[..., Any]
    dim: int
    data: tuple[Array, ...]

    def __post_init__(self) -> None:
        self.size = len(self.data[0])

    def take(self, index: Index) -> Records:
        return type(self)(self.fn, self.dim, tuple(array[index] for array in self.data))

    def oracle(self, points: Array) -> Answer:
        with quiet():
            values, gradients = self._ask(read_only(points), tuple(map(read_only, self.data)))
            if not (np.isfinite(values).all() and np.isfinite(gradients).all()):
                failed = ~(np.isfinite(values) & np.isfinite(gradients).all(axis=1))
                values[failed] = gradients[failed] = np.nan
        return Answer(values, gradients)

    def _ask(self, points: Array, data: tuple[Array, ...]) -> Answer:
        fn, values, gradients = self.fn, np.empty((self.size, 1)), np.zeros((self.size, self.dim))
        rows = repeat(points) if points.ndim == 1 else points
        for i, arguments in enumerate(zip(rows, *data, strict=False)):
            try:
                values[i], gradients[i] = fn(*arguments)
            except Exception:
                values[i] = np.nan
        return Answer(values[:, 0], gradients)


class BatchedRecords(CalledRecords):
    """Records whose oracle is one call for all. A call that fails is split in two."""

    def _ask(self, points: Array, data: tuple[Array, ...]) -> Answer:
        arrays = (np.broadcast_to(points, (self.size, self.dim)), *data)
        values, gradients = np.empty(self.size), np.empty((self.size, self.dim))
        pending = [(0, self.size)] if self.size else []
        while pending:
            start, stop = pending.pop()
            try:
                value, gradient = self.fn(*(array[start:stop] for array in arrays))
                values[start:stop] = np.reshape(value, stop - start)
                gradients[start:stop] = np.reshape(gradient, (stop - start, self.dim))
            except Exception:
                middle = (start + stop) // 2
                if middle == start:
                    values[start] = np.nan
                else:
                    pending += [(middle, stop), (start, middle)]
        return Answer(values, gradients)


def _check_answer(answer: Any, batch: Shape, dim: int) -> None:
    """Refuse an answer, to a made-up record, that is not a value and a subgradient."""
    if not isinstance(answer, tuple | list) or len(answer) != 2:
        raise TypeError(
            f"the loss function must return a pair (value, subgradient), "
            f"but returned one {type(answer).__name__}"
        )
    value, gradient = (np.asarray(part) for part in answer)
    if value.dtype.kind in "fiub" and not batch and not np.isfinite(value).any():
        return  # The function declines this record.
    for name, part in (("value", value), ("subgradient", gradient)):
        if part.dtype.kind not in "fiub":
            raise TypeError(f"the loss function's {name} must hold real numbers, not {part.dtype}")
        if part.dtype.kind == "f" and part.dtype.itemsize < 8:
            raise TypeError(
                f"the loss function's {name} is {part.dtype}, which is too coarse to certify a "
                "solution; compute it in float64"
            )
    rows = f" for a batch of {batch[0]} records" if batch else ""
    if value.shape not in (batch, (*batch, 1)):
        raise ValueError(
            f"the loss function's value must have shape {batch}{rows}, got {value.shape}"
        )
    plain_number = gradient.shape == batch and (dim == 1 or not (batch or gradient))
    if gradient.shape != (*batch, dim) and not plain_number:
        raise ValueError(
            f"the loss function's subgradient must have shape {(*batch, dim)}{rows} to match the "
            f"domain's dimension, got {gradient.shape}"
        )
