"""Ways to watch and to alter the calls inside lipext, for the length of a block."""

import sys
from contextlib import ExitStack, contextmanager
from types import FunctionType
from unittest.mock import patch


@contextmanager
def intercepted(wrapper, *places):
    """Send the calls to each (owner, name) to ``wrapper(original, *arguments)``."""

    def bound_to(original):
        def patched(*arguments, **options):
            return wrapper(original, *arguments, **options)

        patched.unpatched = _unpatched(original)
        return patched

    with ExitStack() as stack:
        for owner, name in places:
            stack.enter_context(patch.object(owner, name, bound_to(getattr(owner, name))))
        yield


def _unpatched(value):
    return getattr(value, "unpatched", value) if isinstance(value, FunctionType) else value


def uses_of(*functions):
    """Return every (module, name) under which lipext knows one of the functions, patched or not."""
    wanted = {id(_unpatched(function)) for function in functions}
    return [
        (module, name)
        for title, module in list(sys.modules.items())
        if title.startswith("lipext.")
        for name, value in vars(module).items()
        if id(_unpatched(value)) in wanted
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
