import pickle

import numpy as np
import pytest
from scipy import stats

from lipext._trusted.noise import Entropy
from tests.trusted.noise.forking import in_forked_child


@pytest.mark.parametrize("make", [int, np.int64, np.random.default_rng, np.random.RandomState])
def test_a_seed_fixes_the_stream_and_its_children(make):
    def draws(seed):
        entropy = Entropy(make(seed))
        streams = [entropy, entropy, *(Entropy(entropy) for _ in range(3))]
        return [stream.bits(128) for stream in streams] + [entropy.generator().random()]

    assert draws(7) == draws(7)
    assert len({*draws(7), *draws(8)}) == 12


def test_a_shared_generator_gives_fresh_bits_each_time():
    generator = np.random.default_rng(0)
    assert Entropy(generator).bits(128) != Entropy(generator).bits(128)


def test_the_size_of_a_request_does_not_shift_the_next():
    first, second = Entropy(0), Entropy(0)
    first.bits(1), second.bits(10_000)
    assert first.bits(64) == second.bits(64)


@pytest.mark.parametrize("seed", [None, 0])
def test_bits_are_uniform(seed):
    """The false-alarm rate is 1e-9."""
    entropy = Entropy(seed)
    counts = np.bincount([entropy.bits(3) for _ in range(4000)])
    assert len(counts) == 8
    assert stats.chisquare(counts).pvalue > 1e-9
    assert entropy.bits(0) == 0


def test_unseeded_copies_and_forks_share_nothing():
    entropy = Entropy(Entropy())
    entropy.bits(8)
    copy = pickle.loads(pickle.dumps(entropy))
    assert len({in_forked_child(lambda: entropy.bits(128)), entropy.bits(128), copy.bits(128)}) == 3


def test_seeded_children_survive_pickling():
    child = Entropy(Entropy(0))
    assert pickle.loads(pickle.dumps(child)).bits(64) == child.bits(64)


@pytest.mark.parametrize("seed", [1.5, "7", True, [1], -1])
def test_bad_seeds(seed):
    with pytest.raises((TypeError, ValueError), match="random_state"):
        Entropy(seed)
