"""Convex models under pure ε-differential privacy, on heavy-tailed data with no bounds."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lipext import domains, losses, solvers
from lipext._api.problem import Problem
from lipext._api.release import Release
from lipext._api.storage import old_pickles as _old_pickles
from lipext._api.storage.loading import load
from lipext._errors import (
    BudgetExceededError,
    CertificationError,
    LedgerError,
    LipextError,
    ModelError,
    PrivacyLeakWarning,
    SmallSampleWarning,
)
from lipext._localization.plan import Plan
from lipext._policy.schedules.moment import MomentBound
from lipext._trusted.budget import Budget

if TYPE_CHECKING:
    from lipext import theory
    from lipext._api.estimators import (
        GammaRegressor,
        HuberRegressor,
        LinearRegression,
        LinearSVC,
        LogisticRegression,
        PoissonRegressor,
        QuantileRegressor,
        TweedieRegressor,
    )
    from lipext._api.programs import Private, plan, solve
    from lipext._trusted.constants import public

__version__ = "0.3.0"

__all__ = [
    "Budget",
    "BudgetExceededError",
    "CertificationError",
    "GammaRegressor",
    "HuberRegressor",
    "LedgerError",
    "LinearRegression",
    "LinearSVC",
    "LipextError",
    "LogisticRegression",
    "ModelError",
    "MomentBound",
    "Plan",
    "PoissonRegressor",
    "PrivacyLeakWarning",
    "Private",
    "Problem",
    "QuantileRegressor",
    "Release",
    "SmallSampleWarning",
    "TweedieRegressor",
    "domains",
    "load",
    "losses",
    "plan",
    "public",
    "solve",
    "solvers",
    "theory",
]

_old_pickles.install()


def __getattr__(name: str) -> Any:
    """Load `theory`, what needs CVXPY, and the estimators with scikit-learn, on first use."""
    if name == "theory":
        return import_module("lipext.theory")
    if name == "public":
        return import_module("lipext._trusted.constants").public
    if name in ("Private", "plan", "solve"):
        return getattr(import_module("lipext._api.programs"), name)
    if name in __all__:
        return getattr(import_module("lipext._api.estimators"), name)
    raise AttributeError(f"module 'lipext' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
