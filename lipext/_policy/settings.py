"""The tuned numbers of the policy. They bear on accuracy and time, and never on privacy.

*Evidence* is a number of units times an ε. *Noise* is `Shape.noise`: the variance that a step adds
to the mean gradient, for a typical row and a slope of 1. docs/glossary.md has the other words.
"""

# Dividing ε

#: A stage that needs the part x of all evidence gets up to the part x**GENEROSITY of ε.
GENEROSITY = 0.9
#: No stage is planned more than LARGEST_SHARE of ε, and the fit at least FIT_SHARE.
LARGEST_SHARE = 0.3
FIT_SHARE = 0.3
#: A stage that can always use more evidence, as one that counts rare rows can, needs this share.
LEAST_SHARE = 0.025
#: A stage that helps only some tables has at most this share.
OPTIONAL_SHARE = 0.08
#: A stage may overrun its line by this part of the fit's ε.
BORROWING = 0.3
#: A stage, or a mechanism within one, takes at most this part of what is left.
MOST_AT_ONCE = 0.6
#: Columns are fitted from the evidence FIT_EVIDENCE + COLUMN_EVIDENCE·columns, beyond what the
#: constant needs.
FIT_EVIDENCE = 200.0
COLUMN_EVIDENCE = 40.0
#: The evidence affords a column for each CHOSEN_EVIDENCE that it has to spare. If there are CROWDED
#: times as many columns, that many are chosen.
CHOSEN_EVIDENCE = 280.0
CROWDED = 2.0

# The evidence that one mechanism needs

#: A mean of numbers in [0, 1] then has an error of 0.08.
MEAN_EVIDENCE = 17.0
#: The mean distances above and below a centre then have errors of a sixth of their sum.
SIDES_EVIDENCE = 25.0
#: The target's mean and its level then add about a hundredth to the constant's squared error.
TARGET_EVIDENCE = 110.0
#: The right magnitude then has odds of about exp(9) against the wrong ones together.
MAGNITUDE_EVIDENCE = 28.0
#: A second election, for what few rows vote on, has this, or RARE_SHARE of what its stage may take.
RARE_EVIDENCE = 150.0
RARE_SHARE = 0.06
#: For the target, each further one has this many times as much.
INSISTING = 4.0
#: A median among thousands of cells then lies among the values, by odds of exp(14) over its prior.
MEDIAN_EVIDENCE = 58.0
#: With less, its prior loses (CAUTION/evidence)² in the logarithm for each octave above 1.
CAUTION = 8.0
#: A level needs LEVEL_EVIDENCE from all units, and BEYOND_EVIDENCE from those beyond it.
LEVEL_EVIDENCE = 35.0
BEYOND_EVIDENCE = 4.0
#: A column that sorts the targets perfectly is then chosen by odds of exp(22).
SPLIT_EVIDENCE = 90.0
#: The last check then has an error of a twentieth of its level. It gets up to twice as much, as far
#: as that is under LEAST_SHARE of all evidence.
CHECK_EVIDENCE = 60.0
#: A few rows then show, such as far ones or a rare event's. A vote of far rows has at most the part
#: OPTIONAL_SHARE of ε.
VOTE_EVIDENCE = 1000.0
#: The second moments of k columns need MOMENTS_EVIDENCE·(k + 2)^2.5 to resolve a variance of 1/3.
#: They are measured if that is at most the part OPTIONAL_SHARE of all evidence.
MOMENTS_EVIDENCE = 5.0
#: Each text column needs this much to show the levels that hold a tenth of the rows.
TEXT_EVIDENCE = 200.0
#: A release is believed once it is this many deviations of its noise from what was expected.
SURE = 3.0
#: The log odds for an election's safe candidate: a flag, or a bound that stays where it is.
SAFE_ODDS = 4.8

# Levels

#: The prior of a level falls as a power of it, from LEAST_PULL to MOST_PULL. With ample evidence
#: it is at least FIRM_PULL, so that a level twice too high has odds of 1 in 32.
LEAST_PULL = 2.0
FIRM_PULL = 5.0
MOST_PULL = 25.0
#: A tail that is too thin to count is taken to fall as this power.
TAIL_INDEX = 3.0
#: However large ε is, this many stray records set no level and no magnitude.
STRAYS = 2
#: A sum clips CLIPPED_BY_SUM/ε records, where their bias is about as large as the noise. Its level
#: takes the part FOR_LEVEL of its ε.
CLIPPED_BY_SUM = 6.0
FOR_LEVEL = 0.4
#: A tail is long if its level is this many times the guess, or less than this many times the mean.
LONG_TAIL = 4.0
#: The *bulk* of a law ends at the level that this share exceeds.
BULK = 0.3
#: A first mean is clipped at this many usual sizes, which holds the bulk of a lognormal law.
WINDOW = 2.8

