"""No value may make a partition's checksum fail."""

from fractions import Fraction

import numpy as np
import pytest

pd = pytest.importorskip("pandas")
pinning = pytest.importorskip("lipext._trusted.tables.cluster")


@pytest.mark.parametrize("wrap", [int, Fraction, lambda number: {"key": [number]}])
@pytest.mark.parametrize("container", [np.array, pd.Series, pd.DataFrame])
def test_huge_integers_have_checksums_of_their_own(wrap, container):
    columns = (np.array([1, wrap(10**5000 + k)], dtype=object) for k in (0, 0, 1))
    marks = [pinning._mark(container(column, dtype=object)) for column in columns]
    assert marks[0] == marks[1] != marks[2]
