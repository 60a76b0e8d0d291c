"""A new family is one class, and so is a new kind of feature. The pipeline needs no change."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

import lipext
from lipext._policy import pipeline
from lipext._policy.families.base import ResidualFamily
from lipext._policy.features import KINDS, Feature
from lipext._policy.rounds import Terms
from lipext._trusted.losses.links import Kinked
from lipext._trusted.rows import linear

GENERATOR = np.random.default_rng(0)
X = GENERATOR.normal(40, 10, (20_000, 2))
Y = X @ [2, -1] + GENERATOR.exponential(10, len(X))


class ThreeToOne(ResidualFamily):
    """A shortfall costs three times what an excess does."""

    def loss(self, scale):
        return linear.OfResidual(Kinked(-1.0, 1 / 3))

    def terms(self, now):
        scale = self.residual_scale(now)
        records = now.kernel.map(self.loss(scale).records)
        return Terms(records, now.radius, 0.3 / scale, 1 / scale, scale, smoothing=10.0, order=2.0)


def test_a_new_family(monkeypatch):
    monkeypatch.setattr(lipext.LinearRegression, "_family", lambda _: ThreeToOne())
    model = lipext.LinearRegression(epsilon=5.0, random_state=0).fit(X, Y)
    noise = Y - X @ [2, -1]
    best = minimize_scalar(lambda c: np.maximum(3 * (noise - c), c - noise).mean()).x
    assert np.abs(model.predict(X) - X @ [2, -1] - best).mean() < 0.7


@dataclass(frozen=True)
class Difference(Feature):
    """One more column, that of the first number less the second, over 16."""

    width = filled = 1
    typical = (1.0, 1.0)

    @classmethod
    def find(cls, kernel, schema, allowance):
        return cls()

    @property
    def columns(self):
        return self

    def entries(self, rows):
        return np.zeros((len(rows.target), 1), int), rows.numbers @ [[1 / 16], [-1 / 16]]

    def restore(self, weights, encoding):
        return weights * [1 / 16, -1 / 16], np.zeros(len(weights))


def test_a_new_kind_of_feature(monkeypatch):
    monkeypatch.setattr(pipeline, "KINDS", (*KINDS[:-1], Difference, KINDS[-1]))
    model = lipext.LinearRegression(epsilon=5.0, random_state=0).fit(X, Y)
    np.testing.assert_allclose(model.coef_, [2, -1], atol=0.05)
