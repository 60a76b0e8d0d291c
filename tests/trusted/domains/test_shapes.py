"""Matrix and named variables."""

import json
import pickle

import cvxpy as cp
import numpy as np
import pytest

from lipext._trusted.layout import Layout
from lipext.domains import Ball, Declared

NAMED = {"w": 3, "t": (), "M": (2, 2)}


def named():
    return Declared(
        NAMED,
        lambda v: [v["w"] >= 0, cp.sum(v["w"]) == 1, cp.abs(v["t"]) <= 5, cp.abs(v["M"]) <= 1],
    )


@pytest.mark.parametrize("dim", [4, (4,), (), (2, 3), (1, 3), (2, 1, 2), {"t": ()}, NAMED])
def test_arrays_and_expressions_are_laid_out_alike(dim):
    layout = Layout.of(dim)
    flat = np.arange(1.0, layout.size + 1)
    arrays, expressions = layout.unflatten(flat), layout.unflatten(cp.Constant(flat))
    pairs = [(arrays, expressions)]
    if isinstance(dim, dict):
        pairs = [(arrays[name], expressions[name]) for name in dim]
    for (array, expression), shape in zip(pairs, layout.shapes, strict=True):
        assert array.shape == expression.shape == shape
        np.testing.assert_array_equal(expression.value, array)
    np.testing.assert_array_equal(layout.flatten(arrays), flat)
    np.testing.assert_array_equal(layout.flatten(expressions).value, flat)
    batch = np.stack([flat, -flat])
    np.testing.assert_array_equal(layout.flatten(layout.unflatten(batch)), batch)
    assert Layout.from_json(json.loads(json.dumps(layout.to_json(), sort_keys=True))) == layout
    assert pickle.loads(pickle.dumps(layout)) == layout


def test_a_matrix_domain_speaks_in_matrices_and_flat_vectors():
    upper = np.array([[1.0, 2, 3], [4, 5, 6]])
    domain = Declared((2, 3), lambda W: [W >= 0, upper >= W])
    assert domain.dim == 6
    assert domain.center.shape == (2, 3)
    np.testing.assert_allclose(domain.project(np.full((2, 3), 9)), upper)
    np.testing.assert_allclose(domain.project(np.full((4, 2, 3), 9)), [upper] * 4)
    np.testing.assert_allclose(domain.project(np.full(6, 9)), [1, 2, 3, 4, 5, 6])
    assert domain.contains(upper)
    assert not domain.contains(upper[::-1])
    np.testing.assert_array_equal(domain.localize(upper, 1).center, upper)
    np.testing.assert_array_equal(domain.localize(upper.ravel(), 1).center, upper)
    assert domain._layout == Layout.of((2, 3))


def test_a_named_domain_speaks_in_dicts():
    domain = named()
    nearest = domain.project({"M": [[2, 0], [-3, 0.5]], "t": 7, "w": [2, 0, 0]})
    assert list(nearest) == list(domain.center) == list(NAMED)
    np.testing.assert_allclose(nearest["w"], [1, 0, 0], atol=1e-13)
    np.testing.assert_allclose(nearest["M"], [[1, 0], [-1, 0.5]], atol=1e-13)
    assert nearest["t"] == pytest.approx(5)
    assert domain.localize(nearest, 0.5).contains(nearest)
    assert repr(domain).startswith("Declared({'w': 3, 't': (), 'M': (2, 2)}, [0.0 <= w, ")


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: Layout.of({}), ValueError, "empty"),
        (lambda: Layout.of({1: 2}), TypeError, "strings"),
        (lambda: Layout.of({"a": (2, 0)}), ValueError, r"dim\['a'\]"),
        (lambda: Layout.of((2, 1.5)), TypeError, "integer"),
        (lambda: Layout.of("3"), TypeError, "tuple"),
        (lambda: named().project({"w": [1, 0, 0]}), ValueError, "keys"),
        (lambda: named().project([1, 2]), TypeError, "dict"),
        (lambda: named().contains({"w": [1, 0], "t": 0, "M": np.eye(2)}), ValueError, r"\(3,\)"),
        (lambda: Ball(2, 1).project({"w": [1, 0]}), TypeError, "not a dict"),
    ],
)
def test_bad_shapes_are_named(build, error, message):
    with pytest.raises(error, match=message):
        build()
