"""Clarabel and ECOS: their conventions, and that no answer of theirs is taken on trust."""

import importlib.util
from types import SimpleNamespace

import clarabel
import numpy as np
import pytest
from scipy import sparse

from lipext import CertificationError
from lipext._search import backends
from lipext._trusted.certificates import dispatch
from lipext._trusted.cones import Cone
from lipext.solvers import evaluate_extension, minimize_extension
from tests.search.reference import BACKENDS, ERROR, Reference
from tests.trusted.domains.catalogue import CATALOGUE, DIM
from tests.trusted.losses.catalogue import BUILT_IN

CASE, ENTRY = BUILT_IN[0], CATALOGUE["ball"]
DATA = CASE.data(np.random.default_rng(3), 6, DIM)
SETTINGS = {"lipschitz": 1.5, "regularization": 0.01, "center": np.zeros(DIM), "accuracy": 1e-7}
REAL = dict(backends._BACKENDS)


def program(curvature, cost, matrix, offset, *cones):
    arrays = [np.array(part, dtype=float) for part in (curvature, cost, matrix, offset)]
    arrays[2] = sparse.csc_matrix(arrays[2])
    return backends.ConeProgram(*arrays, tuple(Cone(*cone) for cone in cones))


@pytest.mark.parametrize("backend", BACKENDS)
def test_every_kind_of_cone_in_any_order(backend):
    """Minimise a²/2 + b + c with exp(1) ≤ b, a = 2, ‖(3, 4)‖ ≤ c and a ≤ 5."""
    matrix = [[0, 0, 0], [0, 0, 0], [0, -1, 0], [1, 0, 0], [0, 0, -1], *[[0, 0, 0]] * 2, [1, 0, 0]]
    cones = ("exp", 3), ("zero", 1), ("soc", 3), ("nonneg", 1)
    offset = [1, 1, 0, 2, 0, 3, 4, 5]
    guess = backends.solve(backend, program([1, 0, 0], [0, 1, 1], matrix, offset, *cones))
    np.testing.assert_allclose(guess.point, [2, np.e, 5], atol=1e-6)
    np.testing.assert_allclose(guess.dual[[2, 3, 4, 7]], [1, -2, 1, 0], atol=1e-4)


def test_an_error_is_no_answer_but_an_interrupt_goes_through(monkeypatch):
    tiny = program([1], [1], [[1]], [1], ("nonneg", 1))

    def raising(error):
        def backend(_):
            raise error

        monkeypatch.setitem(backends._BACKENDS, "ecos", backend)

    raising(RuntimeError())
    assert backends.solve("ecos", tiny) is None
    raising(KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        backends.solve("ecos", tiny)


@pytest.mark.parametrize("backend", BACKENDS)
def test_only_clarabel_takes_a_semidefinite_cone(backend):
    guess = backends.solve(backend, program([0], [1], [[-1]], [-2], ("psd", 1)))
    assert guess is None if backend == "ecos" else guess.point == pytest.approx([2])


def distorted(change):
    def backend(task):
        return backends.Guess(*map(change, REAL["clarabel"](task)))

    return backend


def crashing(_):
    raise RuntimeError("out of order")


def starved(task):
    def one_iteration(*arguments):
        arguments[-1].max_iter = 1
        return solver(*arguments)

    solver = clarabel.DefaultSolver
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(clarabel, "DefaultSolver", one_iteration)
        return REAL["clarabel"](task)


FAULTS = {
    "starved": starved,
    "crashing": crashing,
    "zeros": distorted(np.zeros_like),
    "nan": distorted(lambda x: x * np.nan),
    "huge": distorted(lambda x: x + 1e300),
    "negated": distorted(np.negative),
    "shuffled": distorted(lambda x: x[::-1]),
    "truncated": distorted(lambda x: x[1:]),
}


def check(solver):
    best = minimize_extension(CASE.loss, ENTRY.domain, DATA, solver=solver, **SETTINGS)
    reference = Reference(CASE.expression, ENTRY.constraints, DATA, DIM, 1.5)
    reference.check({solver: best}, 0.01, np.zeros(DIM), 1e-7)


@pytest.mark.skipif("ecos" not in backends.installed(), reason="no ECOS here")
@pytest.mark.parametrize("fault", ["crashing", "nan", "huge", "zeros"])
def test_ecos_takes_over_from_a_faulty_clarabel(monkeypatch, fault):
    monkeypatch.setitem(backends._BACKENDS, "clarabel", FAULTS[fault])
    check("clarabel")


@pytest.mark.parametrize("fault", FAULTS)
def test_faulty_backends_never_yield_a_false_certificate(monkeypatch, fault):
    monkeypatch.setitem(backends._BACKENDS, "clarabel", FAULTS[fault])
    monkeypatch.setattr(backends, "installed", lambda: ("clarabel",))
    try:
        check("auto")
    except CertificationError:
        return
    assert fault not in ("crashing", "nan", "truncated")


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_backend_does_not_move_an_evaluation(monkeypatch, fault):
    data = [field[:1] for field in DATA]
    exact = Reference(CASE.expression, ENTRY.constraints, data, DIM, 0.2).extension(np.ones(DIM))
    monkeypatch.setitem(backends._BACKENDS, "clarabel", FAULTS[fault])
    at = evaluate_extension(
        CASE.loss,
        ENTRY.domain,
        [field[0] for field in DATA],
        np.ones(DIM),
        lipschitz=0.2,
        accuracy=1e-8,
        solver="clarabel",
    )
    assert at.lower - ERROR <= exact <= at.upper + ERROR


def test_without_ecos(monkeypatch):
    find = importlib.util.find_spec
    hidden = SimpleNamespace(find_spec=lambda name: None if name == "ecos" else find(name))
    monkeypatch.setattr(backends, "importlib", SimpleNamespace(util=hidden))
    with pytest.raises(ValueError, match="needs the package ecos"):
        dispatch.check_solver("ecos", 10, 2)
    check("clarabel")
