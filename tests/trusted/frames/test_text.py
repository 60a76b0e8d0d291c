"""Text that nobody declared."""

import hashlib
import io
import pickle

import numpy as np
import pandas as pd
import pytest

import lipext
from lipext._trusted.frames import hashing, values

SIZE = 4000
rng = np.random.default_rng(0)
AGE = rng.normal(40, 10, SIZE)
EFFECTS = {"North East": 0.0, "south": 30.0, "Zürich": -20.0}
REGION = rng.choice(list(EFFECTS), SIZE)
Y = 2 * AGE + np.array([EFFECTS[region] for region in REGION]) + rng.normal(size=SIZE)
FRAME = pd.DataFrame({"region": REGION, "age": AGE})


def regress(X, y=Y, **options):
    return lipext.LinearRegression(**{"epsilon": 5, "random_state": 0, **options}).fit(X, y)


def saved(model):
    file = io.StringIO()
    model.save(file)
    return file.getvalue()


def test_frequent_levels_are_kept_and_can_be_named():
    model = regress(FRAME)
    assert model.score(FRAME, Y) > 0.98
    assert "south" not in saved(model)
    model.name_levels({"region": [*EFFECTS, "Atlantis"]})
    found = dict(zip(model.coef_names_, model.coef_, strict=True))
    assert found.keys() == {"age", *(f"region={name}" for name in EFFECTS)}
    assert found["region=south"] - found["region=Zürich"] == pytest.approx(50, abs=2)
    assert lipext.load(io.StringIO(saved(model))).coef_names_.tolist() == list(found)
    with pytest.raises(ValueError, match="'age' of X was not text"):
        model.name_levels({"age": ["old"]})


def test_a_saved_model_is_read_with_the_documented_hash():
    model = regress(FRAME)
    bucket = int(hashlib.sha256(b"north east").hexdigest()[:4], 16) % model.text_buckets_
    assert f"region=#{bucket}" in model.coef_names_


def test_an_unseen_value_is_predicted_like_an_ordinary_one():
    new = pd.DataFrame({"region": ["Atlantis", "Mu"], "age": 40.0})
    for seed in range(3):
        first, second = regress(FRAME, random_state=seed).predict(new)
        assert first == second
        assert 55 < first < 115


def test_rare_values_are_pooled_and_fitted_together():
    region = np.where(REGION == "south", [f"hamlet {i}" for i in range(SIZE)], REGION)
    model = regress(FRAME.assign(region=region))
    assert len(model.text_levels_[0]) == 2
    assert model.predict(FRAME.assign(region="Atlantis")) == pytest.approx(2 * AGE + 30, abs=3)


def test_spaces_case_and_unicode_forms_change_nothing():
    spellings = {"North East": " north\xa0 EAST", "south": "South\t", "Zürich": "ZU\u0308RICH"}
    untidy = np.where(AGE > 40, [spellings[region] for region in REGION], REGION)
    assert np.array_equal(regress(FRAME.assign(region=untidy)).coef_, regress(FRAME).coef_)


@pytest.mark.parametrize("epsilon", [2, 1e9])
def test_identifiers_get_no_coefficient(epsilon):
    frame = FRAME.assign(name=[f"person {i // 2}" for i in range(SIZE)])
    model = regress(frame, epsilon=epsilon)
    assert model.text_levels_[2] == {}
    assert model.score(frame, Y) > 0.95


def test_a_table_of_nothing_but_identifiers_gives_a_constant():
    frame = pd.DataFrame({"name": [f"person {i}" for i in range(SIZE)]})
    model = regress(frame)
    assert model.coef_.shape == (0,)
    assert lipext.load(io.StringIO(saved(model))).predict(frame) == pytest.approx(Y.mean(), abs=3)


def test_a_rare_value_leaves_no_trace():
    def released(secret):
        model = regress(FRAME.assign(region=[secret] * 3 + list(REGION[3:])), epsilon=1e4)
        return pickle.dumps(model), saved(model)

    assert released("Ada Lovelace") == released("Alan Turing")


def test_deleting_the_coefficients_deletes_the_levels_too():
    left = []
    for region in (REGION, "one"):
        model = regress(FRAME.assign(region=region), nan_policy="impute")
        del model.coef_, model.intercept_
        left.append(pickle.dumps(model))
    assert left[0] == left[1]


@pytest.mark.parametrize("policy", ["omit", "impute"])
def test_empty_text_is_a_blank(policy):
    fits = [
        regress(FRAME.assign(region=FRAME.region.mask(REGION == "south", blank)), nan_policy=policy)
        for blank in (None, " ")
    ]
    assert np.array_equal(fits[0].coef_, fits[1].coef_)
    assert ("region=<blank>" in fits[0].coef_names_) == (policy == "impute")


def test_a_column_of_blanks_needs_no_dtype_at_prediction():
    model = regress(FRAME.assign(region=FRAME.region.mask(REGION == "south")), nan_policy="impute")
    assert model.predict(pd.DataFrame({"region": [np.nan], "age": 40})) == pytest.approx(110, abs=3)


@pytest.mark.parametrize(
    ("column", "kind"),
    [
        ([f"{age:.2f}".replace(".", ",") for age in AGE], "numbers"),
        (["n/a", *(f"{age:.0f}" for age in AGE[1:])], "numbers"),
        ([f"{int(age) % 28 + 1}.{int(age) % 12 + 1}.2020" for age in AGE], "dates"),
    ],
)
def test_numbers_and_dates_that_arrived_as_text_are_named(column, kind):
    with pytest.warns(UserWarning, match=f"'age' of X is text, but .* look like {kind}") as caught:
        model = regress(FRAME.assign(age=column), epsilon=1)
    assert len(caught) == 1
    assert len(model.coef_) < 20


def test_a_few_numbers_among_words_are_not():
    frame = FRAME.assign(region=["17"] * 40 + list(REGION[40:]))
    assert regress(frame, epsilon=1e4).score(frame, Y) > 0.95


LOOKS = {
    hashing.NUMBER: ["7", "-1,5", "1.234,56", "1 234", "$1,200.50", "(3)", "12 %", "1E-5", ".5"],
    hashing.DATE: ["2020-01-31", "31/01/20", "2020-01-31T08:00:00Z", "Jan 31, 2020", "31-Jan-20"],
    hashing.WORD: ["may", "3rd class", "A12", "n/a", "18-25", "-", "9" * 100],
}


@pytest.mark.parametrize("look", LOOKS)
def test_what_looks_like_a_number_or_a_date(look):
    found = {
        text: hashing.fingerprint(values.as_text(text)) // hashing.HASHES for text in LOOKS[look]
    }
    assert found == dict.fromkeys(found, look)


@pytest.mark.parametrize("dtype", [object, "string[python]", "string[pyarrow]"])
def test_one_record_cannot_rename_the_others(dtype):
    region = pd.Series(["south\0east", *REGION[1:]], dtype=dtype)
    model = regress(FRAME.assign(region=region)).name_levels({"region": EFFECTS})
    assert "region=south" in model.coef_names_
