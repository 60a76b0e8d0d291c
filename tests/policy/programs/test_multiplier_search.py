"""The search for a constraint's multiplier, on a problem that is solved by hand."""

import numpy as np
import pytest

from lipext._policy.programs.totals import _Search


@pytest.mark.parametrize("error", [1e-3, 1e-18])
def test_the_mixture_meets_a_binding_constraint_however_small_the_error(error):
    """Minimise (w − 10)² for w ≤ 3. With a multiplier m the minimum is at 10 − m/2."""
    search = _Search(np.array([40.0]))
    search.errors = np.array([error])
    for _ in range(7):
        w = 10 - search.multipliers / 2
        search.add(w, w - 3)
    assert search.mixture() @ search.points == pytest.approx([3.0])
