"""The kinds of feature. Nothing else knows which exist, but that numbers have bounds."""

from lipext._policy.features.base import Feature
from lipext._policy.features.categories import Categories
from lipext._policy.features.intercept import Intercept
from lipext._policy.features.numbers import Numbers
from lipext._policy.features.text import Text

#: The kinds that follow the numbers, in the order of their columns. The intercept is last.
OTHER_KINDS: tuple[type[Feature], ...] = (Categories, Text, Intercept)

__all__ = ["OTHER_KINDS", "Feature", "Numbers"]
