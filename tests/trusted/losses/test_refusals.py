"""Models that would leak the data, or buy only noise, are refused before anything is spent."""

from functools import partial
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from lipext import Budget, ModelError, PrivacyLeakWarning, Problem, domains, losses, public
from lipext._trusted.layout import FlatFunction
from lipext._trusted.losses.declared import refusals

N, DIM = 200, 3
GENERATOR = np.random.default_rng(0)
A = GENERATOR.standard_t(3, (N, DIM))
Y = A @ [1.0, -0.5, 0.2] + GENERATOR.standard_normal(N)
BALL, POSITIVE = domains.Ball(DIM, 2.0), domains.Box([0.1] * DIM, [2.0] * DIM)


def assert_refused(loss, message, domain=BALL, data=(A, Y)):
    budget = Budget(1.0)
    with pytest.raises(ModelError, match=message):
        Problem(loss, domain).solve(*data, epsilon=1.0, budget=budget)
    assert budget.spent == 0


def check_penalty(fn, domain, data):
    return refusals.check_penalty(FlatFunction(fn, domain._layout), domain, data, N)


def check(loss, domain=BALL, data=(A, Y), size=N):
    return loss._on(domain)._check(domain, data, size)


def plus_record(term):
    return losses.Declared(lambda w, x, y: term(w) + 1e-9 * cp.square(x @ w - y))


def holding(constant):
    return lambda w: cp.sum_squares(constant @ w[: constant.shape[-1]])


GRAM, MOMENTS = A.T @ A, A.T @ Y


@pytest.mark.parametrize(
    "rest",
    [
        lambda w, x, y: 0,
        lambda w, x, y: 2 * cp.square(y) + cp.sum(x),
        lambda w, x, y: 0 * cp.abs(x @ w - y),
        lambda w, x, y: cp.sum(w - x),
    ],
)
def test_a_loss_that_ignores_its_record_is_refused(rest):
    loss = losses.Declared(lambda w, x, y: cp.quad_form(w, GRAM) - 2 * MOMENTS @ w + rest(w, x, y))
    assert_refused(loss, "ignores its record")


FRAME, BUNDLE = pd.DataFrame(A), SimpleNamespace(tables={"train": (A, Y)})
PARAMETER = cp.Parameter(A.shape, value=A)
READERS = {
    "whole": lambda w: cp.sum_squares(A @ w - Y) / N,
    "transposed": lambda w: cp.sum_squares(w @ A.T),
    "few rows": lambda w: cp.sum_squares(A[:3] @ w),
    "loop": lambda w: sum(cp.square(A[i] @ w - Y[i]) for i in range(5)),
    "statistic": lambda w: cp.sum_squares(w - Y.std()),
    "frame": lambda w: cp.sum_squares(w - FRAME.mean().to_numpy()),
    "attribute": lambda w: cp.sum_squares(w - BUNDLE.tables["train"][1].max()),
    "default": lambda w, row=A[0]: cp.sum_squares(w - row),
    "partial": partial(lambda table, w: cp.norm(w - table.mean(axis=0)), A.copy()),
    "parameter": lambda w: cp.sum_squares(PARAMETER @ w),
    "transformed": holding(np.tanh(A)),
    "sparse": holding(sparse.csr_array(A)),
    "view": holding(A[50:60]),
}


@pytest.mark.parametrize("name", READERS)
def test_a_model_that_holds_the_data_is_refused_on_neighbouring_tables(name):
    neighbour = A.copy()
    neighbour[-1] = 1e9
    # So few rows are known only as a view of the very array.
    for table in (A,) if name in ("default", "view") else (A, neighbour):
        assert_refused(plus_record(READERS[name]), "without privacy", data=(table, Y))
    with pytest.raises(ModelError, match=r"the penalty .* without privacy"):
        check_penalty(READERS[name], BALL, (A, Y))


def test_untraceable_functions_and_black_boxes_that_hold_the_data_are_refused():
    term = holding(2 * A)
    assert_refused(losses.Declared(lambda w, x, y: term(w) + float(y) * w[0]), "without privacy")
    box = losses.BlackBox(lambda w, x, y: (np.mean((A @ w - Y) ** 2), 2 * (A @ w - Y) @ A / N))
    assert_refused(box, "reads A or Y")


