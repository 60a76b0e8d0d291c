"""Private means of numbers or vectors whose size and centre are not known."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from lipext._localization.plan import LevelChoice
from lipext._policy import settings
from lipext._policy.magnitudes import find_quantile
from lipext._policy.schedules import choosing
from lipext._policy.schedules.moment import LARGEST_LEVEL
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

        Rows are shortened where the bias of that is about as large as the noise. One number is
        first centred at its median, which may be far larger than its spread.
        """
        rows, epsilon = kernel.kept(width), min(epsilon, kernel.remaining) * (1 - 2.0**-40)
        needs = max(settings.MEDIAN_EVIDENCE / kernel.worth, settings.OPTIONAL_SHARE * epsilon)
        each = min(needs, epsilon / 5)
        if width == 1:
            self.center, epsilon = find_quantile(rows, np.ravel, each), epsilon - each
        epsilon -= 2 * each
        steep = settings.CLIPPED_BY_SUM * math.sqrt(width) / epsilon
        distances = rows.map(partial(numbers.distances, self.center))
        self.level = choosing.level(level_choice(self.level, steep, each, each), distances)
        scaled = partial(numbers.within_ball, self.center, self.level)
        found, deviation = rows.means(scaled, width, epsilon, "euclidean" if width > 1 else "max")
        self.center = self.center + self.level * found
        return np.asarray(self.center), self.level * deviation
