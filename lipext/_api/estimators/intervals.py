"""Confidence intervals of a fitted model, as an array, a table and a plot. No ε is spent here."""

from typing import Any

import numpy as np
from scipy import stats
from sklearn.utils.validation import check_is_fitted

from lipext import _validation
from lipext._api.estimators.summary import Summary
from lipext._types import Array

_DESCRIPTIVE = ("quantile", "threshold", "power")


class IntervalsMixin:
    """What `inference=True` adds. Arrays list the coefficients, and then the intercept.

    An error is taken to follow Student's law, scaled to the standard deviation `stderr_`, since
    the tails of the privacy noise are a little heavier than normal ones.
    """

    coef_: Array
    intercept_: Any
    coef_names_: Any
    stderr_: Array
    degrees_of_freedom_: Array
    epsilon_: float
    privacy_unit_: str
    plan_: Any

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the lower and upper ends of intervals that cover with probability 1 − `alpha`.

        Returns
        -------
        array of shape (n_coefficients + 1, 2)
            The intercept is last. An interval is infinite where the data say too little.
        """
        estimates, alpha = self._estimates(), _validation.probability("alpha", alpha)
        with np.errstate(over="ignore"):
            widths = self._law().isf(alpha / 2) * self.stderr_
            return np.column_stack([estimates - widths, estimates + widths])

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the table of coefficients, which prints as text and shows in a notebook."""
        ends, shown = self.conf_int(alpha), self._shown()
        estimates, errors = self._estimates()[shown], self.stderr_[shown]
        ratios = np.where(np.isfinite(errors), estimates / errors, np.nan)
        is_clustered = self.plan_.unit == "person"
        facts = {
            "Model": type(self).__name__,
            **{
                name.title(): f"{getattr(self, name):g}"
                for name in _DESCRIPTIVE
                if hasattr(self, name)
            },
            "No. persons" if is_clustered else "No. observations": f"{self.plan_.size:,}",
            "Guarantee": f"pure differential privacy, epsilon = {self.epsilon_:g}",
            "Privacy unit": self.privacy_unit_,
            "Covariance type": ("clustered by person" if is_clustered else "robust")
            + ", plus privacy noise",
        }
        chances = 2 * self._law(shown).sf(np.abs(ratios))
        rows = np.column_stack([estimates, errors, ratios, chances, ends[shown]])
        return Summary(facts, self._names(), rows, alpha, self.fallback_)

    def plot_coefficients(
        self, alpha: float = 0.05, ax: Any = None, intercept: bool = False
    ) -> Any:
        """Draw each coefficient with its interval. An infinite one is a dotted line.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        intercept : bool, default False
            Whether to draw the intercept too, which often dwarfs the rest.

        Returns
        -------
        matplotlib Axes
        """
        ends, estimates = self.conf_int(alpha), self._estimates()
        names = self._names()[: len(self.coef_names_) + intercept]
        if ax is None:
            try:
                from matplotlib import pyplot
            except ImportError:
                raise ImportError("plot_coefficients needs matplotlib: install it") from None
            ax = pyplot.subplots(figsize=(6.4, 1.2 + 0.3 * len(names)), layout="constrained")[1]
        is_finite = np.isfinite(ends[: len(names)]).all(axis=1)
        rows = np.flatnonzero(is_finite)
        ax.axvline(0, color="0.75", linewidth=0.8)
        ax.errorbar(estimates[rows], rows, xerr=ends[rows, 1] - estimates[rows], fmt="o", capsize=3)
        for row in np.flatnonzero(~is_finite):
            ax.axhline(row, color="0.5", linestyle=":")
        ax.set_yticks(range(len(names)), names, parse_math=False)
        ax.set_ylim(max(len(names), 1) - 0.5, -0.5)
        ax.set_xlabel(f"Coefficient and {100 * (1 - alpha):g}% interval, at ε = {self.epsilon_:g}")
        return ax

    def _estimates(self) -> Array:
        check_is_fitted(self)
        if not hasattr(self, "stderr_"):
            raise ValueError(
                "this model was fitted without intervals. They take part of the fit's epsilon, so "
                "pass inference=True before fitting"
            )
        return np.append(self.coef_, self.intercept_)

    def _law(self, which: slice = slice(None)) -> Any:
        freedom = self.degrees_of_freedom_[which]
        return stats.t(freedom, scale=np.sqrt(1 - 2 / freedom))

    def _shown(self) -> slice:
        """Leave out an intercept that was not fitted."""
        return slice(None if self.stderr_[-1] else -1)

    def _names(self) -> list[str]:
        return [*self.coef_names_, "intercept"][self._shown()]
