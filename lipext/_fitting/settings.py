"""Every tuned number of the estimators. They bear on accuracy alone.

*Evidence* is nε: a mechanism that gets evidence E tells n records from none by odds of exp(E/2).
"""

# Scaling

#: The evidence that each step needs for each column that it works on.
MAGNITUDE_EVIDENCE = 26.0
SECOND_LOOK_EVIDENCE = 10.0
MEAN_EVIDENCE = 14.0
DEVIATION_EVIDENCE = 14.0
REFINING_EVIDENCE = 16.0
ZOOM_EVIDENCE = 50.0
#: A step whose needs are the part x of all evidence gets the part x**this, within its line.
GENEROSITY = 0.85
#: The most of ε that scaling may take.
SCALING_SHARE = 0.5
#: Log odds that a column holds only 0 and 1, in the first look and in the second.
FLAG_ODDS, SECOND_FLAG_ODDS = 4.0, 5.0
#: Means are taken over values up to this many typical magnitudes.
WINDOW = 2.8
#: A column whose mean is under this many mean deviations stays uncentred.
SPARSE_BELOW = 0.75
#: A column whose mean deviation is under this many times the error of its centre needs a zoom.
NARROW_BELOW = 1.6
#: Scaling reads a secret sample of at least this many units.
SAMPLE = 2**14

# The design

#: The standardised value of a flag, of a level, of each side of a two-level column, and of the
#: constant column.
FLAG, LEVEL, SIDE, CONSTANT = 1.8, 1.8, 1.0, 1.0
#: Bounds lie this many scales out. They widen as the root of the evidence for each weight past this.
BOUND, BOUND_EVIDENCE = 12.0, 5000.0
#: Rows this many scales out vote on whether the line holds. If so, bounds widen by this factor.
FAR, WIDENING = 5.0, 40.0
#: The vote's share of ε, and the log odds against widening.
VOTE_SHARE, VOTE_ODDS = 0.04, 3.0
#: Persons with more rows than this quantile of all persons count as having that many.
HISTORY_QUANTILE = 0.75

# The rounds

#: Below this evidence, and this much more for each column to scale, only a constant is fitted.
HOPELESS, HOPELESS_PER_COLUMN = 130.0, 25.0
#: The evidence that the choice of one number needs.
CHOICE_EVIDENCE = 50.0
#: The share of a regressor's fit that goes to the round which finds the residuals.
PILOT_SHARE = 0.17
#: The share of a step's ε that hides the solver's error.
OUTPUT_SHARE = 0.005
#: The calibration gets this many weights' worth of the fit's ε, and no more than this share.
CALIBRATION_WEIGHTS, CALIBRATION_SHARE = 1.5, 0.12

# The forecast of the error

#: The variances of the directions in a standardised table, and how many directions have each.
SPECTRUM, SPECTRUM_SHARES = (1.5, 0.5, 0.1, 0.02), (0.45, 0.35, 0.15, 0.05)
#: The signal in a direction goes as its variance to this power.
SIGNAL_POWER = 0.5
#: Softness θ adds the part this·θ² to the noise.
SOFTNESS_COST = 0.5
PILOT_FROM = 100.0
EUCLID = False
LATER_SIGNAL = 0.5
CAL = dict(LeastSquares=0.0, Quantile=0.003, Huber=0.003, Hinge=0.003, Logistic=0.003)
CAL_FAR, CAL_UNIT, CAL_RADIUS, CAL_SIGNAL, CAL_CLIP = 0.2, 1.3, 1.7, 3.0, 0.3
