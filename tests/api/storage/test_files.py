import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import lipext
from lipext import MomentBound, Problem, domains, losses

FIXTURES = Path(__file__).parent / "version_1"
generator = np.random.default_rng(0)
X = generator.standard_t(3, (3000, 2))
Y = X @ [1.0, -0.5] + generator.normal(size=3000)
FRAME = pd.DataFrame(X, columns=["größe", "age"]).assign(
    region=pd.Categorical(generator.choice(list("nsw"), 3000), list("nsw"))
)
GRADES = np.array(["low", "mid", "high"])[np.digitize(Y, [-1, 1])]


def saved(model):
    file = io.StringIO()
    model.save(file)
    return file.getvalue()


def loaded(text):
    return lipext.load(io.StringIO(text))


@pytest.mark.parametrize("moment", [None, MomentBound(3.0)])
@pytest.mark.parametrize("schedule", ["auto", "localized", "paper"])
def test_a_release_comes_back_bit_for_bit(schedule, moment, tmp_path):
    problem = Problem(losses.Absolute(), domains.Ball(2, 2.0), moment)
    release = problem.solve(X, Y, epsilon=1 / 3, schedule=schedule, random_state=0)
    release.save(tmp_path / "model.json")
    restored = lipext.load(str(tmp_path / "model.json"))
    assert restored == release
    assert str(restored.plan) == str(release.plan)


@pytest.mark.parametrize(
    ("model", "features", "targets"),
    [
        (lipext.QuantileRegressor(0.8, epsilon=np.float32(2)), FRAME, Y),
        (lipext.LinearRegression(fit_intercept=False, scales={"age": 2.0}), FRAME, Y),
        (lipext.HuberRegressor(2.0, centers={1: 0.0}, scales={1: 2.0}), X, Y),
        (lipext.LinearRegression(centers=np.array([0, np.nan]), scales=[1, None]), X, Y),
        (lipext.GammaRegressor(epsilon=3), FRAME, np.exp(Y.clip(-3, 3))),
        (lipext.PoissonRegressor(epsilon=3), X, np.floor(np.exp(Y.clip(-3, 3)))),
        (lipext.LinearSVC(), X, Y > 0),
        (lipext.LinearSVC(), FRAME, np.sign(Y).astype(np.int8)),
        (lipext.LogisticRegression(classes=("low", "mid", "high")), FRAME, GRADES),
        (lipext.LogisticRegression(), X, pd.Series(GRADES, dtype="category")),
    ],
)
def test_an_estimator_comes_back_whole(model, features, targets):
    model = clone(model).set_params(random_state=0).fit(features, targets)
    restored = loaded(saved(model))
    assert type(restored) is type(model)
    assert vars(restored).keys() == vars(model).keys()
    for name in (name for name in vars(model) if name.endswith("_")):
        np.testing.assert_array_equal(getattr(restored, name), getattr(model, name), strict=True)
    np.testing.assert_array_equal(restored.predict(features), model.predict(features), strict=True)
    refitted = clone(restored).set_params(random_state=0).fit(features, targets)
    np.testing.assert_array_equal(refitted.coef_, model.coef_)


def test_the_seed_and_the_budget_stay_out_of_the_file():
    text = saved(lipext.LinearRegression(random_state=918273, budget=lipext.Budget(7)).fit(X, Y))
    assert "918273" not in text
    assert (loaded(text).random_state, loaded(text).budget) == (None, None)


def test_what_cannot_be_saved_leaves_no_file(tmp_path):
    with pytest.raises(NotFittedError):
        lipext.LinearSVC().save(tmp_path / "model.json")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["release", "release_paper", "regressor", "classifier"])
def test_a_version_1_file_opens_whole(name):
    """Saving it again must give every entry of the stored file."""
    stored = json.loads((FIXTURES / f"{name}.json").read_text())
    again = json.loads(saved(lipext.load(FIXTURES / f"{name}.json")))
    for document in (stored, again):
        del document["version"]
    assert again == stored


def test_a_version_1_estimator_predicts_from_its_stored_numbers():
    stored = json.loads((FIXTURES / "classifier.json").read_text())
    design = np.c_[X, FRAME["region"] == "s", FRAME["region"] == "w"]
    scores = design @ np.transpose(stored["weights"]) + stored["intercept"]
    expected = np.array(stored["classes"]["labels"])[scores.argmax(axis=1)]
    np.testing.assert_array_equal(
        lipext.load(FIXTURES / "classifier.json").predict(FRAME), expected
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_a_file_that_an_editor_saved_again_opens(encoding, tmp_path):
    document = json.loads((FIXTURES / "classifier.json").read_text())
    text = json.dumps(document, ensure_ascii=False, indent="\t").replace("\n", "\r\n")
    (tmp_path / "model.json").write_bytes(text.encode(encoding))
    assert lipext.load(tmp_path / "model.json").feature_names_in_[0] == "größe"


def test_a_file_cut_anywhere_is_called_truncated():
    text = (FIXTURES / "release.json").read_text().rstrip()
    for length in range(0, len(text), 37):
        with pytest.raises(ValueError, match="truncated"):
            loaded(text[:length])


@pytest.mark.parametrize("content", [b"[1, 2]", b'{"weights": [1]}', b"\x80\x04\x95pickle", b"a,b"])
def test_a_foreign_file_is_refused(content):
    with pytest.raises(ValueError, match="not a lipext model"):
        lipext.load(io.BytesIO(content))


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("release", {"version": 4}, "newer than this release"),
        ("release", {"version": "1"}, "format version is '1'"),
        ("release", {"kind": "Forest"}, "'Forest' is missing or unknown"),
        ("release", {"epsilon": 0.1}, "not that of its plan"),
        ("release", {"weights": [1.0]}, "weights must have shape"),
        ("release", {"weights": [1.0, float("nan")]}, "NaN"),
        ("release", {"plan": {}}, "'phases' is missing"),
        ("release", {"plan": None}, "damaged"),
        ("regressor", {"weights": [1.0] * 9}, "do not match"),
        ("regressor", {"feature_names": ["a"]}, "one name for each column"),
        ("classifier", {"intercept": 0.0}, "do not match"),
        ("classifier", {"classes": None}, "damaged"),
    ],
)
def test_a_changed_file_is_refused_with_the_cause(name, change, cause):
    document = json.loads((FIXTURES / f"{name}.json").read_text())
    with pytest.raises(ValueError, match=cause):
        loaded(json.dumps(document | change))
