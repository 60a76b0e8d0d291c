"""Every tuned number of the policy. They bear on accuracy and time, and never on privacy.

*Evidence* is a number of units times an ε. *Noise* is `Forecast.noise`: the variance that a step
adds to the mean gradient, for a typical row and a slope of 1. The glossary has the other words.
"""

# Dividing ε

#: A stage that needs the part x of all evidence gets the part x**GENEROSITY of ε. Below 1, it buys
#: more than it needs where that is cheap.
GENEROSITY = 0.78
#: No stage before the fit takes more than this share of ε, and the fit has at least this share.
LARGEST_SHARE = 0.4
#: One mechanism takes at most this part of what its stage has left, so that the next has some.
MOST_AT_ONCE = 0.6
#: Where rows may have no say, the plan leaves room for a table in which only this share has one.
#: A numeric column is taken to have values in at least this share of those rows.
LEAST_HEARD = 0.15
#: Columns are fitted only from an evidence of CONSTANT_EVIDENCE + COLUMN_EVIDENCE·columns.
CONSTANT_EVIDENCE = 200.0
COLUMN_EVIDENCE = 40.0

# The evidence that one mechanism needs

#: A mean of numbers in [0, 1] then has an error of 0.08, and of 0.03 if many are taken together.
MEAN_EVIDENCE = 17.0
#: The right magnitude then has odds of about exp(9) against the wrong ones together.
MAGNITUDE_EVIDENCE = 24.0
#: A median among thousands of cells then lies among the values, by odds of exp(15) over its prior.
MEDIAN_EVIDENCE = 65.0
#: A level needs this much from all units, and BEYOND_EVIDENCE from those that lie beyond it.
LEVEL_EVIDENCE = 35.0
BEYOND_EVIDENCE = 4.0
#: The last check then sees a loss of a tenth by about three deviations of its noise.
CHECK_EVIDENCE = 60.0
#: The vote on bounds is among the few far rows.
VOTE_EVIDENCE = 250.0
NEAREST = 2.5
#: Each text column needs this much to show the levels that hold a tenth of the rows.
TEXT_EVIDENCE = 200.0

# Levels

#: The prior of a level falls at least as this power of it, and at most as MOST_PULL.
PULL = 3.0
MOST_PULL = 25.0
#: A tail that is too thin to count is taken to fall as this power.
TAIL_INDEX = 3.0
#: The prior is highest at least this many octaves under the guess.
OCTAVES = 1.5
#: However large ε is, this many stray records set no level and no magnitude.
STRAYS = 2
#: A sum clips CLIPPED_BY_SUM/ε records, where their bias is about as large as the noise.
CLIPPED_BY_SUM = 2.0

# Scaling

#: The log odds that a column holds only 0 and 1.
FLAG_ODDS = 4.8
#: The second election of magnitudes gets this part of the ε left for scaling.
SECOND_ELECTION = 150.0
#: A first mean is clipped at this many magnitudes, which holds the bulk of a lognormal law.
WINDOW = 2.8
#: Before it is measured, a mean deviation is taken to be this part of the magnitude.
FIRST_DEVIATION = 0.55
#: Deviations are clipped at REACH·√evidence of them, where bias and noise are about equal.
REACH = 0.35
#: A deviation is measured again if it moved by more than this factor.
SETTLED = 1.65
#: A column's spread is hidden if a side is under this many errors, with its centre far from 0.
HIDDEN = 1.5
#: A column of one sign whose mean is under this many mean deviations is mostly 0, and stays so.
SPARSE_BELOW = 0.6
#: The standardised value of a flag or a level. More would help the rare ones, at a cost to all.
INDICATOR = 1.8

# Bounds

