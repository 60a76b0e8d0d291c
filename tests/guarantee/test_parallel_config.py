"""No setting of joblib's can change a fit, or fail it once its budget is spent."""

import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import lipext
from examples.auditing.models import domain_of
from tests.guarantee.neighbours import table

SETTINGS = [
    {"prefer": "processes"},
    {"require": "sharedmem"},
    {"backend": "multiprocessing"},
    {"backend": "loky", "n_jobs": 2, "verbose": 50},
    {"backend": "sequential"},
]


def classes(n_jobs):
    X, y = table(1000, 2)
    model = lipext.LogisticRegression(epsilon=10, n_jobs=n_jobs, random_state=0)
    return model.set_params(classes=[0, 1, 2]).fit(X, np.digitize(y, [-1, 1])).coef_


def long_passes(n_jobs):
    with threadpool_limits(2):
        return lipext.LinearRegression(n_jobs=n_jobs, random_state=0).fit(*table(70_000, 1)).coef_


def blocks(n_jobs):
    problem = lipext.Problem(lipext.losses.Absolute(), domain_of("Ball", 2), lipext.MomentBound(3))
    release = problem.solve(
        *table(30, 2), epsilon=1.0, schedule="paper", n_jobs=n_jobs, random_state=0
    )
    assert release.plan.phases[-1].blocks > 1
    return release.w


@pytest.mark.parametrize("fit", [classes, long_passes, blocks])
def test_a_fit_is_the_same_under_every_setting(fit, capsys):
    expected = fit(None)
    for settings in SETTINGS:
        with joblib.parallel_config(**settings):
            np.testing.assert_array_equal(fit(2), expected)
    assert capsys.readouterr() == ("", "")
