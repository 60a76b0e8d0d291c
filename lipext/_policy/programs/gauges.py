"""Private means of numbers or vectors whose size and centre are not known."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from lipext._localization.plan import LevelChoice
from lipext._policy import settings
from lipext._policy.levels import choose_level
from lipext._policy.magnitudes import find_quantile
from lipext._policy.schedules import choosing
from lipext._policy.schedules.moment import LARGEST_LEVEL
from lipext._trusted.arithmetic import NEGLIGIBLE
from lipext._trusted.kernel import Kernel
from lipext._trusted.rows import numbers
from lipext._types import Array


def level_choice(usual: float, steep: float, for_median: float, for_walk: float) -> LevelChoice:
    """Return the choice of a level of any size, of which `usual` is the likeliest."""
    return LevelChoice(
        epsilon=for_median + for_walk,
        walk_share=for_walk / (for_median + for_walk),
        steep=steep,
        lowest=1 / LARGEST_LEVEL,
        usual=min(max(usual, 1 / LARGEST_LEVEL), LARGEST_LEVEL),
        highest=LARGEST_LEVEL,
    )


@dataclass
class Gauge:
    """Measures one statistic as the weights move, each time around what it found before."""

    level: float = 1.0
    center: Array | float = 0.0

    def size(self, kernel: Kernel[Array], epsilon: float) -> float:
        """Return the median length of the rows that are not zero."""
        choice = level_choice(self.level, kernel.size / 2, 3 * epsilon / 4, epsilon / 4)
        return choosing.level(choice, kernel.map(partial(numbers.distances, 0.0)))

    def mean(self, kernel: Kernel[Array], epsilon: float, width: int = 1) -> tuple[Array, float]:
        """Return the mean of the kernel's rows of `width` numbers, and each entry's error.

        One number is first centred at its median, which may be far larger than its spread, if the
        evidence for that can be spared.
        """
        rows, epsilon = kernel.kept(width), _affordable(kernel, epsilon)
        each = max(settings.MEDIAN_EVIDENCE / kernel.worth, settings.LEAST_SHARE * epsilon)
        if width == 1 and each < epsilon / 5:
            self.center, epsilon = find_quantile(rows, np.ravel, each), epsilon - each
        # Rows at the centre abstain, so where it is cheap the median gets more than it needs.
        each = min(np.clip(epsilon / 6, each, 5 / 2 * each), settings.LARGEST_SHARE * epsilon)
        for_walk = max(each, settings.OPTIONAL_SHARE * epsilon)
        choice = level_choice(self.level, _steep(for_walk), each, for_walk)
        self.level = choosing.level(choice, rows.map(partial(numbers.distances, self.center)))
        mean, error = _clipped_mean(rows, self.center, self.level, epsilon - choice.epsilon, width)
        self.center = mean
        return mean, error

    def change(
        self, kernel: Kernel[Array], epsilon: float, least: float = 0.0
    ) -> tuple[Array, float]:
        """Return the mean of the changes in a number whose `mean` has been measured.

        If few numbers change, they may be too few to lift the level above the `least`.
        """
        rows, epsilon = kernel.kept(1), _affordable(kernel, epsilon)
        part, distances = settings.LARGEST_SHARE * epsilon, partial(numbers.distances, 0.0)
        beyond = min(_steep(part) / rows.size, 1 / 2)
        level = choose_level(rows, distances, guess=self.level, beyond=beyond, epsilon=part)
        return _clipped_mean(rows, 0.0, max(level, least), epsilon - part, 1)


def _affordable(kernel: Kernel[Array], epsilon: float) -> float:
    """Leave room for the rounding of the parts of `epsilon`."""
    return min(epsilon, kernel.remaining) * (1 - NEGLIGIBLE)


def _steep(epsilon: float) -> float:
    """Return the fewest rows that a level chosen with this ε can leave beyond it."""
    return 1 / epsilon


def _clipped_mean(
    rows: Kernel[Array], center: Array | float, level: float, epsilon: float, width: int
) -> tuple[Array, float]:
    """One number is clipped farther out than its level, where the bias is as large as the noise."""
    radius = level * (settings.PAST_LEVEL if width == 1 else 1.0)
    scaled = partial(numbers.within_ball, center, radius)
    found, deviation = rows.means(scaled, width, epsilon, "euclidean" if width > 1 else "max")
    return np.asarray(center + radius * found), radius * deviation
