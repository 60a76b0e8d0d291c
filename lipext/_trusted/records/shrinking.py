"""Shrinks the built-in records that are too steep for `minimize_extension` to certify.

As a record's numbers grow, its extension tends to C times the distance to where its loss is least.
Dividing all of them by one factor keeps that limit.
"""

from dataclasses import replace

import numpy as np

from lipext._trusted.certificates.arithmetic import row_norms
from lipext._trusted.domains.base import Domain
from lipext._trusted.losses.base import Records
from lipext._trusted.losses.linear_records import LinearRecords
from lipext._trusted.losses.max_affine import MaxAffineRecords
from lipext._types import Array


def shrunk(records: Records, domain: Domain, steepest: float) -> tuple[Records, Array]:
    """Return records whose slope on the domain is at most `steepest`, and the factor of each."""
    if isinstance(records, MaxAffineRecords):
        sizes = abs(records.slopes).max(axis=(1, 2))
        factors = np.minimum(1.0, steepest / np.sqrt(records.dim) / sizes)
        offsets = records.offsets * factors[:, None]
        # A constant moves no minimiser, and a large one would leave the values no precision.
        offsets = np.nan_to_num(offsets - offsets.max(axis=1, keepdims=True))
        return MaxAffineRecords(records.slopes * factors[:, None, None], offsets), factors
    if not isinstance(records, LinearRecords):
        return records, np.ones(records.size)
    link, norms = records.link, np.minimum(row_norms(records.features), np.finfo(float).max)
    if np.isfinite(link.steepest):
        factors = np.minimum(1.0, steepest / link.steepest / norms)
    else:  # A square's slope grows with the square of the factor.
        roots = np.sqrt(norms)
        residuals = np.hypot(roots * np.sqrt(domain._geometry.reach), np.sqrt(abs(records.offsets)))
        factors = np.minimum(1.0, np.sqrt(steepest) / roots / residuals)
    if (factors == 1).all():
        return records, factors
    features, offsets = records.features * factors[:, None], records.offsets * factors
    return replace(records, features=features, offsets=offsets), factors
