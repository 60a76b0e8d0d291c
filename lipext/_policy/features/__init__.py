"""The kinds of feature. Nothing else knows which exist, but that numbers have bounds."""

from lipext._policy.features.base import Feature, Intercept
from lipext._policy.features.categories import Categories
from lipext._policy.features.numbers import Numbers
from lipext._policy.features.text import Text

#: All kinds, in the order of their columns. Numbers are first, and the intercept is last.
KINDS: tuple[type[Feature], ...] = (Numbers, Categories, Text, Intercept)

__all__ = ["KINDS", "Feature", "Numbers"]
