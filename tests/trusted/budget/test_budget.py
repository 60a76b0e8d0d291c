import copy
import math
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lipext._errors import BudgetExceededError
from lipext._trusted.budget import Budget, spendable
from tests.trusted.noise.forking import in_forked_child


def refusal(budget, epsilon):
    try:
        budget.spend(epsilon)
    except BudgetExceededError as error:
        return str(error)
    return None


@pytest.mark.parametrize(
    ("total", "each", "times"),
    [(1, 0.1, 10), (0.3, 0.1, 3), (1, 1 / 3, 3), (1, 1 / 11, 11), (3e-9, 1e-9, 3)],
)
def test_equal_parts_fit_exactly(total, each, times):
    budget = Budget(total)
    for _ in range(times):
        budget.spend(each)
    assert (budget.epsilon, budget.spent, budget.remaining) == (total, total, 0)
    assert "exceeds" in refusal(budget, 5e-324)


def test_a_refusal_or_a_check_spends_nothing():
    budget = Budget(1)
    budget.check(1)
    with pytest.raises(BudgetExceededError):
        budget.check(1.5)
    assert refusal(budget, math.nextafter(1, 2))
    assert budget.spent == 0


@settings(derandomize=True, deadline=None)
@given(st.integers(1, 100), st.lists(st.floats(1e-12, 30), max_size=12))
def test_true_losses_stay_within_the_total_and_the_rest_can_be_spent(total, requests):
    budget = Budget(total)
    granted = [epsilon for epsilon in requests if not refusal(budget, epsilon)]
    if rest := budget.remaining:
        budget.spend(rest)
        granted.append(rest)
    assert budget.remaining == 0
    assert total * (1 - 1e-14) <= sum(Fraction(spendable(each)) for each in granted) <= total
    assert all(math.nextafter(each, 0) <= spendable(each) <= each for each in granted)


def test_threads_cannot_overspend():
    budget, interval = Budget(1), sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(8) as pool:
            refusals = list(pool.map(lambda _: refusal(budget, 0.001), range(1500)))
    finally:
        sys.setswitchinterval(interval)
    assert refusals.count(None) == 1000


def test_copies_are_the_budget_itself():
    budget = Budget(1)
    assert copy.copy(budget) is budget
    assert copy.deepcopy({"budget": budget})["budget"] is budget


def test_a_pickled_budget_can_be_read_but_not_spent():
    budget = Budget(1)
    budget.spend(0.25)
    loaded = pickle.loads(pickle.dumps(budget))
    assert repr(loaded) == repr(budget) == "Budget(epsilon=1.0, spent=0.25)"
    assert "pickled" in refusal(loaded, 0.1)
    assert pickle.dumps(loaded) == pickle.dumps(budget)


def test_a_forked_child_cannot_spend_even_if_the_lock_was_held():
    budget = Budget(1)
    with budget._account._lock:
        assert "another process" in in_forked_child(lambda: refusal(budget, 0.1))
    assert refusal(budget, 1) is None


@pytest.mark.parametrize("epsilon", [0, -1, math.nan, math.inf, "1", None, True])
def test_bad_epsilon(epsilon):
    for call in (Budget, Budget(1).spend, Budget(1).check, spendable):
        with pytest.raises((ValueError, TypeError), match="epsilon"):
            call(epsilon)


def test_a_replace_budget_charges_twice_for_adding_or_removing():
    budget = Budget(1)
    budget.spend(1 / 6, "a count", neighbors="add-remove")
    budget.spend(1 / 3, neighbors="replace")
    assert [(charge.epsilon, charge.label) for charge in budget.history] == [
        (1 / 3, f"a count (add-remove at epsilon={1 / 6}, charged twice)"),
        (1 / 3, ""),
    ]
    for call in (budget.check, budget.spend):
        with pytest.raises(BudgetExceededError, match="twice"):
            call(0.2, neighbors="add-remove")
    budget.spend(1 / 6, neighbors="add-remove")
    assert (budget.neighbors, budget.remaining) == ("replace", 0)


@settings(derandomize=True, deadline=None)
@given(st.floats(1e-12, 30))
def test_the_double_charge_covers_twice_the_true_loss(epsilon):
    budget = Budget(100)
    budget.spend(epsilon, neighbors="add-remove")
    assert budget._account.spent() >= 2 * Fraction(spendable(epsilon))


def test_an_add_remove_budget_refuses_replacement():
    budget = Budget(1, neighbors="add-remove")
    budget.spend(0.25)
    budget.spend(0.25, neighbors="add-remove")
    for call in (budget.check, budget.spend):
        with pytest.raises(ValueError, match="reveals the number of records"):
            call(0.1, neighbors="replace")
    loaded = pickle.loads(pickle.dumps(budget))
    assert repr(loaded) == "Budget(epsilon=1.0, spent=0.5, neighbors='add-remove')"


@pytest.mark.parametrize("neighbors", ["add_remove", "", 1, ["replace"]])
def test_bad_neighbors(neighbors):
    for call in (Budget, Budget(1).spend, Budget(1).check):
        with pytest.raises(ValueError, match="neighbors must be one of 'replace', 'add-remove'"):
            call(0.5, neighbors=neighbors)
