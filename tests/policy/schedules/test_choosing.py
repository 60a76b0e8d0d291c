from functools import partial

import numpy as np
import pytest

from lipext import domains, losses
from lipext._localization.plan import LengthChoice, LevelChoice
from lipext._policy.schedules import choosing
from lipext._trusted.kernel import Kernel
from lipext._trusted.noise import Entropy
from lipext._trusted.rows import statistics
from lipext._trusted.tables import Table
from tests.trusted.kernel.steps import kernel_of

LEVEL = LevelChoice(epsilon=0.1, walk_share=0.5, steep=50, lowest=1e-30, usual=1, highest=1e30)
LENGTH = LengthChoice(epsilon=0.1, longest=100.0)


def holding(values, epsilon=100.0):
    return Kernel(Table.of(np.asarray(values)), epsilon, Entropy(0)).map(lambda chunk: chunk[0])


def test_each_choice_spends_its_epsilon():
    kernel = holding([1.0] * 100, 1.0)
    choosing.level(LEVEL, kernel)
    assert kernel.remaining == pytest.approx(0.9)
    choosing.narrowing(LENGTH, kernel, lambda grid, values: values)
    assert kernel.remaining == pytest.approx(0.8)


@pytest.mark.parametrize("unit", [1e-20, 1.0, 1e20])
def test_the_level_flattens_about_the_stated_number_of_records(unit):
    norms = unit * np.random.default_rng(0).pareto(2, 20_000)
    kernel = holding(norms)
    levels = [choosing.level(LEVEL, kernel) for _ in range(15)]
    assert 25 <= (norms > np.median(levels)).sum() <= 100


def test_the_level_of_equal_norms_is_just_above_them():
    kernel = holding([5.0] * 5000)
    levels = np.array([choosing.level(LEVEL, kernel) for _ in range(30)])
    assert levels.min() >= 5
    assert np.median(levels) < 10


def test_records_on_their_kink_do_not_shorten_the_length():
    records = losses.Absolute()._bind(
        1, (np.ones((12_000, 1)), np.repeat([0.0, 3.0], [9000, 3000]))
    )
    length = partial(statistics.turning_length, domains.Ball(1, 100.0), np.zeros(1), 2.0)
    assert choosing.narrowing(LENGTH, kernel_of(records), length) == 32


@pytest.mark.parametrize("residual", [0.02, 1.0])
def test_both_kinds_of_block_measure_the_same_level_and_a_like_length(residual):
    generator, domain = np.random.default_rng(0), domains.Ball(4, 100.0)
    X, y = generator.normal(size=(5000, 4)), residual * generator.normal(size=5000)
    records = losses.Absolute()._bind(4, (X, y))
    for kernel in (kernel_of(records), kernel_of(records, "auto")):
        steepness = partial(statistics.steepness, domain, domain.center, None)
        grid = np.sort(np.linalg.norm(X, axis=1))[[1000, 2400, 2600]]
        assert kernel.quantile(steepness, grid, 0.5, np.ones(4), 10.0) == 2
        factor = choosing.narrowing(
            LENGTH, kernel, partial(statistics.turning_length, domain, domain.center, 2)
        )
        assert residual / 2 <= 100 / factor <= 4 * residual