def test_a_loss_that_looks_its_records_up_by_position_is_refused():
    loss = losses.Declared(lambda w, i: cp.square(A[i] @ w - Y[i]))
    assert_refused(loss, "reads A or Y", data=(np.arange(N),))


def test_constraints_with_a_row_for_each_record_are_refused():
    domain = domains.Declared(DIM, lambda w: [A @ w >= -1, cp.norm(w) <= 2])
    assert_refused(losses.Absolute(), "domain holds a constant.*each record", domain)


@pytest.mark.parametrize("rows", [0, 1, 40, N])
def test_a_secret_number_of_rows_plays_no_part(rows):
    table, constant = (A[:rows].copy(), Y[:rows].copy()), PUBLIC[:N]
    features = table[0]
    loss = plus_record(lambda w: cp.norm(constant @ w) / features.shape[1])
    with pytest.warns(PrivacyLeakWarning, match=r"\(200, 3\) and reads the large array constant\."):
        check(loss, data=table, size=None)
    assert check(plus_record(lambda w: cp.norm(w) / features.shape[1]), BALL, table, None) is None


@pytest.mark.parametrize("kind", [np.array, pd.Series])
@pytest.mark.parametrize("rows", [0, 5, N])
def test_a_loss_may_not_read_a_secret_number_of_rows(kind, rows):
    targets = kind(Y[:rows])
    loss = plus_record(lambda w: cp.norm(w) / (1 + len(targets)))
    assert check(loss, data=(A[:rows], targets), size=rows) is None
    with pytest.raises(ModelError, match="reads targets"):
        check(loss, data=(A[:rows], targets), size=None)


def test_a_refusal_quotes_no_constant():
    with pytest.raises(ModelError, match=r"log\(<constant \(40, 3\)> @ w\) is undefined"):
        check(plus_record(lambda w: -cp.sum(cp.log(public(PUBLIC[:40]) @ w))))


