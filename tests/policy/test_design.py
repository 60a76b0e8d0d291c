"""Every layout of standardised rows holds the numbers of the plain formula."""

import numpy as np
import pytest
from scipy import sparse

from lipext._policy import settings
from lipext._policy.features import Categories, Intercept, Numbers
from lipext._trusted.rows.design import Columns
from lipext._types import Rows

SIZE = 3001
CENTERS, SCALES = np.array([5.0, 0.0, 1.0, -2.0]), np.array([2.0, 0.5, np.inf, 3.0])


def coded(codes, count, intercept):
    if intercept and count <= 2:
        return (2.0 * codes[:, None] - 1)[:, : count - 1]
    return settings.INDICATOR * np.eye(count)[codes]


def check(numbers, centers, bounds, levels, intercept, kind):
    codes = np.random.default_rng(1).integers(0, levels, (SIZE, len(levels)), dtype=np.int32)
    scales, bounds = SCALES[: numbers.shape[1]], np.array(bounds, dtype=float)
    others = Categories(dict(enumerate(map(np.arange, levels))), intercept), Intercept(intercept)
    columns = Columns(
        Numbers(centers, scales, scales, bounds).columns, tuple(each.columns for each in others)
    )
    found = columns.standardise(Rows(kind(numbers), codes, np.zeros(SIZE), np.ones(SIZE))).features
    held = np.nan_to_num(np.clip((numbers - centers) / scales, -bounds, bounds))
    indicators = (coded(own, count, intercept) for own, count in zip(codes.T, levels, strict=True))
    expected = np.hstack([held[:, np.isfinite(scales)], *indicators, np.ones((SIZE, intercept))])
    np.testing.assert_allclose(found.toarray() if sparse.issparse(found) else found, expected)


def raw_numbers():
    generator = np.random.default_rng(0)
    numbers = generator.standard_t(1, (SIZE, 4)) * (generator.random((SIZE, 4)) < 0.5)
    numbers[::7, 1] = np.nan
    return numbers


@pytest.mark.parametrize("intercept", [0, 1])
@pytest.mark.parametrize("bounds", [[0.9] * 4, [3, 4, 1, np.inf]], ids=["even", "uneven"])
@pytest.mark.parametrize("levels", [(), (2, 3, 1), (2, 70, 1, 3)], ids=str)
@pytest.mark.parametrize("kind", [np.asarray, np.asfortranarray, sparse.csr_array])
def test_numbers_and_levels(kind, levels, bounds, intercept):
    check(raw_numbers(), CENTERS * (kind is not sparse.csr_array), bounds, levels, intercept, kind)


@pytest.mark.parametrize("levels", [(2, 3), (40, 2, 1)], ids=str)
def test_levels_alone(levels):
    check(np.empty((SIZE, 0)), np.empty(0), [], levels, 1, np.asarray)
