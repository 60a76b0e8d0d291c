"""Ways to watch and to alter the calls inside lipext, for the length of a block."""

import sys
from contextlib import ExitStack, contextmanager
from unittest.mock import patch


@contextmanager
def intercepted(wrapper, *places):
    """Send the calls to each (owner, name) to ``wrapper(original, *arguments)``."""

    def bound_to(original):
        return lambda *arguments, **options: wrapper(original, *arguments, **options)

    with ExitStack() as stack:
        for owner, name in places:
            stack.enter_context(patch.object(owner, name, bound_to(getattr(owner, name))))
        yield


def uses_of(*functions):
    """Return every (module, name) under which lipext knows one of the functions."""
    return [
        (module, name)
        for title, module in list(sys.modules.items())
        if title.startswith("lipext.")
        for name, value in vars(module).items()
        if any(value is function for function in functions)
    ]


def calls_to(place, action):
    """Run `action`, and return the positional arguments of each call to (owner, name)."""
    calls = []

    def record(original, *arguments, **options):
        calls.append(arguments)
        return original(*arguments, **options)

    with intercepted(record, place):
        action()
    return calls
