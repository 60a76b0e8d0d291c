"""Every tuned number of the estimators' fit. They bear on accuracy alone.

*Evidence* is nε: a mechanism with evidence E tells n records from none by odds of exp(E/2).
*Noise* is `Forecast.noise` for a typical row and a slope of 1.
"""

from typing import NamedTuple


class Vote(NamedTuple):
    """The evidence that a vote of the far rows wants, and the least and most of ε that it gets.

    It is left out if it would want more than the share `hopeless`.
    """

    evidence: float
    least: float
    most: float
    hopeless: float


# Dividing ε

#: The votes on widening the scales of long tails, and on how far the line holds.
TAILS, VOTE = Vote(500.0, 0.01, 0.025, 0.2), Vote(1200.0, 0.015, 0.06, 0.11)
#: Below this evidence, for a target and for each column to scale, only a constant is fitted.
HOPELESS, HOPELESS_PER_COLUMN = 130.0, 55.0
#: A step that needs the part x of all evidence gets the part x**this.
GENEROSITY = 0.78
#: The most of ε that scaling may take.
SCALING_SHARE = 0.42
#: The least share for counting the classes. Balancing them takes four times as much.
CLASSES_SHARE = 0.005
#: Each pilot round has this part of the ε of the round after it.
PILOT_SHARE = 0.18
#: A calibration gets this many weights' worth of the fit's ε, and no more than this share.
CALIBRATION_WEIGHTS, CALIBRATION_SHARE = 2.5, 0.2
#: That grows as this power of the length of the target's tail.
CALIBRATION_POWER = 0.3

# Scaling

#: The evidence that each step needs for each column that it works on.
LOOK_EVIDENCE, LATER_LOOK_EVIDENCE = 24.0, 10.0
MEAN_EVIDENCE, SIDES_EVIDENCE, ZOOM_EVIDENCE = 17.0, 26.0, 50.0
#: The second look gets at least this share of what is left for scaling.
SECOND_LOOK_SHARE = 0.18
#: The same for asking whether a sparse column's values are mostly 1, and the log odds against.
ONES_SHARE, ONES_ODDS = 0.2, 1.5
#: That is asked only while this much evidence is left for each such column.
ONES_EVIDENCE = 80.0
#: The log odds that a column holds only 0 and 1.
FLAG_ODDS = 4.8
#: In typical magnitudes: the window of a column's mean, and a first guess at its mean deviation.
WINDOW, FIRST_DEVIATION = 2.8, 0.55
#: Deviations are measured out to this many of them, times the root of the evidence.
REACH = 0.45
#: A measurement counts for half once its noise is this part of the deviation that it replaces.
HALF_TRUSTED = 0.4
#: A deviation is measured again if its logarithm moved by more than this.
SETTLED = 0.5
#: A zoom is for a centre this many deviations from 0, if one side is under this many errors.
#: The farther out the centre is, the more errors are allowed.
NARROW, ONE_SIDED = 2.5, 1.5
#: A column whose mean is under this many mean deviations stays uncentred.
SPARSE_BELOW = 0.6
#: Scaling reads a secret sample of at least this many units.
SAMPLE = 2**14

# The design

#: The standardised value of a flag, of a level, and of each side of a column with two levels.
FLAG, LEVEL, SIDE = 1.8, 1.8, 1.0
#: Bounds lie this many scales out. They widen as the root of the evidence a weight past this.
BOUND, BOUND_EVIDENCE = 15.0, 5000.0
#: Doubling a scale must bring this share of the rows within bounds, against these log odds for the
#: first doubling and for each one.
OUT_OF_BOUNDS, TAIL_ODDS, TAIL_DECAY = 0.003, 5.0, 0.7
#: Two sets of rows, so many scales out, vote on whether the line holds. Then bounds widen by this.
FAR, FARTHER, WIDENING = 3.0, 6.0, 128.0
#: The log odds, over widening, that it holds for neither set and for the first alone.
VOTE_ODDS = (5.5, 3.0)
#: The shares of persons whose rows, and of rows whose weights, are cut to the others' largest.
LONG_HISTORIES, HEAVY_WEIGHTS = 0.5, 0.01
#: With less evidence than this, all persons count alike.
HISTORY_EVIDENCE = 3000.0

# Levels

#: The evidence that a level needs from all records, and from those beyond it.
LEVEL_EVIDENCE, BEYOND_EVIDENCE = 35.0, 4.0
#: The least and the most of a round's ε that one level takes.
LEVEL_SHARES = (0.008, 0.25)
#: A level is expected no more than this many octaves under its guess.
OCTAVES = 1.5
#: A round takes the residuals to be at least this part of those of the round before.
LEAST_RESIDUAL = 0.15
#: The prior of a level falls at least as this power of it.
PULL = 3.0
#: A target's tail is as long as its level for the second share is over that for the first, beside a
#: normal one. The signal grows as this power of that, and least squares is calibrated past this.
BULK, TAIL, TAIL_POWER, SKEWED = 0.3, 0.02, 1.5, 2.2

# The forecast of the error

#: The variances of the directions in a standardised table, and how many directions have each.
SPECTRUM, SPECTRUM_SHARES = (1.5, 0.5, 0.1, 0.02, 0.004), (0.45, 0.34, 0.14, 0.05, 0.02)
#: The signal in a direction goes as its variance to this power.
SIGNAL_POWER = 0.5
#: Softness θ adds the part this·θ² to the noise.
SOFTNESS_COST = 0.2
#: The share of the signal that a later round expects to have left to find.
LATER_SIGNAL = 0.5
#: A level that no row has gets a weight of about this times the tenth root of the noise.
UNSEEN = 1.5


class Traits(NamedTuple):
    """How a loss weighs its biases against noise.

    Attributes
    ----------
    signal : float
        A usual variance of the best predictions, in standardised units.
    clipping, most_clipped : float
        The share of the records to clip is `clipping` times the root of the noise, up to a limit.
    smoothing, order : float
        The share of the signal that is lost if β is just a typical row's curvature, and the power
        with which that grows as β falls.
    pilot_below, calibrate_above : float
        The noise below which a pilot round earns its ε, and above which a calibration does.
    """

    signal: float
    clipping: float
    most_clipped: float
    smoothing: float
    order: float = 2.0
    pilot_below: float = 0.01
    calibrate_above: float = float("inf")


SQUARED = Traits(0.22, 8.0, 0.5, 0.02, 3.0, pilot_below=0.002, calibrate_above=0.03)
ROBUST = Traits(0.2, 20.0, 0.7, 0.02, pilot_below=0.001, calibrate_above=0.1)
HINGE = Traits(1.0, 35.0, 0.7, 0.05, pilot_below=0.001)
LOGISTIC = Traits(5.0, 60.0, 0.65, 0.02, 3.0, pilot_below=1e-6)
#: Least squares clips fewer records as this power of the length of the target's tail.
SKEW_POWER = 0.5
#: After its pilot, which has this share, a hinge is smoothed as if that cost this.
HINGE_PILOT_SHARE, SHARP_HINGE = 0.5, 0.8
#: A hinge fit is dropped unless this part of the rarer class's number come this near to its side.
FEW_PREDICTED, NEARLY_PREDICTED = 0.1, 0.4
#: The logistic loss is sharpened by this times the root of the noise, up to this.
SHARPENING, MOST_SHARPENING = 100.0, 4.0
#: A calibration scales the predictions by the level that this share exceeds. Against a whole fit,
#: it has these factors on `clipping` and on `smoothing`.
CALIBRATION_TAIL, CALIBRATION_CLIPPING, CALIBRATION_SMOOTHING = 0.03, 0.15, 100.0
