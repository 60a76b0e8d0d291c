"""The wage equation's private intervals hold the ordinary estimates, on the real table."""

import numpy as np

from examples import wage_equation


def test_the_private_intervals_are_near_the_ordinary_ones(tmp_path, capsys):
    model, ordinary = wage_equation.main(["--output", str(tmp_path)], random_state=0)
    assert (
        np.abs(np.append(model.coef_, model.intercept_) - ordinary.params) < 4 * model.stderr_
    ).all()
    assert 1 < np.median(model.stderr_ / ordinary.bse) < 5
    assert "epsilon = 1" in capsys.readouterr().out
    assert (tmp_path / "wage_equation.png").read_bytes().startswith(b"\x89PNG")
