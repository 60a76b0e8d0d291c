"""What users do with intervals: read, plot, save, and ask for the impossible."""

import copy
import io
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.exceptions import NotFittedError

import lipext

RNG = np.random.default_rng(0)
X = pd.DataFrame({"a<b": RNG.normal(size=4000), "price $": RNG.random(4000), "none": 0.0})
Y = 1 + X["a<b"] + RNG.normal(size=4000)


@pytest.fixture(scope="module")
def model():
    budget = lipext.Budget(2.5)
    return lipext.LinearRegression(epsilon=2.5, inference=True, budget=budget, random_state=0).fit(
        X, Y
    )


def test_intervals_are_centred_nested_and_free(model):
    narrow, wide = model.conf_int(), model.conf_int(alpha=0.01)
    finite = [0, 1, 3]
    assert narrow.shape == (4, 2)
    assert narrow[finite].mean(axis=1) == pytest.approx([*model.coef_[:2], model.intercept_])
    assert np.diff(narrow[finite])[:, 0] == pytest.approx(3.92 * model.stderr_[finite], rel=0.03)
    assert (np.diff(wide[finite]) > np.diff(narrow[finite])).all()
    assert (model.conf_int() == narrow).all()
    assert sum(line.epsilon for line in model.plan_.spends) <= 2.5
    assert "intervals" in str(model.plan_)


def test_the_summary_states_the_guarantee_and_the_numbers(model):
    summary = model.summary(alpha=0.1)
    text, html = str(summary), summary._repr_html_()
    for part in ("epsilon = 2.5", model.privacy_unit_, "4,000", "std err", "[0.05", "0.95]"):
        assert part in text
        assert part in html
    assert "a&lt;b" in html
    row = next(line for line in text.splitlines() if line.startswith("intercept")).split()
    expected = [model.intercept_, model.stderr_[-1], *model.conf_int(0.1)[-1]]
    assert [float(row[i]) for i in (1, 2, 5, 6)] == pytest.approx(expected, abs=1e-4)


def test_a_p_value_is_the_level_at_which_the_interval_touches_zero(model):
    chance = model.summary().values[1, 3]
    assert np.abs(model.conf_int(chance)[1]).min() == pytest.approx(0, abs=1e-8)


def test_the_plot_has_a_bar_for_each_finite_interval(model):
    ax = model.plot_coefficients(ax=Figure().subplots(), intercept=True)
    assert [label.get_text() for label in ax.get_yticklabels()] == [*X, "intercept"]
    bars = np.array(ax.collections[0].get_segments())
    assert bars[:, :, 0] == pytest.approx(model.conf_int()[[0, 1, 3]])


def saved(model):
    file = io.StringIO()
    model.save(file)
    return file.getvalue()


def test_files_and_pickles_keep_the_intervals(model):
    model = copy.copy(model).set_params(budget=None, random_state=None)
    for again in (lipext.load(io.StringIO(saved(model))), pickle.loads(pickle.dumps(model))):
        assert again.inference
        assert (again.conf_int() == model.conf_int()).all()
        assert str(again.summary()) == str(model.summary())


@pytest.mark.parametrize("stderr", [[[1, 9]], [[-1, 9]] * 4, [[1, None]] * 4])
def test_a_file_with_impossible_errors_is_refused(model, stderr):
    document = json.loads(saved(model)) | {"stderr": stderr}
    with pytest.raises(ValueError, match="standard errors"):
        lipext.load(io.StringIO(json.dumps(document)))


def test_a_fit_without_inference_leaves_no_intervals(model):
    with pytest.raises(NotFittedError):
        lipext.LinearRegression(inference=True).conf_int()
    again = copy.copy(model).set_params(budget=None, inference=False).fit(X, Y)
    assert not hasattr(again, "stderr_")
    with pytest.raises(ValueError, match="inference=True"):
        again.summary()


@pytest.mark.parametrize("alpha", [0, 1, 95, np.nan])
def test_alpha_is_a_probability(model, alpha):
    with pytest.raises(ValueError, match="alpha"):
        model.conf_int(alpha)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"classes": [0, 1, 2]}, ValueError, "two classes"),
        ({"class_weight": "balanced"}, ValueError, "as a dict"),
        ({"inference": "yes"}, TypeError, "inference must be"),
    ],
)
def test_refusals_come_before_any_spending(options, error, message):
    budget = lipext.Budget(1.0)
    with pytest.raises(error, match=message):
        lipext.LogisticRegression(**{"inference": True} | options, budget=budget).fit(
            X, 1 * (Y > 1)
        )
    assert budget.remaining == 1.0
