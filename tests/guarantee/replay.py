"""Repeat a fit on another table, with the same results from every random draw.

The guarantee is by composition: each mechanism must be private given the results before it. So it
is these two fits whose inner values must be close.
"""

from contextlib import contextmanager

import numpy as np

from examples.auditing.patching import intercepted, uses_of
from lipext._trusted import noise
from lipext._trusted.kernel import Kernel, sampling

NOISE = ("add_laplace", "add_cube", "add_coordinate_laplace", "draw_laplace", "select")


class Tape:
    """The draws of one fit. The first `playing` records them, and each later one repeats them."""

    def __init__(self):
        self.results = []

    @contextmanager
    def playing(self):
        position = iter(range(10**9))

        def draw(original, *arguments, **options):
            if (place := next(position)) == len(self.results):
                self.results.append(original(*arguments, **options))
            result = self.results[place]
            return result.copy() if isinstance(result, np.ndarray) else result

        functions = (getattr(noise, name) for name in NOISE)
        with intercepted(draw, *uses_of(*functions, sampling.draw)):
            yield


@contextmanager
def units_named(names):
    """Make samples and blocks pick units by these names, where they would go by position."""

    def part(original, kernel, units, *rest):
        held = getattr(kernel, "names", names)
        if units is not None:
            units = np.argsort(held)[units]
            held = held[np.sort(units)]
        view = original(kernel, units, *rest)
        view.names = held
        return view

    with intercepted(part, (Kernel, "_part")):
        yield
