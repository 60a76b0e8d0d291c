"""Every field of real files is changed in turn. Each file is refused, or opens as what it says."""

import contextlib
import datetime
import enum
import itertools
import json
import tracemalloc
import uuid
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

import lipext
from tests.api.storage.test_files import FIXTURES, FRAME, GRADES, X, Y, loaded, saved
from tests.api.storage.test_versions import CODES, DAYS

ODD = [
    *(uuid.UUID(int=1), enum.Enum("Colour", "red").red, Fraction(1, 3), Decimal("2.5"), b"a"),
    *(np.inf, (1, "a"), datetime.date(2001, 1, 1), datetime.timedelta(1), pd.Interval(0, 1)),
    *(np.datetime64("2002-02-02"), DAYS[0], DAYS[2] - DAYS[0], pd.Period("2003-03")),
]
MIXED = FRAME.assign(text=GRADES, day=DAYS[CODES].to_numpy())
LEVELS = pd.DataFrame({7: pd.Categorical.from_codes(CODES, pd.Index(ODD, dtype=object))})
DELETED = object()
STRANGERS = [DELETED, None, True, -1, 0.5, 10**400, np.nan, "x", "<U999999999", [], [{}], {}]


def classifier():
    options = {"classes": ["low", "mid", "high"], "class_weight": {"low": 2}}
    model = lipext.LogisticRegression(epsilon=10, nan_policy="impute", random_state=0, **options)
    return saved(model.fit(MIXED[["region", "text", "day"]], GRADES)), MIXED[
        ["region", "text", "day"]
    ]


def counts():
    options = {"centers": [0, 0], "scales": [1, 1], "inference": True}
    model = lipext.TweedieRegressor(epsilon=20, random_state=0, **options)
    return saved(model.fit(X, np.exp(Y.clip(-2, 2)))), X


def levels():
    return saved(lipext.LinearSVC(random_state=0).fit(LEVELS, CODES % 2)), LEVELS


def release():
    problem = lipext.Problem(lipext.losses.Absolute(), lipext.domains.Ball(2, 2.0))
    plan = problem.plan(3000, 1.0)
    return saved(lipext.Release({"a": np.ones(1), "b": np.ones(())}, plan, seeded=True)), None


def version_1():
    return (FIXTURES / "release.json").read_text(), None


def places(item, path=()):
    """Yield the path and value of each entry, but of only the first of many that are alike."""
    if isinstance(item, list) and "levels" not in path:
        item = item[:1]
    if isinstance(item, dict | list):
        for key, part in item.items() if isinstance(item, dict) else enumerate(item):
            yield (*path, key), part
            yield from places(part, (*path, key))


def changed(text, path, value):
    parent = document = json.loads(text)
    for key in path[:-1]:
        parent = parent[key]
    if value is DELETED:
        del parent[path[-1]]
    else:
        parent[path[-1]] = value
    return document


def use(model, rows):
    """Call all that a model offers. Only a row that no longer suits it may be refused."""
    assert repr(model)
    assert str(getattr(model, "plan", None) or model.plan_)
    if hasattr(model, "stderr_"):
        assert model.summary().as_text()
    if rows is not None:
        with contextlib.suppress(ValueError):
            assert len(model.predict(rows[:3])) == 3


@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
@pytest.mark.parametrize("make", [classifier, counts, levels, release, version_1])
def test_a_changed_field_is_refused_or_read_as_it_stands(make):
    text, rows = make()
    misread, refusals = [], set()
    paths = [path for path, _ in places(json.loads(text))]
    if make is levels:  # The others have the rest.
        paths = [path for path in paths if path[0] in ("categories", "column_names", "classes")]
    for path, value in itertools.product(paths, STRANGERS):
        document = changed(text, path, value)
        try:
            model = loaded(json.dumps(document))
        except ValueError as error:
            refusals.add(str(error))
            continue
        use(model, rows)
        # Saving leaves out what says nothing, and writes dtypes and durations in a standard form.
        if value is DELETED or value in (None, []) or {"dtype", "timedelta"} & set(path):
            continue
        again = dict(places(json.loads(saved(model)))).get(path)
        if again != value or isinstance(again, bool) != isinstance(value, bool):
            misread.append((path, value))
    assert misread == []
    assert all(each.startswith("the file ") for each in refusals)


@pytest.mark.parametrize(
    "change",
    [
        {"classes": {"labels": ["high", "low", "mid"], "dtype": "<U250000000"}},
        {"classes": {"labels": ["high", "low", "mid"], "dtype": "|V1000000000"}},
        {"classes": {"labels": [0, 1, 2], "dtype": "(100000000,)<f8"}},
        {"classes": {"labels": ["x" * 10**4, *map(str, range(10**4))], "dtype": "<U1"}},
        {"categories": [{"column": 2, "levels": [{"numpy": ["<U250000000", "1"]}]}]},
        {"categories": [{"column": 2, "levels": [{"fraction": "1e999999999"}]}]},
        {
            "feature_names": ["a", "b", "x" * 10**4],
            "categories": [{"column": 2, "levels": list(range(10**4))}],
            "weights": [[0] * (10**4 + 1)] * 3,
        },
    ],
)
def test_a_small_file_takes_little_memory(change):
    text = json.dumps(json.loads((FIXTURES / "classifier.json").read_text()) | change)
    tracemalloc.start()
    try:
        with contextlib.suppress(ValueError):
            loaded(text)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("path", "value", "cause"),
    [
        (("parameters", "random_state"), 0, "random_state' is missing or unknown"),
        (("parameters", "nan_policy"), DELETED, "nan_policy' is missing"),
        (("parameters", "epsilon"), -1, "epsilon must be positive"),
        (("classes",), {"labels": [0, 1, 2], "dtype": "|b1"}, "do not fit their dtype"),
        (("classes",), {"labels": [2, 1, 0], "dtype": "<i8"}, "out of order"),
        (("classes", "labels"), ["a", "a", "b"], "repeated"),
        (("categories", 0, "levels"), ["n", "n", "w"], "repeated"),
        (("categories", 0, "levels"), ["s", "w"], "do not match its levels"),
        (("stderr",), [[1, 5]] * 5, "cannot have"),
        (("weights", 0, 0), True, "'weights' cannot hold true"),
        (("seeded",), "no", "'seeded' cannot hold"),
    ],
)
def test_entries_that_would_give_a_wrong_model_are_refused(path, value, cause):
    with pytest.raises(ValueError, match=cause):
        loaded(json.dumps(changed((FIXTURES / "classifier.json").read_text(), path, value)))
