"""Algorithms 1 to 3 with their printed constants. docs/proofs/schedules.md derives J and λ₁."""

import itertools
import math
from dataclasses import dataclass, replace

from scipy.special import bdtrc

from lipext._localization.plan import Phase, Plan
from lipext._policy.schedules.moment import LEAST_FAILURE, MomentBound, step_error
from lipext._policy.schedules.task import TOO_SMALL, Task
from lipext._trusted.kernel.steps import OutputStep
from lipext._trusted.noise import shares

#: λ grows by this factor from each phase to the next.
_GROWTH = 32
#: The paper's β₀. A block's balls all hold its minimiser, except with twice this probability.
_ROUND_FAILURE = 0.01
#: A block misses with at most this probability: 2β₀, and the rest for the sampling error.
_BLOCK_FAILURE = 0.1
#: Each pass over the equation for λ₁ cuts the error of its logarithm to a third or less.
_BALANCING_PASSES = 30

_GUARANTEE = (
    "These are the paper's printed constants, for reproduction: they spend half of ε and add "
    "five times the noise that privacy needs. If the records are independent draws that meet the "
    f"moment bound, then with probability {1 - 2 * _ROUND_FAILURE:g} a block's balls all hold its "
    "regularized minimiser."
)


@dataclass(frozen=True)
class _Round:
    """The printed numbers of one call of Algorithm 2: its R, ε, β, C, α, noise scale and R⁺."""

    width: float
    epsilon: float
    failure: float
    lipschitz: float
    accuracy: float
    noise_scale: float
    radius: float


def paper(task: Task) -> Plan:
    """Return the plan of Algorithm 1."""
    if task.moment is None:
        raise ValueError("the paper's schedule needs a moment bound")
    moment, dim = task.moment, task.geometry.dim
    blocks = block_count(task.size, task.failure_probability)
    count = (task.size // (2 * blocks)).bit_length() - 1
    if count < 1:
        return task.plan("paper", (), [f"Algorithm 1 needs at least {4 * blocks} records."])
    first = _first_regularization(task, moment, task.size // 2 // blocks)
    phases, notes, start = [], [], 0
    for index in range(count):
        records, regularization = task.size >> (index + 1), first * _GROWTH**index
        steps = _steps(task, moment, records // blocks, regularization)
        # No phase's population minimiser is farther than G/λ from its centre.
        drowned = dim * steps[-1].noise_scale > moment.bound / regularization
        if drowned and steps[-1].noise_scale > steps[-1].least_noise:
            notes.append(
                f"The last {count - index} of the {count} phases are left out: rounding error "
                "would force more noise on them than they could move the weights."
            )
            break
        if drowned and index == 0:
            notes.append(TOO_SMALL)
        phases.append(Phase(rounds=steps, start=start, blocks=blocks))
        start += records
    return task.plan("paper", phases, [_GUARANTEE, *notes] if phases else notes)


def block_count(size: int, failure_probability: float) -> int:
    """Return J: the least odd count at which a majority of blocks hit in all log₂ n phases."""
    allowed = max(failure_probability, LEAST_FAILURE) / max(1.0, math.log2(size))
    odd = itertools.count(1, 2)
    return next(count for count in odd if bdtrc(count // 2, count, _BLOCK_FAILURE) <= allowed)


def _first_regularization(task: Task, moment: MomentBound, size: int) -> float:
    """Return λ₁, which minimises λ₁·D²/2 + λ₂·(Δ/λ₁)²/2 for the first phase's error Δ/λ₁.

    Δ is the sum of the two rates of the paper's distance bound and of the noise that the last
    round really adds. That noise depends on λ₁, so the equation is solved by iteration.
    """
    rates = _private_rate(task, moment, size) + moment.bound / math.sqrt(size)
    per_error = math.sqrt(_GROWTH) / task.geometry.diameter
    regularization = per_error * rates
    for _ in range(_BALANCING_PASSES):
        noise = task.geometry.dim * _rounds(task, moment, size, regularization)[-1].noise_scale
        regularization = per_error * (rates + regularization * noise)
    return regularization


def _private_rate(task: Task, moment: MomentBound, size: int) -> float:
    """Return λ·R⋆."""
    return moment.bound * (task.geometry.dim / (size * task.spendable)) ** (1 - 1 / moment.order)


def _rounds(task: Task, moment: MomentBound, size: int, regularization: float) -> list[_Round]:
    """Return the rounds of Algorithm 3. By the choice of λ₁, R⋆ is always below D."""
    dim, diameter, power = task.geometry.dim, task.geometry.diameter, 1 / (moment.order + 1)
    target = _private_rate(task, moment, size) / regularization
    count = math.ceil(math.log(1 + math.log(diameter / target), moment.order + 1))
    weights = [power**exponent for exponent in reversed(range(count))]
    rounds, width = [], diameter
    for epsilon, failure in zip(
        shares(task.spendable / 2, weights), shares(_ROUND_FAILURE, weights), strict=True
    ):
        hardness = dim * math.log(1 / failure) / epsilon
        steepness = regularization * width / (moment.bound * failure)
        lipschitz = moment.bound * steepness**power * (size / hardness) ** (2 * power)
        shift = lipschitz / (regularization * size)
        accuracy = regularization * (shift * min(1.0, hardness)) ** 2 / 100
        # At this C, the two terms of R⁺ are equal, and Algorithm 3's next R is 1000 times either.
        term = shift * hardness
        noise_scale = 10 * shift / epsilon
        rounds.append(_Round(width, epsilon, failure, lipschitz, accuracy, noise_scale, 200 * term))
        width = min(diameter, 1000 * term)
    return rounds


def _steps(
    task: Task, moment: MomentBound, size: int, regularization: float
) -> tuple[OutputStep, ...]:
    """Turn rounds into steps. Where floating point forces more noise, the ball grows to hold it."""
    steps, within = [], None
    for printed in _rounds(task, moment, size, regularization):
        step = task.output_step(
            size=size,
            epsilon=printed.epsilon,
            lipschitz=printed.lipschitz,
            regularization=regularization,
            accuracy=printed.accuracy,
            within=within,
            least_noise=printed.noise_scale,
        )
        # On a set of diameter R, the paper's lemma bounds the bias by √2·R⁺/200.
        width = min(task.geometry.diameter, 2 * (within or math.inf))
        bias = printed.radius / 200 * math.sqrt(2 * width / printed.width)
        needed = bias + step_error(step, task.geometry, printed.failure)
        within = max(printed.radius, needed, task.least_radius)
        steps.append(replace(step, radius=within))
    return tuple(steps)
