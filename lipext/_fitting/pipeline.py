"""The whole private fit: scale, fit in rounds, calibrate, and return to the user's units."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lipext._fitting import extrapolation, settings
from lipext._fitting.allocation import Allocation
from lipext._fitting.design import Design, Standard, predictions
from lipext._fitting.families import Classification, Family
from lipext._fitting.forecast import Forecast
from lipext._fitting.magnitudes import find_quantile
from lipext._fitting.rounds import Round
from lipext._fitting.schema import Model, Schema
from lipext._fitting.standardising import find_design
from lipext._frames.rows import Rows
from lipext._kernel import Kernel
from lipext._types import Array, Index

LOG = {}


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """One run of a plan. It spends no more than `allocation` gives to the lines that it knows."""

    kernel: Kernel[Rows]
    schema: Schema
    allocation: Allocation
    family: Family
    advance: Callable[[int], object] = lambda lines: None

    def run(self) -> Model:
        schema, lines = self.schema, self.allocation
        if lines["constant"]:
            return self._constant(self.kernel)
        kernel = self.kernel
        design, weight = find_design(kernel, schema, lines["scaling"])
        self.advance(1)
        if not design.dim or math.isinf(design.target_scale):
            return self._constant(kernel)
        kernel = self._weighted(kernel, weight)
        if isinstance(self.family, Classification):
            weights = self._classify(kernel, design, self.family)
        else:
            standard = kernel.map(design.standardise).kept(design.dim)
            w = self._rounds(
                standard, design, np.zeros(design.dim), 1.0, kernel.remaining - lines["bounds"]
            )
            if lines["bounds"]:
                design = extrapolation.widened(kernel, design, w, kernel.remaining)
            weights = [w]
        LOG["design"] = design
        coefficients, intercepts = map(np.array, zip(*map(design.restore, weights), strict=True))
        return Model(coefficients, intercepts, design.bounds(), design.numbers.centers)

    def _constant(self, kernel: Kernel[Rows]) -> Model:
        schema, columns = self.schema, len(self.schema.flags)
        intercepts = np.zeros(schema.models)
        if schema.intercept and isinstance(self.family, Classification):
            frequencies = self._frequencies(kernel, kernel.remaining)[1]
            intercepts[:] = [self.family.constant(f) for f in frequencies[-schema.models :]]
        elif schema.intercept:
            intercepts[:] = find_quantile(
                kernel, lambda rows: rows.target, self.family.quantile, kernel.remaining
            )
        bounds = np.outer([-1, 1], np.full(columns, np.inf))
        return Model(np.zeros((schema.models, schema.width)), intercepts, bounds, np.zeros(columns))

    def _weighted(self, kernel: Kernel[Rows], weight: float) -> Kernel[Rows]:
        """Bring the weights near 1. A person counts by their rows, up to a usual number of them."""
        usual = 1.0
        if self.schema.persons:
            grid = np.unique(np.rint(2.0 ** np.arange(0, 20, 0.25)))
            counts = kernel.map_with_counts(lambda rows, counts: counts)
            usual = grid[
                counts.quantile(
                    np.asarray,
                    grid[:-1],
                    settings.HISTORY_QUANTILE,
                    (1 + np.log2(grid)) ** -2,
                    self.allocation["history"],
                )
            ]
        elif not self.schema.weighted:
            return kernel

        def reweight(rows: Rows, counts: Index) -> Rows:
            own = 1.0 if rows.weights is None else rows.weights / weight
            return rows._replace(weights=own * np.minimum(counts / usual, 1.0))

        return kernel.map_with_counts(reweight)

    def _frequencies(self, kernel: Kernel[Rows], epsilon: float) -> tuple[Array, Array]:
        """Return the classes' weights, with a mean of 1, and their frequencies once weighted."""
        schema = self.schema
        votes = kernel.histogram(
            lambda rows: (rows.target, np.ones(len(rows.target))), (1, schema.classes), epsilon
        )
        counts = np.maximum(votes.values[0], 0.0) + max(votes.deviation, 1e-3)
        weights = np.ones(schema.classes) if schema.class_weight is None else schema.class_weight
        weights = 1 / counts if isinstance(weights, str) else weights
        weights = weights * counts.sum() / (weights @ counts)
        return weights, np.clip(weights * counts / counts.sum(), 1e-9, 1 - 1e-9)

    def _classify(
        self, kernel: Kernel[Rows], design: Design, family: Classification
    ) -> list[Array]:
        schema = self.schema
        weights, frequencies = self._frequencies(kernel, self.allocation["frequencies"])
        standard, found = kernel.map(design.standardise).kept(design.dim), []
        for label in range(schema.classes)[-schema.models :]:

            def against_the_rest(rows: Standard, label: int = label) -> Standard:
                own = rows.weights * weights[rows.target.astype(np.intp)]
                return Standard(rows.features, 1.0 * (rows.target == label), own)

            start, frequency = np.zeros(design.dim), frequencies[label]
            start[-1] = family.constant(frequency) / design.constant if design.constant else 0.0
            spread = math.sqrt(max(frequency * (1 - frequency), 0.005))
            epsilon = kernel.remaining / (schema.classes - label)
            found.append(
                self._rounds(standard.map(against_the_rest), design, start, spread, epsilon)
            )
        return found

    def _rounds(
        self, kernel: Kernel[Standard], design: Design, w: Array, residual: float, epsilon: float
    ) -> Array:
        schema, family, size = self.schema, self.family, kernel.size
        norm, square = design.typical
        start, rounds = w, 1 if schema.classes else 2 + (schema.epsilon >= 10)
        choice = self.allocation["levels"] / (
            (family.choices * (rounds + 1) + family.weights_rows + 1) * schema.models
        )
        if not schema.classes and size * epsilon < settings.PILOT_FROM * norm * math.sqrt(
            design.dim
        ):
            rounds = 1
        euclidean = design.dim if settings.EUCLID else 0
        if settings.EUCLID:
            norm = math.sqrt(square)
        forecast = Forecast(
            size=size,
            epsilon=epsilon,
            dim=design.dim,
            norm=norm,
            square=square,
            traits=family.traits,
        )
        calibrated = forecast.noise(norm) > settings.CAL[type(family).__name__]
        epsilon -= choice * (
            family.choices * (rounds + calibrated) + family.weights_rows + calibrated
        )
        calibration = (
            calibrated
            * epsilon
            * min(settings.CALIBRATION_WEIGHTS / design.dim, settings.CALIBRATION_SHARE)
        )
        parts = settings.PILOT_SHARE ** np.arange(rounds)[::-1]
        now = Round(
            kernel=kernel,
            w=w,
            forecast=forecast,
            choice=choice,
            residual=residual,
            euclidean=euclidean,
        )
        if family.weights_rows:
            now = replace(now, radius=now.level(now.norms, norm, forecast.clipped, 0.7))
        for each in (epsilon - calibration) * parts / parts.sum():
            now = replace(now, forecast=replace(forecast, epsilon=each))
            w, residual = family.fit(now)
            now = replace(now, w=w, residual=residual, signal=settings.LATER_SIGNAL)
            self.advance(1)
        LOG["noise"] = forecast.noise(norm)
        return self._calibrated(now, start, design.constant, calibration) if calibrated else w

    def _calibrated(self, now: Round, start: Array, constant: float, epsilon: float) -> Array:
        """Fit a factor on the predictions and a new intercept."""
        move = now.w - start
        scored = now.kernel.map(lambda rows: Standard(predictions(rows, move), *rows[1:])).kept(3)
        far = (
            replace(now, kernel=scored).level(
                lambda rows: np.abs(rows.features), 1.0, settings.CAL_FAR, 2.0
            )
            / settings.CAL_UNIT
        )

        def project(rows: Standard) -> Standard:
            return Standard(
                np.c_[rows.features / far, np.full(len(rows.target), constant)], *rows[1:]
            )

        forecast = replace(
            now.forecast,
            epsilon=epsilon,
            dim=2,
            norm=1.4,
            square=2.0,
            traits=now.forecast.traits._replace(
                clipping=now.forecast.traits.clipping * settings.CAL_CLIP
            ),
        )
        line = replace(
            now,
            kernel=scored.map(project),
            w=np.array([far, start[-1]]),
            forecast=forecast,
            euclidean=2,
            radius=settings.CAL_RADIUS,
            signal=min(settings.CAL_SIGNAL * now.forecast.noise(now.forecast.norm) ** 0.5, 2.0),
        )
        (factor, level), _ = self.family.fit(line)
        w = move * factor / far
        w[-1] += level * bool(constant)
        return w
