"""The two kinds of private step, with all of their privacy arithmetic.

Sensitivities and noise scales are derived from a step's fields in exact arithmetic and rounded
up. They are not stored, so no edit of a plan can set its noise below what its ε needs.
"""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Self, TypeAlias

from lipext._trusted.kernel.census import UNLIKELY, swing
from lipext._trusted.noise import log1p_up, round_up, sqrt_up
from lipext._types import Neighbors
from lipext._validation import count, neighbors, non_negative, positive, settle


@dataclass(frozen=True, kw_only=True)
class _Step:
    """Minimise the mean extension of `size` units plus (λ/2)·‖w − w₀‖², then add noise.

    Attributes
    ----------
    size : int
        The number of units, m. Under add-remove it is a public number that stands for that, and the
        "mean" is the sum of however many terms there are, over m.
    epsilon : float
        What the step costs each of them.
    lipschitz, regularization, accuracy : float
        The paper's C, λ and α.
    curvature : float or None
        The cap β on the Hessian of a closed-form term; None for the localized extension.
    radius : float or None
        The next round searches this far around the step's result; None for the whole domain.
    neighbors : {"replace", "add-remove"}
        The relation under which the step costs `epsilon`.
    crowding : float
        `accuracy` can be certified on up to this many times m units.
    """

    size: int
    epsilon: float
    lipschitz: float
    regularization: float
    accuracy: float
    curvature: float | None = None
    radius: float | None = None
    neighbors: Neighbors = "replace"
    crowding: float = 1.0

    def __post_init__(self) -> None:
        settle(self, count, "size")
        settle(self, positive, "epsilon", "lipschitz", "regularization", "accuracy", "crowding")
        neighbors(self.neighbors)
        if self.curvature is not None:
            settle(self, non_negative, "curvature")
        if self.radius is not None:
            settle(self, positive, "radius")

    @property
    def distance(self) -> float:
        """How far a certified point may lie from the exact minimiser: √(2α/λ)."""
        return sqrt_up(2 * Fraction(self.accuracy) / Fraction(self.regularization))

    @property
    def _moved(self) -> Fraction:
        """How far the gradient of the terms' sum can differ between neighbours: 2C, or C."""
        return swing(self.neighbors) * Fraction(self.lipschitz)

    def scaled(self, level: float, narrowing: float = 1.0) -> Self:
        """Return the step for a loss `level` times as steep, on lengths divided by `narrowing`.

        With powers of two, or up to rounding, the step's `distance` stays the same.
        """
        stiffer = level * narrowing
        return replace(
            self,
            lipschitz=self.lipschitz * level,
            regularization=self.regularization * stiffer,
            accuracy=self.accuracy * stiffer,
            curvature=None if self.curvature is None else self.curvature * stiffer,
        )


@dataclass(frozen=True, kw_only=True)
class OutputStep(_Step):
    """Output perturbation, the paper's Algorithm 2.

    Replacing a unit changes the objective by a (2C/m)-Lipschitz function, which moves the exact
    minimiser of a λ-strongly convex function by at most 2C/(λm). One unit more or less has C for
    2C. Each of the two certified points is within `distance` of its own minimiser.

    Attributes
    ----------
    least_noise : float
        Use at least this noise scale, as the paper's printed constants do.
    """

    least_noise: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        settle(self, non_negative, "least_noise")

    @property
    def sensitivity(self) -> float:
        """How far the certified point can move between neighbours."""
        exact = self._moved / (Fraction(self.regularization) * self.size)
        return round_up(exact + 2 * Fraction(self.distance))

    @property
    def noise_scale(self) -> float:
        """The scale s of the noise on the weights, whose density falls as exp(−‖b‖/s)."""
        return max(round_up(Fraction(self.sensitivity) / Fraction(self.epsilon)), self.least_noise)


@dataclass(frozen=True, kw_only=True)
class ObjectiveStep(_Step):
    """Objective perturbation: the sum of the terms gets a random linear term b·w.

    b has a density proportional to exp(−‖b‖/s), s = `tilt_scale`, in the norm that bounds the
    gradients. Write Λ = mλ. Without a constraint, w is the minimiser for exactly one b, which is
    minus the objective's gradient at w, so w has the density ν(b(w))·det(Hessian). Let the
    differing unit have the gradients g and g′ at w, and Hessians H and H′. The rest of the Hessian
    is at least Λ·I, so the log ratio of the densities is at most

        ‖g‖/s + ‖g′‖/s + log det(I + H/Λ).

    *Paid curvature.* If H has rank one, this is at most 2C/s + log(1 + β/Λ).

    *Free curvature.* At any rank the last term is at most tr H/Λ. The terms have
    tr H ≤ β·(1 − ‖g‖/C)/θ, so with θ ≥ βs/(ΛC) it is at most (C − ‖g‖)/s, and the sum is 2C/s.

    Under add-remove, one of the two tables has g = 0 and H = 0, which leaves C/s in place of 2C/s.

    A constraint is a limit of public penalties. The certified point is within `distance` of the
    minimiser, and a little more noise hides that. docs/privacy.md has these two steps in full.

    Attributes
    ----------
    output_epsilon : float
        The part of `epsilon` that pays for that last noise.
    free_curvature : bool
        Whether slopes near their limit gently enough for the curvature to cost nothing.
    euclidean : int or None
        The norm is ‖the first this many entries‖₂ + ‖the rest‖₁. None makes it all Euclidean.
    """

    output_epsilon: float
    free_curvature: bool = False
    euclidean: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        settle(self, positive, "output_epsilon")
        if self.curvature is None:
            raise ValueError("objective perturbation needs a cap on the curvature")
        if not (self.euclidean is None or (type(self.euclidean) is int and self.euclidean >= 0)):
            raise ValueError(f"euclidean must be a number of weights, got {self.euclidean!r}")
        if self._tilt_epsilon <= 0:
            raise ValueError(
                "no epsilon is left for the linear term: raise the regularization, "
                "or lower the curvature or output_epsilon"
            )

    @property
    def curvature_epsilon(self) -> float:
        """The part of `epsilon` that pays for one record's effect on the Hessian."""
        return 0.0 if self.free_curvature else log1p_up(self._curvature_ratio)

    @property
    def softness(self) -> float:
        """The θ of free curvature, and zero for paid curvature."""
        ratio = self._curvature_ratio * Fraction(self.tilt_scale) / Fraction(self.lipschitz)
        return round_up(ratio) if self.free_curvature else 0.0

    @property
    def _curvature_ratio(self) -> Fraction:
        return Fraction(self.curvature or 0) / (Fraction(self.regularization) * self.size)

    @property
    def _tilt_epsilon(self) -> Fraction:
        paid = Fraction(self.curvature_epsilon) + Fraction(self.output_epsilon)
        return Fraction(self.epsilon) - paid

    @property
    def tilt_scale(self) -> float:
        """The scale s of the vector b."""
        return round_up(self._moved / self._tilt_epsilon)

    @property
    def noise_scale(self) -> float:
        """The scale of the noise on the weights."""
        return round_up(2 * Fraction(self.distance) / Fraction(self.output_epsilon))


Step: TypeAlias = OutputStep | ObjectiveStep


def largest_tilt(dim: int, size: int, tilt_scale: float) -> float:
    """Bound ‖b‖/m, except with a probability below exp(−700) that no record affects."""
    return (math.sqrt(dim) + math.sqrt(UNLIKELY)) ** 2 * tilt_scale / size
