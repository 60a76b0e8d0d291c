"""No value may make a partition's checksum fail."""

import pickle
from fractions import Fraction

import numpy as np
import pytest

import lipext

pd = pytest.importorskip("pandas")
pa = pytest.importorskip("pyarrow")
pinning = pytest.importorskip("lipext._trusted.tables.cluster")


@pytest.mark.parametrize("wrap", [int, Fraction, lambda number: {"key": [number]}])
@pytest.mark.parametrize("container", [np.array, pd.Series, pd.DataFrame])
def test_huge_integers_have_checksums_of_their_own(wrap, container):
    columns = (np.array([1, wrap(10**5000 + k)], dtype=object) for k in (0, 0, 1))
    marks = [pinning._mark(container(column, dtype=object)) for column in columns]
    assert marks[0] == marks[1] != marks[2]


@pytest.mark.parametrize(
    "hold",
    [
        pa.array,
        lambda numbers: pa.array(numbers).dictionary_encode(),
        lambda numbers: pa.array([[number] for number in numbers]),
        lambda numbers: pa.array([{"id": number} for number in numbers]),
        lambda numbers: pa.array([number and str(number) for number in numbers]),
    ],
    ids=["plain", "dictionary", "list", "struct", "text"],
)
def test_an_arrow_checksum_follows_the_values_and_not_the_chunks(hold):
    def mark(*chunks):
        return pinning._mark(pd.Series(pd.arrays.ArrowExtensionArray(pa.chunked_array(chunks))))

    column, swapped = hold([None, 2**60, 2**60 + 1]), hold([None, 2**60 + 1, 2**60])
    assert mark(column) == mark(column[:1], column[1:]) != mark(swapped)


@pytest.mark.parametrize("odd", [-0.0, np.nan, -np.nan])
def test_pickling_leaves_the_checksum_of_a_dictionary_of_floats(odd):
    chunks = [pa.array([value, 1.0]).dictionary_encode() for value in (0.0, odd, np.nan)]
    column = pd.Series(pd.arrays.ArrowExtensionArray(pa.chunked_array(chunks)))
    assert pinning._mark(column) == pinning._mark(pickle.loads(pickle.dumps(column)))


@pytest.mark.parametrize("field", ["X", "y", "sample_weight", "groups"])
def test_coded_half_floats_are_refused_before_spending(field):
    dd = pytest.importorskip("dask.dataframe")
    coded = pa.DictionaryArray.from_arrays(np.arange(400), np.arange(400, dtype=np.float16))
    column = pd.Series(pd.arrays.ArrowExtensionArray(coded), name="dose")
    part = column.to_frame() if field == "X" else column
    data = {"X": np.ones((400, 1)), "y": np.arange(400.0)}
    data[field] = dd.from_map(lambda _: part, [0], meta=part.iloc[:0])
    budget = lipext.Budget(5.0)
    with pytest.raises(TypeError, match=f"{field} has an Arrow dictionary of 16-bit floats"):
        lipext.LinearRegression(epsilon=5.0, budget=budget).fit(**data)
    assert budget.spent == 0
