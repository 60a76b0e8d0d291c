"""Population localization with sharp constants. docs/proofs/schedules.md has the proof.

The bound on a phase's error has no diameter in it and holds with high probability by itself, so
each phase is one step on one block. Its noise grows with the domain, though. Where that may be
loose, recursive rounds on all records follow, each within the noise of the one before.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import product

from lipext._localization.plan import Phase, Plan
from lipext._policy.schedules.moment import LEAST_FAILURE, MomentBound, noise_quantile, step_error
from lipext._policy.schedules.task import Task
from lipext._trusted.kernel.census import swing
from lipext._trusted.kernel.steps import OutputStep, Step
from lipext._trusted.noise import shares

#: Phase t weighs 2**-t in the logarithm of the bound, so later ones gain nothing.
_MOST_PHASES = 12
#: The fewest phases are used whose bound is within this factor of the least.
_GOOD_ENOUGH = 1.02
#: The solver's error adds this share to a phase's radius.
_SOLVER_SHARE = 0.01
#: A moment bound holds for every lower order too, and powers this high stay accurate.
_HIGHEST_ORDER = 1e4
#: The domain may be loose if the expected loss can change by more than this over its radius, G·r.
#: An ordinary loss changes by about 1 between the centre and the optimum.
_LOOSE = 200
#: The rounds' share of ε, and of the failure probability.
_ROUNDS_SHARE = 1 / 8
#: So many rounds that each divide the noise by 3 cover a domain that is 10⁷ times too large.
_MOST_ROUNDS = 15
#: A round is taken only if it divides the noise by this much.
_LEAST_GAIN = 2
#: A round is sized for the noise that the step before exceeds with this probability.
_MISSED = 0.01
#: It can undo this many times as much. Slopes are gentle near the optimum, so a wide margin ends
#: nearer to it, and a narrow one gains more from little ε.
_MARGINS = (8, 4, 2)

_ROUNDS = (
    "The domain may be far larger than the weights, so rounds on all records follow the phases. "
    "Each is centred on the result before it, and adds less noise. The bound covers them."
)


@dataclass(frozen=True)
class _Block:
    """A phase's records, its C, and the errors of its mean gradient."""

    size: int
    epsilon: float
    failure: float
    lipschitz: float
    statistical_error: float
    noise_error: float

    @property
    def error(self) -> float:
        """The proof's Δ, before the solver and floating point add to it."""
        return self.statistical_error + self.noise_error


def localized(task: Task) -> Plan:
    """Return the phases with the least proved bound on the excess risk, and any rounds."""
    if task.moment is None:
        raise ValueError("the localized schedule needs a moment bound")
    moment, failure = task.moment, max(task.failure_probability, LEAST_FAILURE)
    phases = _best_phases(task, moment, task.spendable, failure)
    if not phases:
        return task.plan("localized", (), ["No phase lowers the proved bound of the centre."])
    bound, notes = risk_bound(phases, moment, task.geometry.radius), []
    at_center = moment.bound * task.geometry.radius
    if at_center > _LOOSE:
        longer, looser = _with_rounds(task, moment, failure)
        if looser < at_center:
            phases, bound, notes = longer, looser, [_ROUNDS]
    guarantee = (
        "If the records are independent draws that meet the moment bound, then except with "
        f"probability {failure:g} each phase ends within its radius of its population minimiser, "
        f"and the excess risk is at most {bound:.3g}. The centre's is at most {at_center:.3g}."
    )
    return task.plan("localized", phases, [guarantee, *notes])


def _best_phases(
    task: Task, moment: MomentBound, epsilon: float, failure: float
) -> tuple[Phase, ...]:
    """Return the fewest phases whose bound is close to the least. There may be none."""
    candidates: list[tuple[Phase, ...]] = [()]
    for count in range(1, min(_MOST_PHASES, (task.size + 1).bit_length() - 1) + 1):
        blocks = _blocks(task, moment, count, epsilon, failure)
        candidates.append(_phases(task, moment, blocks))
    bounds = [risk_bound(phases, moment, task.geometry.radius) for phases in candidates]
    return next(
        phases
        for bound, phases in zip(bounds, candidates, strict=True)
        if bound <= _GOOD_ENOUGH * min(bounds)
    )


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


