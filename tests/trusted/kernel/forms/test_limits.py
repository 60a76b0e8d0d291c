"""Whatever numbers describe a row, its term is convex and obeys the step's limits."""

import numpy as np
import pytest
from scipy import sparse
from scipy.special import softmax

from lipext._trusted.closed_form.objective import Limits
from lipext._trusted.kernel import Kernel, forms
from lipext._trusted.kernel.forms import Multinomial, Radial, Softmax, Tabulated, hold
from lipext._trusted.kernel.steps import ObjectiveStep
from lipext._trusted.noise import Entropy
from lipext._trusted.tables import Table
from lipext.domains import Ball

DIM = 6
SPOILERS = [np.nan, np.inf, -np.inf, 1e308, -1e308, 5e-324, 0.0]


def tabulated(generator):
    count = generator.integers(1, 4)
    rows = generator.normal(size=(1, count, DIM)) + generator.choice([0, 3])
    rows /= np.linalg.norm(rows, axis=2, keepdims=True)
    tables = generator.normal(size=(2, 1, count, 7)) * [[[[generator.choice([1, 1e-3])]]], [[[4]]]]
    tables = np.sort(tables) if generator.random() < 0.7 else tables
    return [Tabulated(rows, generator.random((1, count)), *tables)]


def rows_and_offsets(generator):
    count = generator.integers(1, 5)
    rows = generator.normal(size=(1, count, DIM)) + generator.choice([0, 3]) * np.ones(DIM)
    return rows * generator.choice([0.05, 0.3, 30]), generator.normal(size=(1, count)) / 10


def maximum(generator):
    return [Softmax(*rows_and_offsets(generator), generator.choice([1.0, np.inf], 1))]


def radial(generator):
    return [Radial(*rows_and_offsets(generator))]


def mixed(generator):
    return tabulated(generator) + maximum(generator) + radial(generator)


def multinomial(generator):
    features = generator.normal(size=(1, 2)) * generator.choice([0.3, 1, 30])
    return Multinomial(features, generator.integers(3, size=1), 3, 2 * generator.random(1))


def terms_of(chunk, euclidean=None):
    table = Table.of(np.ones(1, int)).map(lambda fields: (chunk, fields[0]))
    return forms.bounded(table, euclidean, rank_one=False).collect(lambda terms: terms)[0]


def spoil(chunk, generator):
    for part in chunk if isinstance(chunk, list) else [chunk]:
        arrays = [a for a in part if isinstance(a, np.ndarray) and a.dtype == float]
        array = arrays[generator.integers(len(arrays))]
        array.flat[generator.integers(array.size)] = generator.choice(SPOILERS)


@pytest.mark.parametrize("softness", [0.0, 0.4, 1.0, 3.0])
@pytest.mark.parametrize("make", [tabulated, maximum, radial, mixed, multinomial])
@np.errstate(all="ignore")
def test_the_limits_hold_and_the_hessian_is_the_gradients_derivative(make, softness):
    generator, limits = np.random.default_rng(0), Limits(2.0, 5.0, softness)
    for trial in range(40):
        chunk = make(generator)
        if trial % 3 == 0:
            spoil(chunk, generator)
        terms = terms_of(chunk)
        for scale in (0.03, 0.3, 3.0):
            w, step = scale * generator.normal(size=DIM), 1e-7 * generator.normal(size=DIM)
            gradient, _, hessian = terms.sums(w, limits, True)
            load = np.linalg.norm(gradient) / limits.lipschitz
            assert load <= 1 + 1e-12
            assert np.trace(hessian) <= limits.curvature
            assert softness * np.trace(hessian) <= limits.curvature * (1 - load) + 1e-12
            assert np.linalg.eigvalsh(hessian)[0] >= -1e-12
            change = terms.sums(w + step, limits, False)[0] - gradient
            np.testing.assert_allclose(change, hessian @ step, atol=1e-11)


@pytest.mark.parametrize("euclidean", [0, 3])
def test_a_multinomial_term_obeys_a_norm_with_an_l1_part(euclidean):
    generator, limits = np.random.default_rng(0), Limits(2.0, 5.0, 0.7)
    for _ in range(100):
        terms = terms_of(multinomial(generator), euclidean)
        gradient, _, hessian = terms.sums(2 * generator.normal(size=DIM), limits, True)
        norm = np.linalg.norm(gradient[:euclidean]) + np.abs(gradient[euclidean:]).sum()
        assert norm / 2.0 + 0.7 * np.trace(hessian) / 5.0 <= 1 + 1e-12


def test_a_gentle_table_is_left_alone_and_a_kink_gets_a_centred_ramp():
    knots = np.array([[-3.0, -1.0, 1.0, 3.0], [-3.0, 1.0, 1.0, 5.0]])
    lines = np.array([[-1.0, -0.5, 0.5, 0.7], [-1.0, -1.0, 1.0, 1.0]])
    held, _ = hold(knots, lines, np.full((2, 1), 9.0), np.full((2, 1), 2.0))
    np.testing.assert_allclose(held, [knots[0], [-3.0, 0.5, 1.5, 5.0]], atol=1e-6)


def multinomial_kernel(convert):
    generator = np.random.default_rng(0)
    X = generator.normal(size=(500, 2))
    labels = (X @ generator.normal(size=(2, 3)) + generator.gumbel(size=(500, 3))).argmax(axis=1)
    table = Table.of(convert(X), labels).map(lambda fields: Multinomial(*fields, 3))
    return X, labels, Kernel(table, 1e9, Entropy(0))


SETTINGS = {"size": 500, "epsilon": 1e9, "output_epsilon": 1e8, "accuracy": 1e-18}


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
def test_a_multinomial_step_with_loose_limits_is_the_ridge_fit(convert):
    X, labels, kernel = multinomial_kernel(convert)
    limits = {"lipschitz": 20.0, "curvature": 50.0, "regularization": 0.01}
    step = ObjectiveStep(**SETTINGS, **limits, free_curvature=True)
    W = kernel.minimize(step, Ball(DIM, 20.0), np.zeros(DIM)).reshape(2, 3)
    gradient = X.T @ (softmax(X @ W, axis=1) - np.eye(3)[labels]) / 500 + 0.01 * W
    np.testing.assert_allclose(gradient, 0, atol=1e-7)


def test_paid_curvature_is_refused_for_terms_of_higher_rank():
    step = ObjectiveStep(**SETTINGS, lipschitz=20.0, curvature=50.0, regularization=0.01)
    with pytest.raises(RuntimeError, match="proof does not cover"):
        multinomial_kernel(np.asarray)[2].minimize(step, Ball(DIM, 20.0), np.zeros(DIM))
