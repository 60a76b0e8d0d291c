import numpy as np
import pytest

from lipext import domains, losses
from lipext.solvers import minimize_extension

BALL = domains.Ball(2, 2.0)
OPTIONS = {"lipschitz": 3.0, "regularization": 0.5, "accuracy": 1e-7}
generator = np.random.default_rng(0)
X, Y = generator.normal(size=(30, 2)), generator.normal(size=30)


@pytest.mark.parametrize("size", [1e12, 1e160, 1e308])
@pytest.mark.parametrize("loss", [losses.Absolute(), losses.Squared(), losses.Huber(1.0)], ids=str)
def test_a_huge_record_acts_as_a_steep_one_that_can_be_resolved(loss, size):
    def solve(factor):
        data = np.vstack([X, [factor, factor / 2]]), np.append(Y, factor / 4)
        return minimize_extension(loss, BALL, data, **OPTIONS)

    huge, steep = solve(size), solve(300.0)
    assert (huge.shrunk, steep.shrunk) == ((30,), ())
    np.testing.assert_allclose(huge.w, steep.w, atol=2e-3)


@pytest.mark.parametrize("size", [1e12, 1e308])
def test_so_does_a_huge_max_affine_record(size):
    A, b = np.stack([X, -X], axis=1), np.stack([-Y, Y], axis=1)
    A[0], b[0] = [[size, size / 2], [-size, -size / 2]], [-size / 4, size / 4]
    features, targets = X.copy(), Y.copy()
    features[0], targets[0] = [1e3, 500], 250
    expected = minimize_extension(losses.Absolute(), BALL, (features, targets), **OPTIONS)
    found = minimize_extension(losses.MaxAffine(), BALL, (A, b), **OPTIONS)
    np.testing.assert_allclose(found.w, expected.w, atol=2e-3)


def test_an_offset_that_the_pieces_share_does_not_tie_them():
    data = np.array([[[1.0], [-1.0]]]), np.full((1, 2), 1e17)
    found = minimize_extension(
        losses.MaxAffine(), domains.Ball(1, 1), data, center=[0.4], **OPTIONS
    )
    assert abs(found.w[0]) < 1e-3
