"""Each loss as an estimating equation whose bias is small beside its error, and is allowed for."""

from lipext._fitting import families
from lipext._fitting.inference.equations.base import Equation, Review
from lipext._fitting.inference.equations.likelihoods import Logistic, LogLink
from lipext._fitting.inference.equations.residuals import Huber, LeastSquares, Quantile
from lipext._fitting.log_linear import LogLinear

__all__ = ["Equation", "Review", "equation_of"]


def equation_of(family: families.Family) -> Equation:
    """Return the equation of a loss that has intervals."""
    match family:
        case families.LeastSquares():
            return LeastSquares()
        case families.Huber():
            return Huber(family.threshold)
        case families.Quantile():
            return Quantile(family.quantile)
        case families.Logistic():
            return Logistic()
        case LogLinear():
            return LogLink(family)
    raise TypeError(f"{type(family).__name__} has no intervals")
