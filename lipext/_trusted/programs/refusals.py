"""Why a part of a problem cannot be private, and how to write it instead."""

from typing import Any

from cvxpy.constraints.constraint import Constraint
from cvxpy.constraints.nonpos import Inequality
from cvxpy.constraints.zero import Equality

from lipext._errors import ModelError
from lipext._trusted.programs.text import written

EXTREME = (
    "takes a maximum or a minimum over the records, which one record can decide. Use a mean, a "
    "norm such as cp.norm(r, p), or the mean of the worst share, t + cp.mean(cp.pos(r - t)) / share"
)
HARD = (
    "must hold for each record, so one record can decide the solution. Penalise its violation, as "
    "in cp.sum(cp.pos(violation)), or bound the mean of that"
)
PICKED = (
    "picks out records by their position, as one record, a slice of rows and a difference between "
    "records do. Select rows or take differences before you mark the array, or multiply by a "
    "private column of zeros and ones"
)
RUNNING = (
    "accumulates across the records, so each entry depends on many of them. Write a term that uses "
    "one record at a time"
)
PAIRED = (
    "combines each record with other records. Write a term that uses one record at a time: "
    "cp.multiply(a, b) multiplies row by row, and a column of shape (n, 1) must not meet a vector "
    "of shape (n,)"
)
UNMARKED = (
    "has an array with a different row for each record that is not marked private. Mark it with "
    "lipext.Private(array), even if it is no secret, so that each row stays with its record. A "
    "matrix that mixes the records, as one of differences does, cannot be used"
)
UNPROVED = (
    "is not known to treat each record separately. Use entrywise atoms, products with public "
    "matrices and reductions along the other axes, and then cp.sum or cp.mean over the records"
)
FLATTENED = (
    "uses records that were flattened or stacked along their own axis, after which only entrywise "
    "atoms, sums and norms can follow them. Keep one row for each record, and add up each part "
    "by itself"
)
LOOKUP = (
    "is a lookup that cannot be read. Index a vector or a matrix by private vectors, slices and "
    "integers, as in w[index], W[index, :] or scores[np.arange(n), index]"
)
MEAN_IN_ROWS = (
    "puts a total that is not affine in the shared variables back into each record's term. Use a "
    "new variable in its place, and bound the total by it, as in cp.mean(cp.abs(r)) <= level"
)
NESTED = (
    "needs one total over the records in order to compute another. Release the inner one first, or "
    "put a public value in its place"
)
CURVED_TOTAL = (
    "applies a function to a total that is not affine in the variables. An objective may be totals "
    "and norms over the records plus public terms, or an increasing function of one total. A "
    "constraint may bound a convex total by public terms, or a norm by a constant. So for the "
    "largest of several totals, minimise a new variable that bounds each"
)
FORM = (
    "has a matrix of totals that is not known to be positive semidefinite. Write it as a sum of "
    "squares over the records, such as cp.sum_squares(X @ w)"
)
SETTING = "has a private array or a variable where CVXPY needs a public constant"
CURVED_EQUALITY = "fixes a total that is not affine in the variables; bound it with <= instead"
SECRET_SHARE = (
    "takes a number of records that may reveal the secret size. Write the mean of the worst share "
    "with a new variable t, as t + cp.mean(cp.pos(r - t)) / share"
)
OWN = (
    "has one entry for each record, so it cannot be released, and it cannot be minimised out "
    "either. Define it by an equality, or bound it entry by entry from the side towards which the "
    "objective pushes it, in constraints that hold no other such variable, or write the term "
    "without it, with atoms such as cp.pos and cp.huber"
)
COMPARED = (
    "compares private values. As data, compare before you mark the array, as in "
    "lipext.Private(y > 0), and select rows by a product with that column. As a constraint it must "
    "hold for each record and has no variable, so leave it out"
)
NOT_CONVEX = (
    "Write it with atoms whose curvature is known, as cp.norm(x) for cp.sqrt(cp.sum_squares(x)) "
    "and cp.logistic(x) for cp.log(1 + cp.exp(x)), or replace it by a convex term"
)


class RefusalError(Exception):
    """One of the reasons above, from a rule that does not know which subexpression it serves."""


def refused(part: Any, reason: str) -> ModelError:
    """Return the error for an expression or a constraint."""
    if not isinstance(part, Constraint):
        return ModelError(f"{written(part)} {reason}")
    texts = [written(arg) for arg in part.args]
    if isinstance(part, Inequality | Equality):
        text = (" <= " if isinstance(part, Inequality) else " == ").join(texts)
    else:
        text = f"{type(part).__name__}({', '.join(texts)})"
    return ModelError(f"the constraint {text} {reason}")
