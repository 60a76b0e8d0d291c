"""Short runs of the benchmark, and each loss against statsmodels where noise is negligible."""

import numpy as np
import pytest

from examples.benchmarks import coverage
from examples.benchmarks.coverage import Design

MODELS = [
    ("linear", "lognormal"),
    ("quantile 0.5", "lognormal"),
    ("quantile 0.8", "t3"),
    ("huber", "lognormal"),
    ("logistic", ""),
    ("poisson", ""),
    ("gamma", "lognormal"),
    ("tweedie", ""),
]


@pytest.mark.parametrize(("model", "errors"), MODELS)
def test_errors_are_as_large_as_stated(model, errors, monkeypatch):
    """For normal errors of the stated size, the limits are passed with a chance under 0.01."""
    monkeypatch.setattr(coverage, "PEER_RUNS", 1)
    design = Design(model, "schooling", 3000, 2.0, errors)
    ends, peers = coverage.simulate(design, runs=12)
    widths = np.diff(ends)[..., 0]
    finite = np.isfinite(widths)
    ratios = (ends[finite].mean(axis=1) - coverage.truth_of(design)[np.nonzero(finite)[1]]) / (
        widths[finite] / 3.92
    )
    assert finite.mean() > 0.8
    assert 0.35 < np.sqrt(np.mean(ratios**2)) < 1.5
    assert np.median(widths / peers) < 10


@pytest.mark.parametrize("model", [model for model, _ in MODELS[1:]])
def test_without_noise_the_widths_are_near_those_of_statsmodels(model):
    errors = "lognormal" if model == "gamma" else "normal"
    ends, peers = coverage.simulate(Design(model, "schooling", 8000, 1e6, errors), runs=1)
    assert np.diff(ends)[0, :, 0] == pytest.approx(peers, rel=0.25)
