"""An ordinary table, and its neighbour with an extreme record."""

import numpy as np

from examples.auditing import models
from examples.auditing.tables import TABLES

#: On these numbers of records, each schedule takes a few steps at ε = 50.
SIZES = {"auto": 20, "localized": 150, "paper": 8}
LOSSES = {
    f"{kind} {name}": model
    for kind, named in models.LOSSES.items()
    for name, model in named.items()
}


def table(size, dim, first=None):
    """Return features and targets. `first` replaces the first record."""
    rows = TABLES["heavy tails"](np.random.default_rng(size), size, dim)
    if first is not None:
        rows[0] = first
    return rows[:, :-1].copy(), rows[:, -1].copy()


def neighbours(size):
    """Return the two tables, with two features."""
    return table(size, 2), table(size, 2, [1.7e308, 5e-324, -1e9])
