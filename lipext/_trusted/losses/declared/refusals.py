"""Refuse a declared model that would leak the data, or spend the budget on noise.

Whether its atoms are undefined on too much of the domain is judged on made-up records.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from lipext._errors import ModelError
from lipext._trusted.building import building
from lipext._trusted.constants import long_constants, outline
from lipext._trusted.domains.base import Domain
from lipext._trusted.layout import FlatFunction
from lipext._trusted.leaks import ADVICE, judge, level_of_caller, telling_lengths
from lipext._trusted.losses import trials
from lipext._trusted.losses.closures import large_arrays_read, refuse_reading_the_table
from lipext._trusted.losses.declared import compiler, per_record, rules
from lipext._trusted.losses.declared.compiler import Traced
from lipext._trusted.losses.declared.continuation import continued, is_restricted
from lipext._trusted.losses.declared.operations import Entrywise, MatrixProduct
from lipext._trusted.losses.declared.overflow import may_overflow
from lipext._trusted.losses.declared.program import BoundProgram, Step
from lipext._trusted.losses.declared.translation import Opaque
from lipext._trusted.losses.declared.trees import Expression
from lipext._trusted.silence import quiet
from lipext._types import Array, Mask, Shape

Steps = tuple[Step, ...]


def refuse_undefined(
    fn: Callable[..., Any],
    trace: Traced | None,
    domain: Domain,
    shapes: tuple[Shape, ...],
    role: str,
    is_bounded: bool = True,
) -> None:
    """Raise `ModelError`, with advice, if the atoms' domains would void or distort the fit.

    Unless it `is_bounded` by the domain, a fit finds for itself where the loss is finite.
    """

    def bind(data: tuple[Array, ...]) -> list[BoundProgram]:
        if trace is not None:
            return [trace.builder.program(trace.output).bind(data)]
        return [group.program for group in per_record.bind(fn, domain.dim, data).groups.values()]

    def name(slot: int) -> str:
        return "an atom" if trace is None else trace.text(trace.builder.needed(trace.output)[slot])

    programs = bind(trials.ordinary_records(shapes))
    for program in programs:
        _refuse_opaque(program.steps, role)
    if any(_bases(program.steps) for program in programs):
        far = trials.probes(domain, trials.FAR)
        found = [_negative_base(bind(table), far) for table in trials.families(domain, shapes)]
        if None not in found:
            raise ModelError(
                f"in the {role}, {name(found[0] or 0)} raises to a power a number u that is "
                "negative for many made-up records on this domain, and CVXPY defines such a power "
                "only for u >= 0. Write cp.abs(u) ** p to count both signs, or cp.pos(u) ** p to "
                "count one"
            )
    if not is_bounded:
        return
    if any(is_restricted(step) for program in programs for step in program.steps):
        near = trials.probes(domain, trials.NEAR)
        if _common_failure(programs, near) != -1:
            slot = _common_failure(bind(trials.varied_records(domain, shapes)), near)
            if slot is not None and slot != -1:
                raise ModelError(f"in the {role}, {name(slot)} is undefined {trials.UNDEFINED}")
    if _all_overflow(programs, domain) and _all_overflow(
        bind(trials.varied_records(domain, shapes)), domain
    ):
        raise ModelError(
            f"the {role} cannot be proved to stay within float64 on the domain for any made-up "
            "record, so the budget would buy only noise. Use smaller constants, a smaller domain, "
            "or fewer steep atoms (exp, log, inv_pos, high powers) inside one another"
        )


def _all_overflow(programs: list[BoundProgram], domain: Domain) -> bool:
    """Say whether some records are valid, and each of them could overflow."""
    valid = [_valid(program) for program in programs]
    return any(mask.any() for mask in valid) and all(
        may_overflow(continued(program), domain._geometry.reach).all() for program in programs
    )


def _valid(program: BoundProgram) -> Mask:
    """Say for which records the steps that do not depend on the weights are finite."""
    return _all([np.isfinite(value) for value in program.fixed.values()])


def _refuse_opaque(steps: Steps, role: str) -> None:
    """Refuse the atoms that have a domain of their own and no continuation past it."""
    for step in steps:
        if step.varies and isinstance(step.operation, Opaque):
            node = step.operation.node
            with building():  # On plain variables, the atom does not walk its arguments.
                args = zip(node.args, step.operation.varies, strict=True)
                alone = node.copy([cp.Variable(a.shape) if varies else a for a, varies in args])
                is_total = len(alone.domain) == sum(len(arg.domain) for arg in alone.args)
            if not is_total:
                raise ModelError(
                    f"the {role} uses {type(node).__name__} in a form that cannot be proved "
                    "finite on the domain; write it with other atoms, or as a losses.BlackBox"
                )


def _bases(steps: Steps) -> list[int]:
    """Return the slots of the powers above 1 that need a non-negative base."""
    return [
        slot
        for slot, step in enumerate(steps)
        if isinstance(step.operation, Entrywise)
        and step.operation.rule is rules.power
        and step.operation.settings[0] > 1
        and step.varies
        and steps[step.args[0]].operation == Entrywise(rules.nonnegative)
    ]


def _negative_base(programs: list[BoundProgram], points: Array) -> int | None:
    """Return the slot of a power whose base is negative for some record and point."""
    for program in programs:
        for point in points:
            values, _ = continued(program).forward(point[:, None])
            for slot in _bases(program.steps):
                if (values[program.steps[slot].args[0]] < 0).any():
                    return slot
    return None


def _common_failure(programs: list[BoundProgram], points: Array) -> int | None:
    """Return the slot that fails most records, −1 if one never fails, or None if none is valid."""
    culprit = None
    for program in programs:
        valid = _valid(program)
        runs = [program.forward(point[:, None])[0] for point in points]
        defined = {
            slot: _all([np.isfinite(values[slot]) for values in runs]) & valid
            for slot, step in enumerate(program.steps)
            if is_restricted(step)
        }
        if _all([mask[None] for mask in (valid, *defined.values())]).any():
            return -1
        if valid.any():
            culprit = min(defined, key=lambda slot: defined[slot].mean())
    return culprit


def _all(masks: list[Mask]) -> Mask:
    """Return, for each record, whether all its entries of all the masks are true."""
    result = np.ones(1, bool)
    for mask in masks:
        result = result & mask.all(axis=0)
    return result


def check_loss(fn: FlatFunction, domain: Domain, data: tuple[Array, ...], size: int | None) -> None:
    """Raise `ModelError` for a loss that no budget should be spent on."""
    shapes = trials.field_shapes(data)
    trace = compiler.traced(fn, domain.dim, shapes)
    if trace is not None and _ignores_record(trace):
        raise ModelError(
            f"the loss ignores its record: every record has the same slope in the weights. {ADVICE}"
        )
    roots = _roots(fn, trace, shapes)
    if not roots:
        _refuse_always_failing(fn, shapes)
    _check_holdings("loss", fn, shapes, roots, data, size)
    refuse_undefined(fn, trace, domain, shapes, "loss")


def check_penalty(
    fn: FlatFunction, domain: Domain, data: tuple[Array, ...], size: int | None
) -> None:
    """Refuse a penalty that holds the data, or that is undefined around the domain's centre."""
    trace = compiler.traced(fn, domain.dim, ())
    _check_holdings("penalty", fn, (), _roots(fn, trace, ()), data, size)
    if trace is not None:
        refuse_undefined(fn, trace, domain, (), "penalty")


