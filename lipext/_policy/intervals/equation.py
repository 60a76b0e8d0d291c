"""What the rounds in whitened coordinates ask of a family, and what they offer it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

from scipy.special import boxcox, ndtri

from lipext._policy import settings
from lipext._policy.levels import for_level
from lipext._policy.magnitudes import refine_quantile
from lipext._policy.rounds import Position
from lipext._trusted.kernel.census import swing
from lipext._trusted.rows import whitened
from lipext._trusted.rows.linear import ScoreLoss
from lipext._trusted.rows.whitened import Solved, Weighted, White
from lipext._types import Array


class Setting(NamedTuple):
    """A round's loss, its limits, and what they cost in bias.

    Attributes
    ----------
    cap, lipschitz : float
        The step's β and C.
    curvature : float
        A guess at the mean curvature.
    scale : float
        The scale of the residuals.
    bending : float
        The relative change of the Hessian for each unit that the scores move.
    level : float
        The norm up to which the gradients' covariance is measured, if that is less than C.
    bias, unmeasured : float
        Allowances for each entry of the mean gradient, and for its variance beyond `level`.
    """

    loss: Weighted
    cap: float
    curvature: float
    scale: float
    bending: float
    lipschitz: float = math.inf
    level: float = math.inf
    bias: float = 0.0
    unmeasured: float = 0.0


class Review(NamedTuple):
    """Each row's curvature, a bound on that times its squared length, and the biases to allow.

    `bias` is for each entry of the mean gradient, and `shift` for the level of all scores.
    """

    curvatures: Callable[[White], Array]
    cap: float
    bias: float
    shift: float = 0.0


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Whitened(Position[White]):
    """A round's position in whitened coordinates. Only the last round's bias matters."""

    scarcity: float

    @property
    def size(self) -> float:
        """The number of units that have a say."""
        return self.kernel.size * self.shape.heard

    @property
    def long_rows(self) -> float:
        """The share of the rows to weight down, however short they are."""
        return min(settings.LONG_ROWS * self.scarcity, 1 / 2)

    def weighted(self, loss: ScoreLoss) -> Weighted:
        return Weighted(loss, self.w, self.radius)

    def distance(self, guess: float, share: float) -> float:
        """Choose the distance from their targets that this share of the rows lie within."""
        needed, reach = settings.LEVEL_EVIDENCE / (self.size * share), 8 * guess
        epsilon = self.allowance.spend(for_level(needed, self.allowance.left))
        distances = partial(whitened.distances, self.w)
        return max(refine_quantile(self.kernel, distances, reach, reach, epsilon, share))

    def clipped(self, terms: Setting) -> Setting:
        """Set C for unbounded gradients, so that clipping them biases less than the noise.

        A level is chosen that k gradients exceed. Under a Pareto tail, those beyond F times that
        level exceed it by k·F^−index/(index − 1) times itself in all.
        """
        size, dim, norms = self.kernel.size, len(self.w), terms.loss.gradient_norms
        usual = terms.scale * math.sqrt(dim * self.shape.heard_weight)
        if not self.is_last:
            level = self.level(norms, usual, settings.BULK)
            return terms._replace(lipschitz=level, scale=terms.scale * level / usual)
        count = settings.LEVEL_EVIDENCE / self.allowance.left
        beyond = min(count / self.size, settings.BULK / 2)
        level = self.level(norms, 2 * usual, beyond)
        index = _tail_index(level / usual, beyond)
        excess = count / (index - 1) / math.sqrt(dim)
        noise = swing(self.kernel.census.neighbors) * math.sqrt(dim + 1) / self.allowance.left
        factor = max(excess / (settings.BIAS * noise), 1.0) ** (1 / index)
        return terms._replace(
            lipschitz=level * factor,
            level=level,
            bias=level * excess * factor ** (1 - index) / size,
            unmeasured=level**2 * 2 * count * boxcox(factor, 2 - index) / (size * math.sqrt(dim)),
        )


class Equation(ABC):
    """A loss, as the condition that its mean gradient is zero."""

    #: With bounded gradients the last round needs little ε, and the Hessian gets more.
    is_bounded: ClassVar[bool] = True

    @property
    def most_noise(self) -> float:
        """Intervals are given up if their noise would add more variance than this to the scores."""
        return settings.SIGNAL

    @property
    def needs_refining(self) -> bool:
        """Whether the last round's levels depend much on the weights before it."""
        return True

    def curved_share(self, scarcity: float) -> float:
        """Return the share of the rows on which the Hessian is measured."""
        return 1.0

    @abstractmethod
    def terms(self, now: Whitened) -> Setting:
        """Choose a round's loss."""

    def review(self, now: Whitened, terms: Setting, solved: Solved) -> Review:
        """Look again, at the weights that `terms` led to."""
        return Review(solved.curvatures, now.radius**2, terms.bias)


def _tail_index(ratio: float, beyond: float) -> float:
    """Guess the index past a level, from the share beyond it and its ratio to the bulk's.

    A lognormal tail of σ = 1 has the index z at the normal score z. A wider one is heavier.
    """
    score, bulk = -ndtri([beyond, settings.BULK])
    heaviness = max(math.log(ratio) / (score - bulk) / settings.HEAVY_SPREAD, 1.0) ** 1.5
    return float(max(min(score, settings.TAIL_INDEX) / heaviness, settings.LEAST_INDEX))
