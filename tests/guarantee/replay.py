"""Repeat a fit on a shuffled table, with the same records in every sample."""

from contextlib import contextmanager

import numpy as np

from examples.auditing.patching import intercepted
from lipext._trusted.kernel import Kernel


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
