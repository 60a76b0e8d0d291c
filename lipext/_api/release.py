"""The result of a private solve."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from lipext._api.storage import files
from lipext._localization.plan import Plan
from lipext._trusted.layout import read_weights


@dataclass(frozen=True, eq=False)
class Release:
    """Private weights, and the public facts of how they were made.

    All of it is safe to publish, unless it was seeded and the seed is known or can be guessed.

    Attributes
    ----------
    w : array, or dict of arrays
        The weights, in the domain's shape. Nothing else here depends on the records.
    plan : Plan
        Where the ε went.
    seeded : bool or None
        Whether the solve had a `random_state`. It is None if that was not recorded, as in the files
        and pickles of lipext 0.1 and 0.2.
    """

    w: Any
    plan: Plan
    seeded: bool | None = None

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
        flat, layout = read_weights(self.w)
        shape = {} if layout.is_vector else {"layout": layout.to_json()}
        content = {**files.seeding(self.seeded), "weights": flat.tolist(), **shape}
        files.write(file, "Release", self.plan, content)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Release):
            return NotImplemented
        (ours, layout), (theirs, its_layout) = read_weights(self.w), read_weights(other.w)
        return (self.plan, layout) == (other.plan, its_layout) and np.array_equal(ours, theirs)

    def __repr__(self) -> str:
        text = partial(np.array2string, precision=4, separator=", ", prefix="Release(w=")
        if isinstance(self.w, dict):
            weights = "{" + ", ".join(f"{name!r}: {text(self.w[name])}" for name in self.w) + "}"
        else:
            weights = text(self.w)
        unit = self.privacy_unit
        seeded = {False: "", True: ", seeded=True", None: ", seeded=<not recorded>"}[self.seeded]
        return f"Release(w={weights}, epsilon={self.epsilon:g}, privacy_unit={unit!r}{seeded})"
