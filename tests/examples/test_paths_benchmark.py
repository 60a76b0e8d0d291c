"""A private solve goes through both localization layers on each path, with no other solver."""

import importlib
from pathlib import Path

import numpy as np
import pytest

from lipext._trusted.certificates import dispatch


@pytest.fixture
def paths(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples" / "benchmarks")
    return importlib.import_module("paths")


@pytest.mark.parametrize(
    ("solver", "schedule", "radius", "epsilon", "size"),
    [
        ("dual-subgradient", "paper", 2.0, 1000.0, 2000),
        ("dual-subgradient", "localized", 2000.0, 30.0, 2000),
        ("subgradient", "paper", 2.0, 100.0, 8000),
        ("subgradient", "localized", 2000.0, 30.0, 2000),
    ],
)
def test_each_path_certifies_every_step_alone(paths, solver, schedule, radius, epsilon, size):
    X, y = paths.table(size)
    result = paths.run(solver, schedule, radius, epsilon, X, y)
    phases = result.plan.phases
    assert sum(not phase.label for phase in phases) > 1
    if schedule == "paper":
        assert min(len(phase.rounds) for phase in phases) > 1
    else:
        assert sum(bool(phase.label) for phase in phases) > 1
    assert result.certified == {solver: sum(len(p.rounds) * p.blocks for p in phases)}
    assert (result.multipliers if solver == "dual-subgradient" else result.others) > 100
    assert np.linalg.norm(result.w - paths.ordinary(X, y, radius)) < 0.3


def test_the_script_would_see_a_hand_over(paths, monkeypatch):
    monkeypatch.setattr(dispatch, "subgradient", lambda objective, backend: None)
    result = paths.run("subgradient", "localized", 2.0, 10.0, *paths.table(500))
    assert set(result.certified) == {"cutting-plane"}
