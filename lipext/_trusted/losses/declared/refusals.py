"""Refuse a declared model that would leak the data, or spend the budget on noise."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from lipext._errors import ModelError
from lipext._trusted.domains.base import Domain
from lipext._trusted.locks import CVXPY_LOCK
from lipext._trusted.losses import trials
from lipext._trusted.losses.closures import (
    ADVICE,
    BY_CHANCE,
    refuse_reading_the_table,
    telling_lengths,
)
from lipext._trusted.losses.copies import first_copy
from lipext._trusted.losses.declared import compiler, per_record
from lipext._trusted.losses.declared import rules as rules
from lipext._trusted.losses.declared.compiler import Traced
from lipext._trusted.losses.declared.operations import MatrixProduct
from lipext._trusted.losses.declared.trees import Expression, nodes
from lipext._trusted.losses.declared.undefined import refuse_undefined
from lipext._trusted.losses.shaping import FlatFunction
from lipext._trusted.silence import quiet
from lipext._types import Array, Shape


def check_loss(fn: FlatFunction, domain: Domain, data: tuple[Array, ...], size: int | None) -> None:
    """Raise `ModelError` for a loss that no budget should be spent on."""
    shapes = trials.field_shapes(data)
    refuse_reading_the_table(fn, _value, fn.layout, data, size)
    trace = compiler.traced(fn, domain.dim, shapes)
    if trace is not None and _ignores_record(trace):
        raise ModelError(
            f"the loss ignores its record: every record has the same slope in the weights. {ADVICE}"
        )
    _refuse_constants(_roots(fn, trace, shapes), fn, data, size, "loss")
    refuse_undefined(fn, trace, domain, shapes, "loss")


def check_penalty(
    fn: FlatFunction, domain: Domain, data: tuple[Array, ...], size: int | None
) -> None:
    """Do the same for a function of the weights alone."""
    refuse_reading_the_table(fn, _value, fn.layout, data, size, "penalty")
    trace = compiler.traced(fn, domain.dim, ())
    _refuse_constants(_roots(fn, trace, ()), fn, data, size, "penalty")
    if trace is not None:
        refuse_undefined(fn, trace, domain, (), "penalty")


def _value(fn: Callable[..., Any], point: Array, record: tuple[Array, ...]) -> Array:
    with CVXPY_LOCK:
        result = per_record.call(fn, cp.Variable(len(point), value=point), record)
        return np.asarray(getattr(result, "value", result), dtype=np.float64)


def _roots(fn: FlatFunction, trace: Traced | None, shapes: tuple[Shape, ...]) -> list[Expression]:
    if trace is not None:
        return [trace.root]
    with CVXPY_LOCK, quiet():
        return per_record.made_up_roots(fn, fn.layout.size, shapes)


def _ignores_record(trace: Traced) -> bool:
    """Say whether the loss is a function of the weights plus a function of the record."""
    program = trace.builder.program(trace.output)
    of_record, mixed = set(program.fields), set[int]()
    for slot, step in enumerate(program.steps):
        rule = getattr(step.operation, "rule", None)
        scales = rule is rules.multiply or isinstance(step.operation, MatrixProduct)
        factors = [program.constants[arg] for arg in step.args if arg in program.constants]
        if scales and not all(factor.any() for factor in factors):
            continue
        if of_record.intersection(step.args):
            of_record.add(slot)
            is_linear = rule in (rules.add, rules.negate, rules.total) or (
                (scales or rule is rules.divide) and bool(factors)
            )
            if mixed.intersection(step.args) or (step.varies and not is_linear):
                mixed.add(slot)
    return len(program.steps) - 1 not in mixed


def _refuse_constants(
    roots: list[Expression], fn: FlatFunction, data: tuple[Array, ...], size: int | None, role: str
) -> None:
    values = (node.value for root in roots for node in nodes(root) if isinstance(node, cp.Constant))
    arrays = (np.asarray(v.toarray() if sparse.issparse(v) else v, dtype=float) for v in values)
    constants = list({a.tobytes(): a for a in arrays if a.size and a.min() < a.max()}.values())
    lengths = telling_lengths(fn.layout, data, size)
    for constant in constants:
        if lengths.intersection(constant.shape):
            raise ModelError(
                f"the {role} holds a constant of shape {constant.shape}, with one entry for each "
                f"record, which is taken for the data. {ADVICE}. {BY_CHANCE}"
            )
    if first_copy(constants, data) is not None:
        raise ModelError(
            f"the {role} holds a constant that is a copy of part of the data. {ADVICE}"
        )
