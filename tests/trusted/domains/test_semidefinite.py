"""Domains of matrices: the spectral sets, and the general semidefinite ones."""

import pickle
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest

from lipext._trusted.domains.conic.cones import KINDS
from lipext._trusted.domains.conic.conic_set import ConicSet
from lipext.domains import Declared
from tests.trusted.domains import exact

EYE = np.eye(3)
TILTED = np.array([[1.0, 0.4, 0], [0.4, 2, -0.3], [0, -0.3, 0.5]])

# The shape, whether it has a closed form, and the constraints. Square ones are symmetric.
SETS = {
    "interval": ((3, 3), True, lambda S: [S >> 0.1 * EYE, S << 3 * EYE]),
    "eigenvalues": ((3, 3), True, lambda S: [cp.lambda_min(S) >= -1, cp.lambda_max(2 * S) <= 3]),
    "trace": ((3, 3), True, lambda S: [S >> 0.1 * EYE, cp.trace(S) <= 4]),
    "density": ((3, 3), True, lambda S: [S >> 0, cp.trace(S) == 2]),
    "frobenius": ((3, 3), True, lambda S: [S >> 0, cp.norm(S - EYE, "fro") <= 2]),
    "signed-nuclear": ((3, 3), True, lambda S: [S == S.T, cp.normNuc(S) <= 2]),
    "nuclear": ((2, 3), True, lambda W: [cp.normNuc(2 * W) <= 3]),
    "spectral": ((3, 2), True, lambda W: [cp.sigma_max(W.T) <= 2]),
    "three-norms": (
        (3, 2),
        True,
        lambda W: [cp.normNuc(W) <= 2, cp.norm(W, 2) <= 1.5, cp.sum_squares(W) <= 2.4],
    ),
    "correlation": ((3, 3), False, lambda S: [S >> 0, cp.diag(S) == 1]),
    "between": ((3, 3), False, lambda S: [S >> TILTED, S << 4 * EYE]),
    "sparse": ((3, 3), False, lambda S: [S >> 0.1 * EYE, cp.sum(cp.abs(S)) <= 4]),
    "cut-nuclear": ((3, 3), False, lambda S: [S >> -EYE / 2, cp.normNuc(S) <= 2]),
    "shifted-spectral": ((3, 2), False, lambda W: [cp.sigma_max(W - 1) <= 2]),
}


@pytest.mark.parametrize("name", SETS)
def test_projections_quadratics_and_sizes_match_cvxpy(name):
    shape, closed_form, fn = SETS[name]
    domain = pickle.loads(pickle.dumps(Declared(shape, fn)))
    assert isinstance(domain._inner, ConicSet) != closed_form
    rng, S = np.random.default_rng(0), cp.Variable(shape, symmetric=shape[0] == shape[1])
    w, geometry = cp.vec(S, order="C"), domain._geometry

    def least(objective):
        problem = cp.Problem(cp.Minimize(objective), fn(S))
        return problem.solve(cp.CLARABEL, tol_gap_abs=1e-7, tol_gap_rel=1e-7, tol_feas=1e-7)

    points = domain.center.ravel() + 3 * rng.normal(size=(12, domain.dim))
    nearest = domain.project(points)
    distance = np.linalg.norm(points[0] - nearest[0])
    assert distance == pytest.approx(least(cp.norm(w - points[0])), abs=1e-5)
    np.testing.assert_allclose(nearest[0], w.value, atol=5e-3)
    assert domain._support(points[1:2])[0] >= -least(-points[1] @ w) - 1e-5
    assert np.linalg.norm(nearest[:, None] - nearest, axis=2).max() <= geometry.diameter
    assert np.linalg.norm(nearest - domain._center, axis=1).max() <= geometry.radius + 1e-12
    assert domain._span().shape[1] == np.linalg.matrix_rank(nearest - domain._center, tol=1e-9)
    assert geometry.tolerance < 1e-10
    assert domain.contains(domain.center)
    assert domain.contains(domain.project(1e307 * points[0] / 20))

    root = np.geomspace(1, 1e-3, domain.dim)[:, None] * rng.normal(size=(domain.dim,) * 2)
    hessian, gradient, start = root.T @ root, rng.normal(size=domain.dim), nearest[1]
    step = domain._minimize_quadratic(hessian, gradient, start) - start
    best = least(gradient @ (w - start) + cp.sum_squares(root @ (w - start)) / 2)
    assert gradient @ step + step @ hessian @ step / 2 == pytest.approx(best, abs=1e-5)
    assert domain._distance(start + step - gradient - hessian @ step) == pytest.approx(
        np.linalg.norm(gradient + hessian @ step), abs=1e-9
    )


