"""Every tuned number of a fit with intervals. They bear on width and coverage, never on privacy.

*Scarcity* is d^2.5/(nε) for d weights. It is about the spectral norm of the noise in a whitened
Hessian that gets all of ε.
"""

from typing import NamedTuple


class Share(NamedTuple):
    """A share that is `usual` at `USUAL_SCARCITY`, and follows this power of the scarcity."""

    usual: float
    power: float
    least: float
    most: float

    def at(self, scarcity: float) -> float:
        share = self.usual * (scarcity / USUAL_SCARCITY) ** self.power
        return float(min(max(share, self.least), self.most))


USUAL_SCARCITY = 0.005
#: Past this scarcity, or this many weights, no interval is finite and all of ε goes to the fit.
HOPELESS, MOST_WEIGHTS = 0.12, 400

# Dividing ε

#: The shares of all ε for whitening, for the Hessian and for the gradients' covariance.
WHITENING = Share(0.09, 0.4, 0.02, 0.12)
HESSIAN = Share(0.075, 0.5, 0.03, 0.33)
COVARIANCE = Share(0.07, -0.3, 0.04, 0.08)
#: The shares of the fit's ε for the default fit that starts it, and for the rounds that refine it.
PILOT = Share(0.06, 0.5, 0.03, 0.2)
REFINING = Share(0.05, 0.5, 0.03, 0.25)
#: The part of the plan's line for the vote on the bounds that it keeps.
VOTE = 0.5
#: A refining round needs this evidence times d^1.5. There are no more of them than this.
REFINING_EVIDENCE, MOST_REFINEMENTS = 50.0, 3
#: As many more may follow while each changes the residuals by this factor, and the last round is
#: left this many times the ε of one.
UNSETTLED, LAST_ROUND = 2.0, 4.0
#: The shares of a round's ε for the level of its gradients, and for a quantile of its residuals.
LEVEL_SHARE, QUANTILE_SHARE = 0.08, 0.04
#: The evidence that a quantile needs from the records on its nearer side.
QUANTILE_EVIDENCE = 25.0

# Whitening and weighting

#: A pass may have noise of this spectral norm if another follows, and this at most.
PASS_NOISE, MOST_PASS_NOISE, MOST_PASSES = 0.35, 1.0, 3
#: Passes go on, for up to this many times their usual share, until this part of every eigenvalue is
#: the data's and not the floor's.
WHITENING_RESERVE, RESOLVED = 2.0, 0.6
#: Eigenvalues are raised by this part of that noise.
FLOOR = 0.5
#: Rows are weighted down past this many times d in squared length: while whitening, and later.
WHITENING_STRETCH = Share(1.5, -0.4, 1.1, 1e4)
STRETCH = Share(2.5, -0.5, 1.1, 1e8)
#: The share of the rows that is weighted down even within that length.
LONG_ROWS = Share(0.06, 1.0, 1e-9, 0.5)
#: The last round allows this many times that squared length, which keeps a wrong model's weights
#: near the ordinary ones. The Hessian allows this power of the factor, so it errs on the low side.
LAST_STRETCH, HESSIAN_STRETCH = Share(2.2, -0.5, 1.0, 1.5), 0.5
#: An indicator is set aside if its whitened mean square is under this, and this many deviations.
RARE, RARE_DEVIATIONS = 0.1, 4.0

# The last round

#: The softness θ is this times the root of the ridge that θ = 1 would need, up to this.
SOFTNESS, MOST_SOFTNESS = 2.5, 0.5
#: The prior of the gradients' level falls as this power.
PULL = 8.0
#: Past the normal score z their tail is taken to have the index z, within these limits. It is less
#: by this power of the excess, if a lognormal law that fits their quantiles has a σ above this.
TAIL_INDICES, HEAVY_POWER, HEAVY_SPREAD = (1.6, 3.0), 1.5, 1.25
#: With such a tail, clipping and smoothing may each bias a weight by this part of its error.
BIAS = 0.45
#: The share of the gradients that a refining round clips.
ROUGH_CLIPPING = 0.3
#: A bound on f′/f² at a quantile q of the residuals, times min(q, 1 − q).
DENSITY_SLOPE = 1.3
#: Most rows are short and have narrower windows, so about this part of that shift is left.
TYPICAL_SHIFT = 0.5
#: The density at q is measured on the share min(q, 1 − q) times this of the rows, up to a half.
DENSITY_WINDOW = Share(1.5, 0.25, 0.5, 1.5)

#: A wrong Huber threshold moves other weights by this part of what it moves the constant.
UNEVEN_SHIFT = 0.4

# The intervals

#: Noisy Hessians and covariances are moved this many deviations towards wider intervals.
HESSIAN_MARGIN, COVARIANCE_MARGIN = 0.5, 0.5
#: The covariance is taken to differ from a multiple of the Hessian by at least this part of it.
UNEVEN = 0.5
#: The k-th least eigenvalue counts if it is the first plus the second times √k deviations.
IDENTIFIED = (2.5, 1.5)
#: A coefficient leans on the other directions past this many deviations, or this part of itself.
LEANING_DEVIATIONS, LEANING = 3.5, 0.3
#: Where the curvature depends on the weights, the ridge's pull may be wrong by this part of itself.
PULL_ERROR = 0.3
#: In those directions, the pilot's standardised weights are taken to be wrong by about this.
PLAUSIBLE = 3.0
