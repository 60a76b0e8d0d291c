"""Tables of many rising functions at once, with knots where each one bends."""

from collections.abc import Callable

import numpy as np

from lipext._types import Array

#: Knots are spread evenly up to this share of the range from the centre, and in ratio beyond.
_NEAR = 2.0**-8
#: Keeps the rise of a constant function from being a zero divisor.
_TINY = 1e-280


def positions(center: Array, scale: Array | float, steps: Array) -> Array:
    """Return the points that lie `steps` from the centre, on a scale that widens with distance."""
    return np.asarray(center + _NEAR * scale * np.sinh(steps))


def steps_to(center: Array, scale: Array | float, points: Array) -> Array:
    """Undo `positions`."""
    return np.asarray(np.arcsinh((points - center) / (_NEAR * scale)))


def tabulate(
    function: Callable[[Array], Array], low: Array, high: Array, count: int
) -> tuple[Array, Array]:
    """Return `count` ascending knots from `low` to `high`, and the values there, on a last axis.

    Each new knot halves the segment with the largest width times rise, which bounds what linear
    interpolation can add to the function's integral. A jump is thus found by bisection.
    """
    size, shape = low.size, low.shape
    # Segment i starts at knots[i] and ends at ends[i]. The last knot starts none.
    knots, values, ends, end_values = np.empty((4, count, size))
    knots[0], knots[1] = low.ravel(), high.ravel()
    values[0], values[1] = function(low).ravel(), function(high).ravel()
    ends[0], end_values[0] = knots[1], values[1]
    areas, each = np.full((size, count), -1.0, np.float32), np.arange(size)
    areas[:, 0] = 0.0
    rise = np.abs(values[1] - values[0]) + _TINY  # Areas relative to it fit single precision.
    for new in range(2, count):
        chosen = areas.argmax(axis=1)
        at = chosen * size + each
        start, level = knots.take(at), values.take(at)
        ends[new], end_values[new] = ends.take(at), end_values.take(at)
        knots[new] = (start + ends[new]) / 2
        values[new] = function(knots[new].reshape(shape)).ravel()
        ends.put(at, knots[new])
        end_values.put(at, values[new])
        half = (knots[new] - start) / rise
        areas.put(each * count + chosen, half * np.abs(values[new] - level))
        areas[:, new] = half * np.abs(end_values[new] - values[new])
    # A rising function's values come in the order of its knots.
    knots, values = (np.sort(array.T, axis=1).reshape(*shape, count) for array in (knots, values))
    return knots, values
