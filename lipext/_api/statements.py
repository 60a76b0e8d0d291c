"""Turns what was read of a CVXPY problem into what the fit minimises. It sees no record."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import cvxpy as cp
import numpy as np

from lipext._api.route import Route, route_of
from lipext._policy import settings
from lipext._policy.programs.formulation import Formulation
from lipext._policy.programs.public import minimized, solves
from lipext._trusted.arithmetic import norms, oblique
from lipext._trusted.building import building
from lipext._trusted.cones import ConeSet
from lipext._trusted.coordinates import Coordinates
from lipext._trusted.domains import compilation, sections
from lipext._trusted.domains.ball import Ball
from lipext._trusted.layout import FlatFunction
from lipext._trusted.losses.declared import compiler, refusals
from lipext._trusted.losses.declared.loss import Declared
from lipext._trusted.losses.declared.trees import Expression
from lipext._trusted.losses.structure.structure import Obstacle
from lipext._trusted.programs import Statement
from lipext._trusted.rows.totals import Entries
from lipext._types import Array, Shape

#: Constraints that noise has made contradict each other are moved this much further than they must.
_ROOM = 1.5


@dataclass(frozen=True, eq=False)
class Stated:
    """A statement about `size` weights and records of these shapes, as the fit's `Totals`.

    Attributes
    ----------
    is_lifted : bool
        Whether one more weight bounds the public terms, which then lie in a constraint. That takes
        any that a cone form can.
    """

    statement: Statement
    size: int
    shapes: tuple[Shape, ...]
    is_lifted: bool = False

    @classmethod
    def of(cls, statement: Statement, size: int, shapes: tuple[Shape, ...]) -> "Stated":
        """Return it lifted if its public terms have none of the known structures."""
        plain = cls(statement, size, shapes)
        structures = (each.structure for each in plain.first.binding.penalties)
        is_known = not any(isinstance(each, Obstacle) for each in structures)
        return plain if is_known else replace(plain, is_lifted=True)

    @property
    def dim(self) -> int:
        return self.size + self.is_lifted

    @cached_property
    def first(self) -> Formulation:
        """The program before any total has been measured."""
        return self.formulation(None, np.ones(self.terms.count))

    @property
    def balanced(self) -> Formulation:
        if not (self.statement.limits and self.objective.count):
            return self.first
        force = settings.FIRST_PUSH * self.objective.usual_slope(0)
        multipliers = np.ones(self.terms.count)
        for place in range(len(self.roots), self.terms.count):
            multipliers[place] = force / self.terms.usual_slope(place)
        return self.formulation(None, multipliers)

    @cached_property
    def moments(self) -> Entries:
        return self._entries([self.statement.moments])

    @cached_property
    def terms(self) -> Entries:
        return self._entries(self._terms)

    @cached_property
    def objective(self) -> Entries:
        return self._entries([self._loss, *(root.term for root in self.statement.roots)])

    @property
    def roots(self) -> Array:
        return np.reshape([(root.factor, root.power) for root in self.statement.roots], (-1, 2))

    @property
    def is_public(self) -> bool:
        return self._loss is None and not self._terms

    def inner_point(self) -> Array:
        """Return weights that meet the constraints, or refuse an empty set."""
        return sections.inner_point(self.first.cones, np.zeros(self.dim), np.eye(self.dim))

    def public_solution(self, start: Array) -> Array:
        """Minimise a program with no record's term and no moment. If none can, return `start`."""
        return minimized(self.first, Coordinates(start, np.eye(self.dim)), 0 * start, 0.0)

    def allowances(self, w: Array) -> Array:
        point = cp.Constant(w[: self.size])
        return -np.array([float(_value(limit.public(point))) for limit in self.statement.limits])

    def public_slope(self, coordinates: Coordinates) -> float:
        """It is read one unit away, since a square has none at its minimum."""
        binding = self.formulation(None, np.zeros(self.terms.count)).binding
        direction = oblique(coordinates.dim)
        point = coordinates.weights(direction / np.linalg.norm(direction))
        slopes = [each.records(()).oracle(point).gradients[0] for each in binding.penalties]
        return float(np.nan_to_num(norms(sum(slopes, 0 * point) @ coordinates.basis)))

    def formulation(self, affine: Array | None, multipliers: Array) -> Formulation:
        statement, domain = self.statement, Ball(self.dim, 1.0)

        def loss(w: Expression, *record: Any) -> Expression:
            w = self._own(w)
            if self.is_public:  # This only lends its columns to the coordinates.
                lender = w if statement.moments is None else statement.moments(w, *record)
                return cp.sum(w if lender.is_constant() else lender)
            terms = [k * term(w, *record) for k, term in zip(multipliers, self._terms, strict=True)]
            return _total([self._loss and self._loss(w, *record), *terms])

        def public(w: Expression) -> Expression:
            of_limits = zip(multipliers[len(statement.roots) :], statement.limits, strict=True)
            terms = [k * cp.Expression.cast(limit.public(w)) for k, limit in of_limits]
            return _total(
                [statement.penalty and statement.penalty(w, self._means(affine, w)), *terms]
            )

        with building():
            w = cp.Variable(self.dim, name="w")
            has_penalty = not public(self._own(w)).is_constant()
            bounds = [public(self._own(w)) <= w[-1]] if self.is_lifted else []
            is_unchanged = affine is None and not bounds and "first" in vars(self)
            cones = self.first.cones if is_unchanged else self._cones(w, affine, bounds)
        penalty = FlatFunction((lambda w: w[-1]) if bounds else public, domain._layout)
        declared = Declared(loss)._on(domain)
        route = route_of(declared, penalty if has_penalty else None, domain, self.shapes, True)
        terms = penalty if self.is_public else route.public_terms(self.shapes)
        return Formulation(route, cones, terms)

    def relaxed(self, affine: Array, errors: Array) -> Array:
        with building():
            w, moves = cp.Variable(self.size), cp.Variable(len(errors))
            means = self._means(affine, w) + cp.multiply(errors, moves)
            constraints = self._constraints(w, means)
            if not solves(cp.sum_squares(moves), constraints):
                return affine
            needed = np.where(np.abs(moves.value) > 1e-6, moves.value, 0.0)
            if needed.any() and solves(0, [*constraints, moves == _ROOM * needed]):
                needed *= _ROOM
        return np.column_stack([affine[:, :-1], affine[:, -1] + errors * needed])

    def check(self) -> None:
        """Refuse an empty set, and an atom that no fit could make sense of."""
        route = self.route()
        self.inner_point()
        fn = cast(Declared, route.loss).fn
        trace = compiler.traced(fn, self.dim, self.shapes)
        refusals.refuse_undefined(fn, trace, route.domain, self.shapes, "loss", is_bounded=False)

    def route(self) -> Route:
        """Return the first formulation's binding, which knows its obstacles."""
        assert isinstance(self.first.binding, Route)
        return self.first.binding

    @cached_property
    def _loss(self) -> Callable[..., Expression] | None:
        """The statement's loss, unless it has no weight and so only adds a constant."""
        loss, record = self.statement.loss, map(cp.Parameter, self.shapes)
        with building():
            return None if not loss or loss(cp.Variable(self.size), *record).is_constant() else loss

    @property
    def _terms(self) -> list[Callable[..., Expression]]:
        roots, limits = self.statement.roots, self.statement.limits
        return [root.term for root in roots] + [limit.term for limit in limits]

    def _own(self, w: Expression) -> Expression:
        return w[:-1] if self.is_lifted else w

    def _entries(self, functions: Sequence[Callable[..., Expression] | None]) -> Entries:
        known = [each for each in functions if each is not None]
        of_all = [lambda w, *record, fn=fn: fn(self._own(w), *record) for fn in known]
        return Entries.traced(of_all, self.dim, self.shapes)

    def _means(self, affine: Array | None, w: Expression) -> Expression | None:
        """Return the affine totals. Until they are measured, made-up numbers give their form."""
        if self.statement.moments is None:
            return None
        if affine is None:
            affine = np.random.default_rng(0).normal(size=(self.moments.count, self.dim + 1))
        return affine[:, : self.size] @ w + affine[:, -1]

    def _constraints(self, w: Expression, means: Expression | None) -> list[Any]:
        constraints = self.statement.constraints
        return [] if constraints is None else list(constraints(w, means))

    def _cones(self, w: Expression, affine: Array | None, bounds: list[Any]) -> ConeSet:
        means = self._means(affine, self._own(w))
        if means is not None and affine is None:
            means = cp.Variable(means.size)
        constraints = [*self._constraints(self._own(w), means), *bounds]
        if not constraints:
            return ConeSet(np.zeros((0, self.dim)), np.zeros((0, 0)), np.zeros(0), ())
        compilation.check(constraints)
        return compilation.cone_form(Ball(self.dim, 1.0)._layout, w, constraints)


def _total(terms: list[Expression | None]) -> Expression:
    known = [term for term in terms if term is not None]
    return sum(known[1:], known[0]) if known else cp.Constant(0.0)


def _value(expression: Any) -> Any:
    return np.nan_to_num(np.ravel(cp.Expression.cast(expression).value)[0])
