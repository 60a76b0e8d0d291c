"""The private choice of a level that a given share of the records exceed."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lipext._fitting import settings
from lipext._fitting.samples import sampled
from lipext._trusted.kernel import Kernel
from lipext._types import Array

#: Levels are chosen among these multiples of a guess, as powers of two.
_OCTAVES = np.arange(-16, 20, 0.125)
#: However large ε is, this many stray records do not set a level.
_STRAYS = 2
#: The index that is assumed of a tail that cannot be seen, and the most that it adds to a level.
_TAIL_INDEX, _MOST_UNSEEN = 3.0, 4.0
#: A steeper prior would gain nothing on this grid.
_MOST_PULL = 25.0


def choose_level(
    kernel: Kernel[Any],
    statistic: Callable[[Any], Array],
    *,
    usual: float,
    beyond: float,
    spare: float,
    octaves: float = 3.0,
    pull: float | None = None,
    width: int = 1,
    effort: float = 1.0,
) -> float:
    """Return the level that about the share `beyond` of a positive statistic exceeds.

    It takes `effort` times its need of the ε that is `spare`. The prior is highest `octaves` under
    `usual`. From there it falls as a power of the level, so it seldom overshoots by much, and
    passes a few more records than are spared.
    """
    size = kernel.size
    wanted, strays = beyond * size, min(_STRAYS, size / 100)
    needed = max(settings.LEVEL_EVIDENCE / size, settings.BEYOND_EVIDENCE / wanted)
    epsilon = float(np.clip(effort * needed, *np.multiply(spare, settings.LEVEL_SHARES)))
    kernel, epsilon = sampled(kernel, epsilon, width, beyond)
    size, wanted = kernel.size, beyond * kernel.size
    # The pull must not outweigh all the records together.
    pull = max(pull or settings.PULL, wanted * epsilon / _TAIL_INDEX)
    pull = min(pull, (size - wanted) * epsilon / (2 + octaves), _MOST_PULL)
    passed = min(pull / epsilon / _TAIL_INDEX, size / 2)
    prior = 2.0 ** -(pull * np.maximum(_OCTAVES, -octaves) + np.maximum(-octaves - _OCTAVES, 0))
    grid = usual * 2.0**_OCTAVES
    chosen = kernel.level(statistic, grid, prior, epsilon, max(wanted - passed, strays))
    unseen = max(max(passed, strays) / wanted, 1.0) ** (1 / _TAIL_INDEX)
    return float(grid[chosen] * min(unseen, _MOST_UNSEEN))
