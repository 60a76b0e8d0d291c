"""The paper's SOCP for each record's extension, solved by an interior-point backend."""

import numpy as np

from lipext._search.conic import backends, lifting
from lipext._trusted.certificates.multipliers import Claims
from lipext._trusted.certificates.oracle import Oracle
from lipext._trusted.cones import Cone, ConeSet
from lipext._types import Array, Index

#: The records' programs are independent, and this many share one call of the backend.
_BATCH = 32


def interior_point(oracle: Oracle, backend: str, index: Index, point: Array) -> Claims:
    """Minimise f(y) + C·‖w − y‖ over the domain at w = `point`, for each record at `index`.

    The multiplier of w − y in its cone is that of the paper's x + y = w. A record is left out if
    it has no cone form, is badly scaled, or gets no answer.
    """
    domain, dim = oracle.domain, oracle.domain.dim
    found = [Claims(index[:0], np.zeros((0, dim)), np.zeros((0, dim)))]
    cones = domain._cones()
    if cones is None or domain.diameter == 0:
        return found[0]
    frame = lifting.Frame(point, domain.diameter, oracle.lipschitz)
    pinned = ConeSet(np.eye(dim), np.zeros((dim, 0)), -point, (Cone("zero", dim),))
    for start in range(0, len(index), _BATCH):
        batch = index[start : start + _BATCH]
        forms = lifting.epigraphs(oracle.records.take(batch))
        if forms is None:
            break
        usable = np.flatnonzero(lifting.well_scaled(forms, frame))
        program = lifting.program(forms, usable[:0], usable, pinned, cones, frame, 0 * point, 0.0)
        guess = backends.solve(backend, program) if usable.size else None
        if guess is not None:
            minimisers = lifting.points(guess, frame, len(usable))[1:]
            found.append(Claims(batch[usable], minimisers, lifting.slopes(guess, dim, len(usable))))
    return Claims(*map(np.concatenate, zip(*found, strict=True)))