def rotation(rng):
    """Return an exactly orthogonal matrix, as a product of reflections."""
    result = exact.rational(EYE)
    for v in exact.rational(rng.integers(1, 99, size=(2, 3))):
        result = result - 2 * np.outer(result @ v, v) / (v @ v)
    return result


@pytest.mark.parametrize(
    ("fn", "twin", "symmetric"),
    [
        (SETS["interval"][2], exact.Box(np.full(3, 0.1), np.full(3, 3)), True),
        (SETS["density"][2], exact.Simplex(2), True),
        (SETS["trace"][2], exact.Polytope(np.vstack([-EYE, [1] * 3]), [-0.1] * 3 + [4]), True),
        (lambda W: [cp.normNuc(W) <= 2], exact.L1Ball(2), False),
        # The idle row keeps this one off the closed form.
        (lambda S: [*SETS["density"][2](S), S[0, 1] <= 3], exact.Simplex(2), True),
    ],
)
def test_errors_are_within_the_geometry_in_exact_arithmetic(fn, twin, symmetric):
    domain, rng = Declared((3, 3), fn), np.random.default_rng(1)
    for spectrum in ([40, 0.5, -9], [1, 1, 1e-13], [3 + 1e-14, 3, 0.1], [0, 0, 0], [2, 1e-9, 0]):
        left, spectrum = rotation(rng), exact.rational(spectrum)
        right = left if symmetric else rotation(rng)
        matrix, truth = (((left * s) @ right.T).ravel() for s in (spectrum, twin.project(spectrum)))
        point = matrix.astype(float)
        rounding = exact.norm(exact.rational(point) - matrix)
        for nearest, bound in [
            (domain.project(point), domain._geometry.tolerance),
            (domain._project_precisely(point), domain._geometry.precise_error),
        ]:
            assert exact.norm(exact.rational(nearest) - truth) + rounding <= Fraction(bound)


def test_a_semidefinite_matrix_is_symmetric_unless_the_user_symmetrised_it():
    skew = np.array([[1.0, 0.5], [-0.5, 1]])
    plain = Declared((2, 2), lambda S: [S >> 0, cp.norm(S, "fro") <= 3])
    stable = Declared((2, 2), lambda A: [A + A.T >> 0, cp.norm(A, "fro") <= 3])
    np.testing.assert_allclose(plain.project(skew), np.eye(2), atol=1e-13)
    assert stable.contains(skew)


def test_a_precision_matrix_beside_a_mean():
    domain = Declared(
        {"mean": 3, "S": (3, 3)},
        lambda v: [cp.norm(v["mean"]) <= 1, v["S"] >> 0.1 * EYE, v["S"] << 10 * EYE],
    )
    explicit = Declared((3, 3), lambda S: [S == S.T, S >> 0.1 * EYE, S << 10 * EYE])
    np.testing.assert_allclose(explicit.center, domain.center["S"])
    nearest = domain.project({"mean": [0, 3, 4], "S": np.diag([-1, 2, 30])})
    np.testing.assert_allclose(nearest["mean"], [0, 0.6, 0.8])
    np.testing.assert_allclose(nearest["S"], np.diag([0.1, 2, 10]), atol=1e-13)
    np.testing.assert_array_equal(domain.project({"mean": [0, 0, 0], "S": TILTED})["S"], TILTED)
    assert domain._geometry.projection_error < 1e-10


def test_a_wrong_decomposition_is_never_used(monkeypatch):
    domain, eigh = Declared((3, 3), SETS["interval"][2]), np.linalg.eigh
    nearest = domain.project(9 * TILTED)
    monkeypatch.setattr(np.linalg, "eigh", lambda matrices: eigh(matrices + 1e-11))
    np.testing.assert_allclose(domain.project(9 * TILTED), nearest, rtol=0, atol=1e-13)


def test_no_indefinite_matrix_is_proved_semidefinite():
    rng, proved = np.random.default_rng(2), 0
    for least in np.concatenate([np.linspace(-1e-15, 1e-15, 60), np.full(5, 1e-14)]):
        axes = np.linalg.qr(rng.normal(size=(2, 2))).Q
        (a, b), (_, c) = (axes * [1, least]) @ axes.T
        triangle = np.array([a, np.sqrt(2) * b, c])
        if KINDS["psd"].holds(triangle, np.zeros(3)):
            a, b, c = exact.rational(triangle)
            assert 2 * a * c >= b * b
            proved += 1
    assert proved >= 5
