"""What every loss provides, and the form that it takes once it is bound to data."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lipext._trusted.arithmetic import ALIGNMENT, CACHED_ENTRIES
from lipext._trusted.arrays import record_arrays
from lipext._trusted.cones import Epigraphs
from lipext._trusted.domains.base import Domain
from lipext._trusted.layout import Layout, read_weights
from lipext._trusted.leaks import judge, telling_lengths
from lipext._trusted.losses.links import Link
from lipext._types import Array, Index, Mask

#: A factor on a bound that covers the bound's own rounding, and errors of second order.
SPARE = 1.01
#: Sums of a few numbers up to this size do not overflow.
LARGEST_PRODUCT = 1e305


class Answer(NamedTuple):
    """The oracle's answer, one row for each record. Entries that overflowed are inf or NaN."""

    values: Array  # (m,)
    gradients: Array  # (m, d)


def aligned(size: int) -> Index:
    """Return the positions up to `size`, filled up with repeats to a multiple of `ALIGNMENT`."""
    return np.arange(size + -size % ALIGNMENT) % max(size, 1)


def batches(size: int, dim: int) -> Iterator[Index]:
    """Yield the positions in `aligned` batches.

    A decision at a kink can hang on an answer's last bit, which must not depend on the position.
    """
    rows = ALIGNMENT * max(CACHED_ENTRIES // dim // ALIGNMENT, 4)
    for start in range(0, size, rows):
        yield start + aligned(min(rows, size - start))


class Records(ABC):
    """A loss bound to the records of one solve. It lives no longer than that solve."""

    size: int
    dim: int
    #: Whether `bounded` is a proof, so that no search for errors or failures is needed.
    is_proved: bool = False

    @abstractmethod
    def take(self, index: Index) -> "Records":
        """Return the records at the given positions, which may repeat."""

    @abstractmethod
    def oracle(self, points: Array) -> Answer:
        """Return each record's value and a subgradient, at one shared point or at its own row.

        Row i depends on record i and its point alone. No record makes this raise, warn or print.
        """

    def defined_on(self, domain: Domain) -> Mask:
        """Return False for each record that may fail somewhere, judged from it and the domain."""
        return np.ones(self.size, bool)

    def bounded(self, domain: Domain, shift: float, wanted: Array) -> tuple["Records", Array]:
        """Return the records to solve with, and each one's *error*, E in docs/proofs/rounding.md.

        Any two answers (v, g) at q and (v′, g′) at p, both within `shift` of the domain, obey

            v + g·(p − q) ≤ v′ + shift·‖g‖ + E.

        A record may be changed where it is steep, to bring E below the `wanted` error. It and E
        depend on that record and the arguments alone, to the last bit.
        """
        errors = np.zeros(self.size)
        for part in batches(self.size, self.dim):
            errors[part] = self.take(part)._errors(domain._geometry.reach + shift, shift)
        return self, errors

    def _errors(self, reach: float, shift: float) -> Array:
        """Return E for points of norm up to `reach`. A black box is taken at its word."""
        return np.zeros(self.size)

    def epigraphs(self) -> Epigraphs | None:
        """Return the records in cone form, or None if only the oracle is known."""
        return None


class Loss(ABC):
    """A function of the weights and one record that is convex in the weights, the paper's f."""

    def value(self, w: ArrayLike | Mapping[str, ArrayLike], *data: Any) -> Array:
        """Return the loss of each record at `w`. The result is not private.

        Parameters
        ----------
        w : array, or dict of arrays
            The weights, in the shape that the loss takes them.
        *data : arrays
            Record i is row i of every array.
        """
        point, layout = read_weights(w)
        return self._with_layout(layout)._values(point, record_arrays(data))

    def _values(self, point: Array, data: tuple[Array, ...]) -> Array:
        return self._bind(len(point), data).oracle(point).values

    def _with_layout(self, layout: Layout) -> "Loss":
        """Return this loss of weights in `layout` as a loss of the flat vector."""
        return self  # The features of a built-in loss pair with the flat vector.

    def _shaped(self, domain: Domain) -> "Loss":
        """Return the exact loss of the domain's flat vector, for work that is not private."""
        return self._with_layout(domain._layout)

    def _on(self, domain: Domain) -> "Loss":
        """Return the loss of the domain's flat vector, for one private solve."""
        return self._shaped(domain)

    def _check(self, domain: Domain, data: tuple[Array, ...], size: int | None = None) -> None:
        """Refuse, before anything is spent, a loss that would leak the data or fit only noise.

        `size` is the number of rows if it is public, and None if it is secret.
        """
        telling = telling_lengths(domain._layout, tuple(field.shape[1:] for field in data), size)
        held = domain._holdings
        arrays = held.counted if size is None else held.arrays
        judge("domain", held.constants, arrays, domain.dim, telling)

    @abstractmethod
    def _bind(self, dim: int, data: tuple[Array, ...]) -> Records:
        """Check that the arrays suit this loss and `dim` weights, and bind them."""

    def _link(self, dim: int) -> Link | None:
        """Return φ if this is a built-in linear model φ(a·w + b)."""
        return None
