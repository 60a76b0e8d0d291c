"""Mistakes that an audit must catch. Each is patched into lipext for the length of a block."""

from contextlib import ExitStack, contextmanager
from dataclasses import replace
from unittest.mock import patch

from lipext._estimators import mechanisms, rounds
from lipext._localization import blocks, choices, engine
from lipext._privacy import noise
from lipext.solvers import _closed_form, _dispatch

#: The audit's neighbours are this many times as steep as the level C, or more.
STEEPNESS = 8.0


@contextmanager
def intercepted(wrapper, *places):
    """Send the calls to each (module, name) to ``wrapper(original, *arguments)``."""

    def bound_to(original):
        return lambda *arguments, **options: wrapper(original, *arguments, **options)

    with ExitStack() as stack:
        for module, name in places:
            stack.enter_context(patch.object(module, name, bound_to(getattr(module, name))))
        yield


@contextmanager
def noise_halved():
    """All additive noise has half its scale, and every selection half its temperature."""

    def halved(draw, where, scale, *rest):
        return draw(where, scale / 2, *rest)

    def sharpened(select, scores, epsilon, *rest):
        return select(scores, 2 * epsilon, *rest)

    with (
        intercepted(halved, (noise, "_add"), (blocks, "draw_laplace")),
        intercepted(sharpened, (choices, "select"), (mechanisms, "select")),
    ):
        yield


@contextmanager
def extension_skipped():
    """The solvers leave slopes of up to `STEEPNESS` times C as they are."""

    def closed_form(minimize, objective, domain, distance):
        # Rounding error grows with the slopes, so the solver needs that much more room.
        steeper = replace(objective, lipschitz=STEEPNESS * objective.lipschitz)
        return minimize(steeper, domain, STEEPNESS * distance)

    def general(minimize, *arguments, lipschitz, **options):
        return minimize(*arguments, lipschitz=STEEPNESS * lipschitz, **options)

    with (
        intercepted(closed_form, (_closed_form, "minimize")),
        intercepted(general, (_dispatch, "minimize")),
    ):
        yield


def spent_twice():
    """A step's slice of ε pays for two runs of it, whose results are averaged."""

    def averaged(step, *arguments):
        return (step(*arguments) + step(*arguments)) / 2

    return intercepted(averaged, (engine, "private_step"), (rounds, "private_step"))


FAULTS = {
    "noise halved": noise_halved,
    "extension skipped": extension_skipped,
    "spent twice": spent_twice,
}
