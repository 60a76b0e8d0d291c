"""The public face of a loss declared in CVXPY."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from lipext._trusted.domains.base import Domain
from lipext._trusted.layout import FlatFunction, Layout
from lipext._trusted.losses import trials
from lipext._trusted.losses.base import Loss, Records
from lipext._types import Array


@dataclass(frozen=True)
class Declared(Loss):
    """A loss written as a CVXPY expression of the weights and one record.

    The function is traced with placeholders for the record and compiled to run on all records at
    once. One that needs a record's actual numbers (for ``if``, ``int`` or NumPy calls) is called
    for each record instead, which is slower. A loss that is provably φ(a·w + b) for a φ of the
    built-in losses gets their solver.

    Parameters
    ----------
    fn : callable
        ``fn(w, *record)`` returns a scalar expression that is convex by the DCP rules. It need not
        be DPP. `w` has the domain's shape, and may be indexed by a field. Whatever `fn` closes over
        must be public. If it is convex only where a factor such as a sample weight is non-negative,
        a private solve counts a negative one as zero, and `value` refuses it.

    Examples
    --------
    >>> import cvxpy as cp
    >>> loss = Declared(lambda w, x, y: cp.abs(x @ w - y))
    >>> loss.value([1.0, 2.0], [[1.0, 1.0], [0.0, 1.0]], [0.0, 5.0])
    array([3., 3.])
    """

    fn: Callable[..., Any]

    def __post_init__(self) -> None:
        trials.require_callable(self.fn)

    def _with_layout(self, layout: Layout) -> "Declared":
        return Declared(FlatFunction(self.fn, layout))

    def _on(self, domain: Domain) -> "Declared":
        return _Private(FlatFunction(self.fn, domain._layout))

    def _check(self, domain: Domain, data: tuple[Array, ...], size: int | None = None) -> None:
        from lipext._trusted.losses.declared import refusals

        fn = self.fn if isinstance(self.fn, FlatFunction) else FlatFunction(self.fn, domain._layout)
        refusals.check_loss(fn, domain, data, size)
        super()._check(domain, data, size)

    def _values(self, point: Array, data: tuple[Array, ...]) -> Array:
        from lipext._trusted.losses.declared import compiler

        return compiler.bind(self.fn, len(point), data, values_only=True).oracle(point).values

    def _bind(self, dim: int, data: tuple[Array, ...]) -> Records:
        from lipext._trusted.losses.declared import compiler

        return compiler.bind(self.fn, dim, data, private=isinstance(self, _Private))


class _Private(Declared):
    """A declared loss in a private solve, where no record may raise or be undefined in a corner."""
