"""The two scripts run, and the stress script would count a failure."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from lipext import CertificationError

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    return lambda name: SimpleNamespace(**runpy.run_path(str(EXAMPLES / f"{name}.py")))


@pytest.mark.parametrize("neighbors", ["replace", "add-remove"])
def test_the_first_seeds_of_the_stress_script_pass(script, capsys, neighbors):
    assert script("stress").main(["--solves", "10", "--neighbors", neighbors]) == 0
    assert "| all |  | 10 |" in capsys.readouterr().out


def test_a_seed_is_replayed_exactly(script, capsys):
    outputs = [(script("stress").main(["--replay", "3"]), capsys.readouterr()) for _ in range(2)]
    assert outputs[0] == outputs[1]


def uncertified():
    raise CertificationError


@pytest.mark.parametrize(
    ("solve", "column"),
    [
        (uncertified, "CertificationError"),
        (lambda: np.exp(1e3), "other exceptions"),
        (lambda: (np.array([np.nan]), None), "other exceptions"),
        (lambda: print("steep"), "output"),
    ],
)
def test_a_failure_is_counted(script, solve, column):
    assert column in script("stress").attempt(SimpleNamespace(solve=solve))


@pytest.mark.parametrize(("effort", "status"), [("0.5", 0), ("0.001", 1)])
def test_the_audit_fails_if_it_misses_a_fault(script, capsys, effort, status):
    assert script("audit").main(["--only", "histogram, persons", "--effort", effort]) == status
    assert "| histogram, persons |" in capsys.readouterr().out
