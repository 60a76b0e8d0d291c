"""Hostile functions cannot push a mechanism past its ε.

The noise is intercepted, so the privacy loss between two tables is computed and not sampled.
"""

import copy
import pickle
from collections import Counter
from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats
from scipy.special import log_softmax

from lipext._trusted.kernel import Kernel, sampling, tallies
from lipext._trusted.kernel import kernel as module
from lipext._trusted.kernel.census import Census
from lipext._trusted.noise import Entropy
from lipext._trusted.tables import Table

EPSILON = 0.7
HOSTILE = st.floats(-3, 3) | st.sampled_from(
    [0.0, 1.0, -1.0, 2.0, 5e-324, 1e18, -1e18, 1.7e308, np.inf, -np.inf, np.nan]
)
GRID = np.array([-2.0, 0.0, 0.5, 1.0, 1e9])
SUPPORT = np.array([[1, 0, 0], [0.5, 7, -3], [np.nan, 0.2, np.inf], [0, 0, 0]])


def ballots(chunk):
    return chunk[0][:, :2], chunk[0][:, 2:]


def first(chunk):
    return chunk[0][:, 0]


MECHANISMS = {
    **{
        f"means in the {norm} norm": lambda k, norm=norm: k.means(lambda c: c[0], 4, EPSILON, norm)
        for norm in ("max", "euclidean", "sum")
    },
    "second moments": lambda k: k.second_moments(lambda c: c[0], 4, EPSILON),
    "pooled second moments": lambda k: k.second_moments(lambda c: c[0], 4, EPSILON, pooled=True),
    "histogram": lambda k: k.histogram(ballots, (2, 3), EPSILON),
    "elect": lambda k: k.elect(ballots, SUPPORT, [np.ones(4)] * 2, EPSILON, [0, 1e30, -2, np.nan]),
    "median": lambda k: k.quantile(first, GRID, 0.5, np.arange(1.0, 7), EPSILON),
    "extreme quantile": lambda k: k.quantile(first, GRID, 7.0, np.ones(6), EPSILON),
    "level": lambda k: k.level(first, GRID, np.ones(5), EPSILON, 1.3),
    "split": lambda k: k.split(lambda c: (c[0][:, 1:], first(c)), 3, GRID, GRID + 3, EPSILON),
    "crossing": lambda k: k.crossing(lambda c: c[0], np.arange(1.0, 4), 1.3, EPSILON),
}


def kernel_of(rows, persons=None, epsilon=EPSILON, census=None):
    return Kernel(Table.of(np.asarray(rows)), epsilon, Entropy(0), persons, census)


def laws(mechanism, kernel):
    """Return each centre in units of its noise, with the order of the norm; or log-odds."""
    seen = []

    def additive(order):
        return lambda center, scale, _: seen.append((center.ravel() / scale, order)) or center

    def select(scores, epsilon, sensitivity, _, prior):
        for row, masses in zip(*np.atleast_2d(scores, prior), strict=True):
            gaps = (row - row.max()).astype(float)
            seen.append((log_softmax(np.log(masses) + epsilon * gaps / (2 * sensitivity)), None))
        return [0] * len(scores) if scores.ndim == 2 else 0

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, "add_cube", additive(np.inf))
        patch.setattr(module, "add_laplace", additive(2))
        patch.setattr(module, "add_coordinate_laplace", additive(1))
        patch.setattr(module, "select", select)
        mechanism(kernel)
    assert kernel.remaining == 0
    return seen


def privacy_loss(mechanism, one, other):
    pairs = list(zip(laws(mechanism, one), laws(mechanism, other), strict=True))
    if pairs[0][0][1] is not None:
        return sum(np.linalg.norm(a - b, order) for (a, order), (b, _) in pairs)
    ratios = [(a - b)[a > -1e6] for (a, _), (b, _) in pairs]
    return max(sum(r.max() for r in ratios), -sum(r.min() for r in ratios))


def units(most, least=1):
    return arrays(float, st.tuples(st.integers(least, most), st.just(4)), elements=HOSTILE)


#: Counts that are near the truth or far from it, and precise or so rough that a mean counts anew.
COUNTS = st.builds(
    Census, st.sampled_from([1, 5, 10**6]), st.just("add-remove"), st.sampled_from([1.0, 1e6])
)


@pytest.mark.parametrize("name", MECHANISMS)
@settings(max_examples=40)
@given(units(6), units(1), units(1))
def test_no_record_costs_more_than_epsilon(name, rest, one, other):
    kernels = kernel_of(np.r_[rest, one]), kernel_of(np.r_[other, rest[::-1]])
    assert privacy_loss(MECHANISMS[name], *kernels) <= EPSILON * (1 + 1e-9)


