"""The rounds that follow the pilot, and the ingredients of the last one's sandwich."""

import math
from dataclasses import replace

import numpy as np

from lipext._fitting.design import Design, Standard
from lipext._fitting.families import Family
from lipext._fitting.inference import budget, settings
from lipext._fitting.inference.equations import Equation, Review, equation_of
from lipext._fitting.inference.sandwich import Sandwich
from lipext._fitting.inference.stage import Stage, Terms
from lipext._fitting.inference.whitening import White, find_whitening, within
from lipext._fitting.levels import choose_level
from lipext._fitting.rounds import Round
from lipext._trusted.kernel import Kernel
from lipext._trusted.kernel.kernel import Noisy
from lipext._types import Array

#: Weights this near to the edge of their ball were held back by it.
_EDGE = 0.99
#: The largest leverage that is corrected for.
_MOST_LEVERAGE = 0.5


def last_rounds(
    rows: Kernel[Standard], design: Design, family: Family, pilot: Round, parts: budget.Split
) -> Sandwich | None:
    """Spend `parts`. The result is None if the last round found no minimum."""
    equation, scarcity = equation_of(family), parts.scarcity
    leave = max(rows.remaining - parts.total, 0.0)
    w = equation.recentred(pilot, parts.rounds) if design.constant else pilot.w
    whitening = find_whitening(rows, design, w, equation.curvatures, scarcity, parts.whitening)
    dim = whitening.basis.shape[1]
    now = Stage(
        kernel=rows.map(whitening.apply).kept(dim + 4),
        u=np.zeros(dim),
        leave=leave + parts.hessian + parts.covariance,
        radius=math.sqrt(dim * settings.STRETCH.at(scarcity / equation.curved_share(scarcity))),
        scale=pilot.residual,
        scarcity=scarcity,
        mean_weight=design.mean_weight,
    )
    now = replace(now, radius=_radius(now, equation))
    now = _refined(now, equation) if equation.needs_refining else now
    radius, wider = now.radius, math.sqrt(settings.LAST_STRETCH.at(scarcity))
    now = replace(now, radius=radius * wider, is_last=True)
    terms = equation.terms(now)
    step, domain = now.plan(terms)
    found = now.kernel.map(terms.records).minimize(step, domain, now.u)
    if not np.linalg.norm(found) < _EDGE * domain.radius:
        return None

    radius *= wider**settings.HESSIAN_STRETCH
    after = replace(now, u=found, radius=radius, leave=leave + parts.covariance)
    review = equation.review(after, terms, step.softness)
    return Sandwich(
        whitening=whitening,
        step=step,
        center=now.u,
        found=found,
        hessian=_hessian(after, review, equation.curved_share(scarcity)),
        covariance=_covariance(replace(now, u=found, leave=leave), equation, terms, step.softness),
        bias=review.bias + review.shift * (not design.constant),
        shift=review.shift * design.constant,
        bending=terms.bending / math.sqrt(design.mean_weight),
    )


def _radius(now: Stage, equation: Equation) -> float:
    def lengths(rows: White) -> Array:
        squares = rows.squares * equation.curvatures(rows, rows.scores)
        return np.where(squares > 0, np.sqrt(squares), np.nan)

    usual, beyond = math.sqrt(len(now.u)), settings.LONG_ROWS.at(now.scarcity)
    found = choose_level(
        now.kernel, lengths, usual=usual, beyond=beyond, spare=now.spare, octaves=1
    )
    return min(found, now.radius)


def _refined(now: Stage, equation: Equation) -> Stage:
    """Take cheap rounds, so that the residuals that set the last one's levels are the model's."""
    epsilon, leave = settings.REFINING.at(equation.priority * now.scarcity) * now.spare, now.leave
    needed = settings.REFINING_EVIDENCE * len(now.u) ** 1.5 / now.kernel.size
    count = min(max(int(epsilon / needed), 1), settings.MOST_REFINEMENTS)
    for done in range(count + settings.MOST_REFINEMENTS):
        now = replace(now, leave=now.kernel.remaining - epsilon / count)
        terms = equation.terms(now)
        change, now = abs(math.log(terms.scale / now.scale)), replace(now, scale=terms.scale)
        if done >= count and change < math.log(settings.UNSETTLED):
            break
        step, domain = now.plan(terms)
        u = domain.project(now.kernel.map(terms.records).minimize(step, domain, now.u))
        now = replace(now, u=u)
        if now.kernel.remaining - leave < settings.LAST_ROUND * epsilon / count:
            break
    return replace(now, leave=leave)


def _hessian(now: Stage, review: Review, curved_share: float) -> Noisy:
    """Return the Hessian, whose deviation counts its sampling error too."""

    def vectors(rows: White) -> Array:
        return within(rows.features, rows.squares, review.curvatures(rows), math.sqrt(review.cap))

    values, deviation = now.kernel.second_moments(vectors, len(now.u), now.spare)
    sampling = np.trace(values) / len(values) / math.sqrt(now.kernel.size * curved_share)
    return Noisy(review.cap * values, review.cap * math.hypot(deviation, sampling))


def _covariance(now: Stage, equation: Equation, terms: Terms, softness: float) -> Noisy:
    """Return the covariance of a unit's gradient, corrected for leverage as HC3 is."""
    dim, size = len(now.u), now.kernel.size
    most = min(now.radius**2 / size, _MOST_LEVERAGE)
    level = terms.level / (1 - most)

    def gradients(rows: White) -> Array:
        leverages = np.fmin(equation.curvatures(rows, now.scores(rows)) * rows.squares / size, most)
        slopes = now.slopes(rows, terms, softness).first / (1 - leverages)
        return np.sign(slopes)[:, None] * within(rows.features, rows.squares, slopes**2, level)

    values, deviation = now.kernel.second_moments(gradients, dim, now.spare, pooled=True)
    return Noisy(level**2 * values + terms.unmeasured * np.eye(dim), level**2 * deviation)
