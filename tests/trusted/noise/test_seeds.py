"""Seeds that wrappers set, and generators that get copied."""

import copy
import pickle

import numpy as np
import pytest
from sklearn.base import BaseEstimator, RegressorMixin, clone, is_classifier
from sklearn.ensemble import AdaBoostRegressor, BaggingClassifier, BaggingRegressor
from sklearn.linear_model import RANSACRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from examples.auditing.models import ESTIMATORS, target_for
from lipext import Budget, PrivacyLeakWarning
from lipext._trusted.noise.seeds import SeedGuard, entropy_for

X = np.random.default_rng(0).normal(size=(40, 1))
Y = X[:, 0]
GENERATORS = [np.random.default_rng, np.random.RandomState]


class Noisy(SeedGuard, RegressorMixin, BaseEstimator):
    def __init__(self, random_state=None):
        self.random_state = random_state

    def fit(self, X, y, sample_weight=None):
        self.noise_ = entropy_for(self).bits(128)
        return self

    def predict(self, X):
        return X[:, 0]


def noise(model):
    return model.fit(X, Y).noise_


@pytest.mark.parametrize("seed", [None, 0])
@pytest.mark.parametrize(
    ("wrap", "member"),
    [
        (BaggingRegressor, lambda fitted: fitted.estimators_[0]),
        (lambda m: BaggingRegressor(make_pipeline(m)), lambda fitted: fitted.estimators_[0][-1]),
        (AdaBoostRegressor, lambda fitted: fitted.estimators_[0]),
        (lambda m: RANSACRegressor(m, min_samples=9), lambda fitted: fitted.estimator_),
    ],
)
def test_a_seed_that_a_wrapper_draws_is_neither_used_nor_kept(wrap, member, seed):
    members = []
    for _ in range(2):
        with pytest.warns(PrivacyLeakWarning, match="ignored.*resamples or reweights"):
            members.append(member(wrap(Noisy(seed)).fit(X, Y)))
    assert [each.random_state for each in members] == [None, None]
    assert members[0].noise_ != members[1].noise_


def test_a_seeded_ensemble_warns_and_is_reproducible():
    with pytest.warns(PrivacyLeakWarning, match="can remove the noise"):
        fits = [BaggingRegressor(Noisy(), 3, random_state=0).fit(X, Y) for _ in range(2)]
    first, second = ([member.noise_ for member in fit.estimators_] for fit in fits)
    assert first == second
    assert len(set(first)) == 3


def test_a_seed_that_the_user_sets_is_silent_and_reproducible():
    pipeline = make_pipeline(Noisy()).set_params(noisy__random_state=0)
    search = GridSearchCV(Noisy(), {"random_state": [0]}, cv=2).fit(X, Y)
    models = [Noisy().set_params(random_state=0), clone(Noisy(0)), pipeline[-1]]
    models += [search.best_estimator_, pickle.loads(pickle.dumps(Noisy(0)))]
    assert set(map(noise, models)) == {noise(Noisy(0))}


@pytest.mark.parametrize("make", GENERATORS)
def test_clones_warn_and_draw_noise_of_their_own(make):
    def draws():
        model = Noisy(make(0))
        with pytest.warns(PrivacyLeakWarning, match="copy"):
            found = [noise(clone(model)), noise(clone(model))]
        return [*found, noise(model), noise(model)]

    assert draws() == draws()
    assert len(set(draws())) == 4


@pytest.mark.parametrize("make", GENERATORS)
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copied_generator_warns_until_it_is_replaced(make, duplicate):
    model = duplicate(Noisy(make(0)))
    with pytest.warns(PrivacyLeakWarning, match="share their noise"):
        noise(model)
    assert noise(model.set_params(random_state=make(1))) == noise(Noisy(make(1)))


def test_a_generator_in_a_grid_warns():
    with pytest.warns(PrivacyLeakWarning, match="share their noise"):
        GridSearchCV(Noisy(), {"random_state": [np.random.default_rng(0)]}, cv=2).fit(X, Y)


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_every_estimator_is_guarded_before_it_spends(kind):
    budget, y = Budget(9), target_for(kind, Y)
    bagging = BaggingClassifier if is_classifier(kind()) else BaggingRegressor
    copied = clone(kind(budget=budget, random_state=np.random.default_rng(0)))
    for model in (bagging(kind(budget=budget)), copied):
        with pytest.raises(PrivacyLeakWarning):
            model.fit(X, y)
    assert budget.spent == 0