#: A column is held within BOUND·∛(evidence/weights) scales. Farther rows could not be counted.
BOUND = 0.85
#: Rows past this part of the bound vote on whether the line holds, and the bound may move there.
NEAR = 0.2
#: If most rows past twice that follow the line to within LEEWAY/2, the bound widens this much.
WIDENING = 32.0
LEEWAY = 0.6
#: The log odds against moving a bound.
BOUND_ODDS = 4.0
#: Under a log link, bounds are this part of a linear model's, since the exponential magnifies.
LOG_BOUND = 0.5
#: And predictions stay within this factor of the range in which targets were counted.
RATE_MARGIN = 3.0

# Text

#: The share of the kept buckets that may be empty. An empty one costs a fit little.
FALSE_LEVELS = 0.05
#: However large ε is, a level needs this many records beyond twice an even share.
LEAST_RECORDS = 20
#: Text takes at least this share of ε, since rarer levels are always to be had.
TEXT_LEAST = 0.027
#: The chance that a fit wrongly warns of numbers or dates that arrived as text.
FALSE_ALARM = 1e-4

# Rounds

#: Each round has this part of the ε of the next.
ROUND_RATIO = 0.18
#: There are as many rounds, up to MOST_ROUNDS, as leave the first with less noise than this.
FIRST_NOISE = 0.06
MOST_ROUNDS = 6
#: A round takes the residuals to be at least this part of those before. Counts can tie at a kink.
LEAST_SHRINKING = 0.08
#: The share CLIPPING·√noise of the gradients is clipped, which biases a skewed target.
CLIPPING = 8.0
#: The share SHORTENING·√noise of the rows is weighted down, which leaves a true model unbiased.
SHORTENING = 30.0
#: Neither share passes this.
MOST_CLIPPED = 0.65
#: The variance of what a round has left to predict, over that of the residuals.
SIGNAL = 0.2
#: A round searches this many times √signal around the weights so far.
SEARCH_RADIUS = 200.0
#: The last round, on a factor and an intercept, gets this many weights' worth of the fit's ε.
CAL_SB = 0.2
CAL_SU = 0.12
CAL_P = 0.5
CALIBRATION_CLIPPING = 0.15
WIDE_ODDS = 5.5
SINGLE = True
CHECK_DOUBT = 1.5
CHECK_RAMP = 2.5
MEAN_FACTOR = 1.5
SHRINK = 10.0
TARGET_FACTOR = 1.5
#: It is left out where fewer than this share of the rows were clipped or weighted down.
CALIBRATE_FROM = 0.1
#: The logistic loss is sharpened by SHARPENING·√noise, up to MOST_SHARPENING.
SHARPENING = 100.0
MOST_SHARPENING = 4.0
#: The `Terms.scale` of a logistic model, whose log odds then vary by about 2.
LOGIT_SCALE = 5.0
#: The part of a class's variance that a logistic model leaves as curvature.
UNEXPLAINED = 0.7
HINGE_NOISE = 0.04
HINGE_RATIO = 0.25
HINGE_LATER = 0.7
SHARP_HINGE = 40.0
#: The last check clips this share of the differences in loss.
CHECK_CLIPPING = 0.1
#: It keeps the fit unless another candidate is better by CHECK_MARGIN·log(1/noise) deviations.
CHECK_MARGIN = 0.5

# The forecast of the error

#: The k-th of this many groups of directions has the variance 1.5/4ᵏ, and is 2⁻ᵏ as large.
SPECTRUM_DEPTH = 5
#: A cap β at a typical row's own curvature loses this share of the signal.
SMOOTHING = 0.02
#: Softness θ adds the part SOFTNESS_COST·θ² to the noise.
SOFTNESS_COST = 0.2
#: A column that may be empty gets a weight of about this many times √signal from noise alone.
UNSEEN = 0.6
#: The noise that hides the solver's error is this small beside that of the linear term.
OUTPUT_NOISE = 0.05
#: However large ε is, the solver's error is this small beside √signal.
LARGEST_ERROR = 2e-4

# Samples, which save time