@pytest.mark.parametrize("name", MECHANISMS)
@settings(max_examples=25)
@given(units(6), units(3), units(3), st.sampled_from([1, 700]))
def test_no_person_costs_more_than_epsilon(name, rest, one, other, repeats):
    kernels = [
        kernel_of(np.r_[rest, own], np.r_[np.arange(len(rest)) // 2, np.full(len(own), 99)])
        for own in (one.repeat(repeats, axis=0), other)
    ]
    assert kernels[0].size == kernels[1].size
    assert privacy_loss(MECHANISMS[name], *kernels) <= EPSILON * (1 + 1e-9)


@pytest.mark.parametrize("name", MECHANISMS)
@settings(max_examples=40)
@given(units(4, least=0), units(3), st.sampled_from([0, 1, 700]), COUNTS)
def test_no_presence_costs_more_than_epsilon(name, rest, own, repeats, census):
    """The unit is a record if there are no `repeats`, and otherwise a person."""
    own = own.repeat(repeats, axis=0) if repeats else own[:1]
    persons = np.r_[np.full(len(own), 99), np.arange(len(rest)) // 2]
    present = kernel_of(np.r_[own, rest], persons if repeats else None, census=census)
    absent = kernel_of(rest, persons[len(own) :] if repeats else None, census=census)
    assert privacy_loss(MECHANISMS[name], present, absent) <= EPSILON * (1 + 1e-9)


@pytest.mark.parametrize(
    "name", [name for name in MECHANISMS if "means" in name or "moments" in name]
)
def test_one_extreme_record_attains_epsilon_beside_an_empty_table(name):
    tables = np.array([[np.inf, 0, 0, 0]]), np.empty((0, 4))
    kernels = [kernel_of(rows, census=Census(3, "add-remove", 1.0)) for rows in tables]
    assert privacy_loss(MECHANISMS[name], *kernels) == pytest.approx(EPSILON, rel=3e-3)


def test_a_mean_does_not_inherit_the_error_of_a_rough_count():
    census = Census(1300, "add-remove", variance=300.0**2)
    kernel = kernel_of(np.full((1000, 1), 0.5), epsilon=300, census=census)
    results = [kernel.means(lambda chunk: chunk[0], 1, 1.0) for _ in range(300)]
    errors = np.array([result.values[0] for result in results]) - 0.5
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(results[0].deviation, rel=0.2)
    assert results[0].deviation < 0.003


@pytest.mark.parametrize("name", [name for name in MECHANISMS if "means" in name])
def test_opposite_records_attain_epsilon(name):
    kernels = kernel_of(np.full((1, 4), np.inf)), kernel_of(np.full((1, 4), -np.inf))
    assert privacy_loss(MECHANISMS[name], *kernels) == pytest.approx(EPSILON, rel=1e-5)


@pytest.mark.parametrize("norm", ["max", "euclidean", "sum"])
def test_means_state_their_noise(norm):
    kernel = kernel_of(np.tile([0.1, -0.2, 0.3], (50, 1)), epsilon=400)
    results = [kernel.means(lambda chunk: chunk[0], 3, 1.0, norm) for _ in range(400)]
    errors = np.array([result.values for result in results]) - [0.1, -0.2, 0.3]
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(results[0].deviation, rel=0.12)


def test_soft_counts_are_the_clipped_sums():
    values = np.array([[3.0, -0.75], [-40.0, np.nan], [1e300, -np.inf], [0.3, 0.0], [5e-324, -6.0]])
    counts = tallies.soft_counts(tallies.magnitudes(values, np.ones(5, int), 2)) / tallies.UNIT
    for octave in range(-4, 9):
        clipped = np.clip(np.nan_to_num(values, neginf=-1e300) / 2.0**octave, -1, 1)
        expected = np.stack([clipped.clip(0).sum(axis=0), (-clipped).clip(0).sum(axis=0)], axis=1)
        np.testing.assert_allclose(counts[tallies.EXPONENTS // 2 + octave], expected, atol=1e-5)


@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
def test_a_crossing_finds_a_rare_amounts_mean_in_any_units(unit):
    amounts = np.r_[np.zeros(4500), np.linspace(5, 15, 500)]
    guesses = np.arange(0.05, 3, 0.1)
    kernel = kernel_of(amounts[:, None], epsilon=20.0)
    place = kernel.crossing(lambda c: unit * (guesses - c[0]), np.ones(29), 100.0, 20.0)
    assert guesses[place] < amounts.mean() < guesses[place + 1]


def test_a_record_cannot_answer_twice():
    with pytest.raises(RuntimeError, match="for each row"):
        kernel_of(np.ones((5, 1))).means(lambda chunk: np.r_[chunk[0], chunk[0]], 1, EPSILON)


def test_views_share_one_ledger_and_copies_empty_it():
    kernel = kernel_of(np.ones((5, 1)), epsilon=1.0)
    view = kernel.map(first).kept(1)
    view.means(np.asarray, 1, 0.25)
    assert kernel.sample(2, 0.25).remaining > 0.5
    assert kernel.remaining == view.remaining == 0.5
    with pytest.raises(RuntimeError, match="more than its epsilon"):
        copy.copy(view).means(np.asarray, 1, np.nextafter(0.5, 1))
    assert pickle.loads(pickle.dumps(kernel._ledger)).remaining == 0.5
    assert kernel.remaining == 0


def test_disjoint_blocks_pay_once_and_overlapping_ones_twice():
    kernel = kernel_of(np.arange(10.0), epsilon=1.0)
    blocks = [kernel.block(start, start + 5, Fraction(3, 4)) for start in (0, 5)]
    assert sorted(np.concatenate([members(block) for block in blocks])) == list(range(10))
    assert kernel.remaining == 0.25
    with pytest.raises(RuntimeError, match="more than its epsilon"):
        kernel.block(4, 6, Fraction(1, 2))


def test_blocks_that_pay_as_they_go_share_what_each_unit_has():
    kernel = kernel_of(np.arange(10.0)[:, None], epsilon=1.0)
    left, right, across = (kernel.block(*ends) for ends in ((0, 5), (5, 10), (4, 6)))
    assert sorted(np.r_[members(left), members(right)].ravel()) == list(range(10))
    left.map(first).means(np.asarray, 1, 0.5)
    right.sample(2, 0.125)
    right.block(0, 1).means(first, 1, 0.125)
    assert [each.remaining for each in (left, right, across, kernel)] == [0.5, 0.75, 0.5, 0.5]
    with pytest.raises(RuntimeError, match="more than its epsilon"):
        across.means(first, 1, 0.625)
    assert pickle.loads(pickle.dumps(right._ledger)).remaining == 0
    kernel.means(first, 1, 0.5)
    assert (left.remaining, right.remaining) == (0, 0.25)


def members(kernel):
    return np.concatenate(kernel._rows.collect(lambda pair: pair[0][0]))


def test_a_sample_holds_whole_persons():
    persons = np.repeat([7, 3, 9, 4], [1, 50, 2, 3])
    sample = kernel_of(persons, persons).sample(2, 0.5)
    found = Counter(members(sample).tolist())
    assert sample.size == len(found) == 2
    assert all(count == np.sum(persons == code) for code, count in found.items())


@pytest.mark.parametrize(("size", "count"), [(9, 2), (5, 3)])
def test_every_subset_is_equally_likely(size, count):
    """The false-alarm rate is 1e-4."""
    entropy = Entropy(0)
    seen = Counter(frozenset(sampling.draw(size, count, entropy).tolist()) for _ in range(2000))
    assert set(seen) == set(map(frozenset, combinations(range(size), count)))
    assert stats.chisquare(list(seen.values())).pvalue > 1e-4


def test_under_add_remove_each_unit_is_drawn_by_itself():
    """Three units, counted as five, are each drawn with the chance 2/5. False alarms: 1e-4."""
    kernel = kernel_of(np.arange(3), epsilon=2000, census=Census(5, "add-remove"))
    samples = (kernel.sample(2, 1.0) for _ in range(2000))
    seen = Counter(tuple(members(each)) if each._units else () for each in samples)
    expected = [2000 * 0.4 ** len(drawn) * 0.6 ** (3 - len(drawn)) for drawn in seen]
    assert len(seen) == 8
    assert stats.chisquare(list(seen.values()), expected).pvalue > 1e-4


def test_under_add_remove_blocks_part_the_units_whatever_the_count():
    kernel = kernel_of(np.arange(90), epsilon=1.0, census=Census(7, "add-remove"))
    blocks = [kernel.block(*ends, Fraction(1)) for ends in ((0, 2), (2, 3), (3, 7))]
    assert sorted(np.concatenate([members(block) for block in blocks])) == list(range(90))
    assert [block.size for block in blocks] == [2, 1, 4]


@pytest.mark.parametrize("epsilon", [1e-9, 0.3, 20.0])
def test_a_sample_spends_what_amplification_allows(epsilon):
    allowed = float(sampling.amplified(Fraction(epsilon), 10, 1000))
    assert np.log1p(0.01 * np.expm1(allowed)) == pytest.approx(epsilon, rel=1e-12)


def test_a_grid_that_does_not_ascend_is_refused():
    kernel, edges = kernel_of(np.ones((5, 4))), GRID[::-1]
    with pytest.raises(RuntimeError, match="ascend"):
        kernel.split(lambda c: (c[0][:, 1:], first(c)), 3, edges, np.ones(5), EPSILON / 2)
    with pytest.raises(RuntimeError, match="ascend"):
        kernel.quantile(first, edges, 0.5, np.ones(6), EPSILON / 2)
