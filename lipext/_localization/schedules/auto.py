"""The default schedule: of many plans on all records, the one with the least predicted error."""

import math
from dataclasses import dataclass
from itertools import product, zip_longest

import numpy as np

from lipext._kernel.steps import Step
from lipext._localization.choices import Choice
from lipext._localization.plan import Phase, Plan
from lipext._localization.schedules import levels, prediction
from lipext._localization.schedules.objective import objective_phases
from lipext._localization.task import TOO_SMALL, Task
from lipext._privacy import shares

_GUARANTEE = "This schedule is tuned for ordinary sizes. It proves privacy, but no bound on risk."
#: Past this predicted share of the signal lost, the plan says that n is too small.
_HOPELESS = 0.5
#: The solver's error adds this share to an output step's sensitivity.
_SOLVER_SHARE = 0.02
#: A level that flattens this many times d/ε records balances bias against noise.
_STEEP = 10.0


@dataclass(frozen=True)
class _Frame:
    """The private choices before the first phases, and the ε and C that they leave to the steps."""

    task: Task
    choices: list[tuple[Choice, ...]]
    epsilon: float
    lipschitz: float

    @property
    def stiffness(self) -> float:
        """The curvature that turns the slope by C over the domain's radius."""
        return self.lipschitz / self.task.geometry.radius

    def phases(self, steps: list[Step]) -> list[Phase]:
        return [
            Phase(rounds=(step,), choices=choices or ())
            for step, choices in zip_longest(steps, self.choices)
        ]


def auto(task: Task) -> Plan:
    """Return the plan with the least predicted error."""
    phases, error = (output_phases if task.growth is None else objective_phases)(task)
    return task.plan("auto", phases, [_GUARANTEE, TOO_SMALL] if error > _HOPELESS else [_GUARANTEE])


def output_phases(task: Task) -> tuple[list[Phase], float]:
    """Search output-perturbed phases whose λ and ε change geometrically."""
    frame, dim = _frame(task, rounds=1), task.geometry.dim
    unit_noise = 2 * (1 + _SOLVER_SHARE) * prediction.spread(dim) / (task.size * frame.epsilon)
    lasts = np.maximum(math.sqrt(unit_noise) * 2.0 ** np.arange(-6, 8, 0.5), unit_noise / 4)
    found = []
    for count, growth, trend in product(range(1, 7), (2.0, 4.0, 8.0), (0.7, 1.0, 1.4)):
        weights = trend ** np.arange(count)
        ridges = lasts[:, None] * growth ** np.arange(1.0 - count, 1)
        noises = unit_noise * weights.sum() / weights / ridges
        errors = prediction.lost_share(dim, ridges, np.zeros_like(ridges), noises)
        best = np.argmin(errors)
        # Each phase costs a solve, so it has to earn its place.
        found.append((errors[best] * 1.1**count, ridges[best].tolist(), weights.tolist()))
    _, chosen, budget = min(found)
    pairs = zip(shares(frame.epsilon, budget), chosen, strict=True)
    steps = [_output_step(frame, epsilon, ridge) for epsilon, ridge in pairs]
    return frame.phases(steps), prediction.predict(steps, task.geometry)


def _frame(task: Task, rounds: int) -> _Frame:
    affordable = levels.is_affordable(task)
    if task.moment is not None and not affordable:
        return _Frame(task, [], task.spendable, levels.worst_case_level(task, task.moment, 30))
    first: tuple[Choice, ...] = (
        levels.level_choice(task, _STEEP * task.geometry.dim / task.epsilon),
    )
    if affordable:
        first += (levels.length_choice(task),)
    epsilon = levels.remaining(task, [choice.epsilon for choice in first])
    return _Frame(task, [first], epsilon, levels.beyond_steepest(task))


def _output_step(frame: _Frame, epsilon: float, ridge: float) -> Step:
    task, regularization = frame.task, ridge * frame.stiffness
    distance = _SOLVER_SHARE * frame.lipschitz / (regularization * task.size)
    # At a large ε the noise no longer hides the solver's error.
    distance *= min(1.0, 10 * task.geometry.dim / epsilon)
    return task.output_step(
        size=task.size,
        epsilon=epsilon,
        lipschitz=frame.lipschitz,
        regularization=regularization,
        accuracy=regularization * distance**2 / 2,
    )
