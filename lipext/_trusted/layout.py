"""The shape in which the user sees the weights, which inside lipext are one flat vector.

The user's functions take shaped weights, and are wrapped here as functions of the flat vector.
"""

import math
import numbers
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from lipext import _validation
from lipext._trusted.arrays import finite_array
from lipext._types import Array


@dataclass(frozen=True)
class Layout:
    """One array, or a dict of arrays. The flat vector holds them in turn, each in C order.

    Attributes
    ----------
    shapes : tuple of shapes
    names : tuple of str, or None
        The keys of the dict; None for a single array.
    """

    shapes: tuple[tuple[int, ...], ...]
    names: tuple[str, ...] | None = None

    @classmethod
    def of(cls, dim: Any) -> "Layout":
        """Return the layout of a length, a shape, or a dict of either."""
        if not isinstance(dim, Mapping):
            return cls((_shape("dim", dim),))
        if not dim:
            raise ValueError("dim is an empty dict; it needs a shape for each named variable")
        for name in dim:
            if not isinstance(name, str):
                raise TypeError(f"the keys of dim must be strings, not {type(name).__name__}")
        return cls(tuple(_shape(f"dim[{name!r}]", dim[name]) for name in dim), tuple(dim))

    @classmethod
    def from_json(cls, value: Any) -> "Layout":
        """Undo `to_json`."""
        names, shapes = value["names"], value["shapes"]
        if len(shapes) != (1 if names is None else len(set(names))):
            raise ValueError("the layout of the weights needs one shape for each distinct name")
        return cls.of(shapes[0] if names is None else dict(zip(names, shapes, strict=True)))

    def to_json(self) -> dict[str, Any]:
        """Return the layout as lists, whose order survives a sorting of keys."""
        names = None if self.names is None else list(self.names)
        return {"names": names, "shapes": [list(shape) for shape in self.shapes]}

    @property
    def size(self) -> int:
        """The length of the flat vector."""
        return sum(map(math.prod, self.shapes))

    @property
    def is_vector(self) -> bool:
        """Whether the user sees the flat vector itself."""
        return self.names is None and len(self.shapes[0]) == 1

    def __str__(self) -> str:
        return str(self.pack([shape[0] if len(shape) == 1 else shape for shape in self.shapes]))

    def label(self, index: int) -> str:
        """Return the user's name for one entry of the flat vector, such as ``w[2, 0]``."""
        labels = [
            f"{name}{list(place) if place else ''}"
            for name, shape in zip(self.names or ("w",), self.shapes, strict=True)
            for place in np.ndindex(shape)
        ]
        return labels[index]

    def pack(self, parts: list[Any]) -> Any:
        """Return the dict of one value for each shape, or the only value."""
        return parts[0] if self.names is None else dict(zip(self.names, parts, strict=True))

    def unflatten(self, flat: Any) -> Any:
        """Give the user's shape to a CVXPY vector, or to the last axis of an array."""
        if self.is_vector:
            return flat
        parts, start = [], 0
        for shape in self.shapes:
            parts.append(_part(flat, start, shape))
            start += math.prod(shape)
        return self.pack(parts)

    def flatten(self, value: Any, name: str = "w") -> Any:
        """Undo `unflatten`. Arrays are checked, and errors call the value `name`."""
        parts = self._parts(value, name)
        if any(map(is_expression, parts.values())):
            import cvxpy as cp

            return cp.hstack([cp.vec(part, order="C") for part in parts.values()])
        rows: list[Array] = []
        for (label, part), shape in zip(parts.items(), self.shapes, strict=True):
            array = finite_array(label, part)
            batch = rows[0].shape[:-1] if rows else array.shape[: max(array.ndim - len(shape), 0)]
            if array.shape != batch + shape:
                wanted = batch + shape if rows else shape
                raise ValueError(
                    f"{label} must have shape {wanted} to match the domain, got {array.shape}"
                )
            rows.append(array.reshape(*batch, math.prod(shape)))
        return np.concatenate(rows, axis=-1)

    def _parts(self, value: Any, name: str) -> dict[str, Any]:
        """Return the value's parts in the layout's order, under the names that errors use."""
        if self.names is None:
            if isinstance(value, Mapping):
                raise TypeError(f"{name} must be an array of shape {self.shapes[0]}, not a dict")
            return {name: value}
        if not isinstance(value, Mapping):
            raise TypeError(
                f"{name} must be a dict with the keys {list(self.names)}, "
                f"not {type(value).__name__}"
            )
        if set(value) != set(self.names):
            raise ValueError(
                f"{name} must have the keys {list(self.names)} to match the domain, "
                f"got {list(value)}"
            )
        return {f"{name}[{key!r}]": value[key] for key in self.names}


