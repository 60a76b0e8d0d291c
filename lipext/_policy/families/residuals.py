"""What the losses of a residual share: the target's centre and scale, and the residuals' scale."""

from functools import partial

from scipy.special import ndtri

from lipext._policy import targets
from lipext._policy.budget import Allowance, Stage
from lipext._policy.families.base import Baseline, Family
from lipext._policy.rounds import Position
from lipext._policy.schema import Schema
from lipext._trusted.frames.rows import Rows
from lipext._trusted.kernel import Kernel
from lipext._trusted.rows import linear
from lipext._trusted.rows.design import Standard


class ResidualFamily(Family):
    """A loss of the score less the target. Its constant model is a quantile of the target."""

    quantile: float = 0.5

    def stage(self, schema: Schema) -> Stage | None:
        return targets.stage(schema, targets.needs(self.quantile))

    def baseline(
        self, kernel: Kernel[Rows], schema: Schema, mean_weight: float, allowance: Allowance
    ) -> Baseline:
        center, scale = location = targets.locate(
            kernel, schema, allowance, is_centered=schema.intercept, quantile=self.quantile
        )
        scaled = location.standardised(kernel)
        return Baseline(
            kernel=scaled, families=[self], mean_weight=mean_weight, center=center, scale=scale
        )

    @staticmethod
    def residual_scale(now: Position[Standard], beyond: float = 0.5) -> float:
        """Return the deviation of a normal law that has as many residuals `beyond` some level."""
        normal = float(-ndtri(beyond / 2))
        level = now.level(partial(linear.residuals, now.w), normal * now.scale, beyond)
        return now.rescaled(level / normal)