# Scaling

#: A numeric column is taken to have values in at least this share of the rows that have a say.
LEAST_PRESENT = 0.15
#: A deviation is measured again if it moved by more than this factor.
SETTLED = 1.65
#: Columns are mixed if their variances in two directions differ by this factor. Each is taken to be
#: at least LEAST_VARIANCE.
COLLINEAR = 4.0
LEAST_VARIANCE = 0.01
#: The standardised value of a flag or a level. More would help the rare ones, at a cost to all.
INDICATOR = 1.8
#: A level that holds this share of the rows is its column's baseline.
COMMON = 0.2

# Bounds

#: A column is held within BOUND·√evidence scales. The 10/ε rows that no count could find then add
#: 10·BOUND² times its weight's square to the error. Under a log link, it is held at half of that.
BOUND = 0.1
#: Rows past the part NEAR of the bound vote on whether the line holds, and the bound may move
#: there. It never comes nearer than NEAREST scales.
NEAR = 0.2
NEAREST = 2.0
#: If the rows past 3/2 times that follow the line within LEEWAY/2, the bound widens by WIDENING.
LEEWAY = 0.8
WIDENING = 32.0
#: The rows past the bound can forbid that, against these log odds.
OBJECTION_ODDS = 3.0
#: Under a log link, predictions stay within this factor of the range in which targets were counted.
RATE_MARGIN = 2.0
#: Their total is balanced with the evidence BALANCE·√evidence, at most a quarter of it all.
BALANCE = 60.0
#: What the balance clips is taken to be at most LOST_TAIL/ε usual slopes.
LOST_TAIL = 60.0

# Text

#: The share of the kept buckets that may be empty. An empty one costs a fit little.
FALSE_LEVELS = 0.05
#: However large ε is, a level needs this many records beyond twice an even share.
LEAST_RECORDS = 20
#: The chance that a fit wrongly warns of numbers or dates that arrived as text.
FALSE_ALARM = 1e-4

# Rounds

#: Each round has this part of the ε of the next.
ROUND_RATIO = 0.18
#: There are as many rounds, up to MOST_ROUNDS, as leave the first with less noise than FIRST_NOISE.
FIRST_NOISE = 0.03
MOST_ROUNDS = 6
#: Another round follows the last if the residuals have just shrunk to less than UNSETTLED times
#: their size. They are never taken to shrink past LEAST_SHRINKING, since rows can tie at a kink.
UNSETTLED = 0.25
LEAST_SHRINKING = 0.08
#: The share CLIPPING·√noise of unbounded gradients is clipped, which biases a skewed target. The
#: share SHORTENING·√noise of the rows is weighted down, which leaves a true model unbiased.
#: Neither share passes MOST_CLIPPED.
CLIPPING = 8.0
SHORTENING = 60.0
MOST_CLIPPED = 0.65
#: A round has SIGNAL·scale² + FURTHER·(the last move)² of variance left to predict.
SIGNAL = 0.3
FURTHER = 0.3
#: A quantile's signal is r**TAIL_POWER times that if the targets' mean size is r scales, from 1 to
#: LONG_TAIL. TAIL_EVIDENCE measures r to within a half, if that is at most OPTIONAL_SHARE of all.
TAIL_POWER = 4.0
TAIL_EVIDENCE = 50.0
#: A round searches this many times √signal around the weights so far.
SEARCH_RADIUS = 200.0
#: The `Terms.scale` of a logistic model, whose log odds then vary by about 2.
LOGIT_SCALE = 4.0
#: The same for the hinge, whose margin is 1.
HINGE_SCALE = 2.5
#: The logistic loss is sharpened by SHARPENING·√noise, up to MOST_SHARPENING.
SHARPENING = 100.0
MOST_SHARPENING = 4.0
#: The mean curvature is this part of the curvature at the start.
UNEXPLAINED = 0.7

# The last check

