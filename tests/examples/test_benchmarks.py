"""The benchmarks run at a small size, and their reference figures are right. Nothing is timed."""

import importlib
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression, QuantileRegressor


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples" / "benchmarks")
    return importlib.import_module


@pytest.mark.parametrize(
    ("loss", "peer"),
    [
        ("squared", LinearRegression()),
        ("absolute", QuantileRegressor(alpha=0)),
        ("logistic", LogisticRegression(C=1e9, tol=1e-8)),
    ],
)
def test_the_ordinary_fit_scores_zero_and_its_constant_one(script, loss, peer):
    generator = np.random.default_rng(0)
    X = generator.normal(size=(500, 3))
    y = X @ [1.0, -1.0, 0.5] + 0.7 + generator.logistic(size=500)
    y = np.sign(y) if loss == "logistic" else y
    score = script("real_tables").Scorer(loss, X, y)
    assert score(np.ravel(peer.fit(X, y).coef_), peer.intercept_) == pytest.approx(0, abs=1e-4)
    assert score(np.zeros(3), peer.fit(0 * X, y).intercept_) == pytest.approx(1, abs=1e-4)


def test_accuracy_on_real_tables_meets_its_target_and_rises_with_epsilon(script, tmp_path):
    options = ["wages", "insured", "--fits", "3", "--no-peer", "--output", str(tmp_path)]
    worst = script("accuracy").main(options).groupby("epsilon")["median"].max()
    assert worst[10.0] < worst[1.0] < 0.05
    assert worst[1.0] < worst[0.1] < 1
    assert (tmp_path / "accuracy.png").read_bytes().startswith(b"\x89PNG")


def test_the_speed_benchmark_reports_every_job(script, capsys):
    speed = script("speed")
    speed.main(["peers", "problems", "categorical", "memory", "--shrink", "100", "--repeats", "1"])
    printed = capsys.readouterr().out
    assert all(name in printed for name in speed.JOBS)
    assert printed.count("extra memory") == 2 * len(speed.ESTIMATORS) + 2
