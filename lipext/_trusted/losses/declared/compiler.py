"""Turn a declared function into records, by the fastest route that public facts allow."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from lipext._errors import ModelError
from lipext._trusted.layout import FlatFunction
from lipext._trusted.losses import trials
from lipext._trusted.losses.base import Records
from lipext._trusted.losses.declared import per_record, tracing
from lipext._trusted.losses.declared.cone_form import cone_template, with_continued_powers
from lipext._trusted.losses.declared.convexity import prove_convex
from lipext._trusted.losses.declared.program import Builder, Program
from lipext._trusted.losses.declared.recognition import LinearModel, recognise
from lipext._trusted.losses.declared.records import ProgramRecords, linear_records
from lipext._trusted.losses.declared.translation import Translator, translate
from lipext._trusted.losses.declared.trees import Expression, brief
from lipext._trusted.silence import CVXPY_LOCK, quiet
from lipext._types import Array, Shape


class SignError(ModelError, ValueError):
    """Data on which the loss is not convex: the fault may lie with either."""


@dataclass(frozen=True, eq=False)
class _SignCheck:
    """A quantity of the record whose sign the loss's convexity rests on."""

    name: str
    sign: float
    program: Program

    def require(self, data: tuple[Array, ...]) -> None:
        values, _ = self.program.bind(data).at_origin()
        if np.any(self.sign * values < 0):
            allowed, found = (
                ("non-negative", "negative") if self.sign > 0 else ("non-positive", "positive")
            )
            raise SignError(
                f"the loss is convex only where {self.name} is {allowed}, but the data has records "
                f"where it is {found}"
            )


@dataclass(frozen=True, eq=False)
class Traced:
    """The loss of any record of given shapes, proved convex."""

    root: Expression
    w: Expression
    builder: Builder
    output: int
    affine: set[int]  # The slots that are affine in the weights.
    sources: dict[int, Expression]
    signs: list[_SignCheck]
    model: LinearModel | None

    def text(self, slot: int) -> str:
        """Return the CVXPY text of the smallest subexpression that needs a slot."""
        return brief(self.sources.get(slot, self.root))


def bind(
    fn: Callable[..., Any],
    dim: int,
    data: tuple[Array, ...],
    values_only: bool = False,
    private: bool = False,
) -> Records:
    """Bind the records; with `values_only`, skip the linear and the cone form.

    For a `private` solve no record is refused, and each atom is continued past its own domain.
    """
    model = template = None
    with CVXPY_LOCK, quiet():
        trace = traced(fn, dim, trials.field_shapes(data))
        if trace is not None and not values_only:
            model = trace.model
            root = with_continued_powers(trace.root) if private else trace.root
            template = cone_template(root, trace.w) if model is None else None
    if trace is None:
        groups = per_record.bind(fn, dim, data)
        return groups.continued() if private else groups
    for sign in () if private else trace.signs:
        sign.require(data)
    if model is not None:
        argument = trace.builder.program(model.argument)
        return linear_records(model.link, argument, model.constant, data)
    program = trace.builder.program(trace.output).bind(data)
    records = ProgramRecords(program, len(data[0]), dim, template, data if template else ())
    return records.continued() if private else records


def traced(fn: Callable[..., Any], dim: int, shapes: tuple[Shape, ...]) -> Traced | None:
    """Return the loss of any record, or None if `fn` needs the numbers. Raise if it is faulty."""
    known = fn.traces if isinstance(fn, FlatFunction) else {}
    if (dim, shapes) not in known:
        with CVXPY_LOCK, quiet():
            trials.require_arity(fn, len(shapes))
            trace = _trace(fn, dim, shapes)
            if trace is None:
                per_record.made_up_roots(fn, dim, shapes)
        known[dim, shapes] = trace
    return known[dim, shapes]


def _trace(fn: Callable[..., Any], dim: int, shapes: tuple[Shape, ...]) -> Traced | None:
    w = cp.Variable(dim, name="w")
    result = tracing.trace(fn, w, shapes)
    if result is None:
        return None
    root, assumed = prove_convex(tracing.checked(result, w))
    translator = Translator(builder := Builder(dim))
    output = translator.slot(root)
    if any(np.isnan(value).any() for value in builder.constants.values()):
        raise ModelError("a constant in the loss is NaN")
    model = recognise(builder, translator.affine, output)
    signs = [_SignCheck(str(node), sign, translate([node], dim)) for node, sign in assumed]
    return Traced(root, w, builder, output, translator.affine, translator.sources, signs, model)
