"""What floating point lets a solver certify, as a function of public numbers."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from lipext._trusted.certificates import dispatch
from lipext._trusted.closed_form.certificate import distance_floor
from lipext._trusted.closed_form.objective import Penalty
from lipext._trusted.domains.base import Geometry
from lipext._trusted.kernel.steps import ObjectiveStep, OutputStep, Step, largest_tilt

#: Steps stay this far above the floor, so that rescaling them by a level cannot cross it.
_ABOVE_FLOOR = 1.001
#: The general solvers' floor covers a penalty of up to this many times C.
_COVERED_SLOPE = 16.0


def floor(
    step: Step, geometry: Geometry, within: float | None = None, penalty: Penalty | None = None
) -> float:
    """Return the least α that can be certified on any records, in a ball of radius `within`."""
    searched, regularization = _searched(geometry, within), step.regularization
    lipschitz = step.crowding * step.lipschitz
    if step.curvature is None:
        return dispatch.accuracy_floor(step.size, searched, lipschitz, regularization)
    pull = regularization * geometry.diameter
    if isinstance(step, ObjectiveStep):
        pull += largest_tilt(geometry.dim, step.size, step.tilt_scale)
    curvature = step.crowding * step.curvature
    distance = distance_floor(searched, lipschitz, curvature, regularization, pull, penalty)
    return regularization * distance**2 / 2


def certifiable_accuracy(
    step: Step, geometry: Geometry, within: float | None = None, penalty: Penalty | None = None
) -> float:
    """Return the step's accuracy, or the finest possible if that is out of reach."""
    return max(step.accuracy, _ABOVE_FLOOR * floor(step, geometry, within, penalty))


def beside_penalty(step: Step, geometry: Geometry, within: float | None, slope: float) -> Step:
    """Return a general step with an accuracy that a penalty this steep leaves within reach."""
    if slope <= _COVERED_SLOPE * step.lipschitz:
        return step
    steeper = replace(step, lipschitz=slope / _COVERED_SLOPE)
    return replace(step, accuracy=certifiable_accuracy(steeper, geometry, within))


def certifiable(step: OutputStep, geometry: Geometry, within: float | None = None) -> OutputStep:
    """Set a step's accuracy, and its curvature cap β if that is positive, to what can be resolved.

    The cap moves each loss by up to C²/(2β), and so the minimiser by up to C/√(βλ). That is a
    tenth of the expected noise, unless kinks so narrow would drown in rounding error.
    """
    if step.curvature:
        searched = _searched(geometry, within)
        noise = min(searched.dim * step.noise_scale, searched.diameter)
        wanted = (10 * step.lipschitz / noise) ** 2 / step.regularization
        resolvable = step.regularization * step.distance / (16 * step.crowding * searched.tolerance)
        modest = step.lipschitz / (1e-4 * searched.diameter)
        step = replace(step, curvature=min(wanted, max(resolvable, modest)))
    return replace(step, accuracy=certifiable_accuracy(step, geometry, within))


def with_balls(rounds: Sequence[Step]) -> Iterator[tuple[Step, float | None]]:
    """Pair each round with the radius of the ball that it searches."""
    return zip(rounds, [None, *(step.radius for step in rounds[:-1])], strict=True)


def rescaled(
    rounds: Sequence[Step], geometry: Geometry, level: float, narrowing: float
) -> Iterator[Step]:
    """Apply the private choices to a phase's rounds.

    Narrowing shrinks an output step's sensitivity, so the solver's error has to shrink with it.
    """
    for step, within in with_balls(rounds):
        step = step.scaled(level, narrowing)
        if narrowing > 1 and isinstance(step, OutputStep):
            finer = replace(step, accuracy=step.accuracy / narrowing**2)
            step = min(certifiable(finer, geometry, within), step, key=lambda s: s.accuracy)
        yield step


def _searched(geometry: Geometry, within: float | None) -> Geometry:
    return geometry if within is None else geometry.localized(within)
