"""The closed-form terms in 400-bit ball arithmetic, written from docs/privacy.md."""

import numpy as np
from flint import arb

from lipext._trusted.losses.links import Kinked, Quadratic, Softplus
from lipext._trusted.noise.balls import precision


def clip(value, low, high):
    return value.max(arb(low)).min(arb(high))


def slope(link, product, offset, limit, cap):
    r = product + offset
    if isinstance(link, Kinked):
        low, high = clip(arb(link.left), -limit, limit), clip(arb(link.right), -limit, limit)
        if link.width == 0:
            return clip((low + high) / 2 + cap * r, low, high)
        below, above = product + (offset + link.width), product + (offset - link.width)
        return clip(cap * below, low, 0) + clip(cap * above, 0, high)
    top = limit if link.steepest == np.inf else limit.min(arb(link.steepest))
    if isinstance(link, Quadratic):
        return clip(cap.min(arb(link.curvature)) * r, -top, top)
    level = top.min(arb(link.steepest) / 2)
    room = cap * abs(r - (level / (link.steepest - level)).log())
    sigmoid = link.steepest * (1 + (clip(r, -1e4, 1e4) / 2).tanh()) / 2
    return clip(sigmoid, level - room, level + room).min(top)


def mean_gradient(records, w, lipschitz, curvature):
    """Return the mean gradient of the terms, correctly rounded."""
    total = [arb(0)] * len(w)
    with precision(400):
        for row, offset, sign in zip(records.features, records.offsets, records.signs, strict=True):
            shift = min(0, 150 - int(np.frexp(np.abs(row).max())[1]))
            row, offset = np.ldexp(row * sign, shift).tolist(), float(np.ldexp(offset, shift))
            square = sum(arb(x) * x for x in row) + arb(2.0**-400)
            product = sum(arb(x) * v for x, v in zip(row, w.tolist(), strict=True))
            value = slope(
                records.link, product, offset, lipschitz / square.sqrt(), curvature / square
            )
            total = [so_far + value * x for so_far, x in zip(total, row, strict=True)]
        assert all(entry.rad() < 1e-40 * lipschitz for entry in total)
        return np.array([float((entry / records.size).mid()) for entry in total])


def softened_logistic(r, weight, limit, cap, softness):
    """Return the slope of a weighted logistic row, which nears its limit exponentially."""
    with precision(400):
        limit, cap = arb(limit), arb(cap)
        held = slope(Softplus(weight), arb(r), 0, limit, cap)
        zone = softness * limit * cap.min(arb(weight) / 4) / cap
        bend = zone.min(limit)
        past = (held - (limit - bend)).max(arb(0))
        return float((held - past + bend * (1 - (-past / zone).exp())).mid())
