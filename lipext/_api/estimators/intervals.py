"""Confidence intervals of a fitted model, as an array, a table and a plot. No ε is spent here.

The table is laid out as that of statsmodels is.
"""

import math
from dataclasses import dataclass
from html import escape
from textwrap import wrap
from typing import Any

import numpy as np
from scipy import stats
from sklearn.utils.validation import check_is_fitted

from lipext import _validation
from lipext._types import Array

_TITLE = "Private Regression Results"
_LEAST_WIDTH = 78
_INFINITE = "An infinite interval means too few records at this epsilon, or a redundant column."
#: By whether the fit was seeded.
_GUARANTEES = {
    False: "pure differential privacy, epsilon = {:g}",
    True: "seeded: epsilon = {:g} only while the seed is secret",
    None: "epsilon = {:g}, if no seed was used (not recorded)",
}


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """The result of `summary()`.

    Attributes
    ----------
    facts : dict
        The lines of the header.
    names : list of str
    values : array of shape (len(names), 6)
        The numbers under `columns`.
    fallback : str or None
        Why the model is a constant, if it is one.
    """

    facts: dict[str, str]
    names: list[str]
    values: Array
    alpha: float
    fallback: str | None = None

    @property
    def columns(self) -> list[str]:
        """The headings of the table."""
        return ["coef", "std err", "t", "P>|t|", f"[{self.alpha / 2:g}", f"{1 - self.alpha / 2:g}]"]

    def as_text(self) -> str:
        """Return the table in plain ASCII, but for the names."""
        rows = [["", *self.columns], *self._rows()]
        first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
        others = [max(width + 2, 10) for width in others]
        first = max(first, _LEAST_WIDTH - sum(others))
        heading, *body = (
            name.ljust(first) + "".join(map(str.rjust, cells, others)) for name, *cells in rows
        )
        facts = [f"{name + ':':20}{value}" for name, value in self.facts.items()]
        width = max(map(len, [heading, *facts]))
        title, thick, thin = _TITLE.center(width).rstrip(), "=" * width, "-" * width
        notes = [
            line for note in self._notes() for line in wrap(note.replace("ε", "epsilon"), width)
        ]
        return "\n".join([title, thick, *facts, thick, heading, thin, *body, thick, *notes])

    def as_html(self) -> str:
        """Return the header and the coefficients as two HTML tables."""
        facts = "".join(_html_row([f"{name}:", value]) for name, value in self.facts.items())
        body = _html_row(["", *self.columns], "th") + "".join(map(_html_row, self._rows()))
        notes = "".join(f"<p>{escape(note)}</p>" for note in self._notes())
        return (
            f"<table><caption>{_TITLE}</caption>\n{facts}</table>\n<table>\n{body}</table>{notes}"
        )

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _rows(self) -> list[list[str]]:
        return [
            [name, _number(coef), _number(error), _number(t, 3), f"{p:.3f}", *map(_number, ends)]
            for name, (coef, error, t, p, *ends) in zip(self.names, self.values, strict=True)
        ]

    def _notes(self) -> list[str]:
        notes = [self.fallback] if self.fallback else []
        return [*notes, _INFINITE] if np.isinf(self.values[:, 1]).any() else notes


def _number(value: float, decimals: int = 4) -> str:
    is_plain = not value or not math.isfinite(value) or 1e-3 <= abs(value) < 1e5
    return f"{value:.{decimals}f}" if is_plain else f"{value:.3e}"


def _html_row(cells: list[str], tag: str = "td") -> str:
    name, *rest = map(escape, cells)
    return f"<tr><th>{name}</th>{''.join(f'<{tag}>{cell}</{tag}>' for cell in rest)}</tr>\n"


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
    seeded_: bool | None
    plan_: Any
    fallback_: Any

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
        size = f"{self.plan_.size:,}"
        if self.plan_.neighbors == "add-remove":
            size = f"about {size} (a noisy count)"
        facts = {
            "Model": type(self).__name__,
            **{
                name.title(): f"{getattr(self, name):g}"
                for name in _DESCRIPTIVE
                if hasattr(self, name)
            },
            "No. persons" if is_clustered else "No. observations": size,
            "Guarantee": _GUARANTEES[self.seeded_].format(self.epsilon_),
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
        """Draw each coefficient with its interval, dotted if infinite, and return the Axes.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        intercept : bool, default False
            Whether to draw the intercept too, which often dwarfs the rest.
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
