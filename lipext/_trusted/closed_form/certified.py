"""The gate between the search and the noise: no point passes without its certificate."""

import numpy as np

from lipext._errors import CertificationError
from lipext._search.newton.method import proposals
from lipext._trusted.closed_form.certificate import distance_bound
from lipext._trusted.closed_form.objective import Objective
from lipext._trusted.domains.base import Domain
from lipext._types import Array

#: Each step factors a d × d matrix, and each thread holds a few of them.
LARGEST_DIM = 4096


def check_dim(dim: int) -> None:
    """Refuse a model that is too wide, before any memory is claimed for it."""
    if dim > LARGEST_DIM:
        raise ValueError(
            f"{dim:,} weights are past the limit of {LARGEST_DIM:,} for a linear model. Noise "
            "grows with every weight, so select fewer columns or merge rare categories."
        )


@np.errstate(all="ignore")
def minimize(objective: Objective, domain: Domain, distance: float) -> Array:
    """Return a point that is proved to lie within `distance` of the minimiser over `domain`."""
    for point in proposals(objective, domain, distance):
        if distance_bound(objective, domain, point) <= distance:
            return point.w
    raise CertificationError("Newton's method could not certify the accuracy that the plan needs")