#: Losses are clipped where a score has moved by this many times √signal.
CHECK_REACH = 2.0
#: With z the fit's loss over the constant in deviations, and e the share of its signal that it was
#: forecast to lose, it keeps the part 1/2 − (z + CHECK_DOUBT + CHECK_MARGIN·log e)/CHECK_RAMP.
#: From e = exp(−SURE) down, z is lowered further: see `levels.Excess`.
CHECK_DOUBT = 1.3
CHECK_MARGIN = 0.8
CHECK_RAMP = 2.5
#: Weights that have intervals are given up only if they lose this part of the residuals' variance.
#: A `Problem` is checked only if it may lose this share of its signal.
HARM = 0.05
#: It keeps this part of its way from the centre at least: so short a step nearly always gains.
LEAST_KEPT = 1 / 32

# The forecast of the error

#: The k-th of this many groups of directions has the variance 1.5/4ᵏ, and is 2⁻ᵏ as large.
SPECTRUM_DEPTH = 5
#: A cap β at a typical row's own curvature loses this share of the signal. At a kink it loses KINK
#: times as much, and SHARP_KINK times where whole groups of rows may end on it.
SMOOTHING = 0.02
KINK = 2.5
SHARP_KINK = 12.0
#: Softness θ multiplies the noise by 1 + SOFTNESS_COST·θ².
SOFTNESS_COST = 0.2
#: A column that may be empty gets a weight of UNSEEN·√signal·noise^(1/8) from noise alone.
UNSEEN = 0.6
#: The noise that hides the solver's error is this small beside the step's other noise.
OUTPUT_NOISE = 0.05
#: However large ε is, the solver's error is this small beside √signal.
LARGEST_ERROR = 2e-4

# The default schedule of `Problem`

#: An early round can teach a later one from an evidence of this many times the weights.
AMPLE = 300.0
#: A level that need only be rough flattens this share of the records.
ROUGH = 0.05
#: A domain of a larger radius is cut down privately, to this many lengths around its centre.
LARGE_RADIUS = 128.0
#: On the general route each phase costs a solve, so it must divide the error by this much.
WORTH_A_PHASE = 1.1

# Programs

#: A round searches this many lengths around the weights so far.
PROGRAM_RADIUS = 32.0
#: With inequalities or a stiff penalty, it searches this many times the likely distance.
SECTION_RADIUS = 4.0
#: A `Problem` gets private coordinates if its domain's radius is more than this many lengths.
LOOSE = 8.0
#: That is judged at 0 too, if the domain holds 0 and its centre has a larger norm than this.
LOPSIDED = 8.0
#: It also gets them if the mean of its rows' directions has a larger squared length than this.
PARALLEL = 0.72
#: An axis is shortened if a penalty bends this many times more than the loss along it.
STIFF = 30.0
#: A round has at least this evidence, of which its level and its length take about half.
ROUND_EVIDENCE = 300.0
#: Another round follows the last if the one before it has moved the weights this many lengths.
TRAVELLING = 0.7
#: After a first round, this part of the squared length is left to gain, plus the squared move.
LATER_SIGNAL = 0.15
#: Without the evidence for a quartile of the lengths, it is taken to be this far from the median.
QUARTILE = 1.6
#: A round clips PROGRAM_CLIPPING·d/ε growing slopes. Fewer suits rare events, and more heavy tails.
PROGRAM_CLIPPING = 12.0
#: At least this share of the slopes lies beyond the level that a length is measured with.
TAIL_SHARE = 0.004
#: If under this share of the rows has a slope or a length, their median gets as much more ε.
SELDOM = 0.3
#: An exponential's level is at least this many times the typical slope of its steeper side.
HEADROOM = 1.5
#: An ordinary level of growing slopes is at most this many times their median.
USUAL_LEVEL = 6.0
#: Log odds or log rates are taken to be within this of the best, unless they move farther.
LOG_DISTANCE = 2.0
#: From one round to the next a length grows by at most LENGTHENING, beyond what the weights have
#: moved. At a kink it does not grow, and falls to no less than KINK_SHRINKING times its size.
LENGTHENING = 8.0
KINK_SHRINKING = 0.0064
#: The start takes the median of the records' own minima if at least this share of them has one.
WITH_MINIMA = 0.4
#: A root needs SIDE_EVIDENCE from the records that pull towards its rarer side. A mass of
#: LEAST_MASS/ε then gives it odds of exp(8) over a far point.
SIDE_EVIDENCE = 60.0
LEAST_MASS = 16.0
#: It is moved this far inside the constraints, in the variables.
ROOT_MARGIN = 0.125
#: Tables have this many knots for a coupled loss, whose rounds need only be rough.
ROUGH_KNOTS = 16
#: A row is far out in a column if it lies this many scales from the centre.
FAR_OUT = 6.0
#: A column with such rows is widened until the farthest seems to lie within TAIL_BOUND·evidence^¼
#: scales, or half of that under an exponential. There, so is one whose mean is under SKEWED scales.
TAIL_BOUND = 0.5
SKEWED = 0.7
#: An affine loss is minimised as if its slope could be off by this part of its noise.
DOUBT = 0.5
#: A number in such a total is clipped at this many times the highest level that can be chosen.
PAST_LEVEL = 1.7
#: The means in constraints are measured with up to FOR_TOTALS of the ε that the other stages leave.
#: Norms alone get FOR_NORMS.
FOR_TOTALS = 0.55
FOR_NORMS = 0.15
#: A constraint's multiplier is sought in up to MOST_STAGES stages, each with STAGE_RATIO times the
#: ε of the next. Its logarithm moves by at most LONGEST_STRIDE in one.
MOST_STAGES = 7
STAGE_RATIO = 0.85
LONGEST_STRIDE = 6.0
#: A stage has run away if its length and a constraint's excess have grown this many times.
RUNAWAY = 16.0
#: At first it gives the constraint's terms this many times the slopes of the objective's.
FIRST_PUSH = 3.0
#: Their measurements go in these shares to the first multipliers, a first mean, the changes in it,
#: and a last mean.
SEARCH_SHARES = (0.05, 0.25, 0.35, 0.35)
#: In the mixture of those stages, one error of violation costs this many times any gain.
VIOLATION_COST = 100.0

