"""What the public solvers accept and refuse, and their limits."""

from dataclasses import FrozenInstanceError

import cvxpy as cp
import numpy as np
import pytest

from lipext import CertificationError, domains, losses
from lipext._trusted.certificates import dispatch, extension
from lipext.solvers import evaluate_extension, minimize_extension

X, Y = np.array([[1.0, 2.0], [3.0, -1.0], [0.0, 9.0]]), np.array([1.0, 0.0, 2.0])
SHARED = {"loss": losses.Absolute(), "domain": domains.Ball(2, 1), "lipschitz": 2, "accuracy": 1e-6}
MINIMIZE = SHARED | {"data": (X, Y), "regularization": 0.1}
EVALUATE = SHARED | {"record": (X[0], Y[0]), "w": [0.1, 0.2]}
BAD = [
    ({"loss": losses.Absolute}, TypeError, "loss must be a Loss"),
    ({"domain": "ball"}, TypeError, "domain must be a Domain"),
    ({"domain": domains.Ball(3, 1), "w": np.zeros(3)}, ValueError, "dimension|shape"),
    ({"lipschitz": 0}, ValueError, "lipschitz must be positive"),
    ({"lipschitz": np.inf}, ValueError, "lipschitz must be finite"),
    ({"accuracy": "tight"}, TypeError, "accuracy"),
    ({"accuracy": 1e-30}, CertificationError, "float64"),
    ({"solver": "newton"}, ValueError, "solver must be one of"),
    ({"regularization": 0}, ValueError, "regularization must be positive"),
    ({"center": [0.0]}, ValueError, "center must have shape"),
    ({"data": (X, Y[:2])}, ValueError, "mismatched"),
    ({"data": (X[:0], Y[:0])}, ValueError, "empty"),
    ({"data": (X * np.nan, Y)}, ValueError, "NaN"),
    ({"record": ([np.inf, 0], 1)}, ValueError, "infinity"),
    ({"record": ()}, ValueError, "no data"),
    ({"w": [np.nan, 0]}, ValueError, "w contains NaN"),
]


@pytest.mark.parametrize(("change", "error", "message"), BAD)
def test_bad_arguments(change, error, message):
    calls = [
        (minimize_extension, MINIMIZE | {"center": None, "solver": "auto"}),
        (evaluate_extension, EVALUATE | {"solver": "auto"}),
    ]
    for function, arguments in calls:
        known = {name: value for name, value in change.items() if name in arguments}
        if known:
            with pytest.raises(error, match=message):
                function(**arguments | known)


def test_lists_and_integers_give_the_same_frozen_result():
    best = minimize_extension(**MINIMIZE)
    other = minimize_extension(**MINIMIZE | {"data": [X.astype(int).tolist(), Y.astype("f4")]})
    assert list(other.w) == list(best.w)
    with pytest.raises(FrozenInstanceError):
        best.gap = 0.0
    with pytest.raises(FrozenInstanceError):
        evaluate_extension(**EVALUATE).lower = 0.0


def test_a_lone_array_is_the_only_field():
    loss = losses.BlackBox(lambda w, x: (np.sum((w - x) ** 2), 2 * (w - x)))
    best = minimize_extension(**MINIMIZE | {"loss": loss, "data": X / 10, "lipschitz": 10})
    np.testing.assert_allclose(best.w, X.mean(axis=0) / 10 * 2 / 2.1, atol=1e-3)


def test_a_loss_that_is_not_convex_is_caught():
    def oracle(w, x):
        return np.cos(9 * x @ w + 1), -9 * np.sin(9 * x @ w + 1) * x

    with pytest.raises(CertificationError, match="not convex"):
        minimize_extension(
            **MINIMIZE | {"loss": losses.BlackBox(oracle), "data": X, "lipschitz": 99}
        )


def test_searches_that_do_not_fit_in_memory_give_the_same_answer(monkeypatch):
    best = minimize_extension(**MINIMIZE)
    construct = extension.Extension.__init__

    def cramped(self, oracle):
        construct(self, oracle)
        self._capacity = 1

    monkeypatch.setattr(extension.Extension, "__init__", cramped)
    monkeypatch.setattr(extension, "_MEMORY", 0)
    np.testing.assert_allclose(minimize_extension(**MINIMIZE).w, best.w, atol=1e-2)


def test_limits():
    dispatch.check_solver("auto", 2_000_000, 10)
    dispatch.check_solver("clarabel", 100_000, 10)
    with pytest.raises(ValueError, match=r"limit is 111,111.*Use solver='auto'"):
        dispatch.check_solver("clarabel", 200_000, 10)
    with pytest.raises(ValueError, match="records are too many"):
        dispatch.check_solver("auto", 10**6, 51)
    with pytest.raises(ValueError, match="weights are too many"):
        dispatch.check_solver("auto", 10, 501)


def test_matrix_weights_go_in_shaped_and_come_out_flat():
    domain = domains.Declared((2, 2), lambda W: [cp.norm(W, "fro") <= 5])
    loss, target = losses.Declared(lambda W, T: cp.sum_squares(W - T)), np.array([[1, 2], [0, -1]])
    options = {"lipschitz": 50, "accuracy": 1e-8}
    best = minimize_extension(
        loss, domain, target[None], regularization=2, center=-target, **options
    )
    np.testing.assert_allclose(best.w, np.zeros(4), atol=1e-3)
    at = evaluate_extension(loss, domain, (target,), 2 * target, **options)
    np.testing.assert_allclose(at.subgradient, 2 * target.ravel())
