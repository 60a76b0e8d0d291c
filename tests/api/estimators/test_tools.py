"""scikit-learn's tools get the right answer, or a refusal before any ε is spent."""

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import VotingClassifier
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.feature_selection import RFE, RFECV, SelectFromModel
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    cross_val_predict,
    cross_val_score,
    cross_validate,
)
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import OneHotEncoder

import lipext

generator = np.random.default_rng(0)
X = generator.normal(size=(900, 2))
Y = 5 * X[:, 0] + generator.normal(size=900)
PERSON = np.arange(900) // 3
CODES = np.digitize(Y, [-2, 2])
FRAME = pd.DataFrame({"region": pd.Categorical(PERSON % 3).rename_categories(list("nsw"))})
FRAME[["signal", "noise"]] = X
FOLDS = {"cv": GroupKFold(2)}
LOUD = FOLDS | {"error_score": "raise"}


@pytest.fixture
def model():
    return lipext.LinearRegression(epsilon=1.0, budget=lipext.Budget(1000), random_state=0)


def piped(model):
    return Pipeline([("model", model)])


def unit(fitted):
    return (fitted[-1] if isinstance(fitted, Pipeline) else fitted).plan_.unit


@pytest.mark.parametrize("wrap", [clone, piped, TransformedTargetRegressor])
@pytest.mark.parametrize(
    "tool",
    [
        lambda m: GridSearchCV(m, {}, **FOLDS).fit(X, Y, groups=PERSON),
        lambda m: cross_val_score(m, X, Y, groups=PERSON, **FOLDS),
        lambda m: cross_val_predict(m, X, Y, groups=PERSON, **FOLDS),
        lambda m: RFECV(m, **FOLDS).fit(X, Y, groups=PERSON),
    ],
)
def test_groups_that_reach_only_the_splitter_are_refused(model, tool, wrap):
    with pytest.raises(ValueError, match="protect records and not persons"):
        tool(wrap(model))
    assert model.budget.spent == 0
    assert unit(clone(model).fit(X, Y)) == "record"


def test_so_they_are_in_every_worker(model):
    """Past the first few, the folds are handed out by a thread that the tool did not call."""
    options = {"groups": PERSON, "cv": GroupKFold(8), "n_jobs": 2}
    with parallel_config("threading"), pytest.raises(ValueError, match="All the 8 fits failed"):
        cross_val_score(model, X, Y, **options)
    assert model.budget.spent == 0


def test_groups_reach_the_fit_without_routing(model):
    search = GridSearchCV(piped(model), {}, **LOUD).fit(X, Y, groups=PERSON, model__groups=PERSON)
    options = {"groups": PERSON, "params": {"groups": PERSON}, "return_estimator": True}
    fits = [search.best_estimator_, *cross_validate(model, X, Y, **options, **LOUD)["estimator"]]
    assert [unit(each) for each in fits] == ["person"] * 3
    assert unit(search.best_estimator_.fit(X, Y)) == "record"


@pytest.mark.parametrize("wrap", [clone, piped])
@pytest.mark.parametrize("wanted", [True, False])
def test_with_routing_the_request_decides(model, wrap, wanted):
    with config_context(enable_metadata_routing=True):
        with pytest.raises(UnsetMetadataPassedError, match="set_fit_request"):
            GridSearchCV(wrap(model), {}, **LOUD).fit(X, Y, groups=PERSON)
        model = wrap(model.set_fit_request(groups=wanted))
        search = GridSearchCV(model, {}, **LOUD).fit(X, Y, groups=PERSON)
        folds = cross_validate(
            model, X, Y, params={"groups": PERSON}, return_estimator=True, **LOUD
        )
    units = {unit(each) for each in (search.best_estimator_, *folds["estimator"])}
    assert units == {"person" if wanted else "record"}


def test_groups_that_are_not_persons_go_into_the_folds(model):
    cross_val_score(model, X, Y, cv=list(GroupKFold(2).split(X, Y, PERSON)), error_score="raise")
    assert model.budget.spent == 2


def test_a_selector_is_refused_coefficients_of_levels(model):
    text = FRAME.astype({"region": str})
    for selector, table in [
        (SelectFromModel(model), FRAME),
        (SelectFromModel(model), text),
        (SelectFromModel(piped(model), importance_getter="named_steps.model.coef_"), FRAME),
        (RFE(clone(model).set_params(categories={0: [0, 1]})), np.c_[PERSON % 2, X]),
    ]:
        with pytest.raises(ValueError, match="wrong columns"):
            selector.fit(table, Y)
    assert model.budget.spent == 0
    with pytest.raises(ValueError, match="wrong columns"):
        SelectFromModel(model.fit(FRAME, Y), prefit=True).get_support()


