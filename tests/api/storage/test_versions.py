"""Whatever fits saves and loads, and so does what version 1 wrote."""

import copy
import datetime
import enum
import io
import json
import pickle
import uuid
from decimal import Decimal
from fractions import Fraction
from pathlib import PurePath

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import lipext
from lipext._api.storage import files
from tests.api.storage.test_files import FIXTURES, FRAME, GRADES, X, Y, loaded, saved

#: By name: a pickle that version 0.1.0 wrote, and the JSON that it wrote of the same model.
PICKLES = pickle.loads((FIXTURES / "models.pickle").read_bytes())
CODES = np.digitize(Y, [-1, 1])
DAYS = pd.date_range("2020-01-01", periods=3)
LEVELS = {
    "bands": pd.cut([0.0], [-np.inf, 0, 1.5, np.inf]).categories,
    "bands of dates": pd.interval_range(DAYS[0], periods=3),
    "timestamps": DAYS + pd.Timedelta(1),
    "zoned": DAYS.tz_localize("Europe/Paris"),
    "periods": DAYS.to_period("D"),
    "durations": DAYS - DAYS[0],
    "dates": DAYS.date,
    "times": [datetime.time(hour) for hour in range(3)],
    "decimals": [Decimal(text) for text in ("1.10", "2", "1e400")],
    "tuples": pd.Index([(1, "a"), (1, "b"), (2, None)], tupleize_cols=False),
    "mixed": ["a", Fraction(1, 3), b"\xff"],
    "enums": list(enum.Enum("Colour", "red green blue")),
    "identifiers": [uuid.UUID(int=number) for number in range(3)],
}


def assert_comes_back(model, features):
    text = saved(model)
    restored = loaded(text)
    np.testing.assert_array_equal(restored.predict(features), model.predict(features), strict=True)
    assert restored.coef_names_.tolist() == model.coef_names_.tolist()
    assert saved(restored) == text
    return restored


@pytest.mark.parametrize("name", LEVELS)
def test_levels_of_any_type_come_back(name):
    frame = pd.DataFrame({"level": pd.Categorical.from_codes(CODES, LEVELS[name])})
    model = lipext.LinearRegression(random_state=0).fit(frame, Y)
    restored = assert_comes_back(model, frame)
    assert restored.categories_ == model.categories_


@pytest.mark.parametrize(
    "name", ["bands", "timestamps", "periods", "durations", "dates", "identifiers"]
)
def test_so_do_labels(name):
    y = pd.Categorical.from_codes(CODES, LEVELS[name])
    restored = assert_comes_back(lipext.LinearSVC(epsilon=5, random_state=0).fit(X, y), X)
    assert restored.score(X, y) == np.mean(y.categories.get_indexer(restored.predict(X)) == CODES)


@pytest.mark.parametrize("name", ["enums", "identifiers", "dates"])
def test_so_do_column_names(name):
    names = LEVELS[name]
    frame = pd.DataFrame(np.c_[X, CODES], columns=pd.Index(names, dtype=object))
    options = {"centers": {names[0]: 0}, "scales": {names[0]: 2}, "random_state": 0}
    model = lipext.LinearRegression(categories={names[2]: range(3)}, **options).fit(frame, Y)
    restored = pickle.loads(pickle.dumps(assert_comes_back(model, frame)))
    assert json.loads(saved(model))["version"] == (2 if name == "dates" else 3)
    with pytest.raises(ValueError, match="same order"):
        restored.predict(frame.iloc[:, ::-1])
    assert np.array_equal(restored.set_params(random_state=0).fit(frame, Y).coef_, model.coef_)


def test_what_would_not_come_back_is_refused_and_the_old_file_stays(tmp_path):
    paths, file = [PurePath(name) for name in "abc"], tmp_path / "model.json"
    file.write_text("old")
    named = lipext.LinearRegression().fit(pd.DataFrame(X, columns=paths[:2]), Y)
    for model, cause in [
        (named, "has the type Pure"),
        (lipext.LinearSVC().fit(X, pd.Categorical.from_codes(CODES, paths)), "has the type Pure"),
        (clone(named).fit(X, Y).set_params(nan_policy="drop"), "nan_policy must be"),
    ]:
        with pytest.raises(ValueError, match=f"was not saved.*{cause}"):
            model.save(file)
    assert file.read_text() == "old"


def test_any_key_that_version_2_lacks_claims_version_3():
    plan = lipext.load(FIXTURES / "release.json").plan
    files.write(file := io.StringIO(), "Release", plan, {"text": [{"novelty": 1}]})
    assert json.loads(file.getvalue())["version"] == 3


def test_so_do_tuples_as_column_names():
    frame = pd.DataFrame({("a", "x"): X[:, 0], ("a", "y"): X[:, 1], ("b", 1): CODES})
    options = {"centers": {("a", "x"): 0}, "scales": {("a", "x"): 2}}
    model = lipext.LinearRegression(categories={("b", 1): range(3)}, random_state=0, **options)
    restored = assert_comes_back(model.fit(frame, Y), frame)
    assert np.array_equal(restored.set_params(random_state=0).fit(frame, Y).coef_, model.coef_)
    assert lipext.load(FIXTURES / "tuple_names.json").centers == options["centers"]


