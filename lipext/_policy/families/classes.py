"""What the classifiers share: the frequencies and the weights of the classes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lipext._policy import settings
from lipext._policy.budget import Allowance, Stage, sampled
from lipext._policy.families.base import Baseline, Family
from lipext._policy.schema import Schema
from lipext._trusted.kernel import Kernel
from lipext._trusted.rows import raw
from lipext._types import Array, Rows


@dataclass(frozen=True)
class Classification(Family):
    """A loss of the margin of the class `label`, which has this `frequency`, against the rest."""

    label: int = 1
    frequency: float = 0.5

    votes_on_bounds = False

    def stage(self, schema: Schema) -> Stage:
        is_balanced = isinstance(schema.class_weight, str)
        needs = settings.MEAN_EVIDENCE * schema.classes * (8 if is_balanced else 2)
        return Stage("class frequencies", needs)

    def baseline(
        self, kernel: Kernel[Rows], schema: Schema, mean_weight: float, allowance: Allowance
    ) -> Baseline:
        """Count the classes, and again with more evidence if one of them is rare."""
        shares = _count(kernel, schema.classes, allowance.spend(allowance.line))
        if allowance.left > allowance.line and shares.min() < settings.BULK / 2:
            needs = allowance.needs * settings.BULK / shares.min()
            shares = _count(kernel, schema.classes, allowance.spend(needs * allowance.price))
        high = float(shares[-1])
        if schema.class_weight is not None:
            given = schema.class_weight
            factors = 1 / shares if isinstance(given, str) else given
            factors = factors / factors.max()
            kernel, mean = kernel.map(partial(raw.by_class, factors)), float(factors @ shares)
            shares, mean_weight = factors * shares / mean, mean_weight * mean
        least = max(1 / (schema.size + schema.evidence + 2), np.finfo(float).eps)
        families = self._models(shares.clip(least, 1 - least), schema)
        return Baseline(kernel=kernel, families=families, mean_weight=mean_weight, high=high)

    @property
    def variance(self) -> float:
        """The variance of the class's indicator. A rare class's is too noisy to be trusted."""
        return max(self.frequency * (1 - self.frequency), 0.005)

    def _models(self, frequencies: Array, schema: Schema) -> Sequence[Family]:
        """Return a family for the second of two classes, or else for each."""
        labels = range(schema.classes)[-schema.models :]
        return [replace(self, label=k, frequency=float(frequencies[k])) for k in labels]


def _count(kernel: Kernel[Rows], classes: int, epsilon: float) -> Array:
    """Return the share of the weight that each class has."""
    sample, epsilon = sampled(kernel, min(epsilon, kernel.remaining), 1)
    (counts,), deviation = sample.histogram(raw.class_votes, (1, classes), epsilon)
    counts = np.maximum(counts, max(deviation, 1e-3))
    return np.asarray(counts / counts.sum())
