"""Blanks, weights, persons, and the pairing of rows."""

import io
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse
from sklearn.metrics import accuracy_score, r2_score
from sklearn.model_selection import GroupKFold, cross_validate

import lipext

SIZE = 3000
rng = np.random.default_rng(0)
X = rng.normal([50, 0], [10, 1], (SIZE, 2))
Y = X @ [1.0, -5.0] + rng.normal(size=SIZE)
BLANK = rng.random(X.shape) < 0.1
HOLED = np.where(BLANK, np.nan, X)
PERSON = rng.integers(0, 1000, SIZE)


def regress(X, y=Y, *arguments, **options):
    model = lipext.LinearRegression(**{"epsilon": 20, "random_state": 0, **options})
    return model.fit(X, y, *arguments)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_an_imputed_number_takes_its_columns_centre(form):
    model = regress(form(HOLED), nan_policy="impute")
    if form is np.asarray:
        assert model.fill_values_ == pytest.approx([50, 0], rel=0.06, abs=0.3)
    filled = np.where(BLANK, model.fill_values_, X)
    assert model.predict(form(HOLED)) == pytest.approx(filled @ model.coef_ + model.intercept_)
    assert model.coef_[1] == pytest.approx(-5, rel=0.15)


def test_an_imputed_category_has_a_level_of_its_own():
    grade = pd.Categorical.from_codes(PERSON % 3 - 1, ["low", "top"])
    model = regress(pd.DataFrame({"grade": grade}), X[:, 1] + 9 * grade.isna(), nan_policy="impute")
    assert model.coef_names_.tolist() == ["grade=top", "grade=<blank>"]
    assert model.coef_ == pytest.approx([0, 9], abs=0.5)


def test_the_first_blank_in_a_category_is_predicted_like_an_ordinary_value():
    frame = pd.DataFrame({"grade": pd.Categorical.from_codes(PERSON % 3, ["low", "mid", "top"])})
    for seed in range(4):
        model = regress(frame, X[:, 1] + PERSON % 3, nan_policy="impute", random_state=seed)
        assert -0.3 < model.predict(pd.DataFrame({"grade": [None]}))[0] < 2.3


@pytest.mark.parametrize("policy", ["omit", "impute"])
def test_a_row_with_a_blank_target_has_no_say(policy):
    y = np.where(BLANK[:, 0], np.nan, Y)
    changed = np.where(BLANK[:, :1], 1e9, X)
    fits = [regress(table, y, nan_policy=policy).coef_ for table in (X, changed)]
    assert fits[0] == pytest.approx(fits[1], rel=1e-9)


@pytest.mark.parametrize("policy", ["omit", "impute"])
def test_a_masked_entry_is_a_blank(policy):
    masked = np.ma.array(np.where(BLANK, np.inf, X), mask=BLANK)
    y = np.ma.array(Y, mask=PERSON < 50)
    expected = regress(HOLED, y.filled(np.nan), nan_policy=policy)
    assert regress(masked, y, nan_policy=policy).coef_ == pytest.approx(expected.coef_, rel=1e-6)


@pytest.mark.parametrize("policy", ["omit", "impute"])
def test_score_leaves_out_the_rows_that_a_fit_omits(policy):
    y, weights = np.where(PERSON < 50, np.nan, Y), PERSON % 3
    used = ~np.isnan(y) & (~BLANK.any(axis=1) | (policy == "impute"))
    model = regress(HOLED, y, nan_policy=policy)
    expected = r2_score(y[used], model.predict(HOLED[used]), sample_weight=weights[used])
    assert model.score(HOLED, y, weights) == pytest.approx(expected)

    labels = pd.Series(np.where(Y > 50, "yes", "no")).mask(np.isnan(y))
    model = lipext.LinearSVC(classes=["no", "yes"], nan_policy=policy).fit(HOLED, labels)
    expected = accuracy_score(labels[used], model.predict(HOLED[used]))
    assert model.score(HOLED, labels) == pytest.approx(expected)


@pytest.mark.parametrize("argument", ["y", "sample_weight", "groups"])
def test_an_index_in_another_order_is_warned_of(argument):
    frame = pd.DataFrame(X)
    data = {
        "y": pd.Series(Y),
        "sample_weight": pd.Series(1.0 + PERSON),
        "groups": pd.Series(PERSON),
    }
    data[argument] = data[argument].sample(frac=1, random_state=0)
    model = lipext.LinearRegression(budget=lipext.Budget(1))
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises(UserWarning, match=f"of {argument}"),
    ):
        model.fit(frame, **data)
    assert model.budget.spent == 0


