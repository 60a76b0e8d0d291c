"""The exponential mechanism. Each χ² test has a false-alarm rate of 1e-6."""

import numpy as np
import pytest
from scipy import special, stats

from lipext._trusted.noise import Entropy, select, selection


@pytest.mark.parametrize(
    ("scores", "epsilon", "sensitivity", "weights", "logits"),
    [
        ([0, 1, 2, 2, -3], 1.0, 1, None, [0, 0.5, 1, 1, -1.5]),
        ([0.25, -1.5, 0.0], 3.0, 1.5, [1, 7, 0.3], [0.25, -1.5 + np.log(7), np.log(0.3)]),
        ([2**62, 2**62 + 1], 2.0, 1, None, [0, 1]),
        ([-(2**63), 2**63 - 1], 2.0, 2.0**64, None, [0, 1]),
        (np.array([-128, 127], dtype=np.int8), 2.0, 255, None, [0, 1]),
        ([0, 10**9], 1e-9, 1, None, [0, 0.5]),
        ([5, 4, 5], 1e9, 1, [1, 1e300, 2], [0, -np.inf, np.log(2)]),
        ([0, -1380], 2.0, 1, [1e-300, 1e300], [0, 600 * np.log(10) - 1380]),
        ([1.7e308, -1.7e308, 1.7e308], 1.0, 1, None, [0, -np.inf, 0]),
    ],
)
def test_frequencies(scores, epsilon, sensitivity, weights, logits):
    entropy, draws = Entropy(0), 2500
    picks = [select(scores, epsilon, sensitivity, entropy, weights) for _ in range(draws)]
    counts, expected = np.bincount(picks, minlength=len(logits)), draws * special.softmax(logits)
    assert not counts[expected == 0].any()
    assert stats.chisquare(counts[expected > 0], expected[expected > 0]).pvalue > 1e-6


def test_a_long_tail_keeps_its_mass():
    scores = np.r_[0, np.full(3000, -8)]
    entropy = Entropy(1)
    best = sum(select(scores, 2.0, 1, entropy) == 0 for _ in range(1000))
    assert stats.binomtest(best, 1000, 1 / (1 + 3000 * np.exp(-8))).pvalue > 1e-6


def test_the_coarse_bounds_never_rule_out_the_winner(monkeypatch):
    rng = np.random.default_rng(0)
    cases = [(rng.integers(-9, 9, 30), np.exp(rng.normal(size=30))) for _ in range(500)]

    def winners():
        return [select(s, 0.7, 1, Entropy(i), w) for i, (s, w) in enumerate(cases)]

    filtered = winners()
    monkeypatch.setattr(selection, "_contenders", lambda *_: np.ones((1, 30), bool))
    assert winners() == filtered


def test_the_rows_of_a_matrix_are_chosen_as_one_after_another():
    rng, entropy = np.random.default_rng(0), Entropy(0)
    scores = rng.integers(-9, 9, (200, 30)) + rng.integers(-(2**60), 2**60, (200, 1))
    weights = np.exp(rng.normal(size=scores.shape))
    singly = [select(s, 0.7, 1, entropy, w) for s, w in zip(scores, weights, strict=True)]
    assert select(scores, 0.7, 1, Entropy(0), weights) == singly


def test_a_candidate_of_probability_below_any_float_can_still_win(monkeypatch):
    read = Entropy.read

    def second_uniform_is_tiny(self, size):
        genuine = read(self, size)
        return genuine[:8] + bytes(8) if size == 16 and self._requests <= 30 else genuine

    monkeypatch.setattr(Entropy, "read", second_uniform_is_tiny)
    assert select([0, -1000], 2.0, 1, Entropy(0)) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scores": []}, "at least one"),
        ({"scores": [0.0, np.nan]}, "NaN"),
        ({"epsilon": 0.0}, "epsilon"),
        ({"sensitivity": 1e-300}, "out of range"),
        ({"weights": [1, 0]}, "positive"),
        ({"weights": [1]}, "each score"),
    ],
)
def test_bad_arguments(arguments, message):
    usual = {"scores": [0, 1], "epsilon": 1.0, "sensitivity": 1, "entropy": Entropy(0)}
    with pytest.raises(ValueError, match=message):
        select(**usual | arguments)
