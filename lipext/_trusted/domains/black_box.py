"""A domain known only through its projection."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from lipext import _validation
from lipext._errors import ModelError
from lipext._search.quadratics import minimize_by_normal_map
from lipext._trusted.arithmetic import dots, norm_bound, norms, polar, round_up
from lipext._trusted.arrays import finite_array, finite_vector
from lipext._trusted.domains.base import Domain, describe
from lipext._trusted.domains.convex_set import Geometry, ball_gap, rounding_tolerance
from lipext._types import Array

#: The user's function sees no point beyond this many diameters, where its squares could overflow.
_FAR = 1e8
#: Distances from the centre, in diameters, of the public points on which the function is tried.
_PROBES = np.repeat([0.01, 0.25, 0.5, 1.0, 4.0, 16.0], 6)
#: Unless a tolerance is stated, an error above this share of the diameter is taken for a mistake.
_LARGEST_INFERRED_ERROR = 1e-4


class BlackBox(Domain):
    """A compact convex set, given by its Euclidean projection.

    The guarantee rests on what you state here: `project` must be within `tolerance` of the exact
    projection onto one fixed convex set whose diameter is at most `diameter`, must not depend on
    the data, and must not keep or reveal its arguments. It is tried on about a hundred public
    points, which can expose a mistake but cannot prove that there is none.

    Parameters
    ----------
    project : callable
        Takes one point, an array of shape (d,), and returns the nearest point of the set.
    center : array of shape (d,)
        A point of the set, the more central the better.
    diameter : float
        An upper bound on the distance between two points of the set.
    tolerance : float, optional
        How far the result of `project` may be from the exact projection, for points within 17
        diameters of the centre. The default suits a closed formula, 32(d + 4) roundoffs of
        ‖center‖ + diameter, or is 16 times the largest error seen in the trial if that is more.
    """

    def __init__(
        self,
        project: Callable[[Array], ArrayLike],
        center: ArrayLike,
        diameter: float,
        *,
        tolerance: float | None = None,
    ) -> None:
        if not callable(project):
            raise TypeError(f"project must be callable, not {type(project).__name__}")
        self._function = project
        self._center = finite_array("center", center, ndim=1).copy()
        dim = _validation.count("the length of center", len(self._center))
        diameter = _validation.positive("diameter", diameter)
        reach = round_up(norm_bound(self._center) + diameter)
        self._geometry = Geometry.closed_form(dim, diameter, diameter, reach)
        least = rounding_tolerance(dim, reach)
        if tolerance is None:
            seen = self._try_out(max(_LARGEST_INFERRED_ERROR * diameter, 16 * least))
            tolerance = 16 * max(least, seen)
        else:
            tolerance = max(least, _validation.positive("tolerance", tolerance))
            self._try_out(tolerance)
        # The centre may itself be a tolerance outside the set.
        radius, reach = round_up(diameter + 2 * tolerance), round_up(reach + 2 * tolerance)
        self._geometry = Geometry(dim, diameter, radius, reach, tolerance, tolerance)

    def __repr__(self) -> str:
        name = getattr(self._function, "__name__", type(self._function).__name__)
        return f"BlackBox({name}, {describe(self._center)}, {self.diameter:g})"

    def _project(self, points: Array) -> Array:
        distances, units = polar(points - self._center)
        far = distances > _FAR * self.diameter
        result = self._call(
            np.where(far[:, None], self._center + _FAR * self.diameter * units, points)
        )
        # Rounding errors grow with the argument; a second call brings the result back to the set.
        rough = distances > 32 * self.diameter
        result[rough] = self._call(result[rough])
        return result

    def _quick_gap(self, points: Array, directions: Array) -> Array:
        return ball_gap(points - self._center, directions, self._geometry.radius)

    def _descend(self, hessian: Array, gradient: Array, start: Array) -> Array:
        return minimize_by_normal_map(self, hessian, gradient, start)

    def _cones(self) -> None:
        return None

    def _call(self, points: Array) -> Array:
        """Apply the user's function to a private copy of each row."""
        result = np.empty(points.shape)
        for row, point in enumerate(points):
            answer = self._function(point.copy())
            result[row] = finite_vector("the result of project", answer, self.dim)
        return result

    def _try_out(self, allowed: float) -> float:
        """Return the largest error that public points prove; raise if it is above `allowed`."""
        _, units = polar(np.random.default_rng(0).standard_normal((len(_PROBES), self.dim)))
        points = np.vstack([self._center, self._center + self.diameter * _PROBES[:, None] * units])
        nearest = self._call(points)
        normals, chords = points - nearest, nearest[None] - nearest[:, None]
        lengths = norms(chords)
        spans = np.maximum(norms(normals)[:, None] + lengths, allowed)
        errors = {
            "it moves center, which must lie in the set": norms(normals[0]),
            "it moves its own results": norms(self._call(nearest) - nearest).max() / 3,
            "two of its results are more than diameter apart": (lengths.max() - self.diameter) / 2,
            "some result is not the nearest point of a convex set": max(
                (dots(normals[:, None], chords) / spans).max() / 2,
                norms(self._call(nearest + normals / 2) - nearest).max() / 3,
            ),
        }
        for fault, error in errors.items():
            if error > allowed:
                raise ModelError(
                    f"project is not a projection onto the set described: {fault} (an error of "
                    f"{error:.2g}). If it is only inexact, state its error as tolerance="
                )
        return float(max(errors.values()))
