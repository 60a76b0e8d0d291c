"""Which route a problem takes, judged from its loss, its penalty and the shapes of a record."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from lipext._errors import ModelError
from lipext._localization.plan import Plan
from lipext._policy.schedules.following import Model
from lipext._trusted.binding import Binding
from lipext._trusted.closed_form.certificate import check_dim
from lipext._trusted.domains.base import Domain
from lipext._trusted.kernel.forms import MOST_FORMS
from lipext._trusted.layout import FlatFunction
from lipext._trusted.losses.base import Loss
from lipext._trusted.losses.built_in import MaxAffine
from lipext._trusted.losses.declared.loss import Declared
from lipext._trusted.losses.structure.graph import Graph
from lipext._trusted.losses.structure.model import Function, max_affine
from lipext._trusted.losses.structure.structure import MOST_COUPLED, Obstacle
from lipext._trusted.penalties import parts_of, steepest
from lipext._trusted.rows.pieces import knots_for
from lipext._types import Shape

#: The rows of all records' pieces are held in memory, if they have no more entries than this.
_MOST_ENTRIES = 2**28
_BLACK_BOX = "a black box shows nothing of its structure"
_UNTRACED = (
    "the loss could not be traced: it needs a record's actual numbers, as for `if` or `int`, or "
    "its fields have shapes that only `solve`, or `plan` with shapes=, can know"
)
_UNKNOWN = "{} is not a Euclidean norm, a maximum or a log-sum-exp of affine forms, nor {}"
_OF_RECORD = f"a function of one form, nor a smooth part of a loss of up to {MOST_COUPLED} forms"
_OF_PENALTY = "a sum over forms or over eigenvalues"


class Route(Binding):
    """What a plan may know of a loss and its penalties. Nothing here sees a record."""

    def obstacle(self, size: int) -> str:
        """Return what keeps `size` units from the closed-form terms, or an empty text."""
        if self.link is not None or self.own is not None:
            check_dim(self.domain.dim)  # The analysis takes a row for each piece of a penalty.
        if self.link is None:
            if self.own is None:
                return _UNTRACED if isinstance(self.loss, Declared) else _BLACK_BOX
            if isinstance(found := self.own.structure, Obstacle):
                return _UNKNOWN.format(self.own.text(found.slot), _OF_RECORD)
            forms = self.forms
            if forms > MOST_FORMS or (forms > 1 and size * forms * self.domain.dim > _MOST_ENTRIES):
                return "a record has too many affine forms"
        for each in self.penalties:
            if isinstance(found := each.structure, Obstacle):
                return _UNKNOWN.format(each.text(found.slot), _OF_PENALTY)
        return ""

    def model(self, plan: Plan) -> Model:
        """Return the public facts that the plan's steps need, or refuse a penalty too steep."""
        bound = self.penalty_pieces()
        model = Model(penalty=parts_of(bound, self.domain) if bound else None, pieces=bound)
        if plan.extension != "closed-form":
            penalty = self._penalty_oracle()
            slope = 0.0 if penalty is None else steepest(penalty, self.domain)
            return replace(model, penalty_slope=slope)
        if self.link is not None:
            return model
        knots = knots_for(plan.size, plan.epsilon, plan.dim, self.forms)
        return replace(model, knots=knots, takes_sum_norm=self.takes_sum_norm)

    def public_terms(self, shapes: tuple[Shape, ...]) -> Callable[[Any], Any] | None:
        """Return the penalties beside an affine loss as one CVXPY function, if there are any.

        Those within the loss are what a made-up record's loss has beyond its own slope.
        """
        if not self.penalties or self.growth != "affine":
            return None
        given: Callable[[Any], Any] = self.penalty or (lambda w: 0)
        if self.split is None or self.own is None or not isinstance(self.loss, Declared):
            return given
        from lipext._trusted.losses.declared import per_record

        fn, record = self.loss.fn, tuple(np.ones((1, *shape)) for shape in shapes)
        (slope,) = self.own.records(record).oracle(np.zeros(self.domain.dim)).gradients
        if not np.isfinite(slope).all():
            return None
        ones = tuple(field[0] for field in record)
        return lambda w: given(w) + per_record.call(fn, w, ones) - slope @ w


def route_of(
    loss: Loss,
    penalty: FlatFunction | None,
    domain: Domain,
    shapes: tuple[Shape, ...] | None,
    is_in_rounds: bool = False,
) -> Route:
    """Analyse a loss and a penalty of the flat weights. Without `shapes`, they are guessed.

    `is_in_rounds` is as in `Function`.
    """
    route = Route(loss=loss, domain=domain, penalty=penalty, given=_penalty(penalty, domain.dim))
    if isinstance(loss, MaxAffine):
        count = shapes[0][0] if shapes and shapes[0] else 2
        return replace(route, own=max_affine(domain.dim, max(count, 1)))
    if not isinstance(loss, Declared):
        return route
    from lipext._trusted.losses.structure.shapes import traced

    trace, shapes = traced(loss.fn, domain._layout, shapes)
    if trace is None:
        return route
    own, split = replace(_function(trace, shapes), is_in_rounds=is_in_rounds).split()
    return replace(route, own=own, split=split)


def _penalty(fn: FlatFunction | None, dim: int) -> Function | None:
    if fn is None:
        return None
    from lipext._trusted.losses.declared import compiler

    try:
        trace = compiler.traced(fn, dim, ())
    except (TypeError, ValueError, ModelError) as error:
        text = str(error).replace("the loss", "the penalty").replace("a declared loss", "penalty")
        raise type(error)(text) from error
    if trace is None or not trace.builder.steps[trace.output].varies:
        raise ModelError("penalty(w) must return a CVXPY expression that depends on the weights")
    return _function(trace, ())


def _function(trace: Any, shapes: tuple[Shape, ...]) -> Function:
    return Function(Graph(trace.builder, trace.affine, trace.sources), trace.output, shapes)
