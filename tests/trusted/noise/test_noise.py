"""The laws of the noise. Each statistical comparison has a false-alarm rate of 1e-6."""

import math
import sys
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from lipext._trusted.noise import (
    Entropy,
    add_coordinate_laplace,
    add_cube,
    add_laplace,
    draw_laplace,
)
from lipext._trusted.noise.noise import grid_exponent

ALARM = 1e-6
DRAWS = 4000
MECHANISMS = [add_laplace, add_cube, add_coordinate_laplace]


def sample(mechanism, dim, scale=2.5):
    entropy, center = Entropy(dim), np.linspace(-3.3, 7.1, dim)
    return np.array([mechanism(center, scale, entropy) - center for _ in range(DRAWS)]) / scale


def follows(values, law):
    return stats.kstest(values, law.cdf).pvalue > ALARM


@pytest.mark.parametrize("dim", [1, 2, 3, 8])
def test_isotropic_norm_is_gamma(dim):
    norms = np.linalg.norm(sample(add_laplace, dim), axis=1)
    assert follows(norms, stats.gamma(dim))
    assert not follows(norms, stats.gamma(dim + 0.5))


@pytest.mark.parametrize("dim", [2, 3, 8])
def test_isotropic_direction_is_uniform_and_independent_of_the_norm(dim):
    noise = sample(add_laplace, dim)
    norms = np.linalg.norm(noise, axis=1)
    cosine_law = stats.beta((dim - 1) / 2, (dim - 1) / 2, loc=-1, scale=2)
    for axis in [*np.eye(dim), np.ones(dim) / math.sqrt(dim)]:
        cosines = noise @ axis / norms
        assert follows(cosines, cosine_law)
        assert stats.spearmanr(np.abs(cosines), norms).pvalue > ALARM


def test_one_dimension_is_laplace():
    for mechanism in MECHANISMS:
        assert follows(sample(mechanism, 1)[:, 0], stats.laplace)


def test_cube_noise_has_gamma_norm_and_is_uniform_on_the_faces():
    noise = sample(add_cube, 3)
    norms = np.abs(noise).max(axis=1)
    assert follows(norms, stats.gamma(3))
    on_face = (noise / norms[:, None])[np.abs(noise) < norms[:, None]]
    assert follows(on_face, stats.uniform(-1, 2))


def test_coordinate_noise_is_independent_laplace():
    noise = sample(add_coordinate_laplace, 3)
    assert follows(noise.ravel(), stats.laplace)
    assert follows(np.abs(noise).sum(axis=1), stats.gamma(3))


@settings(derandomize=True, deadline=None, max_examples=200)
@given(
    center=st.lists(st.floats(-1e308, 1e308), min_size=1, max_size=3),
    scale=st.floats(1e-300, 1e300),
    seed=st.integers(0, 2**70),
)
def test_release_is_the_grid_point_nearest_to_center_plus_one_noise_vector(center, scale, seed):
    spacing = Fraction(2) ** grid_exponent(scale)
    assert 2**30 <= Fraction(scale) / spacing < 2**31
    noise = draw_laplace(len(center), scale, Entropy(seed))
    released = add_laplace(np.array(center), scale, Entropy(seed))
    for start, step, end in zip(center, noise, released, strict=True):
        assert end == float(round((Fraction(start) + Fraction(step)) / spacing) * spacing)


@pytest.mark.parametrize("mechanism", MECHANISMS)
def test_low_bits_of_the_center_do_not_reach_the_release(mechanism):
    for seed in range(50):
        releases = {
            mechanism(np.array([center]), 1.0, Entropy(seed)).tobytes()
            for center in (0.0, -0.0, 5e-324, -1e-20)
        }
        assert len(releases) == 1


def test_a_sum_on_the_edge_of_a_cell_draws_more_digits_without_shifting_later_draws(monkeypatch):
    reads = []
    read = Entropy.read
    monkeypatch.setattr(Entropy, "read", lambda self, size: reads.append(size) or read(self, size))

    def run(center):
        reads.clear()
        entropy = Entropy(3)
        return add_laplace(np.array([center]), 1.0, entropy)[0], entropy.bits(64), len(reads)

    low, high = 0.0, 2.0**-30
    first, later, usual_reads = run(low)
    while low < (middle := (low + high) / 2) < high:
        low, high = (middle, high) if run(middle)[0] == first else (low, middle)
    assert run(high)[0] == first + 2.0**-30
    assert run(high)[1] == later
    assert run(high)[2] > usual_reads


@pytest.mark.parametrize("prefix", [b"\x00", b"\xff"])
@pytest.mark.parametrize("mechanism", MECHANISMS)
def test_uniforms_next_to_zero_or_one_are_refined(mechanism, prefix, monkeypatch):
    read = Entropy.read

    def extreme_at_first(self, size):
        genuine = read(self, size)
        return prefix * size if self._requests == 1 else genuine

    monkeypatch.setattr(Entropy, "read", extreme_at_first)
    assert np.isfinite(mechanism(np.zeros(2), 1.0, Entropy(0))).all()


def test_overflow_gives_the_largest_float():
    largest = sys.float_info.max
    released = add_coordinate_laplace(np.full(40, largest), 1e300, Entropy(0))
    assert released.max() == largest


@pytest.mark.parametrize("mechanism", MECHANISMS)
def test_bad_arguments(mechanism):
    with pytest.raises(ValueError, match="scale"):
        mechanism(np.zeros(2), 0.0, Entropy(0))
    with pytest.raises(ValueError, match="finite"):
        mechanism(np.array([np.nan]), 1.0, Entropy(0))
