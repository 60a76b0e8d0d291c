"""The paper's assumption on the data."""

from dataclasses import dataclass

from lipext._validation import positive, real, settle

#: Levels of steepness stay between the inverse of this and this, far from overflow.
LARGEST_LEVEL = 2.0**100


@dataclass(frozen=True)
class MomentBound:
    """A public guess that E[sup over w of ‖∇f(w, z)‖**order] ≤ bound**order.

    It steers accuracy only. A wrong bound costs no privacy, but one computed from the private data
    does.

    Parameters
    ----------
    bound : float
        The paper's G_k.
    order : float, default 2
        The paper's k, at least 2.
    """

    bound: float
    order: float = 2

    def __post_init__(self) -> None:
        settle(self, positive, "bound")
        settle(self, real, "order")
        if not 1 / LARGEST_LEVEL <= self.bound <= LARGEST_LEVEL:
            raise ValueError(f"bound must lie between 1e-30 and 1e30, got {self.bound:g}")
        if self.order < 2:
            raise ValueError(f"order must be at least 2, got {self.order:g}")
