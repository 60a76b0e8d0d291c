"""Repeat a fit on another table, with the same results from every random draw.

The guarantee is by composition: each mechanism must be private given the results before it. So it
is these two fits whose inner values must be close.
"""

from contextlib import contextmanager

import numpy as np

from lipext._trusted import noise
from lipext._trusted.kernel import sampling

from .patching import intercepted, uses_of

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
