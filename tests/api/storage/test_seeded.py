"""A model says whether it was seeded, wherever it states its guarantee."""

import json
import pickle

import numpy as np
import pytest

import lipext
from tests.api.storage.test_files import X, Y, loaded, saved
from tests.api.storage.test_frozen import opened

SEEDS = [None, 0, np.random.default_rng(0)]


@pytest.mark.parametrize("seed", SEEDS)
def test_an_estimator(seed):
    model = lipext.LinearRegression(epsilon=5, inference=True, random_state=seed).fit(X, Y)
    is_seeded = seed is not None
    model.set_params(random_state=None if is_seeded else 0)  # It is the fit's seed that counts.
    assert json.loads(saved(model))["seeded"] is is_seeded
    for each in (model, loaded(saved(model)), pickle.loads(pickle.dumps(model))):
        assert each.seeded_ is is_seeded
        for text in (each.summary().as_text(), each.summary().as_html()):
            assert ("seeded" in text) == is_seeded != ("pure differential privacy" in text)
    assert model.fit(X, Y).seeded_ is not is_seeded


@pytest.mark.parametrize("seed", SEEDS)
def test_a_release(seed):
    problem = lipext.Problem(lipext.losses.Squared(), lipext.domains.Ball(2, 2.0))
    release = problem.solve(X, Y, epsilon=1.0, random_state=seed)
    for each in (release, loaded(saved(release)), pickle.loads(pickle.dumps(release))):
        assert each.seeded is (seed is not None)
        assert ("seeded=True" in repr(each)) is each.seeded


def test_an_old_model_says_that_it_does_not_know():
    model = opened(2, "LinearRegression inference.pickle")
    release = opened(2, "Release smooth auto.pickle")
    assert "seeded" not in saved(model) + saved(release)
    for each in (model, loaded(saved(model))):
        assert each.seeded_ is None
        assert "not recorded" in each.summary().facts["Guarantee"]
    for each in (release, loaded(saved(release))):
        assert each.seeded is None
        assert "seeded=<not recorded>" in repr(each)
