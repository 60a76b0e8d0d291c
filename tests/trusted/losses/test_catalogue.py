"""What every loss owes the solvers, tried on the whole catalogue."""

import pickle

import cloudpickle
import cvxpy as cp
import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lipext import Problem, domains, losses
from lipext._trusted.losses.linear_records import LinearRecords
from tests.trusted.losses import catalogue
from tests.trusted.losses.catalogue import CASES, DIM
from tests.trusted.losses.references import EXTREMES, assert_subgradients, epigraph_values

every_case = pytest.mark.parametrize("case", CASES, ids=str)


def bound(case, size=8):
    generator = np.random.default_rng(0)
    data = case.data(generator, size, DIM)
    return case.loss._bind(DIM, data), data, generator


@every_case
def test_values_match_the_reference(case):
    records, data, generator = bound(case)
    w = generator.standard_normal(DIM)
    expected = case.reference(w, *data)
    assert_allclose(records.oracle(w).values, expected, atol=1e-12)
    assert_allclose(case.loss.value(w, *data), expected, atol=1e-12)


@every_case
def test_subgradients_support_the_loss(case):
    records, _, generator = bound(case, 30)
    points = generator.standard_normal((5, DIM))
    assert_subgradients(records, [np.zeros(DIM), *points, *(points + 1e-4 * points[::-1])])


@every_case
def test_each_row_can_have_its_own_point(case):
    records, _, generator = bound(case)
    index = np.array([5, 0, 5, 2])
    points = generator.standard_normal((4, DIM))
    values, gradients = records.take(index).oracle(points)
    for row, (i, point) in enumerate(zip(index, points, strict=True)):
        for answer, at in (
            (records.oracle(point), i),
            (records.take(index[[row]]).oracle(point), 0),
        ):
            assert_allclose(values[row], answer.values[at], atol=1e-12)
            assert_allclose(gradients[row], answer.gradients[at], atol=1e-12)


@every_case
def test_no_records_give_empty_answers(case):
    none = bound(case)[0].take(np.array([], int))
    values, gradients = none.oracle(np.zeros(DIM))
    assert (values.shape, gradients.shape) == ((0,), (0, DIM))
    assert none.epigraphs() is None or len(none.epigraphs().cost) == 0


@every_case
def test_the_cone_form_has_the_same_values(case):
    records, data, generator = bound(case)
    w, index = generator.standard_normal(DIM) / 2, np.array([3, 1, 1, 6])
    epigraphs = records.take(index).epigraphs()
    if case in catalogue.BLACK_BOXES or case.name == "declared-untraceable":
        assert epigraphs is None
    else:
        expected = case.reference(w, *data)[index]
        assert_allclose(epigraph_values(epigraphs, w), expected, rtol=1e-5, atol=1e-5)


@every_case
def test_an_extreme_record_is_silent_and_touches_no_other_row(case, capfd):
    records, (first, *rest), generator = bound(case)
    w = generator.standard_normal(DIM)
    changed = first.copy()
    changed[:5] = np.reshape(EXTREMES, (5,) + (1,) * (first.ndim - 1))
    changed[5] = generator.choice(EXTREMES, first.shape[1:])
    with np.errstate(all="raise"):
        extreme = case.loss._bind(DIM, (changed, *rest))
        answer, _ = extreme.oracle(w), extreme.epigraphs()
    for found, expected in zip(answer, records.oracle(w), strict=True):
        assert_array_equal(found[6:], expected[6:])
        assert np.isfinite(found[:2]).all()
    assert capfd.readouterr() == ("", "")


@every_case
def test_the_link_is_known_from_public_facts(case):
    records, data, _ = bound(case)
    link = records.link if isinstance(records, LinearRecords) else None
    problem = Problem(case.loss, domains.Ball(DIM, 1.0))
    if link is not None:
        for shapes in (None, tuple(array.shape[1:] for array in data)):
            assert problem._route(shapes, "auto").link == link
    assert (link is not None) == (case in catalogue.BUILT_IN[:-1] + catalogue.DECLARED_LINEAR)


@every_case
def test_the_loss_keeps_nothing_and_the_records_pickle(case):
    before = cloudpickle.dumps(case.loss)
    records, _, _ = bound(case)
    answer = records.oracle(np.ones(DIM))
    assert cloudpickle.dumps(case.loss) == before
    copy = pickle.loads(cloudpickle.dumps(records))
    assert_array_equal(copy.oracle(np.ones(DIM)).gradients, answer.gradients)


def test_records_work_in_other_processes():

    data = catalogue.regression(np.random.default_rng(0), 5, DIM)
    bound_losses = [
        loss._bind(DIM, data)
        for loss in (
            losses.BlackBox(lambda w, x, y: (x @ w, x)),
            losses.Declared(lambda w, x, y: cp.dotsort(w - x, np.arange(DIM))),
            losses.Declared(lambda w, x, y: cp.abs(x @ w - float(y))),
        )
    ]
    jobs = (joblib.delayed(records.oracle)(np.ones(DIM)) for records in bound_losses)
    for records, answer in zip(bound_losses, joblib.Parallel(n_jobs=2)(jobs), strict=True):
        assert_array_equal(answer.values, records.oracle(np.ones(DIM)).values)


@every_case
def test_the_checker_accepts_it(case):
    data = case.data(np.random.default_rng(1), 10, DIM)
    losses.check_oracle(case.loss, domains.Ball(DIM, 3.0), *data, trials=5)
