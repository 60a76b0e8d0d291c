"""Accuracy on whole tables that were drawn by a fixed rule, with text as declared categories.

python examples/benchmarks/whole_tables.py [--half held-out] [--fits 20]
"""

import argparse

import numpy as np
import pandas as pd
from accuracy import lost
from drawn_tables import drawn
from real_tables import Scorer

EPSILONS = (0.3, 1.0, 3.0)
#: Smaller scores count as this in a geometric mean.
FLOOR = 1e-3
#: A loss is skipped where the best model beats the best constant by a smaller share.
LEAST_SIGNAL = 0.04


def measure(half, fits):
    """Yield a row for each fit."""
    for name, X, y in (task for its_half, *task in drawn() if its_half == half):
        numbers = pd.get_dummies(X, drop_first=True).to_numpy(float)
        for loss in ("hinge", "logistic") if set(y) == {-1, 1} else ("absolute", "squared"):
            score = Scorer(loss, numbers, y)
            for epsilon in EPSILONS if score.best < (1 - LEAST_SIGNAL) * score.constant else ():
                for seed in range(fits):
                    yield name, loss, *numbers.shape, epsilon, lost(score, X, epsilon, seed)


def report(results):
    cells = results.groupby(["table", "loss", "n", "d", "epsilon"]).lost
    medians, tails = cells.median().unstack(), cells.quantile(0.9).unstack()
    summary = {
        "geometric mean": np.exp(np.log(medians.clip(lower=FLOOR)).mean()),
        "worst median": medians.max(),
        "worst 90th percentile": tails.max(),
        "fits above 1.5": (results.lost > 1.5).groupby(results.epsilon).mean(),
    }
    print(medians.to_string(float_format="%.2g"))
    print(f"\n{results.table.nunique()} tables, {len(medians)} cells")
    print(pd.DataFrame(summary).to_string(float_format="%.2g"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--half", choices=("tuning", "held-out"), default="held-out")
    parser.add_argument("--fits", type=int, default=20)
    options = parser.parse_args()
    columns = ["table", "loss", "n", "d", "epsilon", "lost"]
    report(pd.DataFrame(measure(options.half, options.fits), columns=columns))
