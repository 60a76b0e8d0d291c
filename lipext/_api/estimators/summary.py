"""The table of a model's coefficients, laid out as statsmodels' is."""

import math
from dataclasses import dataclass
from html import escape
from textwrap import wrap

import numpy as np

from lipext._types import Array

_TITLE = "Private Regression Results"
_LEAST_WIDTH = 78
_INFINITE = "An infinite interval means too few records for that coefficient at this epsilon."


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
