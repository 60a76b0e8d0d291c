"""The paper's joint program in cone form, with a copy y of the weights for steep records only."""

import numpy as np

from lipext._search.conic import backends, lifting
from lipext._search.cutting_plane.method import cutting_plane
from lipext._trusted.certificates import boundary
from lipext._trusted.certificates.objective import Objective


def joint_program(objective: Objective, backend: str) -> None:
    """Solve the joint program, and let cuts near its solution finish the certificate.

    A few rounds of cuts first find which records are steep near the minimiser. A badly scaled
    record enters through its cut. Without cone forms, or with a penalty, cutting planes do it all.
    """
    oracle, domain = objective.oracle, objective.domain
    cones = domain._cones()
    forms = None if cones is None or objective.penalty else lifting.epigraphs(oracle.records)
    if cones is None or forms is None:
        cutting_plane(objective, backend)
        return
    rough = cutting_plane(objective, backend, samples=6)
    if objective.certified:
        return
    frame = lifting.Frame(rough.point, objective.width, oracle.lipschitz)
    usable = lifting.well_scaled(forms, frame)
    steep = usable & objective.extension.steep(oracle.ask(rough.point))
    gradient = rough.records.gradients[~usable].sum(axis=0)
    gradient += objective.size * objective.ridge_gradient(rough.point)
    curvature = objective.size * objective.regularization * frame.unit
    lifted, plain = np.flatnonzero(steep), np.flatnonzero(usable & ~steep)
    program = lifting.program(forms, plain, lifted, cones, cones, frame, gradient, curvature)
    guess = backends.solve(backend, program)
    if guess is not None:
        points = lifting.points(guess, frame, len(lifted))
        point = boundary.nearest(domain, points[:1])[0]
        if lifted.size:
            objective.extension.suggest(lifted, points[1:], point)
        cutting_plane(objective, backend, point, radius=1e-3 * frame.unit)