def test_so_it_is_in_score_but_an_unrelated_index_is_not():
    model = regress(pd.DataFrame(X), pd.Series(Y, index=np.arange(SIZE) * 2))
    with pytest.warns(UserWarning, match="another order"):
        model.score(pd.DataFrame(X), pd.Series(Y)[::-1])


def test_weights_give_weighted_least_squares():
    heavy = PERSON % 2 == 0
    y, weights = np.where(heavy, 4, -4) * X[:, 1], np.where(heavy, 300.0, 100.0)
    design = np.c_[X, np.ones(SIZE)] * np.sqrt(weights)[:, None]
    expected = np.linalg.lstsq(design, y * np.sqrt(weights))[0]
    assert regress(X, y, weights, epsilon=1e3).coef_ == pytest.approx(expected[:2], abs=0.1)


def test_one_huge_weight_has_little_say():
    weights, y = np.ones(SIZE), Y.copy()
    weights[0], y[0] = 1e300, -1e3
    assert regress(X, y, weights, epsilon=5).coef_ == pytest.approx([1, -5], rel=0.1)


@pytest.mark.parametrize(("class_weight", "share"), [("balanced", 0.5), ({True: 27}, 0.75)])
def test_class_weights_move_the_probabilities(class_weight, share):
    model = lipext.LogisticRegression(epsilon=100, class_weight=class_weight, random_state=0)
    assert model.fit(X, PERSON < 100).predict_proba(X)[:, 1].mean() == pytest.approx(
        share, abs=0.05
    )


@pytest.mark.parametrize(
    ("options", "data", "message"),
    [
        ({}, {"sample_weight": -np.ones(SIZE)}, "Negative"),
        ({}, {"sample_weight": HOLED[:, 0]}, "sample_weight contains NaN"),
        ({}, {"sample_weight": np.full(SIZE, np.inf)}, "sample_weight contains infinity"),
        ({}, {"sample_weight": X}, "1d array"),
        ({}, {"sample_weight": 0}, "positive"),
        ({}, {"groups": PERSON[1:]}, "inconsistent"),
        ({}, {"groups": HOLED[:, 0]}, "groups contains blanks"),
        ({"class_weight": "even"}, {}, "'balanced' or a dict"),
        ({"class_weight": {"a": 1}}, {}, "not among the classes"),
        ({"class_weight": {True: -1}}, {}, "negative"),
        ({"class_weight": {True: 0, False: 0}}, {}, "at least one class"),
        ({"extrapolate": False}, {}, "extrapolate"),
    ],
)
def test_bad_arguments_are_refused_before_the_budget_is_charged(options, data, message):
    model = lipext.LinearSVC(budget=lipext.Budget(1), **options)
    with pytest.raises(ValueError, match=message) as caught:
        model.fit(X, Y > 50, **data)
    assert model.budget.spent == 0
    assert str(SIZE) not in str(caught.value)


NAMES = [f"p{person}" for person in PERSON]


@pytest.mark.parametrize(
    "groups",
    [NAMES, pd.Categorical(NAMES), pl.Series(NAMES), pa.array(PERSON + 2**62), PERSON / 2],
    ids=lambda groups: type(groups).__name__,
)
def test_any_identifiers_name_the_same_persons(groups):
    model = regress(X, Y, None, groups)
    assert model.plan_.size == len(set(PERSON))
    assert "person" in model.privacy_unit_
    assert np.array_equal(model.coef_, regress(X, Y, None, PERSON).coef_)


def test_a_person_may_span_dask_partitions():
    frame = dd.from_pandas(pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": Y, "who": NAMES}), 2)
    model = regress(frame[["a", "b"]], frame["y"], None, frame["who"])
    assert model.plan_.size == len(set(PERSON))
    assert model.coef_ == pytest.approx(regress(X, Y, None, PERSON).coef_, rel=1e-4)


def test_nothing_but_the_release_depends_on_the_number_of_a_persons_rows():
    def seen(rows):
        frame = pd.DataFrame({"a": X[rows, 0], "text": np.where(Y[rows] > 50, "high", "low")})
        model = regress(frame, Y[rows], None, PERSON[rows], random_state=None)
        file = io.StringIO()
        model.save(file)
        assert lipext.load(io.StringIO(file.getvalue())).privacy_unit_ == model.privacy_unit_
        return model.plan_, str(model.plan_), model.text_buckets_

    assert seen(np.arange(SIZE)) == seen(np.r_[np.arange(SIZE), np.zeros(5000, int)])


def test_groups_reach_the_fits_of_a_cross_validation():
    options = {"groups": PERSON, "params": {"groups": PERSON}, "return_estimator": True}
    found = cross_validate(lipext.LinearRegression(), X, Y, cv=GroupKFold(2), **options)
    assert sum(model.plan_.size for model in found["estimator"]) == len(set(PERSON))
