"""One round of a fit: choose λ, then take the engine's step of objective perturbation."""

from collections.abc import Callable
from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from lipext._estimators.design import Standard
from lipext._kernel import Kernel
from lipext._kernel.steps import ObjectiveStep
from lipext._localization.task import Task
from lipext._privacy import Entropy
from lipext._tables import Table
from lipext._types import Array
from lipext.domains import Ball
from lipext.losses._linear_records import LinearRecords

#: The shares of a step's ε that may go to hiding the solver's error.
_OUTPUT_SHARES = (0.01, 0.08)
#: That noise is meant to be this small beside the noise from the linear term.
_OUTPUT_NOISE = 0.1
#: The shares of a step's ε that the curvature may take, and the most that it ever needs.
_CURVATURE_SHARES = 0.7 * 2.0 ** -np.arange(0, 50, 0.25)
_AMPLE_EPSILON = 30.0
#: λ is chosen for a risk with these curvatures, in units of the typical one, in these proportions.
#: Every direction holds the same part of the signal, so flat ones have large weights.
_SPECTRUM = np.array([1.5, 0.5, 0.1, 0.02])
_PROPORTIONS = 3.0 ** -np.arange(4)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Round:
    """What is known when a round begins: public numbers and earlier private results.

    Attributes
    ----------
    w : array
        The weights so far, towards which the round is regularized.
    epsilon : float
        What the round's step may spend.
    radius : float
        A norm that most rows stay within.
    residual, spread : float
        The scales of the residuals and of the target, as earlier rounds found them.
    """

    table: Table[Standard]
    w: Array
    epsilon: float
    radius: float
    residual: float = 1.0
    spread: float | None = None

    @property
    def plenty(self) -> float:
        """nε per weight, in hundreds: how far the round can afford to trade noise for less bias."""
        return self.table.size * self.epsilon / len(self.w) / 100

    @property
    def headroom(self) -> float:
        """How far to go past the levels that were chosen, once the noise is negligible."""
        return float(min(max(1.0, self.plenty / 300) ** 0.3, 8.0))

    def squared_norm(self, factor: float, power: float) -> float:
        """Return the squared norm beyond which a row's curvature is capped."""
        return float(min(self.radius**2, factor * len(self.w) * self.plenty**power))


@dataclass(frozen=True, kw_only=True)
class Terms:
    """The records of a round with their C and β, and guesses that guide the choice of λ.

    Attributes
    ----------
    hessian, signal : float
        Typical values of the mean loss's curvature and of the squared norm of the best weights.
    residual, spread : float
        What the next round is told.
    """

    records: Callable[[Standard], LinearRecords]
    lipschitz: float
    curvature: float
    hessian: float
    signal: float
    residual: float = 1.0
    spread: float = 1.0


def fit_round(now: Round, terms: Terms, entropy: Entropy) -> Array:
    """Return the next weights, at a cost of `now.epsilon`."""
    # Rounding error grows with the ball, and only a large ε can hide it.
    radius = 40 * max(1.0, terms.spread) * min(max(now.epsilon, 1.0), 1e6) ** (1 / 3)
    domain = Ball(len(now.w), radius)
    task = Task(size=now.table.size, epsilon=now.epsilon, geometry=domain._geometry)
    kernel = Kernel(now.table.map(terms.records), now.epsilon, entropy)
    start = domain.project(now.w)
    return domain.project(kernel.minimize(_step(task, terms), domain, start))


def _step(task: Task, terms: Terms) -> ObjectiveStep:
    """Return the step with the least predicted excess risk."""
    return min((_best(task, terms, share) for share in _OUTPUT_SHARES), key=itemgetter(0))[1]


def _best(task: Task, terms: Terms, output_share: float) -> tuple[float, ObjectiveStep]:
    """Return the least predicted risk over λ, and its step."""
    dim, size = task.geometry.dim, task.size
    paid = _CURVATURE_SHARES * min(task.epsilon, _AMPLE_EPSILON)
    ridges = terms.curvature / (size * np.expm1(paid))
    left = (1 - output_share) * task.epsilon - paid
    tilts = (dim + 1) * (2 * terms.lipschitz / (size * left)) ** 2
    # Rounding limits how well a step can be certified, in inverse proportion to λ.
    weakest = _step_with(task, terms, float(ridges[0]), output_share)
    outputs = ((dim + 1) * weakest.noise_scale**2 + weakest.distance**2) * (ridges[0] / ridges) ** 2
    curvatures = terms.hessian * _SPECTRUM[:, None]
    priors = terms.signal / dim / _SPECTRUM[:, None]
    errors = (ridges**2 * priors + tilts) / (curvatures + ridges) ** 2 + outputs
    risks = _PROPORTIONS @ (curvatures * errors)
    return risks.min(), _step_with(task, terms, float(ridges[np.argmin(risks)]), output_share)


def _step_with(
    task: Task, terms: Terms, regularization: float, output_share: float
) -> ObjectiveStep:
    moved = 2 * terms.lipschitz / (task.size * (terms.hessian + regularization))
    return task.objective_step(
        epsilon=task.epsilon,
        lipschitz=terms.lipschitz,
        curvature=terms.curvature,
        regularization=regularization,
        output_epsilon=output_share * task.epsilon,
        distance=min(_OUTPUT_NOISE * output_share * moved / 2, 1e-4 * terms.residual),
    )
