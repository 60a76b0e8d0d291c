"""Reach the parts of a step that the kernel keeps to itself."""

import numpy as np

from lipext._trusted.closed_form.objective import Objective
from lipext._trusted.kernel import Kernel, forms
from lipext._trusted.kernel.minimization import AnyLoss, certified_point
from lipext._trusted.noise import Entropy
from lipext._trusted.tables import Whole


def kernel_of(records, solver=None, epsilon=1e9, census=None):
    """Hold a linear model in closed form, or any records for a named solver."""
    table = records.table() if solver is None else Whole.of(AnyLoss(records, solver))
    return Kernel(table, epsilon, Entropy(0), census=census)


def point_of(kernel, step, domain):
    options = {"grouped": False, "units": kernel._units}
    return certified_point(kernel._rows, step, domain, domain.center, Entropy(0), **options)


def objective_of(records, limits, regularization=0.0, center=None, tilt=None):
    zero, table = np.zeros(records.dim), forms.bounded(kernel_of(records)._rows, None, False)
    center, tilt = (zero if vector is None else vector for vector in (center, tilt))
    return Objective(table, records.size, limits, regularization, center, tilt, 0.0)