@pytest.fixture(scope="module")
def full():
    frame = FRAME.assign(text=GRADES, day=DAYS[CODES].to_numpy(), code=CODES)
    model = lipext.LogisticRegression(
        epsilon=10,
        categories={"code": [0, 1, 2]},
        centers={"day": DAYS[1]},
        scales={"day": DAYS[1] - DAYS[0]},
        classes=[0, 1, 2],
        class_weight={1: 2.0},
        nan_policy="impute",
        n_jobs=1,
        random_state=0,
    )
    return model.fit(frame, CODES), frame.assign(age=np.nan, größe=X[:, 0] ** 9)


def test_every_new_attribute_comes_back(full):
    model, frame = full
    restored = assert_comes_back(model, frame)
    assert restored.get_params() == model.get_params() | {"random_state": None}
    for name in ("bounds_", "fill_values_", "text_levels_", "time_columns_"):
        np.testing.assert_array_equal(getattr(restored, name), getattr(model, name), strict=True)


@pytest.mark.parametrize(
    "rewrite",
    [
        {"parse_int": float},
        {"parse_float": lambda t: int(float(t)) if t.endswith(".0") else float(t)},
    ],
)
def test_whole_numbers_may_be_rewritten(full, rewrite):
    model, frame = full
    restored = loaded(json.dumps(json.loads(saved(model), **rewrite)))
    assert np.array_equal(restored.predict_proba(frame), model.predict_proba(frame))
    assert restored.coef_names_.tolist() == model.coef_names_.tolist()
    assert type(restored.n_jobs) is int
    for name in ("release", "release_paper"):
        text = (FIXTURES / f"{name}.json").read_text()
        assert loaded(json.dumps(json.loads(text, **rewrite))) == loaded(text)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"bounds": [[0.0], [1.0]]}, "bounds"),
        ({"fill_values": [0.0]}, "fill values"),
        ({"time_columns": [99]}, "one that it lacks"),
        ({"text": [{"column": 3, "buckets": 3, "kept": []}]}, "buckets"),
        ({"columns": 10**15, "feature_names": None}, "do not match"),
        ({"privacy_unit": "one person"}, "privacy unit"),
        (
            {"categories": [{"column": 2, "levels": [{"eval": "1"}]}]},
            "'eval' is missing or unknown",
        ),
    ],
)
def test_damage_to_a_new_entry_is_named(full, change, cause):
    with pytest.raises(ValueError, match=cause):
        loaded(json.dumps(json.loads(saved(full[0])) | change))


@pytest.fixture(scope="module")
def counts():
    y = np.random.default_rng(0).poisson(np.exp(X[:, 0].clip(-2, 2)))
    return lipext.PoissonRegressor(epsilon=5, random_state=0).fit(X, y)


def test_the_file_alone_says_how_scores_are_held(counts):
    """The recipe of docs/reference/format.md, on rows whose scores pass the upper bound."""
    counts = copy.deepcopy(counts)
    counts.score_bounds_[1] = 1.5
    document, far = json.loads(saved(counts)), 10 * X
    assert document["score_bounds"] == [None, counts.score_bounds_[1]]  # Zeros leave it open below.
    scores = far.clip(*document["bounds"]) @ document["weights"] + document["intercept"]
    assert scores.max() > document["score_bounds"][1]
    expected = np.exp(scores.clip(*document["score_bounds"]))
    assert assert_comes_back(counts, far).predict(far) == pytest.approx(expected)


def test_only_a_file_with_a_new_key_claims_version_3(counts, full):
    constant = clone(counts).fit(X[:20], np.ones(20))
    linear = lipext.LinearRegression(random_state=0).fit(X, Y)
    documents = [json.loads(saved(model)) for model in (counts, constant, linear, full[0])]
    assert [document["version"] for document in documents] == [3, 2, 2, 3]
    assert ["score_bounds" in document for document in documents] == [True, False, False, False]


@pytest.mark.parametrize("bounds", [[1.0, 0.0], [0.0], [[0.0], [1.0]], None, [np.inf, None], "ab"])
def test_damaged_score_bounds_are_refused(counts, bounds):
    with pytest.raises(ValueError, match="damaged"):
        loaded(json.dumps(json.loads(saved(counts)) | {"score_bounds": bounds}))


@pytest.mark.parametrize("name", [name for name in PICKLES if name != "unfitted"])
def test_a_version_1_pickle_opens_whole(name):
    pickled, text = PICKLES[name]
    model = pickle.loads(pickled)
    assert json.loads(saved(model)) == json.loads(text) | {"version": 2}
    assert str(getattr(model, "plan", None) or model.plan_)


@pytest.mark.parametrize("open_it", [pickle.loads, lambda text: lipext.load(io.StringIO(text))])
def test_a_version_1_model_stays_purely_linear(open_it):
    model = open_it(PICKLES["regressor"][open_it is not pickle.loads])
    design = np.c_[X * 1e6, FRAME["region"] == "s", FRAME["region"] == "w"]
    far = FRAME.assign(größe=design[:, 0], age=design[:, 1])
    assert model.predict(far) == pytest.approx(design @ model.coef_ + model.intercept_)
    assert model.coef_names_.tolist() == ["größe", "age", "region=s", "region=w"]
    assert np.isinf(model.bounds_).all()


def test_a_version_1_pickle_gets_the_new_parameters():
    model = pickle.loads(PICKLES["unfitted"][0])
    assert clone(model).get_params() == lipext.HuberRegressor(2.0, epsilon=0.5).get_params()
    assert model.set_params(epsilon=5, random_state=0).fit(X, Y).score(X, Y) > 0.7
