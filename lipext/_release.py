"""The result of a private solve."""

from dataclasses import dataclass

import numpy as np

from lipext._localization.plan import Plan
from lipext._storage import files
from lipext._types import Array


@dataclass(frozen=True, eq=False)
class Release:
    """Private weights, and the public facts of how they were made. All of it is safe to publish.

    Attributes
    ----------
    w : array of shape (d,)
        The weights. Nothing else here depends on the records.
    plan : Plan
        Where the ε went.
    """

    w: Array
    plan: Plan

    @property
    def epsilon(self) -> float:
        """The ε of the guarantee."""
        return self.plan.epsilon

    @property
    def privacy_unit(self) -> str:
        """What the guarantee hides."""
        return self.plan.privacy_unit

    def save(self, file: files.File) -> None:
        """Write the release as JSON, to a path or an open text file. `lipext.load` opens it."""
        files.write(file, "Release", self.plan, {"weights": self.w.tolist()})

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Release):
            return NotImplemented
        return self.plan == other.plan and np.array_equal(self.w, other.w)

    def __repr__(self) -> str:
        weights = np.array2string(self.w, precision=4, separator=", ", prefix="Release(w=")
        unit = self.privacy_unit
        return f"Release(w={weights}, epsilon={self.epsilon:g}, privacy_unit={unit!r})"
