"""What a pass sends to a cluster's workers holds no kernel, and so no entropy and no ledger."""

import cloudpickle
import dask.array as da
import numpy as np
import pytest

from examples.auditing.models import ESTIMATORS, target_for
from examples.auditing.patching import intercepted
from lipext._trusted.kernel.ledger import Ledger, Section
from lipext._trusted.noise import Entropy
from lipext._trusted.tables.cluster import DaskSource
from tests.guarantee.neighbours import table


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_no_task_carries_the_kernel(kind):
    def refuse(*arguments):
        raise AssertionError("a task holds the kernel")

    def run(original, source, *functions):
        return original(source, *cloudpickle.loads(cloudpickle.dumps(functions)))

    X, y = table(3000, 2)
    options = {"inference": True} if "inference" in kind().get_params() else {}
    model = kind(epsilon=10, random_state=0, **options)
    secrets = [(owner, "__reduce_ex__") for owner in (Ledger, Section, Entropy)]
    with intercepted(refuse, *secrets), intercepted(run, (DaskSource, "run")):
        model.fit(da.from_array(X), target_for(kind, y), np.abs(y), np.arange(3000) // 2)
    assert np.abs(model.coef_).max() > 0
