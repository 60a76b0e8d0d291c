"""Values that are no data, and objects that try to make themselves felt."""

import warnings

import numpy as np


def _fail(*_, **__):
    raise RuntimeError("a secret")


class Raising:
    __eq__ = __ne__ = __hash__ = __float__ = __repr__ = __str__ = __getattr__ = __bool__ = _fail
    __array__ = __len__ = __iter__ = _fail


class Loud:
    def __ne__(self, other):
        warnings.warn("a secret", stacklevel=1)
        return False


class EqualToAll:
    def __eq__(self, other):
        return True

    def __hash__(self):
        return hash(1)


def nested(depth):
    value = []
    for _ in range(depth):
        value = [value]
    return value


STRAYS = {
    "complex": 1 + 0j,
    "numpy complex": np.complex128(1),
    "infinity": -np.inf,
    "word": "n/a",
    "list": [1, [2]],
    "deep list": nested(5000),
    "dict": {},
    "array": np.ones((2, 2)),
    "date": np.datetime64("2020-01-01"),
    "raising": Raising(),
    "loud": Loud(),
    "equal to all": EqualToAll(),
}


def with_first(value, items):
    """Return the items as objects, with another first one."""
    array = np.array(items, dtype=object)
    array[:1] = np.fromiter([value], object)
    return array