def _blocks(
    task: Task, moment: MomentBound, count: int, epsilon: float, failure: float
) -> list[_Block]:
    """Halve the records and the failure probability from each phase to the next."""
    whole = 2**count - 1
    parts = [2**exponent for exponent in reversed(range(count))]
    sizes = [task.size * part // whole for part in parts]
    sizes[0] += task.size - sum(sizes)
    return [
        _block(task, moment, size, epsilon, failure * part / whole)
        for size, part in zip(sizes, parts, strict=True)
    ]


def _block(task: Task, moment: MomentBound, size: int, epsilon: float, failure: float) -> _Block:
    """Choose the C that minimises Δ. Sampling and noise each get half of the `failure`."""
    order, logarithm = min(moment.order, _HIGHEST_ORDER), math.log(4 / failure)
    sampling_per_level = 2 * logarithm / (3 * size)
    noise = swing(task.census.neighbors) * noise_quantile(task.geometry.dim, failure / 2)
    noise_per_level = noise / (size * epsilon)
    per_level = sampling_per_level + noise_per_level
    lipschitz = moment.bound * ((order - 1) * _kappa(order) / per_level) ** (1 / order)
    sampling = moment.bound * math.sqrt(2 * logarithm / size) + sampling_per_level * lipschitz
    statistical = bias_bound(moment, lipschitz) + sampling
    return _Block(size, epsilon, failure, lipschitz, statistical, noise_per_level * lipschitz)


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
            epsilon=block.epsilon,
            lipschitz=block.lipschitz,
            regularization=regularization,
            accuracy=regularization * distance**2 / 2,
        )
        radius = block.statistical_error / regularization
        radius += step_error(step, task.geometry, block.failure / 2)
        phases.append(Phase(rounds=(replace(step, radius=radius),), start=start))
        start += block.size
    return tuple(phases)


def _with_rounds(
    task: Task, moment: MomentBound, failure: float
) -> tuple[tuple[Phase, ...], float]:
    """Return phases with rounds after them, and their bound, which is inf if no round would help.

    A round moves its ridge to the result before it, so the plan holds each as a `Phase`.
    """
    weights = 1 - _ROUNDS_SHARE, _ROUNDS_SHARE
    epsilons, failures = shares(task.spendable, weights), shares(failure, weights)
    phases = _best_phases(task, moment, epsilons[0], failures[0])
    rounds = _best_rounds(task, moment, phases[-1].rounds[0], epsilons[1]) if phases else []
    if not rounds:
        return (), math.inf
    bound = risk_bound(phases, moment, task.geometry.radius)
    for number, step in enumerate(rounds, start=1):
        bound += (moment.bound + step.lipschitz) ** 2 / (4 * step.regularization)
        bound += moment.bound * step_error(step, task.geometry, failures[1] / len(rounds))
        phases += (Phase(rounds=(step,), label=f"round {number}"),)
    return phases, bound


def _best_rounds(task: Task, moment: MomentBound, last: Step, epsilon: float) -> list[OutputStep]:
    """Return the fewest rounds that divide the `last` phase's noise by G·r, or else by the most.

    Half the margin is taken only if it leaves under a quarter of the noise.
    """
    wanted = last.noise_scale / (moment.bound * task.geometry.radius)
    best: list[OutputStep] = []
    least = math.inf
    for margin, count in product(_MARGINS, range(1, _MOST_ROUNDS + 1)):
        rounds = _rounds(task, moment, last, margin, shares(epsilon, [1] * count))
        if rounds and (score := max(rounds[-1].noise_scale, wanted) / margin**2) < least:
            best, least = rounds, score
    return best


def _rounds(
    task: Task, moment: MomentBound, last: Step, margin: float, epsilons: Iterable[float]
) -> list[OutputStep]:
    """Return rounds that can each undo `margin` times the noise before them, and add less.

    With C = G, a round moves the weights by at most its reach, C/λ. Slopes that point all ways
    pull along one direction with only about C/√d, so the reach has to be √d times as long.
    """
    dim, rounds = task.geometry.dim, []
    for epsilon in epsilons:
        reach = margin * math.sqrt(dim) * noise_quantile(dim, _MISSED) * last.noise_scale
        regularization = moment.bound / reach
        step = task.output_step(
            size=task.size,
            epsilon=epsilon,
            lipschitz=moment.bound,
            regularization=regularization,
            accuracy=regularization * (_SOLVER_SHARE * reach / task.size) ** 2 / 2,
        )
        if not step.noise_scale <= last.noise_scale / _LEAST_GAIN:
            break
        rounds.append(step)
        last = step
    return rounds
