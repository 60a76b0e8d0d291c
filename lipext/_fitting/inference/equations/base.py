"""What the rounds after the pilot ask of a loss."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from lipext._fitting.inference.stage import Stage, Terms
from lipext._fitting.inference.whitening import White
from lipext._fitting.rounds import Round
from lipext._types import Array


class Review(NamedTuple):
    """Each row's curvature, a bound on that times its squared length, and the bias to allow."""

    curvatures: Callable[[White], Array]
    cap: float
    bias: float
    #: A further allowance for the level of all scores.
    shift: float = 0.0


class Equation(ABC):
    """A loss, as the condition that its mean gradient is zero."""

    #: A factor on the scarcity by which the Hessian and the refining rounds get their shares. It is
    #: large where gradients are bounded, since the last round then needs little ε.
    priority = 1.0

    @property
    def needs_refining(self) -> bool:
        """Whether the last round's levels depend much on the weights before it."""
        return True

    def curved_share(self, scarcity: float) -> float:
        """Return the share of the rows on which the Hessian is measured."""
        return 1.0

    def curvatures(self, rows: White, scores: Array) -> Array:
        """Return the relative curvature that is expected of each row, whatever its target."""
        return rows.weights

    def recentred(self, pilot: Round, spare: float) -> Array:
        """Return the pilot's weights, of which the last is the constant's."""
        return pilot.w

    @abstractmethod
    def terms(self, now: Stage) -> Terms:
        """Choose a round's loss."""

    def review(self, now: Stage, terms: Terms, softness: float) -> Review:
        """Look again, at the weights that `terms` led to."""
        return Review(
            lambda rows: now.slopes(rows, terms, softness).second, now.radius**2, terms.bias
        )
