"""Accuracy, balance and speed of the models for counts and amounts, on real tables.

python examples/benchmarks/claims.py [--data FOLDER] [--fits 9] [--epsilon 1] [table ...]

FOLDER may hold freMTPL2freq.csv and beMTPL97.csv, compressed or not. Without it they are skipped.
"""

import argparse
import time
import warnings
from importlib.util import find_spec

import numpy as np
import pandas as pd
from claims_tables import DEVELOPMENT, HEAVY_TAILED, HELD_OUT, Scorer, dummies
from sklearn import linear_model

import lipext

GROUPS = {"development": DEVELOPMENT, "held out": HELD_OUT, "heavy-tailed": HEAVY_TAILED}
#: A fit that holds far values within bounds can beat the ordinary one. It counts as losing this.
LEAST_LOST = 0.001


def timed(model, X, y, exposure):
    """Fit the model, and return the CPU time that this took."""
    start = time.process_time()
    model.fit(X, y, sample_weight=exposure)
    return time.process_time() - start


def peer_time(power, X, y, exposure):
    """Return the lesser time of scikit-learn, given dummies, and of glum, if it is installed."""
    options = {"alpha": 0, "link": "log"}
    peers = [
        (
            linear_model.TweedieRegressor(power=power, solver="newton-cholesky", **options),
            dummies(X),
        )
    ]
    if find_spec("glum"):
        import glum

        family = glum.TweedieDistribution(power)
        peers.append(
            (glum.GeneralizedLinearRegressor(family=family, drop_first=True, **options), X)
        )
    with warnings.catch_warnings(action="ignore"):
        return min(timed(peer, table, y, exposure) for peer, table in 3 * peers)


def measure(table, X, y, exposure, epsilon, fits):
    """Return the figures of one table."""
    score, lost, imbalances, times = Scorer(table.power, X, y, exposure), [], [], []
    for seed in range(fits):
        model = lipext.TweedieRegressor(table.power, epsilon=epsilon, random_state=seed)
        times.append(timed(model, X, y, exposure))
        predicted = model.predict(X)
        lost.append(score(predicted))
        imbalances.append(100 * abs(score.imbalance(predicted)))
    return {
        "power": table.power,
        "rows": len(y),
        "lost": np.median(lost),
        "worst lost": max(lost),
        "total off %": np.median(imbalances),
        "worst off %": max(imbalances),
        "seconds": min(times),
        "over peer": min(times) / peer_time(table.power, X, y, exposure),
    }


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", help="names of tables; all by default")
    parser.add_argument("--data", help="the folder of the two motor insurance tables")
    parser.add_argument("--fits", type=int, default=9)
    parser.add_argument("--epsilon", type=float, default=1.0)
    options = parser.parse_args(arguments)
    known = {name: (group, table) for group in GROUPS for name, table in GROUPS[group].items()}
    if unknown := set(options.tables) - set(known):
        parser.error(f"no table is named {sorted(unknown)}; choose among {list(known)}")
    rows = {}
    for name in options.tables or known:
        group, table = known[name]
        if (data := table.load(options.data)) is None:
            print(f"{name} is skipped: pass --data with a folder that holds {table.source}.csv")
        else:
            rows[group, name] = measure(table, *data, options.epsilon, options.fits)
    results = pd.DataFrame.from_dict(rows, orient="index")
    if rows:
        print(results.round(4).to_string())
        for group, lost in results["lost"].groupby(level=0):
            mean = np.exp(np.log(lost.clip(lower=LEAST_LOST)).mean())
            print(f"{group}: geometric mean of the share lost {mean:.4f}, largest {lost.max():.4f}")
    return results


if __name__ == "__main__":
    main()
