"""A problem as functions of the flat weights and of one record, for a given count of units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from lipext._trusted.constants import Public
from lipext._trusted.losses.declared.trees import Expression, rewrite
from lipext._trusted.programs.algebra import Scale, repeated, reshaped
from lipext._trusted.programs.leaves import Field, FixedMean, Moment, Weight
from lipext._trusted.programs.variables import expression_of, part_of
from lipext._types import Array


class Root(NamedTuple):
    """The part ``factor * mean(term(w, *record)) ** power`` of an objective, with 0 < power < 1."""

    term: Callable[..., Expression]
    factor: float
    power: float


class Limit(NamedTuple):
    """The constraint ``mean(term(w, *record)) + public(w) <= 0``. Both are convex scalars."""

    term: Callable[..., Expression]
    public: Callable[[Expression], Expression]


@dataclass(frozen=True)
class Statement:
    """Minimise the mean of `loss`, plus `roots` and `penalty`, under `constraints` and `limits`.

    `w` is the flat CVXPY vector of weights. A record is placeholders or numbers. Means are over
    the units, and what the problem does not have is None, or an empty tuple.

    Attributes
    ----------
    loss : callable ``(w, *record)``, or None
    roots : tuple of Root
    moments : callable ``(w, *record)``, or None
        A vector that is affine in `w`.
    penalty, constraints : callable ``(w, m)``, or None
        A scalar and a list. The CVXPY vector `m` stands for the mean of `moments`.
    limits : tuple of Limit
    """

    loss: Callable[..., Expression] | None
    roots: tuple[Root, ...]
    moments: Callable[..., Expression] | None
    penalty: Callable[..., Expression] | None
    constraints: Callable[..., list[cp.Constraint]] | None
    limits: tuple[Limit, ...]


def with_args(constraint: cp.Constraint, args: list[Expression]) -> cp.Constraint:
    """Return a constraint of the same kind. Unlike a copy, it has an id of its own."""
    return type(constraint)(*args, *constraint.get_data()[:-1])


@dataclass(frozen=True, eq=False)
class Binding:
    """Gives values to the leaves that stand for the count and for the released means."""

    count: int
    known: Array

    def __call__(self, root: Expression, w: Any, m: Any, record: Sequence[Any]) -> Expression:
        def change(old: Expression, new: Expression) -> Expression:
            if isinstance(old, Weight):
                return expression_of(old, cp.Expression.cast(w))
            if isinstance(old, Moment):
                return part_of(cp.Expression.cast(m), old.start, old.shape)
            if isinstance(old, Field):
                value = record[old.position]
                is_given = isinstance(value, cp.Expression)
                return value if is_given else cp.Constant(np.asarray(value, dtype=np.float64))
            if isinstance(old, FixedMean):
                return Public(self.known[old.start : old.start + old.size].reshape(old.shape))
            if isinstance(old, Scale):
                return Public(np.array(old.factor.at(self.count)))
            if isinstance(old, cp.multiply) and isinstance(scale := repeated(old.args[0]), Scale):
                if abs(number := scale.factor.at(self.count)) == 1:
                    return new.args[1] if number > 0 else -new.args[1]
            elif isinstance(new, cp.reshape):
                return reshaped(new.args[0], new.shape, new.order)
            return new

        return rewrite(root, change)


@dataclass(frozen=True, eq=False)
class Term:
    """A function of the weights and of one record."""

    root: Expression
    bind: Binding

    def __call__(self, w: Expression, *record: Any) -> Expression:
        return self.bind(self.root, w, None, record)


@dataclass(frozen=True, eq=False)
class RecordTerm:
    """A function of one record alone."""

    root: Expression
    bind: Binding

    def __call__(self, *record: Any) -> Expression:
        return self.bind(self.root, None, None, record)


@dataclass(frozen=True, eq=False)
class Shared:
    """A function of the weights and of the moments' means."""

    root: Expression
    bind: Binding

    def __call__(self, w: Expression, m: Expression | None = None) -> Expression:
        return self.bind(self.root, w, m, ())


@dataclass(frozen=True, eq=False)
class Constraints:
    """Constraints on the weights and on the moments' means."""

    constraints: Sequence[cp.Constraint]
    bind: Binding

    def __call__(self, w: Expression, m: Expression | None = None) -> list[cp.Constraint]:
        return [
            with_args(constraint, [self.bind(arg, w, m, ()) for arg in constraint.args])
            for constraint in self.constraints
        ]
