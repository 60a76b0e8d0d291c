"""What it costs to leave text as text: the signal lost, against that with declared categories.

python examples/benchmarks/text_columns.py [--fits 5] [--epsilon 1]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from drawn_tables import drawn
from real_tables import Scorer

import lipext

#: Smaller shares of the signal count as this in a geometric mean.
FLOOR = 1e-3


def compare(X, y, epsilon, fits):
    """Return the median share of the signal that is lost with declared levels, and with text."""
    has_labels = set(y) == {-1, 1}
    numbers = pd.get_dummies(X, drop_first=True).to_numpy(float)
    score = Scorer("logistic" if has_labels else "squared", numbers, y)

    def lost(table, seed):
        kind = lipext.LogisticRegression if has_labels else lipext.LinearRegression
        model = kind(epsilon=epsilon, random_state=seed).fit(table, y)
        return score.lost(model.decision_function(table) if has_labels else model.predict(table))

    text = X.astype(dict.fromkeys(X.select_dtypes("category"), "string"))
    return [np.median([lost(table, seed) for seed in range(fits)]) for table in (X, text)]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fits", type=int, default=5)
    parser.add_argument("--epsilon", type=float, default=1.0)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", ".* is text, but")  # Some levels are numerals.
    results = []
    for _, name, X, y in drawn(excluded_sizes=()):
        if columns := X.select_dtypes("category").shape[1]:
            results.append(compare(X, y, options.epsilon, options.fits))
            declared, text = results[-1]
            print(f"{name:40}{len(y):7,} rows {columns:3} text {declared:8.3f} {text:8.3f}")
    declared, text = np.exp(np.log(np.maximum(results, FLOOR)).mean(axis=0))
    print(f"{len(results)} tables, geometric means: declared {declared:.4f}, text {text:.4f}")


if __name__ == "__main__":
    main()
