"""The public face of a domain: it checks arguments, and speaks in the user's shapes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lipext import _validation
from lipext._trusted.arithmetic import norm_bound, round_up
from lipext._trusted.arrays import finite_array, finite_vector
from lipext._trusted.cones import ConeSet
from lipext._trusted.domains.conic.conic_set import ConicSet
from lipext._trusted.domains.convex_set import LOCALIZED_TOLERANCE, ConvexSet, Geometry
from lipext._trusted.domains.localized import Localized
from lipext._trusted.layout import Layout
from lipext._trusted.leaks import Holdings
from lipext._types import Array

__all__ = ["Delegating", "Domain", "Geometry", "describe"]

#: The least radius of a localized set, in units of its parent's tolerance.
_LEAST_RADIUS = 100


class Domain(ConvexSet):
    """A compact convex set of weights, the paper's W.

    Where the weights are a matrix or a dict, so are the points that its methods take and return.
    They also take the flat vector of all `dim` weights, in C order.
    """

    _declared_layout: Layout | None = None
    _holdings = Holdings()

    @property
    def center(self) -> Any:
        """A point of the set, in its relative interior unless the user chose otherwise."""
        return self._layout.unflatten(self._center.copy())

    def project(self, points: Any) -> Any:
        """Return the nearest point of the set to a point, or to each of several.

        Parameters
        ----------
        points : array of shape (d,) or (m, d)
            Any finite numbers. Shaped weights may likewise have one more axis in front.

        Returns
        -------
        array of the same shape
            Points that are inside the set come back unchanged.
        """
        array, shaped = self._flattened("points", points)
        if array.ndim not in (1, 2) or array.shape[-1] != self.dim:
            raise ValueError(
                f"points must have shape ({self.dim},) or (m, {self.dim}) to match the domain, "
                f"got {array.shape}"
            )
        nearest = self._nearest(array)
        return self._layout.unflatten(nearest) if shaped else nearest

    def contains(self, point: Any) -> bool:
        """Say whether a point lies in the set, up to the rounding error of `project`.

        Parameters
        ----------
        point : array of shape (d,)
        """
        return self._distance(self._vector("point", point)) <= 4 * self._geometry.tolerance

    def localize(self, center: Any, radius: float) -> "Domain":
        """Return the part of the set within `radius` of `center`, which must lie in the set.

        Parameters
        ----------
        center : array of shape (d,)
            The paper's c.
        radius : float
            The paper's r.

        Returns
        -------
        Domain
            W ∩ B(c, r). It is this very domain if the ball is seen to cover it.
        """
        point = self._vector("center", center)
        radius = _validation.positive("radius", radius)
        geometry = self._geometry
        slack = LOCALIZED_TOLERANCE * geometry.tolerance
        if self._distance(point) > slack:
            raise ValueError("center lies outside the domain; pass domain.project(center)")
        farthest = norm_bound(point - self._center) + geometry.radius
        if geometry.diameter == 0 or radius >= round_up(min(farthest, geometry.diameter + slack)):
            return self
        if radius < _LEAST_RADIUS * geometry.tolerance:
            raise ValueError(
                f"radius {radius:.3g} is lost in this domain's rounding error; "
                f"the least is {_LEAST_RADIUS * geometry.tolerance:.3g}"
            )
        text = f"{self!r}.localize({describe(point)}, {radius:g})"
        part = Delegating(Localized(self, point, radius), text, self._layout)
        part._holdings = self._holdings
        return part

    def _stand_in(self) -> "Domain":
        """Return the same set of flat vectors for a search, with no array of this one's."""
        other = Delegating(self, "")
        other._center = self._center.copy()
        return other

    @property
    def _layout(self) -> Layout:
        """The shape in which the user sees the weights."""
        return self._declared_layout or Layout(((self.dim,),))

    def _vector(self, name: str, point: Any) -> Array:
        """Check one point, shaped or flat, and return it flat."""
        array, shaped = self._flattened(name, point)
        if shaped and array.ndim > 1:
            raise ValueError(f"{name} must be a single point of shape {self._layout}")
        return finite_vector(name, array, self.dim)

    def _flattened(self, name: str, points: Any) -> tuple[Array, bool]:
        """Return the points flat, and whether they came in the user's shape."""
        if not isinstance(points, Mapping):
            points = finite_array(name, points)
            if self._layout.is_vector or (points.ndim <= 2 and points.shape[-1:] == (self.dim,)):
                return points, False
        return self._layout.flatten(points, name), True


class Delegating(Domain):
    """The domain of a `ConvexSet` that does all the mathematics."""

    def __init__(self, inner: ConvexSet, text: str, layout: Layout | None = None) -> None:
        self._inner, self._text, self._declared_layout = inner, text, layout
        self._geometry, self._center = inner._geometry, inner._center

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_inner" not in state:  # In 0.1 the domain was itself a conic set, with no shortcuts.
            inner = object.__new__(ConicSet)
            for name in ("_form", "_body", "_center", "_geometry", "_rounding"):
                setattr(inner, name, vars(self).pop(name))
            inner._rational = None
            if inner._body is not None:
                inner._body.batches = None
            Delegating.__init__(self, inner, self._text)

    def __repr__(self) -> str:
        return self._text

    def _project(self, points: Array) -> Array:
        return self._inner._project(points)

    def _project_precisely(self, point: Array) -> Array:
        return self._inner._project_precisely(point)

    def _project_within(self, points: Array, error: float) -> Array:
        return self._inner._project_within(np.asarray(points, dtype=float), error)

    def _scaled_gap(self, points: Array, directions: Array) -> Array:
        return self._inner._scaled_gap(points, directions)

    def _quick_gap(self, points: Array, directions: Array) -> Array:
        return self._inner._quick_gap(points, directions)

    def _descend(self, hessian: Array, gradient: Array, start: Array) -> Array:
        return self._inner._descend(hessian, gradient, start)

    def _span(self) -> Array:
        return self._inner._span()

    def _cones(self) -> ConeSet | None:
        return self._inner._cones()


def describe(array: Array) -> str:
    """Return a short, one-line text of an array for a repr."""
    if array.size > 12:
        return f"<array of shape {array.shape}>"
    text = np.array2string(array, separator=", ", formatter={"float_kind": "{:g}".format})
    return " ".join(text.split())