def test_a_selector_works_where_each_column_has_one_coefficient(model):
    model.set_params(epsilon=20.0)
    two_levels = FRAME.assign(region=pd.Categorical(np.where(PERSON % 2, "n", "s")))
    assert SelectFromModel(model).fit(two_levels, Y).get_support().tolist() == [False, True, False]
    levels = OneHotEncoder(categories=[list("nsw")]).fit_transform(FRAME[["region"]]).toarray()
    for selector in (SelectFromModel(model), RFE(model, n_features_to_select=1, step=4)):
        assert selector.fit(np.c_[levels, X], Y).get_support(indices=True).tolist() == [3]


@pytest.mark.parametrize("nan_policy", ["raise", "omit"])
@pytest.mark.parametrize("classes", [["low", "mid", "high"], [3, 1, 2]])
def test_cross_val_predict_gives_the_probabilities_of_fits_by_hand(classes, nan_policy):
    options = {"classes": classes, "class_weight": {classes[0]: 3.0}, "nan_policy": nan_policy}
    model = lipext.LogisticRegression(epsilon=20, random_state=0, **options)
    y = np.array(classes)[CODES]
    by_hand = [clone(model).fit(X[a], y[a]).predict_proba(X[b]) for a, b in KFold(2).split(X)]
    found = cross_val_predict(piped(model), X, y, cv=KFold(2), method="predict_proba")
    np.testing.assert_array_equal(found, np.vstack(by_hand))
    assert np.mean(np.sort(classes)[found.argmax(axis=1)] == y) > 0.7


@pytest.mark.parametrize(
    ("classes", "y"), [([0, 1, 2], 2 * (Y > 0)), ([0, 1, 2, 3], CODES), ([0, 1], CODES - 1)]
)
def test_classes_that_look_like_ranks_must_match_too(model, classes, y):
    classifier = lipext.LogisticRegression(classes=classes, nan_policy="omit", budget=model.budget)
    with pytest.raises(ValueError, match="must list exactly those"):
        cross_val_predict(classifier, X, y, cv=KFold(2), method="predict_proba")
    assert model.budget.spent == 0


def test_the_members_of_one_against_the_rest_keep_their_two_classes():
    member = lipext.LogisticRegression(epsilon=20, classes=[0, 1], random_state=0)
    options = {"cv": KFold(2), "method": "predict_proba"}
    found = cross_val_predict(OneVsRestClassifier(member), X, CODES, **options)
    assert np.mean(found.argmax(axis=1) == CODES) > 0.7


def test_ranks_that_cannot_be_matched_to_the_classes_are_refused(model):
    options = {"classes": ["a", "b", "c"], "nan_policy": "omit", "budget": model.budget}
    classifier, y = lipext.LogisticRegression(**options), np.where(Y > 0, "a", "c")
    with pytest.raises(ValueError, match="must list exactly those"):
        cross_val_predict(classifier, X, y, cv=KFold(2), method="predict_proba")
    with pytest.raises(ValueError, match="numbers the labels"):
        VotingClassifier([("one", classifier)]).fit(X, y)
    assert model.budget.spent == 0


@pytest.mark.parametrize("kind", [lipext.LogisticRegression, lipext.LinearSVC])
def test_too_many_classes_are_refused_before_the_charge(kind, model):
    many = pd.Categorical(CODES, range(5825))
    for classes, y in [(range(5825), CODES), (range(10**12), CODES), (None, many)]:
        with pytest.raises(ValueError, match="limit of 1,024"):
            kind(classes=classes, budget=model.budget).fit(X, y)
    assert model.budget.spent == 0


@pytest.mark.parametrize("public", [{}, {"target_center": 0.0, "target_scale": 5.0}])
@pytest.mark.parametrize("quantile", [1e-300, 5e-324, 1 - 2.0**-53])
def test_a_vanishing_tail_gives_a_line_beyond_the_records(quantile, public):
    model = lipext.QuantileRegressor(quantile, epsilon=1e15, random_state=0, **public).fit(X, Y)
    assert np.mean(model.predict(X) > Y) == pytest.approx(quantile, abs=0.01)
