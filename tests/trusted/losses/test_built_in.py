"""Kinks, far tails and bad input of the built-in losses. The catalogue's tests cover the rest."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lipext import losses
from tests.trusted.losses.catalogue import BUILT_IN
from tests.trusted.losses.references import assert_subgradients

X, Y = np.ones((4, 2)), np.ones(4)


@pytest.mark.parametrize("case", BUILT_IN[:-1], ids=str)
def test_subgradients_hold_at_kinks(case):
    records = case.loss._bind(1, (np.ones((2, 1)), np.array([-1.0, 1.0])))
    assert_subgradients(records, np.arange(-3, 3.1, 0.25)[:, None])


def test_max_affine_at_a_tie():
    records = losses.MaxAffine()._bind(1, (np.array([[[1.0], [-2.0], [0.0]]]), np.zeros((1, 3))))
    assert_subgradients(records, np.array([[-1.0], [0.0], [1.0]]))


def test_far_tails_are_accurate():
    values = losses.Logistic().value([1.0], [[1e300], [50.0]], [-1, 1])
    assert_allclose(values, [1e300, np.exp(-50)])
    assert_allclose(losses.Huber(2.0).value([1.0], [[1e300]], [0]), [2e300])


@pytest.mark.parametrize(
    ("make", "argument", "error"),
    [
        (losses.Pinball, 0, ValueError),
        (losses.Pinball, 1, ValueError),
        (losses.Pinball, "0.5", TypeError),
        (losses.Huber, 0, ValueError),
        (losses.Huber, np.inf, ValueError),
        (losses.EpsilonInsensitive, -1, ValueError),
        (losses.EpsilonInsensitive, np.nan, ValueError),
    ],
)
def test_a_bad_setting_is_refused(make, argument, error):
    with pytest.raises(error):
        make(argument)


@pytest.mark.parametrize(
    ("loss", "data", "message"),
    [
        (losses.Absolute(), (X,), "two arrays"),
        (losses.Absolute(), (X[:, :1], Y), "dimension"),
        (losses.Absolute(), (X, X), r"shape \(n,\)"),
        (losses.Absolute(), (X, Y[:3]), "mismatched lengths"),
        (losses.Absolute(), (X, Y * np.nan), "NaN"),
        (losses.Hinge(), (X, 0 * Y), "labels"),
        (losses.Logistic(), (X, 2 * Y), "labels"),
        (losses.MaxAffine(), (X,), "two arrays"),
        (losses.MaxAffine(), (X, Y), "slopes of shape"),
        (losses.MaxAffine(), (X[:, None], Y), "offsets of shape"),
        (losses.MaxAffine(), (np.ones((4, 0, 2)), np.ones((4, 0))), "at least one piece"),
    ],
)
def test_bad_data_is_refused(loss, data, message):
    with pytest.raises(ValueError, match=message):
        loss.value([0.0, 0.0], *data)
