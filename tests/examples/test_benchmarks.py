"""The benchmarks run at a small size, and their reference figures are right. Nothing is timed."""

import importlib
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import linprog
from sklearn.linear_model import LinearRegression, LogisticRegression, QuantileRegressor

import lipext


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


@pytest.mark.parametrize("loss", ["hinge", "absolute"])
def test_the_scorer_agrees_with_a_linear_program_where_many_rows_lie_on_the_kink(script, loss):
    generator = np.random.default_rng(0)
    X = np.c_[generator.random(400) < 0.15, generator.normal(size=400)]
    y = np.where(generator.random(400) < 0.15 + 0.6 * X[:, 0], 1.0, -1.0)

    def least(columns):
        """Minimise the mean of slacks that lie above each linear piece of the loss."""
        A = np.c_[columns, np.ones(400)]
        pieces = [(-y[:, None] * A, 1 + 0 * y)] if loss == "hinge" else [(A, -y), (-A, y)]
        rows = np.vstack([np.c_[slopes, -np.eye(400)] for slopes, _ in pieces])
        cost = np.r_[np.zeros(A.shape[1]), np.full(400, 1 / 400)]
        bounds = [(None, None)] * A.shape[1] + [(0, None)] * 400
        return linprog(cost, rows, -np.concatenate([b for _, b in pieces]), bounds=bounds).fun

    score = script("real_tables").Scorer(loss, X, y)
    assert (score.best, score.constant) == pytest.approx((least(X), least(X[:, :0])), abs=1e-5)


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


def test_the_gallery_prints_a_row_for_each_model(script, capsys):
    script("gallery").main(["group lasso", "--fits", "1"])
    _, name, lost, *_ = capsys.readouterr().out.splitlines()[2].split("|")
    assert name.strip() == "group lasso"
    assert 0 <= float(lost.strip(" %")) < 1


def test_every_held_out_program_is_accepted(script):
    """They are planned and never solved, so that no test tunes lipext to them."""
    programs = script("held_out_models").PROGRAMS
    assert programs.keys().isdisjoint(script("gallery_models").PROGRAMS)
    for program in programs.values():
        problem, _ = program(lipext.Private)
        lipext.plan(problem, epsilon=1.0)


def test_the_constants_of_the_harm_benchmark_are_the_best(script):
    amounts = np.random.default_rng(0).lognormal(size=501)
    for _, y, loss, constant in script("harm").tasks(amounts):
        least, *others = (loss(y, np.full(501, constant + move)) for move in (0, -0.02, 0.02))
        assert least < min(others)
