"""Cuts a large domain down to the part around its centre in which the records' slopes turn.

Rounding errors grow with a domain's size, and so does the noise that hides them.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lipext._localization.plan import Spend
from lipext._policy import settings
from lipext._policy.schedules import choosing
from lipext._policy.schedules.task import IS_LOOSE, Task
from lipext._trusted.domains.base import Delegating, Domain
from lipext._trusted.domains.composite import moved
from lipext._trusted.domains.sections import section
from lipext._trusted.kernel import Kernel
from lipext._trusted.rows import statistics

#: A length is chosen among these powers of two times the radius.
_OCTAVES = np.arange(-44.0, 1.0)


def line(task: Task) -> tuple[Spend, ...]:
    """Return the line of the plan, if the domain is large enough to be doubted."""
    is_doubted = task.may_be_loose and task.geometry.radius > settings.LARGE_RADIUS
    if not (is_doubted and task.is_curved and choosing.is_affordable(task)):
        return ()
    return (Spend(IS_LOOSE, choosing.level_choice(task, task.size / 2).epsilon * 3 / 2),)


def tightened(task: Task, kernel: Kernel[Any], domain: Domain, epsilon: float) -> Domain:
    """Return the part of the domain within `LARGE_RADIUS` median lengths of its centre."""
    center, radius = domain._center, domain._geometry.radius
    choice = replace(choosing.level_choice(task, task.size / 2), epsilon=epsilon * 3 / 5)
    steepness = kernel.map(partial(statistics.steepness, domain, center, None)).kept(1)
    level, grid = choosing.level(choice, steepness), radius * 2**_OCTAVES
    lengths = partial(statistics.any_length, domain, center, level, grid)
    chosen = kernel.quantile(lengths, grid[:-1], 1 / 2, 1 / (1 - _OCTAVES), epsilon * 2 / 5)
    wanted = max(settings.LARGE_RADIUS * float(grid[chosen]), task.least_radius)
    if wanted >= radius:
        return domain
    if (cones := domain._cones()) is None:
        return domain.localize(center, wanted)
    part = section(cones, center, np.eye(domain.dim), wanted)
    return Delegating(moved(part, 1.0, center), repr(domain), domain._layout)
