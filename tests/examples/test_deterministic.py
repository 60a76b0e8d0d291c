"""The deterministic path earns its own certificate, with no other solver to hand over to."""

import runpy
from pathlib import Path

EXAMPLE = Path(__file__).parents[2] / "examples" / "deterministic.py"


def test_the_example_needs_no_hand_over(capsys):
    runpy.run_path(str(EXAMPLE), run_name="__main__")
    printed = capsys.readouterr().out
    assert "multiplier from clarabel" in printed
    assert "proved by dual-subgradient" in printed
