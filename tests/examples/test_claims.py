"""The claims example and benchmark run on real tables, and the benchmark's scorer is right."""

import importlib
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES / "benchmarks")
    return importlib.import_module


@pytest.mark.parametrize("power", [1, 1.5, 2])
def test_the_scorer_agrees_with_statsmodels(script, power):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(50, 9, 600), "kind": pd.Categorical(rng.integers(0, 3, 600))})
    y = rng.gamma(2, np.exp(X["x"].to_numpy() / 20)) * (rng.random(600) < power / 2)
    exposure, design = rng.uniform(0.1, 1, 600), np.c_[X["x"], np.eye(3)[X["kind"]]]
    family = sm.families.Poisson() if power == 1 else sm.families.Tweedie(var_power=power)
    peer = sm.GLM(y, design, family, var_weights=exposure).fit()
    score = script("claims_tables").Scorer(power, X, y, exposure)
    assert score(peer.mu) == pytest.approx(0, abs=1e-6)
    worse = peer.family.deviance(y, 1.1 * peer.mu, exposure) - peer.deviance
    assert score(1.1 * peer.mu) == pytest.approx(worse / (peer.null_deviance - peer.deviance))


def test_the_benchmark_runs_without_the_motor_tables(script, capsys):
    results = script("claims").main(["French motor", "doctor", "wages", "--fits", "3"])
    assert "French motor is skipped" in capsys.readouterr().out
    assert len(results) == 2
    assert results["lost"].max() < 0.05
    assert results["total off %"].max() < 2


def test_the_example_keeps_most_of_the_signal(tmp_path, capsys):
    results = runpy.run_path(str(EXAMPLES / "claims.py"))["main"](tmp_path, random_state=0)
    for figures in results.values():
        assert figures["private D²"] > 0.6 * figures["ordinary D²"]
        assert figures["predicted over actual total"] == pytest.approx(1, abs=0.1)
    assert "are not private" in capsys.readouterr().out
    assert (tmp_path / "claims.png").read_bytes().startswith(b"\x89PNG")