PUBLIC = GENERATOR.standard_t(3, (500, DIM))
REGIONS = FRAME.assign(region=pd.Categorical(["north", "south"] * (N // 2)))
HONEST = {
    "length": lambda w: cp.norm1(w) / len(Y) * A.shape[1],
    "levels": lambda w: cp.norm1(w) / len(REGIONS["region"].cat.categories),
    "marked": holding(public(PUBLIC)),
    "as long as the table": lambda w: cp.norm(public(PUBLIC[:N]) @ w),
    "differences": holding(np.diff(np.eye(DIM), axis=0)),
    "ones": lambda w: cp.norm(np.ones((N, DIM)) @ w),
    "short": holding(PUBLIC[:15]),
}


@pytest.mark.parametrize("name", HONEST)
def test_public_constants_are_accepted(name):
    assert check(plus_record(HONEST[name])) is None
    assert check_penalty(HONEST[name], BALL, (A, Y)) is None


def broken(w, x, y):
    raise RuntimeError("not written yet")


@pytest.mark.parametrize(
    ("fn", "error", "message"),
    [
        (broken, ModelError, "every made-up record.*not written yet"),
        (lambda w, x, y: int(f"{y} years") * w[0], ModelError, "every made-up record"),
        (lambda w, x, y: {}["scale"] * w[0], ModelError, "KeyError"),
        (lambda w, x, y: float(y) * w[0] + 1 / 0, ModelError, "ZeroDivisionError"),
        (lambda w, x, y: cp.abs(x @ w - y) ** 3000, ValueError, "max_denom"),
        (lambda w, x, y: cp.abs(x @ w - float(y)) ** 3000, ValueError, "max_denom"),
        (lambda w, x, y: cp.norm(w - x, 3000), ValueError, "max_denom"),
        (lambda w, x, y: cp.power(9 + x @ w, -3000), ValueError, "max_denom"),
        (lambda w, x, y: cp.abs(x @ w - y) ** np.inf, ValueError, "not finite"),
        (lambda w, x, y: cp.power(x @ w, np.inf, approx=False), ModelError, "not finite"),
        (lambda w, x, y: cp.power(x @ w, np.nan, approx=False), ModelError, "not finite"),
    ],
)
def test_a_loss_that_cannot_be_built_is_refused(fn, error, message):
    budget = Budget(1.0)
    with pytest.raises(error, match=message):
        Problem(losses.Declared(fn), BALL).solve(A, Y, epsilon=1.0, budget=budget)
    assert budget.spent == 0


@pytest.mark.parametrize("exponent", [1500, 3000, np.inf])
def test_a_domain_whose_power_cvxpy_would_change_is_refused(exponent):
    with pytest.raises(ModelError, match="max_denom"):
        domains.Declared(DIM, lambda w: [cp.abs(w) ** exponent <= 2])


def test_a_larger_max_denom_gives_the_power():
    loss = losses.Declared(lambda w, x: cp.power(cp.abs(x @ w), 3000, max_denom=4096))
    assert loss.value([1.001], [[1.0]]) == pytest.approx(1.001**3000)


def test_a_loss_may_reject_the_common_made_up_records():
    def rating(w, x, y):
        assert y in (3, 4), "unknown rating"
        return cp.abs(x @ w - y)

    assert check(losses.Declared(rating)) is None
    with pytest.warns(UserWarning, match="fails on every made-up record"):
        check(losses.Declared(lambda w, x, y: cp.abs(x @ w - {1999: 0, 2024: 1}[y])))


def gamma_oracle(w, x, y):
    return y * (x @ w) - np.log(x @ w), (y - 1 / (x @ w)) * x


@pytest.mark.parametrize(
    ("fn", "message"),
    [
        (lambda w, x, y: y * (x @ w) - cp.log(x @ w), r"log\(x @ w\) is undefined.*Simplex"),
        (lambda w, x, y: y * (x @ w) - cp.log(x @ w + 1e-9), "only noise"),
        (lambda w, x, y: float(y) * (x @ w) - cp.log(x @ w), "only noise"),
        (lambda w, x, y: cp.kl_div(y, x @ w), "only noise"),
        (lambda w, x, y: y * (x @ w) - cp.sqrt(x @ w), "only noise"),
        (lambda w, x, y: cp.quad_over_lin(x @ w - y, w[0]), "only noise"),
        (lambda w, x, y: cp.abs(x @ w - y) - cp.log_det(cp.diag(w)), "only noise"),
        (lambda w, x, y: 1e300 * cp.exp(x @ w - y), "within float64"),
        (lambda w, x, y: (x @ w - y) ** 6, r"cp.abs\(u\) \*\* p"),
        (lambda w, x, y: (y - x @ w) ** 3, r"cp.abs\(u\) \*\* p"),
        (lambda w, x, y: cp.power(y - x @ w, 1.5), r"cp.abs\(u\) \*\* p"),
        (lambda w, x, y: (x @ w - float(y)) ** 6, r"cp.abs\(u\) \*\* p"),
    ],
)
def test_a_loss_that_is_undefined_on_ordinary_records_is_refused(fn, message):
    assert_refused(losses.Declared(fn), message)


def test_so_are_such_black_boxes_and_penalties():
    assert_refused(losses.BlackBox(gamma_oracle), "only noise")
    with pytest.raises(ModelError, match="only noise"):
        check_penalty(lambda w: -cp.sum(cp.entr(w)), BALL, (A, Y))


@pytest.mark.parametrize(
    ("loss", "domain"),
    [
        (losses.BlackBox(gamma_oracle), POSITIVE),
        (losses.Declared(lambda w, x, y: y * (x @ w) - cp.log(x @ w)), POSITIVE),
        (losses.Declared(lambda w, x, y: -cp.log(x @ w)), domains.Simplex(DIM)),
        (losses.Declared(lambda w, x, y: cp.power(x @ w, 1.5)), domains.Simplex(DIM)),
        (losses.Declared(lambda w, x, y: -cp.log(1 + x @ w)), domains.Ball(DIM, 1e6)),
        (losses.Declared(lambda w, x, y: -cp.log(x[2] + x[:2] @ w[:2])), domains.Ball(DIM, 100.0)),
        (losses.Declared(lambda w, x, y: -cp.log(y - 2000 + x @ w)), BALL),
        (losses.Declared(lambda w, x, y: cp.power(1 + x @ w, 1.5)), BALL),
        (losses.Declared(lambda w, x, y: cp.abs(x @ w - y) ** 6), BALL),
        (losses.Declared(lambda w, x, y: (x @ w - y) ** 4), BALL),
    ],
)
def test_a_loss_that_suits_some_table_on_its_domain_is_accepted(loss, domain):
    assert check(loss, domain) is None
