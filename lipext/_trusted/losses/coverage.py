"""Made-up records and public points, to see whether any table could be fitted on a domain."""

import numpy as np

from lipext._trusted.domains.base import Domain
from lipext._types import Array, Shape

#: A record's slope is limited, and it must be finite, this share of the way to the boundary.
NEAR = 1 / 8
#: Points this share of the way to the boundary are inside the domain in spite of rounding.
FAR = 0.99
#: The probes lie both ways along this many directions.
_DIRECTIONS = 4
#: A first trial needs few records, since most models pass it.
_ORDINARY_RECORDS = 4
#: Enough for each combination of the sizes and signs of two fields to occur.
_VARIED_RECORDS = 384
#: The records in each of the `families`.
_FAMILY_RECORDS = 64
#: A small field moves x·w by about this much over the domain.
_SMALL = 0.1
#: A large field outweighs x·w by this factor.
_LARGE = 1e3
#: The sizes of the records of one family are spread over this many powers of ten.
_FAMILY_DECADES = 4

UNDEFINED = (
    "near the centre of the domain on every made-up record, so the budget would buy only noise. "
    "Choose a domain inside the set where the loss is finite: for log(x @ w) with positive "
    "features, a Box of positive weights or a Simplex; for log_det(S), the constraint S >> 0. Or "
    "use a link that is finite everywhere, such as exp"
)


def probes(domain: Domain, share: float) -> Array:
    """Return the centre, and points `share` of the way from it to the boundary."""
    center = domain._center
    directions = np.random.default_rng(0).standard_normal((_DIRECTIONS, domain.dim))
    directions *= domain._geometry.radius / np.linalg.norm(directions, axis=1, keepdims=True)
    ends = domain._flat.project(center + np.vstack([directions, -directions]))
    return np.vstack([center, center + share * (ends - center)])


def ordinary_records(shapes: tuple[Shape, ...]) -> tuple[Array, ...]:
    """Return a few records with positive vectors, and numbers that are 1."""
    generator, size = np.random.default_rng(0), _ORDINARY_RECORDS
    return tuple(generator.uniform(0.5, 1, (size, *s)) if s else np.ones(size) for s in shapes)


def varied_records(domain: Domain, shapes: tuple[Shape, ...]) -> tuple[Array, ...]:
    """Return records whose fields are small, ordinary or large, of either sign or of both.

    In half of them one entry of each field stands out, as an intercept or an offset does.
    """
    generator, size, scales = np.random.default_rng(0), _VARIED_RECORDS, _scales(domain)
    fields = []
    for shape in shapes:
        width = int(np.prod(shape))
        entries = generator.uniform(0.5, 1, (size, width)) if shape else np.ones((size, 1))
        negative = generator.random((size, width)) < generator.choice([0, 0, 0.5, 1], (size, 1))
        entries *= np.where(negative, -1, 1) * generator.choice(scales, (size, 1))
        for row in entries[: size // 2] if width > 1 else ():
            place = generator.choice([0, -1, int(generator.integers(width))])
            row[place] = generator.choice([1, scales[-1], -scales[-1]])
        fields.append(entries.reshape(size, *shape))
    return tuple(fields)


def families(domain: Domain, shapes: tuple[Shape, ...]) -> list[tuple[Array, ...]]:
    """Return tables of positive records, each with all its fields spread below one scale."""
    generator, size = np.random.default_rng(0), _FAMILY_RECORDS

    def field(shape: Shape, scale: float) -> Array:
        sizes = scale * 10 ** generator.uniform(-_FAMILY_DECADES, 0, size)
        return (generator.uniform(0.5, 1, (*shape[::-1], size)) * sizes).T

    return [tuple(field(shape, scale) for shape in shapes) for scale in _scales(domain)]


def _scales(domain: Domain) -> list[float]:
    largest_product = max(domain._geometry.reach * np.sqrt(domain.dim), 1.0)
    return [_SMALL / largest_product, 1.0, _LARGE * largest_product]
