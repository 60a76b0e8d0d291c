"""Losses that stop being finite inside the domain, where no probe has looked."""

import cvxpy as cp
import numpy as np
import pytest

from lipext import CertificationError, domains, losses
from lipext._trusted.certificates import dispatch, steep_records
from lipext._trusted.records.rescaling import Probes
from lipext.solvers import evaluate_extension
from tests.search.reference import Reference

SQUARE = domains.Box([-1, -1], [1, 1])


def bound(oracle, dim, *data):
    return losses.BlackBox(oracle, batched=True)._bind(dim, data)


def solve(records, accuracy=1e-7):
    assert Probes(records, SQUARE).rescaled(4.0) is records
    options = {"lipschitz": 4.0, "regularization": 0.1, "center": np.zeros(2), "solver": "auto"}
    return dispatch.minimize(records, SQUARE, accuracy=accuracy, **options)


def power(W, Z):
    """Two flat edges, which meet on the diagonal."""
    first, second = 1 + np.vecdot(Z, W), 1 + np.vecdot(Z[:, ::-1], W)
    gradients = 1.5 * (first[:, None] ** 0.5 * Z + second[:, None] ** 0.5 * Z[:, ::-1])
    return first**1.5 + second**1.5 + W.sum(axis=1), gradients + 1


@pytest.mark.parametrize("failing", [1, 2, 5])
def test_any_number_of_records_may_fail_at_the_minimiser(failing):
    Z = np.random.default_rng(0).uniform(0.6, 0.8, (8, 2))
    Z[failing:] /= 10
    records = bound(power, 2, Z)
    best = solve(records)
    assert np.isnan(records.oracle(best.w).values).sum() >= min(failing, 2)

    def expression(w, z):
        bases = 1 + np.array([z, z[::-1]]) @ w  # A steep wall stands in for each edge.
        return cp.sum(cp.power(cp.pos(bases), 1.5) + 100 * cp.neg(bases) + w)

    reference = Reference(expression, lambda w: [cp.abs(w) <= 1], (Z,), 2, 4.0)
    reference.check({"auto": best}, 0.1, np.zeros(2), 1e-7)


def rounded(W, radii):
    return np.where(np.linalg.norm(W, axis=1) > radii, np.nan, W.sum(axis=1)), np.ones_like(W)


def test_a_curved_edge():
    radii = np.array([1.1, 1.2, 9, 9, 9, 9])
    best = solve(bound(rounded, 2, radii), accuracy=1e-5)
    # Along the diagonal the slope is √2 before an edge and −4 after it: the mean turns at 1.2.
    assert 0.1 / 2 * np.sum((best.w + 1.2 / np.sqrt(2)) ** 2) <= best.gap


@pytest.mark.parametrize("dim", [1, 2, 7])
@np.errstate(all="ignore")
def test_half_spaces_hold_the_finite_set_and_are_tight(dim):
    generator, ball = np.random.default_rng(dim), domains.Ball(dim, 3)
    outside = generator.normal(size=(20, dim))
    outside *= 2.9 / np.linalg.norm(outside, axis=1, keepdims=True)
    radii = generator.uniform(0.5, 2.5, 20)
    spaces = steep_records.enclosing(bound(rounded, dim, radii), ball, 0 * outside, outside, 1)
    slacks = -spaces.levels - radii * np.linalg.norm(spaces.normals, axis=1)
    assert ((slacks >= 0) & (slacks < 1e-4)).all()

    records = bound(lambda W, Z: (np.where(np.vecdot(Z, W) > 1, np.nan, 0.0), 0 * W), dim, outside)
    spaces = steep_records.enclosing(records, ball, 0 * outside, outside, 1)
    np.testing.assert_allclose(spaces.normals, outside / 2.9, atol=1e-11)
    slacks = -spaces.levels - 1 / 2.9
    assert ((slacks >= 0) & (slacks < 1e-9)).all()


@pytest.mark.parametrize("order", [2, np.inf], ids=["round", "square"])
@np.errstate(all="ignore")
def test_a_hole_gives_no_half_space(order):
    def holed(W, centers):
        return np.where(np.linalg.norm(W - centers, order, axis=1) < 0.2, np.nan, 0.0), 0 * W

    centers = np.array([[0.5, 0.1], [-0.1, 0.6]])
    spaces = steep_records.enclosing(bound(holed, 2, centers), SQUARE, 0 * centers, centers, 1)
    assert np.isneginf(spaces.levels).all()


def test_a_record_with_a_hole_at_the_minimiser_is_not_dropped(monkeypatch):
    def oracle(W, flags):
        squares = ((W - [0.5, 0.3]) ** 2).sum(axis=1)
        return np.where((flags == 1) & (squares < 0.01), np.nan, squares), 2 * (W - [0.5, 0.3])

    attempts = dispatch._attempts
    monkeypatch.setattr(dispatch, "_attempts", lambda *shapes: [next(attempts(*shapes))])
    with pytest.raises(CertificationError, match="not finite"):
        solve(bound(oracle, 2, 1.0 * (np.arange(9) < 1)))


def test_the_extension_beyond_an_edge():
    loss = losses.BlackBox(lambda w, z: ((1 + z @ w) ** 1.5, 1.5 * (1 + z @ w) ** 0.5 * z))
    at = evaluate_extension(loss, SQUARE, ([1.2, 1.6],), [-0.9, -0.8], lipschitz=2, accuracy=1e-8)
    assert at.lower <= 1.2 * 0.9 + 1.6 * 0.8 - 1 <= at.upper
    np.testing.assert_allclose(at.subgradient, [-1.2, -1.6], atol=1e-4)


def test_a_record_with_no_finite_answer_is_named():
    loss = losses.BlackBox(lambda w, z: (np.log(z[0]) + w[0], [1.0, 0.0]))
    with pytest.raises(CertificationError, match="not finite at the domain's centre"):
        evaluate_extension(loss, SQUARE, ([-1.0],), [0.5, 0.5], lipschitz=2, accuracy=1e-8)
