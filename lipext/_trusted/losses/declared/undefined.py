"""Refuse a model whose atoms are undefined on too much of the domain, judged on made-up records."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lipext._errors import ModelError
from lipext._trusted.domains.base import Domain
from lipext._trusted.locks import CVXPY_LOCK
from lipext._trusted.losses import coverage
from lipext._trusted.losses.declared import per_record
from lipext._trusted.losses.declared import rules as rules
from lipext._trusted.losses.declared.compiler import Traced
from lipext._trusted.losses.declared.continuation import continued, is_restricted
from lipext._trusted.losses.declared.opaque import Opaque
from lipext._trusted.losses.declared.operations import Entrywise
from lipext._trusted.losses.declared.overflow import may_overflow
from lipext._trusted.losses.declared.program import BoundProgram, Step
from lipext._types import Array, Mask, Shape

Steps = tuple[Step, ...]


def refuse_undefined(
    fn: Callable[..., Any],
    trace: Traced | None,
    domain: Domain,
    shapes: tuple[Shape, ...],
    role: str,
) -> None:
    """Raise `ModelError`, with advice, if the atoms' domains would void or distort the fit."""

    def bind(data: tuple[Array, ...]) -> list[BoundProgram]:
        if trace is not None:
            return [trace.builder.program(trace.output).bind(data)]
        return [group.program for group in per_record.bind(fn, domain.dim, data).groups.values()]

    def name(slot: int) -> str:
        return "an atom" if trace is None else trace.text(trace.builder.needed(trace.output)[slot])

    programs = bind(coverage.ordinary_records(shapes))
    for program in programs:
        _refuse_opaque(program.steps, role)
    if any(_bases(program.steps) for program in programs):
        far = coverage.probes(domain, coverage.FAR)
        found = [_negative_base(bind(table), far) for table in coverage.families(domain, shapes)]
        if None not in found:
            raise ModelError(
                f"in the {role}, {name(found[0] or 0)} raises to a power a number u that is "
                "negative for many made-up records on this domain, and CVXPY defines such a power "
                "only for u >= 0. Write cp.abs(u) ** p to count both signs, or cp.pos(u) ** p to "
                "count one"
            )
    if any(is_restricted(step) for program in programs for step in program.steps):
        near = coverage.probes(domain, coverage.NEAR)
        if _common_failure(programs, near) != -1:
            slot = _common_failure(bind(coverage.varied_records(domain, shapes)), near)
            if slot is not None and slot != -1:
                raise ModelError(f"in the {role}, {name(slot)} is undefined {coverage.UNDEFINED}")
    if _all_overflow(programs, domain) and _all_overflow(
        bind(coverage.varied_records(domain, shapes)), domain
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
            with CVXPY_LOCK:
                is_total = len(node.domain) == sum(len(arg.domain) for arg in node.args)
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
