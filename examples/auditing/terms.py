"""Worst-case neighbours for objective perturbation, on each kind of term that the kernel bounds.

Each function takes a side, 1 or −1, and returns a chunk of one record. That record is as steep as
C = 1 allows, and pulls the last weight towards its side. The first of several weights is held far
from zero, where the record is badly fitted and so at its steepest.
"""

from functools import partial

import numpy as np
from scipy import sparse

from lipext import domains
from lipext._trusted.kernel.forms import Multinomial, Radial, Softmax, Tabulated
from lipext._trusted.kernel.slopes import Deviance, ProperScore
from lipext._trusted.losses.linear_records import LinearRecords
from lipext._trusted.losses.links import Quadratic
from lipext._trusted.tables import Table

from .faults import EXCESS
from .neighbours import charged, kernels
from .steps import objective_step

_FAR = 1e4
#: A short row with a large weight is as steep as a long one, and less curved.
_SHORT, _HEAVY = 0.1, np.array([1e6])


def _weighted(link, matrix, side):
    features = matrix([[-side * _SHORT]])
    return LinearRecords(link, features, np.array([_FAR]), np.ones(1), weights=_HEAVY)


def _proper_score(side):
    """Here a weight counts for at most 1, so the row's length makes it steep."""
    return LinearRecords(ProperScore(2.0), np.array([[-side * 1.0]]), np.array([_FAR]), np.ones(1))


def _tabulated(side):
    knots, lines = np.array([[[-_FAR - 1, -_FAR]]]), np.array([[[0.0, _FAR]]])
    return [Tabulated(np.full((1, 1, 1), -side * 1.0), np.ones((1, 1)), knots, lines)]


def _softmax(side):
    rows = EXCESS * np.array([[[-side], [side]]])
    return [Softmax(rows, np.array([[_FAR, 0.0]]), np.ones(1))]


def _radial(side):
    return [Radial(np.full((1, 2, 1), -side * EXCESS), np.full((1, 2), _FAR))]


def _multinomial(side):
    return Multinomial(np.array([[10 / _FAR, side * 0.42]]), np.array([1]), 2)


_ORIGIN = np.zeros(1)
#: The record, the centre of the ridge, and the step's `euclidean`.
KINDS = {
    "weighted sparse square": (partial(_weighted, Quadratic(), sparse.csr_array), _ORIGIN, 0),
    "proper score": (_proper_score, _ORIGIN, 0),
    "deviance": (partial(_weighted, Deviance(1.5), np.array), _ORIGIN, 0),
    "multinomial": (_multinomial, np.array([_FAR, -_FAR, 0.0, 0.0]), 0),
    "tabulated link": (_tabulated, _ORIGIN, None),
    "soft maximum": (_softmax, _ORIGIN, None),
    "norm of forms": (_radial, _ORIGIN, None),
}
#: These kinds lower a row's slope until its curvature is under the cap, so theirs is higher.
_CAPS = {"proper score": 0.5, "multinomial": 0.5}


def opposite(seed, neighbors, kind):
    """Return the ε that the ledger charges, and a step on each of two opposite records."""
    record, center, euclidean = KINDS[kind]
    cap = _CAPS.get(kind, 0.05)
    step = objective_step(neighbors, curvature=cap, free_curvature=True, euclidean=euclidean)
    domain = domains.Ball(len(center), 100.0, center)

    def table_of(sides):
        return Table.of(sides).map(lambda chunk: record(chunk[0].item())).kept()

    def statistic(kernel):
        w = kernel.minimize(step, domain, center)
        return w[0] if len(w) == 1 else min(w[-1], -w[-2])

    return charged(kernels(seed, neighbors, table_of, (1, -1)), [statistic] * 2)
