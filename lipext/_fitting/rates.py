"""The whole private fit of a rate: its mean, the scales, the rounds, and the balance."""

import math
from dataclasses import dataclass, replace

import numpy as np

from lipext._fitting import rate_bounds, tails, totals
from lipext._fitting.design import Design, Standard, predictions
from lipext._fitting.inference.fit import with_intervals
from lipext._fitting.log_linear import LogLinear
from lipext._fitting.pipeline import Fit
from lipext._fitting.schema import Model
from lipext._fitting.standardising import find_design
from lipext._fitting.training import first_round, train
from lipext._trusted.frames.rows import Rows
from lipext._trusted.kernel import Kernel
from lipext._types import Array, Index

#: The key of the line for totals, and its share of ε. Each step takes what it needs of that.
_LINE, _SHARE = "totals", 0.4
#: The most of the line for the mean rate; the least and the most for the balance.
_FOR_THE_MEAN, _FOR_THE_BALANCE = 0.5, (0.15, 0.65)
#: With less evidence than this from the targets that are not zero, only a constant is fitted.
_HOPELESS = 350.0
#: The part of the ε for the mean rate that goes to the mean exposure, at most.
_FOR_EXPOSURE = 0.33
#: At least this share of the rows is taken to have some exposure.
_LEAST_EXPOSED = 0.5


def lines() -> list[tuple[str, str, float]]:
    """Return what `allocate` must set aside."""
    return [(_LINE, "totals: the mean rate and the balance", _SHARE)]


@dataclass(frozen=True, repr=False, eq=False)
class RateFit(Fit):
    """One run of a plan for a log link. A row's amount is its exposure times its rate."""

    family: LogLinear

    def run(self) -> Model:
        schema, lines = self.schema, self.allocation
        kernel = self.kernel.map_with_counts(_with_exposures)
        before, line = kernel.remaining, lines["constant"] or lines[_LINE] + lines["weights"]
        positive = totals.find_share(kernel.map(_log_amounts), line)
        if lines["constant"] or positive * schema.size * schema.epsilon < _HOPELESS:
            return self._constant_rate(kernel, positive)
        line -= before - kernel.remaining
        blanks = schema.blanks or schema.weighted
        columns = replace(schema, target=(0.0, 1.0), weighted=False, blanks=blanks)
        design = find_design(self.kernel, columns, lines["scaling"] * schema.unscaled.any())[0]
        self.advance(1)
        if design.dim == schema.intercept:
            return self._constant_rate(kernel, positive)
        if lines["tails"]:
            design = tails.covered(self.kernel, design, lines["tails"])
        before = kernel.remaining
        exposure, amounts = self._means(kernel, _FOR_THE_MEAN * line, positive, rough=True)
        needed = totals.needed_for_balance(amounts, kernel.size)
        balance = float(np.clip(needed, *np.multiply(_FOR_THE_BALANCE, line)))
        balance = min(balance, line - (before - kernel.remaining)) * schema.intercept
        self.advance(1)
        rate = amounts.log - exposure
        center = rate * schema.intercept
        family = replace(
            self.family, positive=positive, usual_score=rate - center, footprint=design.footprint
        )
        unit = exposure + (2 - family.power) * family.usual_score
        design = replace(design, reach=design.reach * rate_bounds.NEARER, target_center=center)

        def logarithms(rows: Rows) -> Rows:
            weights = np.exp(_log_exposures(rows) - unit)
            return rows._replace(target=np.log(rows.target), weights=weights)

        logs = kernel.map(logarithms)
        if model := with_intervals(logs, schema, lines, design, family, 1 / positive):
            return model
        design, w = self._train(logs, design, family, balance)
        coefficients, intercept = design.restore(w)
        return Model(
            coefficients[None], np.array([intercept]), design.bounds(), design.numbers.centers
        )

    def _train(
        self, kernel: Kernel[Rows], design: Design, family: LogLinear, balance: float
    ) -> tuple[Design, Array]:
        """Fit, settle the bounds, and balance the predictions that those bounds give."""
        lines = self.allocation
        standard = kernel.map(design.standardise).kept(design.footprint)
        start, leave = np.zeros(design.dim), balance + lines["bounds"]
        now = first_round(standard, design, family, start=start, leave=leave)
        now = train(now, family, self.schema.intercept)
        self.advance(1)
        w = now.w
        if lines["bounds"]:
            design = rate_bounds.voted(
                kernel, design, family, w, now.residual, kernel.remaining - balance
            )
        if not balance:
            return design, w

        def both(rows: Standard) -> tuple[Array, Array]:
            return rows.weights * np.exp(rows.target), rows.weights * np.exp(predictions(rows, w))

        pairs = kernel.map(design.standardise).map(both).kept(2)
        shift = totals.imbalance(pairs, family.positive, now.forecast.clipped, self.schema.epsilon)
        return design, np.r_[w[:-1], w[-1] + shift]

    def _means(
        self, kernel: Kernel[Rows], epsilon: float, positive: float, *, rough: bool
    ) -> tuple[float, totals.Mean]:
        """Return the logarithm of a unit's mean exposure, and its mean amount."""
        schema, leave, exposure = self.schema, kernel.remaining - epsilon, 0.0
        if schema.weighted or schema.persons or schema.blanks:
            logs, guess = kernel.map(_log_exposures), math.nan if schema.weighted else 0.0
            share = max(positive, _LEAST_EXPOSED)
            exposure = totals.find_mean(
                logs, _FOR_EXPOSURE * epsilon, guess, share, rough=rough
            ).log
        logs, guess = kernel.map(_log_amounts), math.log(math.hypot(*schema.target)) + exposure
        most = kernel.remaining - leave
        return exposure, totals.find_mean(logs, most, guess, positive, rough=rough)

    def _constant_rate(self, kernel: Kernel[Rows], positive: float) -> Model:
        schema, columns, rate = self.schema, len(self.schema.flags), 0.0
        if schema.intercept:
            exposure, amounts = self._means(kernel, kernel.remaining, positive, rough=False)
            rate = amounts.log - exposure
        bounds = np.outer([-1, 1], np.full(columns, np.inf))
        return Model(np.zeros((1, schema.width)), np.array([rate]), bounds, np.zeros(columns))


def _with_exposures(rows: Rows, counts: Index) -> Rows:
    """The kernel averages a person's rows, so their number is a factor of each one's exposure."""
    own = 1.0 if rows.weights is None else rows.weights
    return rows._replace(weights=np.where(np.isnan(rows.target), 0.0, own * counts))


def _log_exposures(rows: Rows) -> Array:
    return np.log(np.asarray(rows.weights, dtype=np.float64))


def _log_amounts(rows: Rows) -> Array:
    return _log_exposures(rows) + np.log(np.fmax(rows.target, 0.0))
