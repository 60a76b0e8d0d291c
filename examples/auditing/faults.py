"""Mistakes that an audit must catch. Each is patched into lipext for the length of a block."""

from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from lipext._policy.programs import coordinates, gauges
from lipext._trusted.certificates import dispatch
from lipext._trusted.closed_form import certificate
from lipext._trusted.kernel import Kernel, sampling, tallies
from lipext._trusted.noise import draw_laplace, noise, select

from .patching import intercepted, uses_of

#: The audit's neighbours claim this many times what a mechanism allows them, or more.
EXCESS = 8.0


@contextmanager
def noise_halved():
    """All additive noise has half its scale, and every selection half its temperature."""

    def halved(draw, where, scale, *rest, **options):
        return draw(where, scale / 2, *rest, **options)

    def sharpened(choose, scores, epsilon, *rest):
        return choose(scores, 2 * epsilon, *rest)

    with (
        intercepted(halved, (noise, "_add"), *uses_of(draw_laplace)),
        intercepted(sharpened, *uses_of(select)),
    ):
        yield


def _with_limits(change, room=1.0):
    def minimize(original, objective, domain, distance):
        return original(
            replace(objective, limits=change(objective.limits)), domain, room * distance
        )

    return intercepted(minimize, (certificate, "minimize"))


@contextmanager
def clipping_skipped():
    """Sums and solvers let through up to `EXCESS` times what a row may contribute."""

    def tally(bounded, values, *rest):
        return EXCESS * bounded(np.asarray(values) / EXCESS, *rest)

    def steeper(limits):
        return limits._replace(lipschitz=EXCESS * limits.lipschitz)

    def general(minimize, *arguments, lipschitz, **options):
        return minimize(*arguments, lipschitz=EXCESS * lipschitz, **options)

    with (
        intercepted(tally, (tallies, "bounded")),
        _with_limits(steeper, room=EXCESS),  # Rounding error grows with the slopes.
        intercepted(general, (dispatch, "minimize")),
    ):
        yield


def curvature_unpaid():
    """Slopes run straight into their limit, although no ε pays for their curvature."""
    return _with_limits(lambda limits: limits._replace(softness=0.0))


def rows_as_persons():
    """Each row has the influence of a whole person."""

    def build(original, kernel, *arguments, **options):
        original(kernel, *arguments, **options)
        kernel._rows = kernel._rows.map(lambda pair: (pair[0], np.ones_like(pair[1])))

    return intercepted(build, (Kernel, "__init__"))


@contextmanager
def sample_by_position():
    """A sample takes the first rows, so it is no secret who is in it."""
    with (
        intercepted(lambda _, size, count, entropy: np.arange(count), (sampling, "draw")),
        intercepted(lambda _, units, size, entropy: np.arange(units), (sampling, "seats")),
    ):
        yield


def spent_twice():
    """A step's slice of ε pays for two runs of it, whose results are averaged."""

    def averaged(minimize, kernel, step, *rest):
        first = minimize(kernel, step, *rest)
        kernel._ledger._changes.clear()
        return (first + minimize(kernel, step, *rest)) / 2

    return intercepted(averaged, (Kernel, "minimize"))


def _exact_rows(kernel):
    return np.concatenate(kernel._rows.collect(lambda pair: pair[0]))


def scales_read():
    """A program's columns get their exact centres and deviations, for no ε."""

    def exact(_, kernel, *rest):
        rows = _exact_rows(kernel)
        return coordinates.Moments(rows.mean(0), np.diag(rows.std(0)), np.zeros_like(rows[0], bool))

    return intercepted(exact, *uses_of(coordinates.find_moments))


def range_read():
    """A program's means are clipped at the farthest row."""

    def widest(clipped_mean, kernel, center, level, *rest):
        farthest = np.linalg.norm(_exact_rows(kernel) - center, axis=1).max()
        return clipped_mean(kernel, center, farthest or level, *rest)

    return intercepted(widest, (gauges, "_clipped_mean"))


FAULTS = {
    "noise halved": noise_halved,
    "clipping skipped": clipping_skipped,
    "spent twice": spent_twice,
    "curvature unpaid": curvature_unpaid,
    "rows as persons": rows_as_persons,
    "sample by position": sample_by_position,
    "scales read": scales_read,
    "range read": range_read,
}
