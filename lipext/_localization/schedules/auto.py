"""The default schedule: of many plans on all records, the one with the least predicted error."""

import math
from dataclasses import dataclass
from functools import cache
from itertools import product, zip_longest

import numpy as np

from lipext._kernel.steps import Step
from lipext._localization.choices import Choice, LevelChoice
from lipext._localization.plan import Phase, Plan
from lipext._localization.schedules import levels, prediction
from lipext._localization.task import TOO_SMALL, Task
from lipext._privacy import shares
from lipext.losses._links import Kinked, Quadratic

_GUARANTEE = "This schedule is tuned for ordinary sizes. It proves privacy, but no bound on risk."
#: Past this predicted share of the signal lost, the plan says that n is too small.
_HOPELESS = 0.5
#: Below this one, objective perturbation is taken: it relies less on the forecast, and is faster.
_NEGLIGIBLE = 1e-5
#: The solver's error adds this share to an output step's sensitivity.
_SOLVER_SHARE = 0.02
#: A level that flattens this many times d/ε records balances bias against noise.
_STEEP = 4.0
#: From this many times d/ε records, objective perturbation takes two rounds.
_TWO_ROUNDS = 500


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
    candidates = [output_phases(task)]
    if task.link is not None:
        candidates.insert(0, objective_phases(task))
    errors = [prediction.predict([p.rounds[0] for p in c], task.geometry) for c in candidates]
    notes = [_GUARANTEE, TOO_SMALL] if min(errors) > _HOPELESS else [_GUARANTEE]
    return task.plan("auto", candidates[np.maximum(errors, _NEGLIGIBLE).argmin()], notes)


def output_phases(task: Task) -> list[Phase]:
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
    return frame.phases([_output_step(frame, epsilon, ridge) for epsilon, ridge in pairs])


def objective_phases(task: Task) -> list[Phase]:
    """Search objective-perturbed phases, one setting at a time.

    A second round is regularized towards the first, and sees residuals where that saw targets.
    """
    plenty = task.size * task.epsilon / task.geometry.dim
    rounds = 2 if task.is_curved and plenty >= _TWO_ROUNDS else 1
    frame = _frame(task, rounds)
    budgets = shares(frame.epsilon, (1, 3)[-rounds:])
    options = (
        [min(plenty, 1e8) ** -0.4 * 2 ** (half / 2) for half in range(-2, 12)],
        # Once ε is large, a λ as small as it could pay for would drown in rounding error.
        [share * min(1.0, 30 / frame.epsilon) for share in (0.03, 0.06, 0.12, 0.2, 0.3, 0.45)],
        [0.002, 0.02, 0.15],
    )

    def steps(shape: tuple[float, ...]) -> list[Step]:
        return [_objective_step(frame, epsilon, *shape) for epsilon in budgets]

    @cache
    def error(shape: tuple[float, ...]) -> float:
        return prediction.predict(steps(shape), task.geometry)

    shape = tuple(values[len(values) // 2] for values in options)
    for axis in (2, 0, 1, 0, 2):
        shape = min(((*shape[:axis], x, *shape[axis + 1 :]) for x in options[axis]), key=error)
    return frame.phases(steps(shape))


def _frame(task: Task, rounds: int) -> _Frame:
    affordable, dim = levels.is_affordable(task), task.geometry.dim
    if task.moment is not None and not affordable:
        return _Frame(task, [], task.spendable, levels.worst_case_level(task, task.moment, 30))
    first: tuple[Choice, ...] = (levels.level_choice(task, _STEEP * dim / task.epsilon),)
    if affordable and task.is_curved:
        first += (levels.length_choice(task),)
    # Between rounds a quadratic's gradient norms change, and the distances to kinks.
    later = first if isinstance(task.link, Quadratic) else ()
    if isinstance(task.link, Kinked):
        later = tuple(choice for choice in first if not isinstance(choice, LevelChoice))
    choices = [first, later][:rounds]
    epsilon = levels.remaining(task, [choice.epsilon for made in choices for choice in made])
    # Where less than one record is worth flattening, go past the steepest that the choice can see.
    headroom = min(max(1.0, task.epsilon / (_STEEP * dim)) ** 0.25, 4.0)
    return _Frame(task, choices, epsilon, headroom)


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


def _objective_step(
    frame: _Frame, epsilon: float, width: float, curvature_share: float, output_share: float
) -> Step:
    """`width` is that of the kinks, in typical residuals. The shares are of the step's ε."""
    task, dim = frame.task, frame.task.geometry.dim
    curvature = frame.stiffness * math.sqrt(dim) / width
    regularization = curvature / (task.size * math.expm1(curvature_share * epsilon))
    return task.objective_step(
        epsilon=epsilon,
        lipschitz=frame.lipschitz,
        curvature=curvature if task.is_curved else 0.0,
        regularization=max(regularization, 1e-7 * frame.stiffness),
        output_epsilon=output_share * epsilon,
    )
