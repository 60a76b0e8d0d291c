"""Where a numeric target lies: a quantile, its spread about that, and its mean.

They give the constant model, which is the fit's start and its last resort. So they come before all
else, and get the evidence that they need even if none is then left for the columns.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from lipext._policy import settings
from lipext._policy.budget import Allowance, Stage
from lipext._policy.features.numbers import LARGEST_SCALE, LEAST_SCALE
from lipext._policy.levels import find_mean, share_of
from lipext._policy.magnitudes import (
    UNRESOLVED,
    elect_spreads,
    find_quantile,
    find_spreads,
    refine_quantile,
    rounding_of,
)
from lipext._policy.schema import Schema
from lipext._trusted.kernel import Kernel
from lipext._trusted.rows import numbers, raw
from lipext._types import ROUNDOFF, Rows


class Location(NamedTuple):
    """A centre, and how far the other values usually lie from it: 0 if none was seen.

    Of a *rare* outcome, only the share `apart` lies that far, where a nearer value counts in part.
    """

    center: float
    scale: float
    apart: float = 1.0

    @property
    def variance(self) -> float:
        """A guess at the variance of the standardised target."""
        return min(2 * self.apart, 1.0)

    def standardised(self, kernel: Kernel[Rows]) -> Kernel[Rows]:
        return kernel.map(partial(raw.with_scaled_target, self.center, self.scale or 1.0))


def needs(quantile: float = 0.5) -> float:
    """Return the evidence for `locate`."""
    return _quantile_evidence(quantile) + 3 / 2 * settings.MAGNITUDE_EVIDENCE


def stage(schema: Schema, evidence: float) -> Stage | None:
    """Return the line of the plan for a constant that needs this evidence, unless it is public."""
    is_public = not math.isnan(schema.target[1])
    return None if is_public else Stage("scaling: the target's centre and scale", evidence)


def locate(
    kernel: Kernel[Rows],
    schema: Schema,
    allowance: Allowance,
    *,
    is_centered: bool,
    quantile: float = 0.5,
) -> Location:
    """Return the public location, or else find the target's quantile and its spread."""
    center, scale = schema.target
    is_public = not math.isnan(scale)
    if not is_public:
        center = 0.0
        if is_centered:
            # All else rests on this quantile, so it has its full need even if other steps do not.
            shortage = max(1 / (allowance.price * schema.worth), 1.0)
            epsilon = allowance.take(shortage * _quantile_evidence(quantile))
            # A quantile too near the edge could not be told from the empty space beyond it.
            edge = min(settings.MEDIAN_EVIDENCE / (epsilon * allowance.heard * kernel.worth), 1) / 2
            quantile = min(max(quantile, edge), 1 - edge)
            center = find_quantile(kernel, raw.targets, epsilon, quantile)
        center, scale = _spread(kernel, center, quantile, allowance)
    elif not is_centered:
        center, scale = 0.0, math.hypot(center, scale)
    scale = float(np.clip(scale, LEAST_SCALE, LARGEST_SCALE)) if scale > 0 else 0.0
    may_be_rare = is_centered and not is_public and scale and _may_be_tied(center)
    # With the least evidence, only the likeliest ties are worth a count.
    if may_be_rare and allowance.left and (abs(center) <= 1 or not allowance.is_last):
        return _with_share_apart(kernel, Location(center, scale), allowance)
    return Location(center, scale)


def standard_mean(
    kernel: Kernel[Rows],
    location: Location,
    mean_weight: float,
    allowance: Allowance,
    evidence: float,
    *,
    guess: float = 1.0,
    least: float = -np.inf,
) -> float:
    """Return the weighted mean of the standardised target. `find_mean` explains the last arguments.

    A rare outcome's is near its share `apart`, since such values mostly lie above the centre, and
    otherwise mostly all below. That share has less noise, so the mean is shrunk towards it.
    """
    rows, is_rare = location.standardised(kernel), location.apart < 1
    guess = 1.0 if is_rare else guess
    found = find_mean(rows, raw.weighted_targets, guess, allowance, evidence, least)
    mean, error = np.multiply(found, allowance.heard / mean_weight).tolist()
    floor = error / 2
    if is_rare:
        usual, doubt = location.apart, location.apart / 2
        if least < 0:  # The expected sign, given log odds of 2 beforehand.
            usual *= math.tanh(1 + mean * usual / (error**2 + doubt**2))
        doubt = max(doubt, abs(mean - usual) - settings.SURE * error)
        mean = usual + (mean - usual) / (1 + (error / doubt) ** 2)
        floor = min(usual, settings.SURE * error)
    return float(mean if least < 0 else max(mean, floor))


def _may_be_tied(center: float) -> bool:
    """Tell whether a quantile is a small whole number, which most of the targets may equal."""
    return center.is_integer() and abs(center) < 2**7


def _with_share_apart(kernel: Kernel[Rows], location: Location, allowance: Allowance) -> Location:
    """Count the targets apart from the centre. If none shows, their scale may be mere noise."""
    sizes = partial(numbers.sizes, 0.0, raw.targets)
    # Without this count no later stage would run, so it may overrun.
    spared, allowance.left = kernel.remaining - allowance.left, kernel.remaining
    share, error = share_of(location.standardised(kernel), sizes, allowance)
    allowance.left = max(allowance.left - spared, allowance.left / 4)
    if 2 * share < settings.SURE * error:
        return location._replace(scale=0.0)
    apart = share / allowance.heard
    return location._replace(apart=apart) if 2 * apart < settings.BULK else location


def _spread(
    kernel: Kernel[Rows], center: float, quantile: float, allowance: Allowance
) -> tuple[float, float]:
    """Return a finer centre, and the usual distance of the other targets from it.

    One that is tiny beside the centre may be that of a cluster, far from many of the targets.
    """
    column = kernel.map(partial(numbers.as_column, raw.targets)).kept(1)
    which, centers, errors = np.ones(1, bool), np.array([center]), np.array([rounding_of(center)])
    scale = math.nan
    if not _may_be_tied(center):  # It may lie in a gap beside many zeros.
        (scale,) = elect_spreads(column.map(numbers.nonzero), which, centers, errors, allowance)
    if math.isnan(scale):
        (scale,) = elect_spreads(column, which, centers, errors, allowance, insist=True)
    if not scale < UNRESOLVED * errors[0] or allowance.evidence(kernel) < settings.MEDIAN_EVIDENCE:
        return center, scale
    if allowance.evidence(kernel) > 2 * needs():
        octaves, epsilon = np.arange(np.finfo(float).nmant), allowance.take(needs())
        distances = partial(numbers.gaps, which, centers, UNRESOLVED * errors, 0.0)
        grid, prior = np.exp2(octaves[:-1]), (1.0 + octaves) ** -2
        if chosen := column.quantile(distances, grid, 1 - settings.BULK, prior, epsilon):
            return center, float(errors[0]) * 2.0 ** (chosen + 1)
    epsilon = allowance.take(settings.MEDIAN_EVIDENCE)
    centers[0], errors[0] = refine_quantile(
        kernel, raw.targets, center, errors[0], epsilon, quantile
    )
    (center,), (scale,) = find_spreads(column, which, centers, errors, allowance, quantile, True)
    return center, scale


def _quantile_evidence(quantile: float) -> float:
    return settings.MEDIAN_EVIDENCE / max(2 * min(quantile, 1 - quantile), ROUNDOFF)
