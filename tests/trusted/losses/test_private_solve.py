"""Declared and black-box losses through `Problem.solve`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lipext import MomentBound, Problem, domains, losses
from tests.trusted.losses import catalogue
from tests.trusted.losses.catalogue import DIM
from tests.trusted.losses.references import EXTREMES

USERS_OWN = catalogue.DECLARED_LINEAR + catalogue.DECLARED + catalogue.BLACK_BOXES


def problem_of(loss):
    return Problem(loss, domains.Ball(DIM, 2.0), moment=MomentBound(5.0, order=2))


@pytest.mark.parametrize("case", USERS_OWN, ids=str)
def test_extreme_records_are_solved_in_silence_under_the_public_plan(case, capfd):
    generator = np.random.default_rng(0)
    first, *rest = case.data(generator, 60, DIM)
    first[:5] = np.reshape(EXTREMES, (5, 1))
    first[5:8] = generator.choice(EXTREMES, first[5:8].shape)
    problem = problem_of(case.loss)
    release = problem.solve(first, *rest, epsilon=5.0, random_state=0)
    assert np.isfinite(release.w).all()
    assert release.plan == problem.plan(60, epsilon=5.0)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("case", "built_in"),
    [
        (catalogue.DECLARED_LINEAR[0], losses.Absolute()),
        (catalogue.DECLARED_LINEAR[1], losses.Hinge()),
        (catalogue.DECLARED_LINEAR[2], losses.Logistic()),
    ],
    ids=str,
)
def test_a_declared_linear_model_gives_the_built_in_release(case, built_in):
    data = case.data(np.random.default_rng(0), 500, DIM)
    declared, expected = (
        problem_of(loss).solve(*data, epsilon=1.0, random_state=0) for loss in (case.loss, built_in)
    )
    assert_allclose(declared.w, expected.w, atol=1e-6)
