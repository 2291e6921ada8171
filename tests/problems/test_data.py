"""Data as users hold it gives what plain floats give, or a refusal that names the cause."""

from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxlag as jl

X = np.linspace(0, 25, 101)
F = np.exp(-X)
WALL = {"gamma": 1.0, "bc": jl.Dirichlet(0.0)}

FORMS = {
    "objects": lambda a: pd.Series(a).astype(object),
    "decimals": lambda a: np.array([Decimal(value) for value in a]),
    "fractions": lambda a: [Fraction(value) for value in a],
    "nullable": lambda a: pd.Series(a).astype("Float64"),
    "big-endian": lambda a: a.astype(">f8"),
    "long double": lambda a: a.astype(np.longdouble),
    "mask with no gap": lambda a: np.ma.masked_equal(a, -999),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_form_of_a_column_gives_the_same(form):
    u = jl.solve(jl.Samples(form(X), form(F)), **WALL)
    assert_allclose(u(form(X)), X * F / 2, atol=1e-5)
    solver = jl.Solver(gamma=form(np.array([1.0, 4.0])), bc=jl.Dirichlet(1.0), n=32, beta=3.0)
    values = solver.at(form(X))(form(np.zeros(solver.num_samples)))
    assert_allclose(values, [F, F**2], atol=1e-12)


def test_a_nullable_frame_is_a_batch():
    frame = pd.DataFrame({"one": F, "two": 2 * F, "count": 0}).convert_dtypes()
    assert_allclose(jl.Samples(X, frame.T)(X), [F, 2 * F, 0 * F], atol=1e-15)


def spoilt(value):
    return np.where(np.arange(len(X)) == 4, value, F)


REFUSED = {
    "masked": (X, np.ma.masked_equal(spoilt(-999), -999), r"1 masked value.*index \[4\]: drop"),
    "masked x": (np.ma.masked_greater(X, 24.9), F, "x has 1 masked"),
    "masked rows": (X, [np.ma.masked_equal(spoilt(-999), -999)] * 2, "2 masked"),
    "missing": (X, pd.Series(spoilt(np.nan)).astype("Float64"), "missing values|NaN"),
    "text": (X, pd.Series(F).astype(str), "not numeric"),
    "durations": (pd.to_timedelta(pd.Series(X), "s"), F, "dates or durations.*unit of your"),
    "dates": (pd.date_range("2020-01-01", periods=101), F, "dates or durations"),
    "zoned dates": (pd.date_range("2020-01-01", periods=101, tz="UTC"), F, "dates or durations"),
    "twins": ([0, 0.3, 3 * 0.1, 1, 2], [1, 0.7, 0.701, 0.4, 0], "only by rounding: round x"),
    "summed twins": ([0, np.cumsum([0.1] * 10)[-1], 1, 2], [1, 0.4, 0.5, 0], "only by rounding"),
    "float32 twins": ([0, 0.1, float(np.float32(0.1)), 2], [1, 0.4, 0.5, 0], "only by rounding"),
}


@pytest.mark.parametrize(("x", "values", "message"), REFUSED.values(), ids=REFUSED)
def test_ambiguous_data_are_refused(x, values, message):
    with pytest.raises((TypeError, ValueError), match=message) as caught:
        jl.Samples(x, values)
    assert len(str(caught.value)) < 500


LONG = list(range(100_000))


@pytest.mark.parametrize(
    "call",
    [
        lambda: jl.Samples(X, list(map(str, LONG))),
        lambda: jl.Samples(X, [LONG, LONG[1:]]),
        lambda: jl.solve(0.0, gamma=1.0, bc=LONG),
        lambda: jl.solve(0.0, **WALL, n=LONG),
        lambda: jl.solve(0.0, **WALL, point_sources=LONG),
        lambda: jl.solve_bvp(pd.Series(LONG), jl.Dirichlet(0.0)),
    ],
)
def test_a_message_never_prints_a_whole_array(call):
    with pytest.raises((TypeError, ValueError)) as caught:
        call()
    assert len(str(caught.value)) < 300


@pytest.mark.parametrize("order", [33, 100, 1000])
def test_a_derivative_of_too_high_an_order_is_refused(order):
    for u in (jl.Expansion([1.0], beta=2.0), jl.solve(0.0, **WALL)):
        with pytest.raises(ValueError, match=f"order={order} .* from 0 to 32"):
            u.derivative(order)


@pytest.mark.parametrize("order", [34, 200])
def test_an_operator_of_too_high_an_order_is_refused(order):
    with pytest.raises(ValueError, match=f"order of {order}, but the limit is order 32"):
        jl.Elliptic(*np.ones(order // 2 + 1))


def test_the_highest_orders_are_accepted():
    assert_allclose(jl.Expansion([1.0], beta=4.0).derivative(32)(0.0), 2.0**32)
    assert len(jl.Elliptic(*np.ones(17)).coefficients) == 17