def _refuse_always_failing(fn: FlatFunction, shapes: tuple[Shape, ...]) -> None:
    """Refuse a loss that fails on records of every kind.

    A lookup that fails with each label in turn may know the real ones, and gets only a warning.
    """
    failures, numbers = {}, trials.COMMON_NUMBERS + trials.RARE_NUMBERS
    for _, record in trials.made_up(fn.layout.size, shapes, numbers):
        try:
            _outline(record, fn.layout.size, fn)
            return
        except Exception as error:
            failures[f"{type(error).__name__}: {error}"] = error
    text, failure = next(iter(failures.items()))
    is_lookup = len(failures) > 1 and all(isinstance(e, KeyError) for e in failures.values())
    if not is_lookup:
        raise ModelError(
            "the loss fails on every made-up record, so the budget would buy only noise. "
            f"{text}. If it means to reject them, return 0 for such a record"
        ) from failure
    warnings.warn(
        f"The loss fails on every made-up record, as with {text}. If it fails on the real ones "
        "too, the weights will be noise. To reject a record on purpose, return 0 for it.",
        UserWarning,
        stacklevel=level_of_caller(),
    )


def _check_holdings(
    role: str,
    fn: FlatFunction,
    shapes: tuple[Shape, ...],
    roots: list[Expression],
    data: tuple[Array, ...],
    size: int | None,
) -> None:
    """Refuse a function of fields of `shapes` that holds the data, and warn of one that may."""
    dim = fn.layout.size
    records = [record for _, record in trials.made_up(dim, shapes)] if shapes else [()]
    questions = [partial(_outline, record, dim) for record in records]
    telling = telling_lengths(fn.layout, trials.field_shapes(data), size)
    refuse_reading_the_table(role, fn, questions, data, size, telling)
    constants = [shape for root in roots for shape in long_constants([root])]
    arrays = large_arrays_read(fn, questions, dim, lengths=size is None)
    judge(role, constants, arrays, dim, telling)


def _outline(record: tuple[Array, ...], dim: int, fn: Callable[..., Any]) -> list[Any]:
    with building(), quiet():
        result = trials.returned(per_record.call(fn, cp.Variable(dim), record))
        return outline([cp.Expression.cast(result)])


def _roots(fn: FlatFunction, trace: Traced | None, shapes: tuple[Shape, ...]) -> list[Expression]:
    if trace is not None:
        return [trace.root]
    with building(), quiet():
        return per_record.made_up_roots(fn, fn.layout.size, shapes)


def _ignores_record(trace: Traced) -> bool:
    """Say whether the loss is a function of the weights plus a function of the record."""
    program = trace.builder.program(trace.output)
    of_record, mixed = set(program.fields), set[int]()
    for slot, step in enumerate(program.steps):
        scales = step.rule is rules.multiply or isinstance(step.operation, MatrixProduct)
        factors = [program.constants[arg] for arg in step.args if arg in program.constants]
        if scales and not all(factor.any() for factor in factors):
            continue
        if of_record.intersection(step.args):
            of_record.add(slot)
            is_linear = step.rule in (rules.add, rules.negate, rules.total) or (
                (scales or step.rule is rules.divide) and bool(factors)
            )
            if mixed.intersection(step.args) or (step.varies and not is_linear):
                mixed.add(slot)
    return len(program.steps) - 1 not in mixed
