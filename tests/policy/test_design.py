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


def coded(codes, count, intercept, baseline):
    if intercept and count <= 2:
        return (2.0 * codes[:, None] - 1)[:, : count - 1]
    return settings.INDICATOR * np.eye(count)[codes][:, np.arange(count) != baseline]


def check(numbers, centers, bounds, levels, intercept, kind, baselines=()):
    codes = np.random.default_rng(1).integers(0, levels, (SIZE, len(levels)), dtype=np.int32)
    scales, bounds = SCALES[: numbers.shape[1]], np.array(bounds, dtype=float)
    baselines, own = dict(baselines), dict(enumerate(map(np.arange, levels)))
    others = Categories(own, intercept, baselines), Intercept(intercept)
    columns = Columns(
        Numbers(centers, scales, scales, bounds).columns, tuple(each.columns for each in others)
    )
    found = columns.standardise(Rows(kind(numbers), codes, np.zeros(SIZE), np.ones(SIZE))).features
    held = np.nan_to_num(np.clip((numbers - centers) / scales, -bounds, bounds))
    indicators = (
        coded(codes[:, i], count, intercept, baselines.get(i)) for i, count in enumerate(levels)
    )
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


@pytest.mark.parametrize("baselines", [{1: 0}, {1: 2, 2: 0}, {1: 1, 2: 69}], ids=str)
@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
def test_a_baseline_has_no_column(kind, baselines):
    check(raw_numbers(), 0 * CENTERS, [0.9] * 4, (2, 3, 70, 4), 1, kind, baselines)
