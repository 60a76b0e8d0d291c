"""Keep a secret number of rows, n, out of a problem that was written with it.

CVXPY sees ``cp.mean(r)`` as ``cp.sum(r) / 15000.0``: by the time the problem is read, n is a number
like any other. So it is recognised by its value. A factor or a divisor on a total that equals n is
read as the count of units, which the caller supplies. So is n·k on a sum over an (n, k) matrix, and
the p-th root of either on a p-norm.

The functions that are returned are then the same for every n, provided that the user's code

1. uses n only in those factors, as the records' axis of expressions that hold a private array or a
   record's own variable, or in one positive factor on an objective that has no public term, which
   is dropped;
2. has no other factor on a total that equals one of those numbers by chance, on this table or on a
   neighbour. A fixed ``0.001 * cp.sum(r)`` is read as a mean if there are exactly 1,000 rows;
3. has at least two rows, since CVXPY builds other trees for arrays with one entry.

None of this can be checked from one table. A warning catches the usual mistakes: a small factor
left on a total, as in ``cp.sum(r) / (2 * n)``, and n itself left anywhere. Nothing catches a public
term or a bound that was computed from n, such as ``0.1 * n``. Whether a warning is given can itself
depend on n, if a number of the problem equals it by chance, or a length is a multiple of it.
Messages hide numbers.
"""

import math
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction

import cvxpy as cp

from lipext._errors import PrivacyLeakWarning
from lipext._trusted.constants import Public
from lipext._trusted.leaks import LEAST_ROWS, level_of_caller
from lipext._trusted.losses.declared.trees import Expression, nodes
from lipext._trusted.programs.algebra import Factor, Reader, Scale, exactly

#: The factor 1/n is below this for any table that could have a useful release.
_SMALL = Fraction(1, LEAST_ROWS)
#: A few roundings, as in ``1 / np.sqrt(n)``.
_ROUNDING = 1e-15
_NUMERAL = re.compile(r"(?<![\w.])\d+(\.\d*)?(e[-+]?\d+)?")
#: The length of a printed array tells as much as a number.
_NUMERALS = re.compile(rf"{_NUMERAL.pattern}([,.\s-]+{_NUMERAL.pattern}){{3,}}")


@dataclass(frozen=True)
class Size:
    """The number of rows, whether it is secret, and the numbers that the user marked as public."""

    rows: int
    is_secret: bool
    marked: Sequence[float]

    def reader(self, widths: Iterable[int], power: Fraction = Fraction(1)) -> Reader:
        """Return how to read a factor on the `power` of a total of `widths` entries a record."""
        candidates = sorted({1, *widths})

        def read(constant: Expression, divides: bool) -> Factor:
            factor = exactly(constant, divides)
            size, sign = abs(factor.scale), 1 if factor.scale > 0 else -1
            if isinstance(constant, Public) or (size == 1 and not divides):
                return factor
            for width in candidates:
                for order in (-power, power):
                    if math.isclose(size, float(self.rows * width) ** order, rel_tol=_ROUNDING):
                        return Factor(sign * Fraction(Fraction(width) ** order), order)
            is_suspect = self.is_secret and float(size) < _SMALL**power
            return Factor(factor.scale, suspect=size) if is_suspect else factor

        return read

    def masked(self, text: str) -> str:
        """Return a message without any number that may have been computed from a secret size."""

        def mask(match: re.Match[str]) -> str:
            number = float(match[0])
            return match[0] if number in (0, 1, 2) else "n" if number == self.rows else "..."

        return _NUMERAL.sub(mask, _NUMERALS.sub("...", text)) if self.is_secret else text

    def warn_if_left(self, roots: Sequence[Expression], factors: Iterable[Factor]) -> None:
        """Warn if a secret size seems to be left in the expressions or in further factors."""
        if not self.is_secret:
            return
        every = list(nodes(*roots))
        factors = [*factors, *(node.factor for node in every if isinstance(node, Scale))]
        if any(factor.suspect != 1 for factor in factors):
            found = "A total over the records has a small factor that may have been computed from"
        elif self.rows >= 2 * LEAST_ROWS and any(map(self._shows_size, every)):
            found = "The problem has a constant or a shape that may have been computed from"
        else:
            return
        warnings.warn(
            f"{found} the number of rows, which is secret here, and the weights could reveal it. "
            "Write cp.mean for a mean, with any other factor outside it, as in cp.mean(terms) / 2. "
            "If the number is public, mark it with lipext.public(number).",
            PrivacyLeakWarning,
            stacklevel=level_of_caller(),
        )

    def _shows_size(self, node: Expression) -> bool:
        if isinstance(node, Scale):
            number = float(node.factor.scale)
        elif isinstance(node, cp.Constant) and not isinstance(node, Public) and node.shape == ():
            number = float(node.value)
        else:
            return self._has_axis(node) and not any(map(self._marks_axis, nodes(node)))
        root = math.sqrt(self.rows)  # A whole one is too common a number to tell anything.
        telling = [self.rows] if root.is_integer() else [self.rows, root]
        return _is_among(number, telling) and not _is_among(number, self.marked)

    def _has_axis(self, node: Expression) -> bool:
        return any(length and length % self.rows == 0 for length in node.shape)

    def _marks_axis(self, node: Expression) -> bool:
        return isinstance(node, Public) and self._has_axis(node)


def _is_among(number: float, others: Iterable[float]) -> bool:
    """Say whether a number or its reciprocal is one of the others, up to its sign."""
    ratios = (abs(x) for other in others if other for x in (number / other, number * other))
    return any(math.isclose(ratio, 1, rel_tol=_ROUNDING) for ratio in ratios)
