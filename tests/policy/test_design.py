"""Every layout of standardised rows holds the numbers of the plain formula."""

import numpy as np
import pytest
from scipy import sparse

from lipext._fitting import settings
from lipext._fitting.design import Design
from lipext._fitting.scaling import Scaling
from lipext._trusted.frames.rows import Rows

SIZE = 3001
CENTERS, SCALES = np.array([5.0, 0.0, 1.0, -2.0]), np.array([2.0, 0.5, np.inf, 3.0])


def coded(codes, count):
    if count == 2:
        return settings.SIDE * (2.0 * codes[:, None] - 1)
    return settings.LEVEL * np.eye(count)[codes] * (count > 2)


def check(numbers, centers, reach, levels, constant, kind):
    generator, columns = np.random.default_rng(1), numbers.shape[1]
    codes = generator.integers(0, levels, (SIZE, len(levels)), dtype=np.int32)
    scales, reach = SCALES[:columns], np.array(reach, dtype=float)
    design = Design(
        numbers=Scaling(centers, scales, scales), reach=reach, levels=levels, constant=constant
    )
    found = design.standardise(Rows(kind(numbers), codes, np.zeros(SIZE), None)).features
    held = np.nan_to_num(np.clip((numbers - centers) / scales, -reach, reach))
    ones = np.ones((SIZE, int(constant)))
    expected = np.hstack([held[:, np.isfinite(scales)], *map(coded, codes.T, levels), ones])
    np.testing.assert_allclose(found.toarray() if sparse.issparse(found) else found, expected)


def raw_numbers():
    generator = np.random.default_rng(0)
    numbers = generator.standard_t(1, (SIZE, 4)) * (generator.random((SIZE, 4)) < 0.5)
    numbers[::7, 1] = np.nan
    return numbers


@pytest.mark.parametrize("constant", [0.0, 1.0])
@pytest.mark.parametrize("reach", [[0.9] * 4, [3, 4, 1, np.inf]], ids=["even", "uneven"])
@pytest.mark.parametrize("levels", [(), (2, 3, 1), (2, 70, 1, 3)], ids=str)
@pytest.mark.parametrize("kind", [np.asarray, np.asfortranarray, sparse.csr_array])
def test_numbers_and_levels(kind, levels, reach, constant):
    check(raw_numbers(), CENTERS * (kind is not sparse.csr_array), reach, levels, constant, kind)


@pytest.mark.parametrize("levels", [(2, 3), (40, 2, 1)], ids=str)
def test_levels_alone(levels):
    check(np.empty((SIZE, 0)), np.empty(0), [], levels, 1.0, np.asarray)