def _shape(name: str, value: Any) -> tuple[int, ...]:
    if isinstance(value, tuple | list):
        return tuple(_validation.count(f"each length in {name}", length) for length in value)
    if not isinstance(value, numbers.Integral):
        raise TypeError(
            f"{name} must be an integer or a tuple of integers, not {type(value).__name__}"
        )
    return (_validation.count(name, value),)


def is_expression(value: Any) -> bool:
    """Tell whether `value` is CVXPY's, by its type: a series would search its labels."""
    return hasattr(type(value), "is_dcp")


def _part(flat: Any, start: int, shape: tuple[int, ...]) -> Any:
    """Return the entries from `start` on in the given shape, by the fewest CVXPY atoms."""
    size = math.prod(shape)
    if not is_expression(flat):
        return flat[..., start : start + size].reshape(flat.shape[:-1] + shape)
    if not shape:
        return flat[start]
    piece = flat if size == flat.size else flat[start : start + size]
    return piece if len(shape) == 1 else piece.reshape(shape, order="C")


class _Named(dict[str, Any]):
    """Named weights. An unknown name is a mistake in the code, unlike a lookup by a record."""

    def __missing__(self, name: Any) -> NoReturn:
        raise NameError(f"the weights have the names {list(self)}, and no {name!r}")


class FlatFunction:
    """``fn(w, *record)`` for a flat `w`. It serves one solve, and keeps that solve's traces."""

    def __init__(self, fn: Callable[..., Any], layout: Layout) -> None:
        self.__wrapped__, self.layout = fn, layout  # `inspect.signature` follows the first.
        self.traces: dict[Hashable, Any] = {}

    def __call__(self, w: Any, *record: Any) -> Any:
        shaped = self.layout.unflatten(w)
        return self.__wrapped__(_Named(shaped) if self.layout.names else shaped, *record)


class FlatOracle(FlatFunction):
    """A black box whose subgradient has the shape of its weights, after any batch axis."""

    def __call__(self, w: Any, *record: Any) -> Any:
        answer = super().__call__(w, *record)
        if not isinstance(answer, tuple | list) or len(answer) != 2:
            return answer
        value, gradient = answer
        names, batch = self.layout.names, w.shape[:-1]
        if names is not None and (not isinstance(gradient, Mapping) or set(gradient) != set(names)):
            raise TypeError(f"the subgradient must be a dict with the keys {list(names)}")
        parts = [gradient] if names is None else [gradient[name] for name in names]
        for part, shape in zip(parts, self.layout.shapes, strict=True):
            if np.shape(part) != batch + shape:
                raise ValueError(
                    f"the subgradient must have shape {batch + shape} to match the weights, "
                    f"got {np.shape(part)}"
                )
        return value, np.concatenate([np.reshape(part, (*batch, -1)) for part in parts], axis=-1)


def read_weights(w: Any) -> tuple[Array, Layout]:
    """Return the flat vector of an array or a dict of arrays, and the layout that it had."""
    if isinstance(w, Mapping):
        parts = {name: finite_array(f"w[{name!r}]", w[name]) for name in w}
        layout = Layout.of({name: part.shape for name, part in parts.items()})
    else:
        layout = Layout.of(finite_array("w", w).shape)
    return layout.flatten(w), layout
