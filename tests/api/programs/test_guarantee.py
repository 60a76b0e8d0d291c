"""What privacy asks of a program's solve: its ledger, its silence, and answers row by row."""

import io
import pickle
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest

import lipext
from examples.auditing.capture import captured
from examples.auditing.patching import calls_to, intercepted
from examples.auditing.programs import PROGRAMS, released
from examples.auditing.tape import Tape
from lipext._trusted.kernel import Kernel
from lipext._trusted.kernel.census import count_epsilon
from lipext._trusted.kernel.ledger import Ledger
from tests.guarantee.neighbours import table
from tests.guarantee.test_extreme_records import assert_within_sensitivity
from tests.guarantee.test_row_order import sorted_and_shuffled
from tests.guarantee.test_row_wise import assert_row_wise, widened


def solve(name, X, y, epsilon, **options):
    return lipext.solve(PROGRAMS[name](X, y), epsilon=epsilon, random_state=0, **options)


@pytest.mark.parametrize(
    ("epsilon", "neighbors"), [(0.3, "replace"), (3.7, "add-remove"), (9.1, "replace")]
)
@pytest.mark.parametrize("name", PROGRAMS)
def test_one_ledger_pays_for_all_and_stays_within_epsilon(name, epsilon, neighbors):
    charges = []

    def debit(original, ledger, *arguments):
        charges.append((ledger, original(ledger, *arguments)))
        return charges[-1][1]

    def run():
        plans.append(solve(name, *table(400, 2), epsilon, neighbors=neighbors).plan)

    plans = []
    with intercepted(debit, (Ledger, "debit")):
        ((kernel, *_),) = calls_to((Kernel, "__init__"), run)
    counting = Fraction(count_epsilon(epsilon, neighbors))
    spent = sum(charge for ledger, charge in charges if ledger is kernel._ledger)
    assert 0 < spent <= kernel._ledger._total <= Fraction(epsilon) - counting
    (plan,) = plans
    lines = sum(Fraction(line.epsilon) for line in (*plan.spends, *plan.steps))
    assert Fraction(epsilon) * (1 - Fraction(1, 10**12)) <= lines <= Fraction(epsilon)


def extreme_tables():
    X, y = table(60, 2)
    signs = np.sign(X), np.sign(y)
    return {
        "one giant": table(60, 2, [1.7e308, -1.7e308, 1e308]),
        "all giants": (1e308 * signs[0], 1e308 * signs[1]),
        "denormals": (5e-324 * signs[0], 5e-324 * signs[1]),
        "zeros": (0 * X, 0 * y),
        "two rows": (X[:2], y[:2]),
    }


@pytest.mark.parametrize("kind", extreme_tables())
@pytest.mark.parametrize("name", PROGRAMS)
def test_extreme_records_are_solved_in_silence(name, kind):
    with captured() as lines:
        release = solve(name, *extreme_tables()[kind], 1e3 if kind == "two rows" else 30.0)
    assert lines == []
    assert np.isfinite(released(release)).all()


@pytest.mark.parametrize(("columns", "targets"), [(1e-80, 1.0), (1e80, 1e300)])
def test_a_multiplier_stays_finite_in_any_units(columns, targets):
    X, y = table(600, 2)
    with captured() as lines:
        release = solve("convex mean", columns * X, targets * np.tanh(y), 3.0)
    assert lines == []
    assert np.isfinite(released(release)).all()


@pytest.mark.parametrize("name", PROGRAMS)
def test_one_row_is_solved_unless_a_slack_then_looks_like_a_shared_variable(name):
    X, y = (field[:1] for field in table(200, 2))
    if name == "slacks":
        with pytest.raises(lipext.ModelError, match="each record"):
            solve(name, X, y, 1e3)
    else:
        assert np.isfinite(released(solve(name, X, y, 1e3))).all()


@pytest.mark.parametrize("atom", [cp.log, cp.sqrt, lambda mean: cp.log1p(mean - 1)])
def test_noise_may_push_a_mean_out_of_an_atoms_domain(atom):
    for seed in range(4):
        t, share = cp.Variable(), cp.mean(lipext.Private(np.zeros(1000)))
        problem = cp.Problem(cp.Minimize(cp.square(t - atom(share))))
        lipext.solve(problem, epsilon=1.0, random_state=seed)
        assert t.value < atom(cp.Constant(0.1)).value


@pytest.mark.parametrize("name", PROGRAMS)
def test_under_add_remove_nothing_shows_the_size(name):
    """The solve is replayed on other tables with the same result from every mechanism.

    The promise starts at two rows, since CVXPY builds other trees for fewer.
    """
    tape, seen, (X, y) = Tape(), [], table(200, 2)
    for size in (200, 197, 2):
        with tape.playing(), captured() as lines:
            release = solve(name, X[:size], y[:size], 8.0, neighbors="add-remove")
        release.save(saved := io.StringIO())
        seen.append((lines, pickle.dumps(release), repr(release), saved.getvalue()))
    assert seen == seen[:1] * 3


@pytest.mark.parametrize("name", ["least squares", "slacks", "affine loss", "convex mean"])
def test_no_rows_at_all_are_solved_in_silence(name):
    with captured() as lines:
        release = solve(name, np.empty((0, 2)), np.empty(0), 1e4, neighbors="add-remove")
    assert lines == []
    assert np.isfinite(released(release)).all()


@pytest.mark.parametrize("name", PROGRAMS)
def test_every_mechanism_gets_the_same_bits_from_the_other_rows(name):
    def fit_of(X, y):
        X = widened(X)[:, :5] * [1, 1, 1e3, 1e-3, 1] + [0, 0, 5e3, 0, 2e3]
        return lambda order: solve(name, X[order], y[order], 30.0)

    assert_row_wise(fit_of, 203)


@pytest.mark.parametrize("name", ["least squares", "slacks", "logistic", "poisson", "convex mean"])
@pytest.mark.parametrize("record", [(40.0, -30.0, 90.0), (1.7e308, 5e-324, -1e155)])
def test_no_step_moves_by_more_than_its_sensitivity(name, record):
    assert_within_sensitivity(lambda X, y: solve(name, X, y, 10.0), 200, record)


@pytest.mark.parametrize("name", ["least squares", "affine mean"])
def test_the_order_of_the_rows_has_no_effect(name):
    results = sorted_and_shuffled(lambda X, y: released(solve(name, X, y, 1.0)), 2**15)
    np.testing.assert_allclose(*results, rtol=0, atol=1e-3)


@pytest.mark.parametrize("epsilon", [0.15, 0.16, 0.17])
@pytest.mark.filterwarnings("ignore::lipext.SmallSampleWarning")
def test_several_intercepts_may_use_up_a_small_epsilon(epsilon):
    generator, b = np.random.default_rng(0), cp.Variable((1, 3))
    counts, X = generator.poisson(2.0, (1000, 3)), generator.normal(size=(1000, 2))
    scores = lipext.Private(X) @ cp.Variable((2, 3)) + b
    loss = cp.mean(cp.exp(scores) - cp.multiply(lipext.Private(counts), scores))
    lipext.solve(cp.Problem(cp.Minimize(loss)), epsilon=epsilon, random_state=0)
    assert np.isfinite(b.value).all()


def test_a_comparison_names_its_array_and_no_length():
    with pytest.raises(lipext.ModelError, match=r"^age > \.\.\. compares") as caught:
        _ = lipext.Private(np.zeros(1237), "age") - np.ones(1237) > 0
    assert "1237" not in str(caught.value)
