"""Declares an estimator's parameters once, as a dataclass does."""

from dataclasses import dataclass
from inspect import get_annotations
from typing import Any, TypeVar, dataclass_transform

Class = TypeVar("Class", bound=type)


@dataclass_transform(eq_default=False)
def parameters(cls: Class) -> Class:
    """Give a class the `__init__` of a dataclass of its own and its parents' annotated attributes.

    The class itself does not become a dataclass, since some tools rebuild those from their fields
    and would lose the fit. Defaults stay class attributes, which is where a pickle finds those of
    parameters that are newer than itself.
    """
    estimator: Any = cls
    annotations = get_annotations(cls)
    defaults = {name: value for name, value in vars(cls).items() if name in annotations}
    parents = (estimator._Parameters,) if hasattr(cls, "_Parameters") else ()
    fields = type(cls.__name__, parents, {"__annotations__": annotations, **defaults})
    estimator._Parameters = dataclass(fields, eq=False, repr=False)
    estimator.__init__ = estimator._Parameters.__init__
    return cls
