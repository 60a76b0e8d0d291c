"""How much data is enough: the signal that least squares loses at ε = 1, on made-up tables.

    python examples/benchmarks/enough_data.py [--fits 20]

Half of the target's variance can be learnt, and every column has the same slope in its own units.
"""

import argparse

import numpy as np
import pandas as pd
from accuracy import lost
from real_tables import Scorer

SIZES = (300, 1000, 3000, 10_000, 30_000)
#: The number of columns, their correlation, and whether the first is a timestamp.
DESIGNS = {
    "3 columns": (3, 0.0, False),
    "3, one a timestamp": (3, 0.0, True),
    "10 columns": (10, 0.0, False),
    "10, correlated at 0.9": (10, 0.9, False),
    "30 columns": (30, 0.0, False),
}


def table(size, columns, correlation, timestamp, generator):
    own, shared = generator.normal(size=(size, columns)), generator.normal(size=(size, 1))
    standard = np.sqrt(1 - correlation) * own + np.sqrt(correlation) * shared
    signal = standard @ (-1.0) ** np.arange(columns)
    X = (standard + 3) * 10.0 ** generator.integers(0, 4, columns)
    if timestamp:
        X[:, 0] = 1.7e9 + 1e7 * standard[:, 0]
    return X, 500 + 100 * (signal / signal.std() + generator.normal(size=size))


def cell(size, design, fits):
    tables = (table(size, *design, np.random.default_rng(seed)) for seed in range(fits))
    scores = [lost(Scorer("squared", X, y), X, 1.0, seed) for seed, (X, y) in enumerate(tables)]
    return "{:.2g} ({:.2g})".format(*np.quantile(scores, [0.5, 0.9]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fits", type=int, default=20)
    fits = parser.parse_args().fits
    rows = {name: [cell(n, design, fits) for n in SIZES] for name, design in DESIGNS.items()}
    print(pd.DataFrame.from_dict(rows, "index", columns=SIZES).to_string())
