"""Checks that a part of a file has the types that its reader expects."""

import json
import sys
from types import NoneType
from typing import Any


def check(item: Any, shape: Any, where: str = "") -> None:
    """Raise `ValueError` unless the JSON `item`, which a message calls `where`, has this shape.

    Parameters
    ----------
    shape : type, None, list, dict or tuple
        A type stands for exactly that type, but `float` for any finite number. `[shape]` is a list
        of such items. A dict gives the shapes under its keys, where they are present. A tuple lists
        alternatives.
    """
    for option in shape if isinstance(shape, tuple) else (shape,):
        if isinstance(option, dict) and isinstance(item, dict):
            for key in option:
                if key in item:
                    check(item[key], option[key], f"{where}.{key}".lstrip("."))
            return
        if isinstance(option, list) and isinstance(item, list):
            for part in item:
                check(part, option[0], where)
            return
        if option is float:
            if type(item) in (int, float) and abs(item) <= sys.float_info.max:
                return
        elif type(item) is (NoneType if option is None else option):
            return
    raise ValueError(f"its entry {where!r} cannot hold {json.dumps(item)[:40]}")
