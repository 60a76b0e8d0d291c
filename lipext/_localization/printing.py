"""The table that a printed plan shows."""

import textwrap
from collections.abc import Iterator
from typing import Any

from lipext._localization.choices import LengthChoice, LevelChoice, NormChoice
from lipext._localization.phases import Phase
from lipext._trusted.kernel.steps import ObjectiveStep, Step

_NUMBERS = ("ε", "C", "λ", "α", "noise", "radius")
_CHOSEN = {LevelChoice: "level", LengthChoice: "length", NormChoice: "norm"}
_ROUTES = {
    "general": "general. Output perturbation of the paper's Lipschitz extension, localized to the "
    "search set",
    "output": "output perturbation of the closed-form Lipschitz extension of a linear model",
    "objective": "objective perturbation, with a closed-form term for each record",
}


def describe(plan: Any) -> str:
    """Return a `Plan` as text."""
    everyone = f"{plan.size:,}"
    rows: list[tuple[str, ...]] = [("step", f"{plan.unit}s", *_NUMBERS)]
    rows += [(spend.purpose, everyone, _number(spend.epsilon)) for spend in plan.spends]
    for number, phase in enumerate(plan.phases, start=1):
        for choice in phase.choices:
            rows.append((f"choose the {_CHOSEN[type(choice)]}", everyone, _number(choice.epsilon)))
        rows += _rounds(number, phase, plan.dim)
    title = (
        f"Plan {plan.schedule!r}: {everyone} {plan.unit}s, {plan.dim} weights, "
        f"ε = {plan.epsilon:g}\nRoute: {_ROUTES[plan.route]}."
    )
    notes = [textwrap.fill(note, 96) for note in (*_legend(plan), *plan.notes)]
    return "\n".join([title, *(["", *_aligned(rows)] if len(rows) > 1 else []), "", *notes])


def _rounds(number: int, phase: Phase, dim: int) -> Iterator[tuple[str, ...]]:
    records = f"{phase.blocks} × " * (phase.blocks > 1) + f"{phase.block_size:,}"
    for count, step in enumerate(phase.rounds, start=1):
        name = phase.label or f"phase {number}"
        name += f", round {count}" if len(phase.rounds) > 1 else ""
        kind = "objective" if isinstance(step, ObjectiveStep) else "output"
        numbers = (step.epsilon, step.lipschitz, step.regularization, step.accuracy)
        radius = "" if step.radius is None else _number(step.radius)
        yield (f"{name}: {kind}", records, *map(_number, numbers), _noise(step, dim), radius)


def _noise(step: Step, dim: int) -> str:
    on_weights = _number(dim * step.noise_scale)
    if isinstance(step, ObjectiveStep):
        return f"{_number(dim * step.tilt_scale / step.size)} + {on_weights}"
    return on_weights


def _legend(plan: Any) -> Iterator[str]:
    yield f"No {plan.unit} pays more than ε = {_number(plan.spent)}."
    if plan.perturbs_objective:
        yield "Noise is the expected norm, on the mean gradient + on the weights."
    elif plan.steps:
        yield "Noise is the expected norm, on the weights."
    kinds = {type(choice) for phase in plan.phases for choice in phase.choices}
    if LevelChoice in kinds:
        yield "C, λ, α and noise on the gradient are in units of the privately chosen level."
    if LengthChoice in kinds:
        yield "A short chosen length raises λ, and can only lower the noise."
    if NormChoice in kinds:
        yield "If most rows are sparse, C bounds their ℓ1 norm, whose noise is less than shown."


def _aligned(rows: list[tuple[str, ...]]) -> Iterator[str]:
    full = [row + ("",) * (len(rows[0]) - len(row)) for row in rows]
    columns = [column for column in zip(*full, strict=True) if any(column[1:])]
    widths = [max(map(len, column)) for column in columns]
    for name, *cells in zip(*columns, strict=True):
        padded = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True))
        yield "  ".join([name.ljust(widths[0]), *padded]).rstrip()


def _number(value: float) -> str:
    return f"{value:.3g}"