# Intervals. With d weights, the *scarcity* s is d^2.5/evidence.

#: Past this scarcity no interval would be finite, and all of ε goes to the default fit.
HOPELESS = 0.12
#: The start, the refining, the whitening and the Hessian each get about √s of the fit's ε, up to
#: these shares. The gradients' covariance gets COVARIANCE.
MOST_SHARES = (0.2, 0.25, 0.12, 0.33)
COVARIANCE = 0.07
#: Rows are weighted down past STRETCH/√s times the usual squared length, and at least LEAST_STRETCH
#: times. The last round allows up to LAST_STRETCH times as much again.
STRETCH = 0.15
LEAST_STRETCH = 1.1
LAST_STRETCH = 1.5
#: The share LONG_ROWS·s of the rows is weighted down, however short they are.
LONG_ROWS = 12.0
#: An indicator is set aside if its whitened mean square is under RARE. Whitening ends once the part
#: RESOLVED of every eigenvalue is the data's and not the noise's.
RARE = 0.1
RESOLVED = 0.6
#: Clipping and smoothing may each bias a weight by this part of its error.
BIAS = 0.45
#: The gradients' tail is heavier than `TAIL_INDEX` past a lognormal σ of HEAVY_SPREAD, down to the
#: index LEAST_INDEX.
HEAVY_SPREAD = 1.25
LEAST_INDEX = 1.6
#: At a quantile q with t = min(q, 1 − q), f′/f² is at most DENSITY_SLOPE/t. The density is measured
#: on the share t·(s/WINDOW_SCARCITY)^(1/4) of the rows, and from t/2 to 3t/2.
DENSITY_SLOPE = 1.3
WINDOW_SCARCITY = 1e-3
#: The part of a class's variance that is left as curvature if the classes are well separated.
SEPARATED = 0.1
#: The Hessian and the covariance are moved this many deviations towards wider intervals.
MARGIN = 0.5
#: A coefficient is infinite if more than the part LEANING of it lies where the Hessian is lost in
#: its noise. There, the standardised weights are taken to be wrong by about PLAUSIBLE.
LEANING = 0.3
PLAUSIBLE = 3.0

# Samples, which save time

#: A sample with this many units for each unit of evidence keeps 89% of the evidence.
UNITS_FOR_EVIDENCE = 4.0
#: A sample has at least this many units. Smaller ones would save little.
LEAST_SAMPLE = 2**14
#: A program's rows take longer to work out, so a sample of this many already saves time.
FEW = 2**10
#: Early rounds read a sample once the table has this many numbers. A cluster sends no more at once.
LARGE_TABLE = 2**23
#: A level reads at most as many units as put this many beyond it.
WITNESSES = 1000.0
#: Mixing takes as many products for each entry as there are columns, so it takes at most this many.
MOST_MIXED = 32
#: A large table is scaled in blocks of at least this many columns.
BLOCK_COLUMNS = 40
