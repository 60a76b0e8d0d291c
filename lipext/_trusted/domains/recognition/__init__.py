"""Finds the quickest set that a cone form describes, however its constraints were spelled.

`rewriting` removes the auxiliary variables that it can and splits the form into independent
factors. `matching` compares each factor with the sets that have a closed form. A match
is the same set but for the rounding of its numbers, and from then on it is the domain: its own
geometry is what plans and certificates rest on.
"""

import contextlib

import numpy as np

from lipext._errors import ModelError
from lipext._trusted.cones import ConeSet
from lipext._trusted.domains.composite import Product
from lipext._trusted.domains.conic.form import Form
from lipext._trusted.domains.convex_set import ConvexSet
from lipext._trusted.domains.recognition.matching import measured_set, spectral_set, vector_set
from lipext._trusted.domains.recognition.rewriting import factors, rewrite


@np.errstate(all="ignore")
def recognize(cone_set: ConeSet) -> ConvexSet:
    """Return the set; raise ModelError if it is empty or unbounded."""
    form = rewrite(Form.from_cone_set(cone_set))
    found = []
    # The whole form words a factor's fault in terms of all the weights.
    with contextlib.suppress(ModelError):
        for columns, factor in factors(form):
            match = spectral_set(factor) or vector_set(factor)
            if match is None:
                break
            found.append((columns, match))
        else:
            return found[0][1] if len(found) == 1 else Product(found)
    return measured_set(form)
