"""Read an ordinary CVXPY problem with `Private` leaves as functions of one record.

`separation` follows the records' axis through the tree, by the rules of `rows`, and writes each sum
over the records with the `leaves` that stand for one record. `totals` moves linear atoms inside
those sums, `own` minimises out each record's own variables, `lifting` takes public norms out of its
atoms, and `reading` sorts what is left into a `Statement`. `sizes` says what a secret number of
rows rests on, and `text` writes the subexpressions that `refusals` name.

No module here reads a private value, and a returned function holds no `Private`. So whatever the
rules get wrong, a term is a function of one record and of public values. Its convexity is proved
again wherever it is traced.
"""

from lipext._trusted.programs.private import Private
from lipext._trusted.programs.reading import Reading, read
from lipext._trusted.programs.statement import Limit, Root, Statement

__all__ = ["Limit", "Private", "Reading", "Root", "Statement", "read"]
