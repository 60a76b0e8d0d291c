"""Checks that several test modules apply to bound records."""

import cvxpy as cp
import numpy as np

EXTREMES = (0.0, 5e-324, 1e9, -1e160, 1.7e308)


def assert_subgradients(records, points):
    """The tangent at each of the points lies below the loss at each of the others."""
    answers = [records.oracle(point) for point in points]
    for u, (values, gradients) in zip(points, answers, strict=True):
        assert np.isfinite(gradients).all()
        for v, (others, _) in zip(points, answers, strict=True):
            assert np.all(values + gradients @ (v - u) <= others + 1e-10 * (1 + np.abs(others)))


def epigraph_values(epigraphs, w):
    """Solve every record's cone program at `w` with CVXPY."""
    v = cp.Variable(epigraphs.cost.shape)
    rows = epigraphs.offset + epigraphs.weights @ w + v @ epigraphs.auxiliary.T
    constraints, start = [], 0
    for kind, size in epigraphs.cones:
        block, start = rows[:, start : start + size], start + size
        if kind == "soc":
            constraints.append(cp.SOC(block[:, 0], block[:, 1:], axis=1))
        elif kind == "exp":
            constraints.append(cp.ExpCone(block[:, 0], block[:, 1], block[:, 2]))
        else:
            constraints.append(block >= 0 if kind == "nonneg" else block == 0)
    assert start == rows.shape[1]
    cp.Problem(cp.Minimize(cp.vdot(epigraphs.cost, v)), constraints).solve(cp.CLARABEL)
    return np.vecdot(epigraphs.cost, v.value)
