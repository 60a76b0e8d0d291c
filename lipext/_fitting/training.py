"""The rounds of one model, on standardised rows: any pilots, the fit, and any calibration."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from lipext._fitting import samples, settings
from lipext._fitting.calibration import calibrated
from lipext._fitting.design import Design, Standard, predictions
from lipext._fitting.families import Family
from lipext._fitting.forecast import Forecast
from lipext._fitting.rounds import Round
from lipext._trusted.kernel import Kernel
from lipext._types import Array

#: A tail is taken to be at most this many times as long as a normal one.
_LONGEST_TAIL = 16.0
#: From this ε, a second pilot takes the residuals down to what a nearly exact law leaves.
_AMPLE_EPSILON = 10.0


def first_round(
    kernel: Kernel[Standard],
    design: Design,
    family: Family,
    *,
    start: Array,
    residual: float = 1.0,
    leave: float = 0.0,
) -> Round:
    """Set up the training of weights from `start`, for all of the kernel's ε but `leave`."""
    norm, square = design.typical
    forecast = Forecast(
        size=kernel.size,
        epsilon=kernel.remaining - leave,
        dim=len(start),
        norm=norm,
        square=square,
        traits=family.traits,
        mean_weight=design.mean_weight,
        has_levels=max(design.levels, default=0) > 2,
    )
    signal = family.traits.signal
    now = Round(
        kernel=kernel, w=start, forecast=forecast, leave=leave, residual=residual, signal=signal
    )
    if family.has_radius:
        return replace(now, radius=now.level(now.norms, norm, forecast.clipped, octaves=1.0))
    return now


def train(now: Round, family: Family, intercept: bool) -> Round:
    """Spend the ε of `now`, and return it with the last weights and the scale of the residuals."""
    trained, calibrate = run_rounds(now, family)
    return (
        replace(trained, w=calibrated(trained, family, now.w, intercept)) if calibrate else trained
    )


def run_rounds(now: Round, family: Family) -> tuple[Round, bool]:
    """Run the pilots and the fit, and say whether they have left ε for a calibration.

    A pilot finds the residuals, whose scale sets the next round's C. And the next round's ridge
    pulls towards the pilot's weights, so it costs less.
    """
    traits, noise = family.traits, now.forecast.noise
    now, tail = _with_tail(now, family) if family.has_residuals else (now, 1.0)
    calibration = 0.0
    if noise > traits.calibrate_above or (tail > settings.SKEWED and not family.has_radius):
        calibration = min(settings.CALIBRATION_WEIGHTS / len(now.w), settings.CALIBRATION_SHARE)
        calibration *= max(tail / settings.SKEWED, 1.0) ** settings.CALIBRATION_POWER
    epsilon, leave, signal = now.spare, now.leave, now.signal * settings.LATER_SIGNAL
    pilots = (noise < traits.pilot_below) * (1 + (epsilon > _AMPLE_EPSILON))
    parts = family.pilot_share ** np.arange(pilots, -1.0, -1)
    parts *= epsilon * (1 - calibration) / parts.sum()
    for count, part in enumerate(parts):
        later = leave + epsilon * calibration + parts[count + 1 :].sum()
        now = replace(now, leave=later, forecast=replace(now.forecast, epsilon=part))
        w, residual = family.fit(_on_sample(now) if count < pilots else now)
        now = replace(now, w=w, residual=residual, signal=signal, leave=leave, is_measured=False)
        now = family.after_pilot(now)
    return now, calibration > 0


def _on_sample(pilot: Round) -> Round:
    """Move a pilot to a secret sample, where that serves as well."""
    forecast = samples.for_pilot(pilot.forecast)
    if forecast is None:
        return pilot
    sample = pilot.kernel.sample(forecast.size, pilot.spare)
    return replace(pilot, kernel=sample, leave=0.0, forecast=forecast)


def _with_tail(now: Round, family: Family) -> tuple[Round, float]:
    """Measure the residuals, and how many times as long as a normal one their tail is."""
    sizes = {share: float(-ndtri(share / 2)) for share in (settings.BULK, settings.TAIL)}
    bulk, far = (now.level(now.residuals, size, share) / size for share, size in sizes.items())
    tail = float(np.clip(far / bulk, 1.0, _LONGEST_TAIL))
    # A skewed target's bulk understates what there is to explain.
    signal = now.signal * (far / tail) ** 2 * tail**settings.TAIL_POWER
    now = replace(now, is_measured=True, residual=far / tail, signal=signal)
    if family.has_radius:
        return now, tail
    # Clipping an even residual costs nothing, and a skewed one more the longer its tail is.
    traits = family.traits._replace(clipping=family.traits.clipping / tail**settings.SKEW_POWER)
    return replace(now, forecast=replace(now.forecast, traits=traits)), tail


def predicts_both(now: Round, common: float, rarer: float) -> bool:
    """Say whether more than a few rows get a score of another sign than `common`.

    If none does, a hinge is at least as low at the constant, where smoothing cannot put it.
    """

    def contrary(rows: Standard) -> Array:
        return np.where(
            rows.weights > 0, settings.NEARLY_PREDICTED - common * predictions(rows, now.w), np.nan
        )

    levels, prior = np.array([0.0, np.inf]), np.array([1.0, np.exp(-settings.PULL)])
    spared = max(settings.FEW_PREDICTED * rarer * now.kernel.size - settings.PULL / now.spare, 0.0)
    return bool(now.kernel.level(contrary, levels, prior, now.spare, spared))
