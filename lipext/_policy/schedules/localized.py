"""Population localization with sharp constants. docs/proofs/schedules.md has the proof.

The bound on a phase's error has no diameter in it and holds with high probability by itself. So a
second round, or a split into blocks, could only raise it, and each phase is one step on one block.
"""

import math
from dataclasses import dataclass, replace

from lipext._localization.plan import Phase, Plan
from lipext._policy.schedules.moment import LEAST_FAILURE, MomentBound, noise_quantile, step_error
from lipext._policy.schedules.task import Task
from lipext._trusted.kernel.census import swing

#: Phase t weighs 2**-t in the logarithm of the bound, so later ones gain nothing.
_MOST_PHASES = 12
#: The fewest phases are used whose bound is within this factor of the least.
_GOOD_ENOUGH = 1.02
#: The solver's error adds this share to a phase's radius.
_SOLVER_SHARE = 0.01
#: A moment bound holds for every lower order too, and powers this high stay accurate.
_HIGHEST_ORDER = 1e4


@dataclass(frozen=True)
class _Block:
    """A phase's records, its C, and the errors of its mean gradient."""

    size: int
    failure: float
    lipschitz: float
    statistical_error: float
    noise_error: float

    @property
    def error(self) -> float:
        """The proof's Δ, before the solver and floating point add to it."""
        return self.statistical_error + self.noise_error


def localized(task: Task) -> Plan:
    """Return the plan with the least proved bound on the excess risk."""
    if task.moment is None:
        raise ValueError("the localized schedule needs a moment bound")
    candidates: list[tuple[Phase, ...]] = [()]
    for count in range(1, min(_MOST_PHASES, (task.size + 1).bit_length() - 1) + 1):
        candidates.append(_phases(task, task.moment, _blocks(task, task.moment, count)))
    bounds = [risk_bound(phases, task.moment, task.geometry.radius) for phases in candidates]
    bound, phases = next(
        (bound, phases)
        for bound, phases in zip(bounds, candidates, strict=True)
        if bound <= _GOOD_ENOUGH * min(bounds)
    )
    if not phases:
        return task.plan("localized", (), ["No phase lowers the proved bound of the centre."])
    note = (
        "If the records are independent draws that meet the moment bound, then except with "
        f"probability {max(task.failure_probability, LEAST_FAILURE):g} each phase ends within its "
        f"radius of its population minimiser, and the excess risk is at most {bound:.3g}. The "
        f"centre's is at most {bounds[0]:.3g}."
    )
    return task.plan("localized", phases, [note])


def risk_bound(phases: tuple[Phase, ...], moment: MomentBound, radius: float) -> float:
    """Return Σ λₜ·ρₜ₋₁²/2 + G·ρ_T, where ρ₀ is the domain's radius and ρₜ that of phase t."""
    bound = 0.0
    for phase in phases:
        (step,) = phase.rounds
        bound += step.regularization * radius * radius / 2
        radius = step.radius or math.inf
    return bound + moment.bound * radius


def bias_bound(moment: MomentBound, lipschitz: float) -> float:
    """Bound how far the extension moves the population's gradient: κ·G^k/C^(k−1)."""
    order = min(moment.order, _HIGHEST_ORDER)
    return _kappa(order) * moment.bound * (moment.bound / lipschitz) ** (order - 1)


def _kappa(order: float) -> float:
    """Return the largest value of √(a² − 1)/a^k over a ≥ 1."""
    return (1 - 1 / order) ** (order / 2) / math.sqrt(order - 1)


def _blocks(task: Task, moment: MomentBound, count: int) -> list[_Block]:
    """Halve the records and the failure probability from each phase to the next."""
    whole, failure = 2**count - 1, max(task.failure_probability, LEAST_FAILURE)
    parts = [2**exponent for exponent in reversed(range(count))]
    sizes = [task.size * part // whole for part in parts]
    sizes[0] += task.size - sum(sizes)
    return [
        _block(task, moment, size, failure * part / whole)
        for size, part in zip(sizes, parts, strict=True)
    ]


def _block(task: Task, moment: MomentBound, size: int, failure: float) -> _Block:
    """Choose the C that minimises Δ. Sampling and noise each get half of the `failure`."""
    order, logarithm = min(moment.order, _HIGHEST_ORDER), math.log(4 / failure)
    sampling_per_level = 2 * logarithm / (3 * size)
    noise = swing(task.census.neighbors) * noise_quantile(task.geometry.dim, failure / 2)
    noise_per_level = noise / (size * task.spendable)
    per_level = sampling_per_level + noise_per_level
    lipschitz = moment.bound * ((order - 1) * _kappa(order) / per_level) ** (1 / order)
    sampling = moment.bound * math.sqrt(2 * logarithm / size) + sampling_per_level * lipschitz
    statistical = bias_bound(moment, lipschitz) + sampling
    return _Block(size, failure, lipschitz, statistical, noise_per_level * lipschitz)


def _phases(task: Task, moment: MomentBound, blocks: list[_Block]) -> tuple[Phase, ...]:
    """Choose each λ to minimise the bound.

    From within ρ of a minimiser, the phases from t on can reach cₜ₋₁·ρ. Here c_T = G, and
    minimising λρ²/2 + cₜ·Δₜ/λ over λ gives cₜ₋₁ = √(2·cₜ·Δₜ) at λ = cₜ₋₁/ρ.
    """
    slopes = [moment.bound]
    for block in reversed(blocks):
        slopes.insert(0, math.sqrt(2 * slopes[0] * block.error))
    phases, start, radius = [], 0, task.geometry.radius
    for block, slope in zip(blocks, slopes[:-1], strict=True):
        if not task.geometry.tolerance < radius <= task.geometry.radius:
            break  # The last phase has lost ground, or there is none left to gain.
        regularization = slope / radius
        # A unit of the solver's error costs itself, and the noise that hides it.
        cost = 1 + block.noise_error * block.size / block.lipschitz
        distance = _SOLVER_SHARE * block.error / (regularization * cost)
        step = task.output_step(
            size=block.size,
            epsilon=task.spendable,
            lipschitz=block.lipschitz,
            regularization=regularization,
            accuracy=regularization * distance**2 / 2,
        )
        radius = block.statistical_error / regularization
        radius += step_error(step, task.geometry, block.failure / 2)
        phases.append(Phase(rounds=(replace(step, radius=radius),), start=start))
        start += block.size
    return tuple(phases)
