"""Large tables are read through samples and blocks. Here small ones are made to count as large."""

import cloudpickle
import numpy as np
import pytest
from scipy import sparse

import lipext
from lipext._policy import settings
from lipext._trusted.kernel import Kernel
from lipext._trusted.tables.table import LocalSource

generator = np.random.default_rng(0)
UNITS = 10.0 ** (np.arange(12) - 4)
NORMAL = generator.normal(size=(12_000, 12))
X = (NORMAL + 30 * (np.arange(12) % 3 == 0)) * UNITS
SCORES = NORMAL @ np.cos(np.arange(12)) / 2
Y = SCORES + generator.normal(size=len(X))


@pytest.fixture
def views(monkeypatch):
    """Lower the thresholds, and list the views that fits then take."""
    for name, value in {"LEAST_SAMPLE": 2000, "BLOCK_COLUMNS": 4, "LARGE_TABLE": 10_000}.items():
        monkeypatch.setattr(settings, name, value)
    taken = []
    for method in (Kernel.sample, Kernel.block):

        def view(self, *arguments, original=method):
            taken.append(original.__name__)
            return original(self, *arguments)

        monkeypatch.setattr(Kernel, method.__name__, view)
    return taken


@pytest.mark.parametrize("groups", [None, np.arange(len(X)) * 3 // 4], ids=["records", "persons"])
@pytest.mark.parametrize("kind", [lipext.LinearRegression, lipext.QuantileRegressor])
def test_a_fit_through_samples_and_blocks_finds_the_line(kind, groups, views):
    model = kind(epsilon=3.0, random_state=0).fit(X, Y, groups=groups)
    assert views.count("block") == 3
    assert "sample" in views
    assert np.mean((model.predict(X) - SCORES) ** 2) < 0.02 * SCORES.var()


def test_sparse_columns_are_scaled_in_blocks(views):
    filled = np.where(NORMAL > 0, NORMAL, 0.0)
    scores = filled @ np.cos(np.arange(12))
    features = sparse.csr_array(filled * 3.0 ** np.arange(12) ** 0.7)
    model = lipext.LinearRegression(epsilon=3.0, random_state=0).fit(features, scores + Y - SCORES)
    assert "block" in views
    assert np.mean((model.predict(features) - scores) ** 2) < 0.02 * scores.var()


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (lipext.LinearRegression(), Y),
        (lipext.HuberRegressor(inference=True), Y),
        (lipext.QuantileRegressor(quantile=0.8), Y),
        (lipext.LinearSVC(class_weight="balanced"), Y > 1),
        (lipext.LogisticRegression(inference=True), Y > 0),
        (lipext.LogisticRegression(classes=[0, 1, 2]), np.digitize(Y, [-1, 1])),
        (lipext.PoissonRegressor(), np.floor(np.exp(Y / 2))),
        (lipext.GammaRegressor(inference=True), np.exp(Y / 2)),
    ],
    ids=lambda each: type(each).__name__,
)
def test_what_a_cluster_would_be_sent_holds_no_kernel(model, y, monkeypatch):
    """A pickled kernel would take the records along, and all the ε that is left."""
    run = LocalSource.run

    def shipped(self, task, combine):
        cloudpickle.dumps(task)
        return run(self, task, combine)

    monkeypatch.setattr(Kernel, "__getstate__", lambda _: pytest.fail("a kernel was sent"))
    monkeypatch.setattr(Kernel, "__copy__", shallow_copy, raising=False)
    monkeypatch.setattr(Kernel, "kept", lambda self, width: self)
    monkeypatch.setattr(LocalSource, "run", shipped)
    model.set_params(epsilon=3.0, random_state=0).fit(NORMAL[:3000, :2], y[:3000], np.ones(3000))
    assert model.coef_.any()


def shallow_copy(kernel):
    twin = object.__new__(Kernel)
    vars(twin).update(vars(kernel))
    return twin


def test_columns_far_from_zero_are_all_kept_where_blanks_are_allowed():
    far = 1e6 + np.random.default_rng(0).normal(size=(200_000, 10))
    model = lipext.LinearRegression(epsilon=2.0, nan_policy="omit", random_state=0)
    assert model.fit(far, far.sum(axis=1)).coef_ == pytest.approx(np.ones(10), abs=0.1)
