"""The user's functions, which take shaped weights, as functions of the flat vector."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, NoReturn

import numpy as np

from lipext._trusted.arrays import finite_array
from lipext._trusted.layout import Layout
from lipext._types import Array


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
