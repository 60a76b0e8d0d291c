"""The whole private fit: scale, weight, train, and return to the user's units."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lipext._fitting import tails, weighting
from lipext._fitting.allocation import Allocation, is_multinomial
from lipext._fitting.calibration import calibrated
from lipext._fitting.design import Design, Standard
from lipext._fitting.families import Classification, Family, Softmax
from lipext._fitting.inference.fit import with_intervals
from lipext._fitting.magnitudes import find_quantile
from lipext._fitting.schema import Model, Schema
from lipext._fitting.standardising import find_design
from lipext._fitting.training import first_round, predicts_both, run_rounds, train
from lipext._trusted.frames.rows import Rows
from lipext._trusted.kernel import Kernel
from lipext._types import Array

#: A class's indicator is taken to have at least this variance.
_LEAST_VARIANCE = 0.005


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """One run of a plan, which spends all the ε that the kernel has left."""

    kernel: Kernel[Rows]
    schema: Schema
    allocation: Allocation
    family: Family
    advance: Callable[[int], object] = lambda lines: None

    def run(self) -> Model:
        return self._fit()._replace(multinomial=is_multinomial(self.schema, self.family))

    def _fit(self) -> Model:
        kernel, schema, lines = self.kernel, self.schema, self.allocation
        if lines["constant"]:
            return self._constant()
        design, weight = find_design(kernel, schema, lines["scaling"])
        self.advance(1)
        if not design.dim or math.isinf(design.target_scale):
            return self._constant()
        if lines["tails"]:
            design = tails.covered(kernel, design, lines["tails"])
        if lines["weights"]:
            kernel, mean_weight = weighting.weighted(kernel, schema, weight, lines["weights"])
            design = replace(design, mean_weight=mean_weight)
        self.advance(1)
        if model := with_intervals(kernel, schema, lines, design, self.family):
            return model
        if isinstance(self.family, Classification):
            return _model(design, self._classify(kernel, design, self.family))
        return self._regress(kernel, design)

    def _regress(self, kernel: Kernel[Rows], design: Design) -> Model:
        family, start, vote = self.family, np.zeros(design.dim), self.allocation["bounds"]
        standard = kernel.map(design.standardise).kept(design.footprint)
        now, calibrate = run_rounds(
            first_round(standard, design, family, start=start, leave=vote), family
        )
        self.advance(1)
        # The vote comes first, or a calibration would stretch slopes to reach rows out of bounds.
        if vote:
            design = tails.widened(kernel, design, now.w, min(vote, kernel.remaining))
        now = replace(now, kernel=kernel.map(design.standardise), leave=0.0)
        w = calibrated(now, family, start, self.schema.intercept) if calibrate else now.w
        return _model(design, w[None])

    def _constant(self) -> Model:
        kernel, schema, columns = self.kernel, self.schema, len(self.schema.flags)
        intercepts = np.zeros(schema.models)
        if schema.intercept and isinstance(self.family, Classification):
            counted = kernel.map(lambda rows: rows._replace(weights=None))
            frequencies = weighting.class_frequencies(counted, schema, kernel.remaining)[1]
            intercepts[:] = self._constants(self.family, frequencies)
        elif schema.intercept:
            quantile = self.family.quantile
            intercepts[:] = find_quantile(
                kernel, lambda rows: rows.target, quantile, kernel.remaining
            )
        bounds = np.outer([-1, 1], np.full(columns, np.inf))
        return Model(np.zeros((schema.models, schema.width)), intercepts, bounds, np.zeros(columns))

    def _constants(self, family: Classification, frequencies: Array) -> Array:
        if is_multinomial(self.schema, family):
            return np.asarray(np.log(frequencies) - np.log(frequencies).mean())
        return np.array([family.constant(each) for each in frequencies[-self.schema.models :]])

    def _classify(self, kernel: Kernel[Rows], design: Design, family: Classification) -> Array:
        """Return one row of weights: for the second class of two, or else for each."""
        schema, lines = self.schema, self.allocation
        weights, frequencies, mean = weighting.class_frequencies(
            kernel, schema, lines["frequencies"]
        )
        design = replace(design, mean_weight=design.mean_weight * mean)
        standard = (
            kernel.map(design.standardise).map(partial(_by_class, weights)).kept(design.footprint)
        )
        spreads = np.sqrt(np.maximum(frequencies * (1 - frequencies), _LEAST_VARIANCE))
        found = np.zeros((schema.models, design.dim))
        found[:, -1] = self._constants(family, frequencies) * schema.intercept
        if is_multinomial(schema, family):
            joint = Softmax(schema.classes)
            now = first_round(
                standard, design, joint, start=found.T.ravel(), residual=spreads.mean()
            )
            found = train(now, joint, schema.intercept).w.reshape(-1, schema.classes).T
            return np.asarray(found - found.mean(axis=0))
        for model, label in enumerate(range(schema.classes)[-schema.models :]):
            leave, start = (
                kernel.remaining * (1 - 1 / (schema.classes - label)),
                found[model].copy(),
            )
            is_checked = bool(lines["check"]) and abs(start[-1]) == 1
            rows, check = (
                standard.map(partial(_against_the_rest, label)),
                is_checked * lines["check"],
            )
            now = first_round(
                rows, design, family, start=start, residual=spreads[label], leave=leave + check
            )
            now = train(now, family, schema.intercept)
            if not is_checked or predicts_both(
                replace(now, leave=leave),
                start[-1],
                min(frequencies[label], 1 - frequencies[label]),
            ):
                found[model] = now.w
        return found


def _by_class(weights: Array, rows: Standard) -> Standard:
    return rows._replace(
        weights=rows.weights * weights.take(rows.target.astype(np.intp), mode="clip")
    )


def _against_the_rest(label: int, rows: Standard) -> Standard:
    return rows._replace(target=1.0 * (rows.target == label))


def _model(design: Design, weights: Array) -> Model:
    coefficients, intercepts = map(np.array, zip(*map(design.restore, weights), strict=True))
    return Model(coefficients, intercepts, design.bounds(), design.numbers.centers)
