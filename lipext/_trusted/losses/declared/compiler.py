"""Turn a declared function into records, by the fastest route that public facts allow."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap
from cvxpy.atoms.elementwise.power import Power

from lipext._errors import ModelError
from lipext._trusted.building import building
from lipext._trusted.domains.compilation import compiled
from lipext._trusted.domains.sharing import unshared
from lipext._trusted.layout import FlatFunction
from lipext._trusted.losses import trials
from lipext._trusted.losses.base import Records
from lipext._trusted.losses.declared import per_record, tracing
from lipext._trusted.losses.declared.convexity import prove_convex
from lipext._trusted.losses.declared.program import Builder, Program
from lipext._trusted.losses.declared.recognition import LinearModel, recognise
from lipext._trusted.losses.declared.records import ConeTemplate, ProgramRecords, linear_records
from lipext._trusted.losses.declared.tracing import Placeholder
from lipext._trusted.losses.declared.translation import Translator, translate
from lipext._trusted.losses.declared.trees import Expression, brief, containing, nodes, rewrite
from lipext._trusted.silence import quiet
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
    with building(), quiet():
        trace = traced(fn, dim, trials.field_shapes(data))
        if trace is not None and not values_only:
            model = trace.model
            root = with_continued_powers(trace.root) if private else trace.root
            template = cone_template(root, trace.w) if model is None else None
    if trace is None:
        return per_record.bind(fn, dim, data, private)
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
        with building(), quiet():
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
    signs = [_SignCheck(brief(node), sign, translate([node], dim)) for node, sign in assumed]
    return Traced(root, w, builder, output, translator.affine, translator.sources, signs, model)


def cone_template(root: Expression, w: Expression) -> ConeTemplate | None:
    """Return the cone form, or None if a record changes its shape or it needs other cones.

    One cone program serves every record.
    The loss is Σₖ sₖ(z)·hₖ(u) + a(z)·w + b(z), where each hₖ is an outermost curved atom and
    u = A(z)·w + c(z) collects the affine arguments below them. CVXPY compiles the bounds tₖ ≥ hₖ(u)
    once, with u as a variable. A record then enters through A, c, s, a and b alone.
    """
    heads = _outermost_curved(root)
    arguments = _affine_arguments(root, heads)
    # The remainder a·w + b is one more input, with one more bound.
    inputs = sum(node.size for node in arguments) + 1
    unknowns = cp.Variable(inputs + sum(node.size for node in heads) + 1)
    try:
        bounds = _bounds(heads, arguments, unknowns[:inputs], unknowns[inputs:])
        form = compiled(unknowns, [*unshared(bounds), unknowns[-1] >= unknowns[inputs - 1]])
    except Exception:  # A field multiplies a curved term inside an atom, or the like.
        return None
    if any(cone.kind == "psd" for cone in form.cones):
        return None
    return ConeTemplate(
        translate(arguments, w.size) if arguments else None,
        _outer(root, w, heads),
        form.weights[:, :inputs],
        np.hstack([form.weights[:, inputs:], form.auxiliary]),
        form.offset,
        form.cones,
    )


def with_continued_powers(root: Expression) -> Expression:
    """Spell out what `continuation` does to powers above 1, which rise gently from zero.

    The other atoms are so steep at the edge of their domains that their own cone forms serve.
    """

    def change(_: Expression, node: Expression) -> Expression:
        if not isinstance(node, Power) or node.is_constant() or not node.args[0].is_affine():
            return node
        exponent = float(node.p.value)
        if exponent <= 1 or math.frexp(exponent)[0] == 1 / 2:
            return node
        return node.copy([(cp.pos if exponent % 2 else cp.abs)(node.args[0])])

    return rewrite(root, change)


def _outermost_curved(root: Expression) -> list[Expression]:
    def below(node: Expression) -> list[Expression]:
        return [] if node.is_affine() or not node.is_atom_affine() else node.args

    return [node for node in nodes(root, below=below) if not (node.is_affine() or below(node))]


def _affine_arguments(root: Expression, heads: list[Expression]) -> list[Expression]:
    """Return the largest affine subtrees below the heads that are not the same number for all."""
    unknown = containing(root, cp.Variable | Placeholder)
    curved = (node for node in nodes(*heads) if not node.is_affine())
    found = (c for node in curved for c in node.args if c.is_affine() and id(c) in unknown)
    return list({id(node): node for node in found}.values())


def _bounds(
    heads: list[Expression], arguments: list[Expression], u: Expression, t: Expression
) -> list[cp.Constraint]:
    replacements = {}
    for node, part in zip(arguments, _split(u, arguments), strict=True):
        if node.is_nonneg() or node.is_nonpos():
            part = nonneg_wrap(part) if node.is_nonneg() else nonpos_wrap(part)
        replacements[id(node)] = part
    bounds = []
    for head, bound in zip(heads, _split(t, heads), strict=True):
        free = rewrite(head, lambda old, new: replacements.get(id(old), new))
        bounds.append(bound >= free if head.is_convex() else bound <= free)
    return bounds


def _split(vector: Expression, like: list[Expression]) -> list[Expression]:
    ends = np.cumsum([node.size for node in like]).tolist()
    return [
        cp.reshape(vector[end - node.size : end], node.shape, order="C")
        for node, end in zip(like, ends, strict=True)
    ]


def _outer(root: Expression, w: Expression, heads: list[Expression]) -> Program:
    """Return the loss as an affine function of w followed by the values of the heads."""
    starts = np.cumsum([0, w.size, *(head.size for head in heads)]).tolist()
    translator = Translator(Builder(starts[-1]))
    for node, start in zip([w, *heads], starts, strict=False):
        translator.substitute(node, start)
    return translator.builder.program(translator.slot(root))