#: A sample with this many units for each unit of evidence keeps 89% of the evidence.
UNITS_FOR_EVIDENCE = 4.0
#: A sample has at least this many units. Smaller ones would save little.
LEAST_SAMPLE = 2**14
#: Early rounds read a sample once the table has this many numbers. A cluster sends no more at once.
LARGE_TABLE = 2**23
#: A large table is scaled in blocks of at least this many columns.
BLOCK_COLUMNS = 40
CAL_B = 0.5
CAL_U = 30.0
STAKE = 0.2
FURTHER = 0.3
BULK = 0.3
UNSETTLED = 0.25
LEVEL_FROM = 100.0
TEXT_MOST = 0.1
CONST_PRICE = 1.3
STAGE_MOST = 0.5
MOST_AT_ONCE2 = 0.7
BALANCE = 0.22
BAL_TAIL = 2.5
BAL_NOISE = 0.01
BAL_LEAST = 100.0
SKEW = 0.5
LEVEL_PART = 0.25
LEAST_END = 0.8
TAIL_FROM = 800.0
CAL_SMOOTH = 40.0
THETA_WIDEN = 0.7
KINK_SMOOTH = 1.0
SCREEN_BASE = 200.0
SCREEN_COST = 400.0
CROWDED = 2.0
MOST_CHOSEN = 16
SPLIT_EVIDENCE = 90.0
CHOSEN_EVIDENCE = 350.0
FIT_SHARE = 0.3
BORROWING = 0.3
SURE = 3.0
VOTE_FROM = 13.0
HARM = 0.05
LEAST_PULL = 2.0
SOFTNESS = 2.5
CHECK_DOUBT = 1.0
TAIL_POWER = 0.0
TAIL_POWER2 = 1.5
SHARP_HINGE = 15.0
SHORTENING = 50.0
CHECK_LEVEL = 1.0
CHECK_REACH = 2.0
GENEROSITY = 0.86
BOUND = 0.7
CROWDED = 3.0
TAIL_POWER2 = 1.0
VOTE_FROM = 30.0
VOTE_SHARE = 0.02
TARGET_MEAN_EVIDENCE = 50.0
TARGET_FACTOR = 1.36
LEVEL_FROM = 20.0
TAIL_INDEX2 = 3.0
CHECK_MARGIN = 0.8
CHECK_DOUBT = 1.8
KINK_SMOOTH = 2.5
TAIL_INDEX2 = 2.0
LEVEL_FROM = 25.0
RATE_EVIDENCE = 16.0
BALANCE = 0.15
BAL_PART = 6.0
BAL_NOISE = 0.002
RATE_EVIDENCE = 60.0
BALANCE = 0.2
HOPELESS = 0.12
LEAST_SHARE = 0.03
MOST_SHARES = (0.2, 0.25, 0.12, 0.33)
COVARIANCE = 0.07
STRETCH = 0.18
LEAST_STRETCH = 1.1
LAST_STRETCH = 1.5
LONG_ROWS = 12.0
RARE = 0.1
RESOLVED = 0.6
COUNTED = 40.0
BIAS = 0.45
HEAVY_SPREAD = 1.25
LEAST_INDEX = 1.6
DENSITY_SLOPE = 1.3
WINDOW_SCARCITY = 0.001
SEPARATED = 0.1
MARGIN = 0.5
LEANING = 0.3
PLAUSIBLE = 3.0
AMPLE = 300.0
STEEP = (12.0, 30.0)
STEEP_OUTPUT = 100.0
ROUGH = 0.1
WORTH_A_PHASE = 1.1
KSHARE = 0.75
LONGEST = 1.0
PSIGNAL = 0.3
PKINK = 1.0
PSMOOTH = 1.0
PCURV = 0.7
OCURV = 0.2
STEEP = (8.0, 30.0)
STEEP_OUTPUT = 50.0
PKINK = 10.0
PSIGNAL = 1.0
ROUGH = 0.05
STEEP = (14.0, 50.0)
KINK_SMOOTHING = 0.2
