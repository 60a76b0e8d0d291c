"""Accuracy on raw real tables against ε, beside diffprivlib 0.6.6.

    python examples/benchmarks/accuracy.py [--fits 20] [--output DIR] [TABLE ...]

diffprivlib does not import with current scikit-learn, so it is installed into a temporary
environment of its own. `--peer PYTHON` names one that has it already, and `--no-peer` skips it.
"""

import argparse
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from real_tables import DEVELOPMENT, Scorer

import lipext

TABLES = DEVELOPMENT
EPSILONS = (0.1, 0.3, 1.0, 3.0, 10.0)
ESTIMATORS = {
    "absolute": lipext.QuantileRegressor,
    "squared": lipext.LinearRegression,
    "hinge": lipext.LinearSVC,
    "logistic": lipext.LogisticRegression,
}
OURS, DEFAULTS, FREE = "lipext", "diffprivlib, defaults", "diffprivlib, free scaling and bounds"
#: Smaller scores count as this in geometric means.
FLOOR = 1e-4


def install_peer(folder):
    venv.create(folder, with_pip=True)
    python = Path(folder, "Scripts" if sys.platform == "win32" else "bin", "python")
    packages = ["diffprivlib==0.6.6", "scikit-learn==1.6.1"]
    subprocess.run([python, "-m", "pip", "install", "--quiet", *packages], check=True)
    return python


def our_scores(score, fits):
    """Return the score of each fit, with one row for each ε."""
    return [[lost(score, score.X, each, seed) for seed in range(fits)] for each in EPSILONS]


def lost(score, X, epsilon, seed):
    """Fit the estimator for the scorer's loss, with its defaults, and score it."""
    model = ESTIMATORS[score.loss](epsilon=epsilon, random_state=seed).fit(X, score.y)
    return score.lost(getattr(model, "decision_function", model.predict)(X))


def peer_scores(score, fits, python):
    """The same for diffprivlib. Of its two kinds of free bounds, each ε gets the better one."""
    with tempfile.TemporaryDirectory() as folder:
        task, result = Path(folder, "task.npz"), Path(folder, "fits.npz")
        labels = score.loss == "logistic"
        np.savez(task, X=score.X, y=score.y, labels=labels, epsilons=EPSILONS, fits=fits)
        script = Path(__file__).with_name("diffprivlib_fits.py")
        subprocess.run([python, script, task, result], check=True)
        with np.load(result) as ways:
            scores = {
                way: np.apply_along_axis(lambda w: score(w[:-1], w[-1]), 2, weights)
                for way, weights in ways.items()
            }
    pairs = zip(scores["range"], scores["clipped"], strict=True)
    return {DEFAULTS: scores["defaults"], FREE: [min(pair, key=np.median) for pair in pairs]}


def measure(names, fits, peer):
    """Return the median and 90th percentile for each table, loss, method and ε."""
    rows = []
    for name in names:
        X, y = TABLES[name].load()
        for loss in TABLES[name].losses:
            score = Scorer(loss, X, y)
            methods = {OURS: our_scores(score, fits)}
            if peer and loss in ("squared", "logistic"):
                methods |= peer_scores(score, fits, peer)
            rows += [
                (name, len(y), loss, method, epsilon, *np.quantile(runs, [0.5, 0.9]))
                for method, scores in methods.items()
                for epsilon, runs in zip(EPSILONS, scores, strict=True)
            ]
        print(f"{name} is done", file=sys.stderr)
    columns = ["table", "n", "loss", "method", "epsilon", "median", "tail"]
    return pd.DataFrame(rows, columns=columns)


def geometric_mean(scores):
    return np.exp(np.log(np.maximum(scores, FLOOR)).mean())


def shared_cells(results):
    """Return the medians of the cells that every method has, with a column for each method."""
    index = ["epsilon", "table", "n", "loss"]
    return results.pivot(index=index, columns="method", values="median").dropna()


def report(results):
    ours = results[results["method"] == OURS]
    cells = shared_cells(results)
    sections = {
        "lipext": ours.groupby("epsilon").agg(
            geometric_mean=("median", geometric_mean),
            worst_median=("median", "max"),
            worst_90th_percentile=("tail", "max"),
        ),
        "Medians at ε = 1": results[results["epsilon"] == 1].pivot(
            index=["table", "n", "loss"], columns="method", values="median"
        ),
        "Geometric means on the shared cells": cells.groupby("epsilon").agg(geometric_mean),
        "Shared cells that are worse than a constant": (cells > 1).groupby("epsilon").sum(),
        "Cells that diffprivlib wins": cells[cells[OURS] > cells.min(axis=1)],
    }
    for title, frame in sections.items():
        print(f"\n{title}\n{frame.to_string(float_format='{:.2g}'.format, na_rep='')}")


def plot(results, file):
    figure, axes = plt.subplots(figsize=(6.4, 4.2), layout="constrained")
    for method, medians in shared_cells(results).clip(lower=FLOOR).items():
        by_epsilon = medians.groupby("epsilon")
        (line,) = axes.loglog(by_epsilon.agg(geometric_mean), "o-", label=method)
        quartiles = by_epsilon.quantile(0.25), by_epsilon.quantile(0.75)
        axes.fill_between(EPSILONS, *quartiles, color=line.get_color(), alpha=0.15)
    axes.axhline(1, color="grey", linestyle=":", label="a constant model")
    axes.set(xlabel="ε", ylabel="share of the learnable signal lost")
    axes.set_xticks(EPSILONS, [f"{epsilon:g}" for epsilon in EPSILONS])
    axes.set_title("Least squares and logistic regression: geometric mean and quartiles", size=10)
    axes.legend(fontsize=8)
    figure.savefig(file, dpi=110)
    plt.close(figure)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=", ".join(TABLES))
    parser.add_argument("--fits", type=int, default=20)
    parser.add_argument("--output", type=Path, default=Path(), help="where accuracy.png goes")
    parser.add_argument("--peer", help="a Python that has diffprivlib")
    parser.add_argument("--no-peer", action="store_true")
    options = parser.parse_args(arguments)
    if unknown := set(options.tables) - set(TABLES):
        parser.error(f"unknown tables: {', '.join(sorted(unknown))}")
    with tempfile.TemporaryDirectory() as folder:
        peer = None if options.no_peer else options.peer or install_peer(folder)
        results = measure(options.tables or TABLES, options.fits, peer)
    report(results)
    options.output.mkdir(parents=True, exist_ok=True)
    plot(results, options.output / "accuracy.png")
    return results


if __name__ == "__main__":
    main()
