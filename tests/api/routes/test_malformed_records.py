"""`Problem.solve` gives a malformed record zero loss, on every route."""

from functools import partial

import cvxpy as cp
import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import lipext
from lipext import losses
from lipext._trusted.frames.fields import mended
from tests.trusted.frames.strays import STRAYS, with_first

SIZE = 120
rng = np.random.default_rng(0)
X = rng.normal(size=(SIZE, 2))
Y = X @ [0.5, -0.3] + 0.1 * rng.normal(size=SIZE)
BAD = np.arange(SIZE) % 4 == 0
PERSON = np.arange(SIZE) // 3
DOMAIN = lipext.domains.Ball(2, 2.0)
SEEN = []


def _oracle(W, x, y):
    SEEN.append(np.isfinite(y).all() and (x != 77).all())
    r = np.vecdot(W, x) - y
    return r**2, 2 * r[:, None] * x


def _untraced(w, x, y):
    SEEN.append(np.isfinite(float(y)) and (x != 77).all())
    return cp.square(x @ w - y)


def _declared(fn):
    return losses.Declared(lambda w, x, y: fn(x @ w - y, cp.multiply(x, w) - y))


#: Each of these losses is constant for a record of zeros.
ROUTES = {
    "built in": (losses.Squared(), "auto"),
    "built in, general": (losses.Absolute(), "clarabel"),
    "declared link": (_declared(lambda r, _: cp.abs(r)), "auto"),
    "scalar pieces": (_declared(lambda r, _: cp.abs(r) + cp.square(r)), "auto"),
    "norm": (_declared(lambda _, v: cp.norm(v)), "auto"),
    "coupled": (_declared(lambda _, v: cp.quad_over_lin(v[0], 9 + v[1])), "auto"),
    "declared, general": (_declared(lambda r, _: cp.abs(r) + cp.square(r)), "clarabel"),
    "untraced": (losses.Declared(_untraced), "auto"),
    "black box": (losses.BlackBox(_oracle, batched=True), "auto"),
}


def solve(loss, *data, **options):
    problem = lipext.Problem(loss, DOMAIN, lipext.MomentBound(3.0, order=2))
    return problem.solve(*data, epsilon=50, random_state=0, **options)


@pytest.mark.parametrize(
    ("route", "groups"),
    [(route, None) for route in ROUTES] + [(r, PERSON) for r in ("built in", "norm", "black box")],
)
def test_a_malformed_record_is_as_one_of_constant_loss(route, groups):
    loss, solver = ROUTES[route]
    options = {"groups": groups, "solver": solver}
    expected = solve(loss, X * ~BAD[:, None], Y * ~BAD, **options)
    SEEN.clear()
    data = np.where(BAD[:, None], 77.0, X), np.where(BAD, np.inf, Y)
    found = solve(loss, *data, nan_policy="omit", **options)
    assert all(SEEN)
    assert found.plan == expected.plan
    assert found.w == pytest.approx(expected.w, abs=2e-3)


@pytest.mark.parametrize("solver", ["auto", "clarabel"])
def test_so_it_is_in_a_maximum_of_affine_forms(solver):
    slopes, offsets = np.stack([X, -X], axis=1), np.c_[-Y, Y]
    zeros = slopes * ~BAD[:, None, None], offsets * ~BAD[:, None]
    masked = slopes, np.ma.array(offsets, mask=np.c_[BAD, BAD])
    expected = solve(losses.MaxAffine(), *zeros, solver=solver).w
    found = solve(losses.MaxAffine(), *masked, solver=solver, nan_policy="impute").w
    assert found == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("route", ["built in", "coupled", "black box"])
def test_every_record_may_be_malformed(route):
    loss, solver = ROUTES[route]
    assert np.isfinite(solve(loss, X[:20], [None] * 20, solver=solver, nan_policy="omit").w).all()


@pytest.mark.parametrize("name", STRAYS)
def test_any_stray_makes_only_its_own_record_malformed(name):
    column = with_first(STRAYS[name], Y)
    rows = [[STRAYS[name], 1.0], *X[1:].tolist()]
    for data in ((X, column), (X, list(column)), (rows, Y), (X, pd.Series(column, dtype=object))):
        found = mended(losses.Squared(), data, None)
        assert np.flatnonzero(~found.sound).tolist() == [0]
        np.testing.assert_equal([field[1:] for field in found.data], [X[1:], Y[1:]])


@pytest.mark.parametrize("wrap", [pd.DataFrame, pl.DataFrame, da.from_array, np.asfortranarray])
@pytest.mark.parametrize("size", [0, SIZE])
def test_a_foreign_label_is_malformed_and_a_row_of_nobody_is_left_out(wrap, size):
    labels, groups = np.where(BAD, 2.0, 1.0), with_first(None, PERSON)
    found = mended(losses.Hinge(), (wrap(X[:size]), labels[:size]), groups[:size])
    assert np.array_equal(found.sound, ~BAD[1:size])
    assert np.array_equal(found.data[0], np.where(BAD[:, None], 1.0, X)[1:size])
    assert np.array_equal(found.persons, PERSON[1:size])


@pytest.mark.parametrize(
    "wrap",
    [pa.array, lambda v: pa.chunked_array([v]), lambda v: pa.record_batch({"a": v}), pl.Series],
)
def test_a_null_is_malformed(wrap):
    found = mended(losses.Squared(), (X[:3], wrap([2, None, 3])), None)
    assert found.sound.tolist() == [True, False, True]
    assert found.data[1].ravel().tolist() == [2, 1, 3]


def test_a_wrong_dtype_or_policy_is_still_refused():
    with pytest.raises(ValueError, match="strings"):
        solve(losses.Squared(), X, Y.astype(str), nan_policy="omit")
    with pytest.raises(ValueError, match="nan_policy"):
        solve(losses.Squared(), X, Y, nan_policy="drop")


@pytest.mark.parametrize("dtype", [bool, int, float])
def test_labels_of_zero_are_not_dropped(dtype):
    X = np.random.default_rng(0).normal(size=(300, 2))
    solve = partial(
        lipext.Problem(losses.Logistic(), lipext.domains.Ball(2, 3.0)).solve,
        epsilon=1.0,
        random_state=0,
    )
    found = solve(X, (X[:, 0] > 0).astype(dtype), nan_policy="omit")
    assert found == solve(X, np.sign(X[:, 0]))
