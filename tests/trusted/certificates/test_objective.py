"""Certified gaps against an independent joint program, across losses, domains and solvers."""

from itertools import combinations

import numpy as np
import pytest

from lipext import domains
from lipext._trusted.certificates import dispatch
from lipext.solvers import minimize_extension
from tests.search.reference import BACKENDS, SOLVERS, Reference
from tests.trusted.domains.catalogue import BASIC, CATALOGUE, DIM
from tests.trusted.losses.catalogue import BUILT_IN, CASES

NAMED = {case.name: case for case in CASES}
#: One loss of each class. Each meets every solver on one domain of each class.
CLASSES = [*BUILT_IN, NAMED["declared-lasso"], NAMED["batch-poisson"]]
OTHERS = [case for case in CASES if case not in CLASSES]
LITERAL = ["subgradient", "dual-subgradient"]
#: The literal methods reach this by themselves, in a few dozen iterations as a rule.
LOOSE = 0.5
CENTER = np.array([0.8, -0.6, 0.3])


def solve_and_check(
    case, name, solvers, *, size=3, lipschitz=1.2, regularization=0.2, accuracy=1e-4, loose=LOOSE
):
    entry = CATALOGUE[name]
    data = case.data(np.random.default_rng(list((case.name + name).encode())), size, DIM)
    results = {
        solver: minimize_extension(
            case.loss,
            entry.domain,
            data,
            lipschitz=lipschitz,
            regularization=regularization,
            center=CENTER,
            accuracy=loose if solver in LITERAL else accuracy,
            solver=solver,
        )
        for solver in solvers
    }
    reference = Reference(case.expression, entry.constraints, data, DIM, lipschitz)
    reference.check(results, regularization, CENTER, loose)
    assert all(results[solver].gap <= accuracy for solver in set(solvers) - set(LITERAL))
    assert all(entry.domain.contains(result.w) for result in results.values())
    for first, second in combinations(results.values(), 2):
        reach = np.sqrt(2 / regularization) * (first.gap**0.5 + second.gap**0.5)
        assert np.linalg.norm(first.w - second.w) <= reach


@pytest.fixture
def no_handover(monkeypatch):
    attempts = dispatch._attempts
    monkeypatch.setattr(dispatch, "_attempts", lambda *shapes: [next(attempts(*shapes))])


@pytest.mark.parametrize("name", BASIC)
@pytest.mark.parametrize("case", CLASSES, ids=str)
def test_every_class_of_loss_and_domain_with_every_solver(case, name):
    solve_and_check(case, name, SOLVERS[1:])


@pytest.mark.usefixtures("no_handover")
@pytest.mark.parametrize("case", OTHERS, ids=str)
def test_other_losses(case):
    name = BASIC[OTHERS.index(case) % len(BASIC)]
    solve_and_check(case, name, SOLVERS[1:-2], lipschitz=0.7, accuracy=1e-6)


@pytest.mark.usefixtures("no_handover")
@pytest.mark.parametrize("name", sorted(set(CATALOGUE) - set(BASIC)))
def test_other_domains(name):
    solve_and_check(NAMED["max-affine"], name, SOLVERS[1:-2], accuracy=1e-6)


@pytest.mark.usefixtures("no_handover")
@pytest.mark.parametrize("solver", LITERAL)
@pytest.mark.parametrize(
    ("loss", "name"),
    [("absolute", "ball"), ("batch-logistic", "black-box"), ("max-affine", "localized-box")],
)
def test_literal_methods_certify_by_themselves(loss, name, solver):
    solve_and_check(NAMED[loss], name, [solver], loose=0.1)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("loss", ["absolute", "huber", "logistic", "declared-softmax"])
@pytest.mark.parametrize("name", ["declared-l1", "declared-flat"])
def test_the_joint_program_lands_on_the_minimiser(monkeypatch, loss, name, backend):
    """Its solution is right before any cut finishes it, so the program is assembled right."""
    from lipext._search import cone_programs

    case, entry = NAMED[loss], CATALOGUE[name]
    data = case.data(np.random.default_rng(1), 6, DIM)
    settings = {"lipschitz": 1.0, "regularization": 0.3, "center": CENTER, "accuracy": 1e-7}
    best = minimize_extension(case.loss, entry.domain, data, **settings)
    starts, finish = [], cone_programs.cutting_plane

    def spy(objective, backend, start=None, **options):
        if start is None:  # Find the steep records at the minimiser, and certify nothing.
            return objective.sample(best.w, np.inf)
        starts.append(start)
        return finish(objective, backend, start, **options)

    monkeypatch.setattr(cone_programs, "cutting_plane", spy)
    minimize_extension(case.loss, entry.domain, data, solver=backend, **settings)
    np.testing.assert_allclose(starts[0], best.w, atol=1e-3)


def test_cutting_planes_recover_from_a_start_worse_than_the_best_point():
    case, domain = NAMED["squared"], CATALOGUE["simplex"].domain
    records = case.loss._bind(DIM, case.data(np.random.default_rng(0), 50, DIM))
    with np.errstate(all="ignore"):
        objective = dispatch.ExtendedObjective(records, domain, 3.0, 0.1, CENTER, 1e-10)
        dispatch.cutting_plane(dispatch.Referee(objective), "clarabel", samples=4)
        assert not objective.certified
        dispatch.cutting_plane(
            dispatch.Referee(objective), "clarabel", np.array([0.0, 1.0, 0.0]), samples=30
        )
    assert objective.certified


@pytest.mark.parametrize("loss", ["batch-absolute", "batch-logistic", "declared-multiclass-hinge"])
def test_many_records_take_few_passes(monkeypatch, loss):
    passes, sample = [], dispatch.ExtendedObjective.sample
    monkeypatch.setattr(
        dispatch.ExtendedObjective, "sample", lambda *a: passes.append(1) or sample(*a)
    )
    case, size, regularization = NAMED[loss], 5000, 0.006
    best = minimize_extension(
        case.loss,
        domains.Ball(10, 2),
        case.data(np.random.default_rng(0), size, 10),
        lipschitz=12,
        regularization=regularization,
        accuracy=1e-3 * 12**2 / (regularization * size**2),
    )
    assert best.gap < 1e-6
    assert len(passes) <= 25
