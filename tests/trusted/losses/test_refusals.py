"""Models that would leak the data, or buy only noise, are refused before anything is spent."""

from functools import partial
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from lipext import Budget, ModelError, Problem, domains, losses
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
    return refusals.check_penalty(FlatFunction(fn, domain._layout), domain, data, None)


def check(loss, domain=BALL, data=(A, Y)):
    return loss._on(domain)._check(domain, data)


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
    "slice": holding(A[50:90].copy()),
    "standardised slice": holding(((A - A.mean(axis=0)) / A.std(axis=0))[20:60, :2]),
    "scaled targets": holding(Y[:40, None] / N),
    "scaled sample": holding(A[GENERATOR.permutation(N)[:30]] / np.sqrt(N)),
    "stacked": holding(np.vstack([A, np.eye(DIM)])),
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
    term = holding(A[50:90].copy())
    assert_refused(losses.Declared(lambda w, x, y: term(w) + float(y) * w[0]), "copy of part")
    box = losses.BlackBox(lambda w, x, y: (np.mean((A @ w - Y) ** 2), 2 * (A @ w - Y) @ A / N))
    assert_refused(box, "reads A or Y")


def test_a_loss_that_looks_its_records_up_by_position_is_refused():
    loss = losses.Declared(lambda w, i: cp.square(A[i] @ w - Y[i]))
    assert_refused(loss, "reads A or Y", data=(np.arange(N),))


def test_constraints_made_from_the_data_are_refused():
    def domain(rows):
        return domains.Declared(DIM, lambda w: [rows @ w >= -1, cp.norm(w) <= 2])

    assert_refused(losses.Absolute(), "constraints hold a copy", domain(A))
    assert_refused(plus_record(cp.norm), "constraints hold a copy", domain(A[:50] / 7))
    assert check(losses.Absolute(), domain(PUBLIC[:50])) is None


def test_a_secret_number_of_rows_plays_no_part():
    assert plus_record(holding(PUBLIC[:N]))._check(BALL, (A, Y), size=N // 4) is None
    with pytest.raises(ModelError, match="copy of part"):
        plus_record(holding(2 * A))._check(BALL, (A, Y), size=N // 4)


def test_a_refusal_quotes_no_constant():
    with pytest.raises(ModelError, match=r"log\(<constant \(40, 3\)> @ w\) is undefined"):
        check(plus_record(lambda w: -cp.sum(cp.log(PUBLIC[:40] @ w))))


PUBLIC = GENERATOR.standard_t(3, (500, DIM))
HONEST = {
    "length": lambda w: cp.norm1(w) / len(Y) * A.shape[1],
    "public sample": holding(PUBLIC),
    "shares some records": holding(np.vstack([PUBLIC[:30], A[:5]])),
    "differences": holding(np.diff(np.eye(DIM), axis=0)),
    "ones": lambda w: cp.norm(np.ones((N, DIM)) @ w),
    "grid": holding(np.vander(np.linspace(-1, 1, 41), DIM)),
}


@pytest.mark.parametrize("name", HONEST)
def test_public_constants_are_accepted(name):
    assert check(plus_record(HONEST[name])) is None
    assert check_penalty(HONEST[name], BALL, (A, Y)) is None


@pytest.mark.parametrize("decimals", [0, 1, 2, 3])
def test_a_public_sample_of_a_rounded_population_is_accepted(decimals):
    table = np.random.default_rng(1).standard_t(3, (3000, DIM)).round(decimals)
    loss = plus_record(holding(PUBLIC[:40].round(decimals)))
    assert check(loss, data=(table, table[:, 0])) is None


def test_public_whole_numbers_are_not_found_in_a_column_of_days():
    loss = plus_record(holding(np.random.default_rng(0).permutation(N)[:20, None] * 1.0))
    assert check(loss, data=(A, np.arange(N) * 1.0)) is None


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
