"""Which coefficients get finite intervals, on tables of every kind."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import sparse

import lipext

REGIONS = ["north", "south", "east"]


def table(size=6000, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"age": rng.normal(40, 10, size), "region": rng.choice(REGIONS, size)})
    y = 5 + 0.1 * X["age"] + 2.0 * (X["region"] == "east") + rng.normal(size=size)
    return X.astype({"region": pd.CategoricalDtype(REGIONS)}), y


def fit(X, y, epsilon=3.0, seed=1, **options):
    extra = {name: options.pop(name, None) for name in ("sample_weight", "groups")}
    model = lipext.LinearRegression(epsilon=epsilon, inference=True, random_state=seed, **options)
    return model.fit(X, y, **extra)


def errors(model):
    return dict(zip([*model.coef_names_, "intercept"], model.stderr_, strict=True))


def infinite(model):
    return {name for name, error in errors(model).items() if np.isinf(error)}


def assert_near(model, truth):
    """A right model fails with a chance of about 1e-4 for each coefficient."""
    ends = model.conf_int(1e-4)
    assert (ends[:, 0] <= truth).all()
    assert (truth <= ends[:, 1]).all()


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("weighted", [True, False])
def test_without_noise_the_errors_are_those_of_statsmodels(intercept, weighted):
    X, y = table(3000)
    y += (X["age"] - 40) / 5 * np.random.default_rng(1).normal(size=len(y))
    weights = np.resize([1.0, 2.0, 0.5], len(y)) if weighted else None
    model = fit(X, y, 1e7, fit_intercept=intercept, sample_weight=weights)
    matrix = pd.get_dummies(X, drop_first=intercept).astype(float)
    matrix = sm.add_constant(matrix, prepend=False) if intercept else matrix
    peer = sm.WLS(y, matrix, weights if weighted else 1.0).fit(cov_type="HC3")
    assert model.stderr_[:4] == pytest.approx(peer.bse.to_numpy(), rel=0.04)
    assert (
        0.15 * model.stderr_[:4] > np.abs(model.conf_int()[:4] - peer.conf_int().to_numpy()).T
    ).all()
    assert intercept or model.conf_int()[-1].tolist() == [0, 0]


def test_errors_are_clustered_by_person():
    X, y = table(1500)
    persons = np.random.default_rng(2).permutation(np.arange(len(y)).repeat(8))
    X, y = X.iloc[persons].reset_index(drop=True), y.to_numpy()[persons]
    model = fit(X, y, 1e7, groups=persons)
    matrix = sm.add_constant(pd.get_dummies(X, drop_first=True).astype(float), prepend=False)
    peer = sm.OLS(y, matrix).fit(cov_type="cluster", cov_kwds={"groups": persons})
    assert model.stderr_ == pytest.approx(peer.bse.to_numpy(), rel=0.04)
    assert "clustered by person" in str(model.summary())


def test_a_level_that_no_row_has_is_infinite_alone():
    X, y = table()
    model = fit(X, y, categories={"region": [*REGIONS, "west"]}, nan_policy="impute")
    assert infinite(model) == {"region=west", "region=<blank>"}
    assert_near(model, [0.1, 0, 2, 0, 0, 5])


def test_an_empty_baseline_leaves_no_contrast():
    model = fit(*table(), categories={"region": ["west", *REGIONS]})
    assert set(errors(model)) - infinite(model) == {"age"}


@pytest.mark.parametrize(
    ("column", "lost"),
    [
        (lambda X: 0.0, {"extra"}),
        (lambda X: 1.0, {"extra"}),
        (lambda X: 2 * X["age"], {"extra", "age"}),
        (lambda X: X["region"] == "south", {"extra", "region=south"}),
    ],
    ids=["zero", "constant", "copy", "level"],
)
def test_what_the_columns_cannot_tell_apart_is_infinite(column, lost):
    X, y = table(10_000)
    model = fit(X.assign(extra=column(X)), y)
    assert infinite(model) == lost
    assert_near(model, [0.1, 0, 2, 0, 5])
    assert model.score(X.assign(extra=column(X)), y) > 0.6


def test_text_is_contrasted_with_its_rare_values():
    X, y = table()
    names = np.where(np.arange(len(y)) % 4, X["region"], [f"farm {i}" for i in range(len(y))])
    X, y = X.assign(region=names), y - 2.0 * ((X["region"] == "east") & (names != "east"))
    model = fit(X, y).name_levels({"region": REGIONS})
    assert {f"region={name}" for name in REGIONS} <= set(errors(model)) - infinite(model)
    assert_near(
        model, [{"age": 0.1, "region=east": 2, "intercept": 5}.get(x, 0) for x in errors(model)]
    )


def test_text_without_rare_values_has_no_interval_of_zero_width():
    X, y = table()
    model = fit(X.astype({"region": str}), y)
    assert (model.stderr_ > 0).all()
    assert len(infinite(model)) >= 1


def test_omitted_rows_and_wild_ones_do_no_harm():
    X, y = table()
    X.loc[::5, "age"], y[1::7] = np.nan, np.nan
    X.loc[3, "age"], y[4] = 1e300, -1e300
    model = fit(X, y, nan_policy="omit")
    assert not infinite(model)
    assert model.stderr_[0] < 0.01
    assert_near(model, [0.1, 0, 2, 5])


def test_sparse_rows():
    rng = np.random.default_rng(0)
    X = sparse.csr_array(rng.normal(size=(6000, 3)) * (rng.random((6000, 3)) < 0.3))
    model = fit(X, X @ [1, 0, -1] + rng.normal(size=6000))
    assert (model.stderr_ < 0.1).all()
    assert_near(model, [1, 0, -1, 0])


@pytest.mark.parametrize("size", [3, 60, 300])
def test_too_few_records_give_infinite_intervals(size):
    model = fit(*table(size), epsilon=0.5)
    assert (model.conf_int() == [-np.inf, np.inf]).all()
    assert "too few records" in str(model.summary())


def test_a_column_that_never_varies_leaves_the_other_intervals_finite():
    X, y = table()
    found = errors(fit(X.assign(year=2024), y))
    assert np.isinf(found.pop("year"))
    assert np.isfinite(list(found.values())).all()


def test_rows_of_zero_weight_leave_the_intervals_about_as_wide():
    X, y = table()
    weights, ratios = 1.0 * (np.arange(5 * len(y)) < len(y)), []
    for seed in range(7):
        padded = fit(pd.concat([X] * 5), np.tile(y, 5), seed=seed, sample_weight=weights)
        ratios.append(padded.stderr_ / fit(X, y, seed=seed).stderr_)
        assert_near(padded, [0.1, 0, 2, 5])
    assert np.median(ratios, axis=0) == pytest.approx(1, abs=0.5)
