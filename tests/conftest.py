import gc

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "lipext",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("lipext")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Modules and test items last for the whole run, so the garbage collector may pass them by."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.collect()
        gc.freeze()
        gc.enable()
