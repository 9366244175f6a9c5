"""Arrays from other libraries are read as their owners mean them, or refused with the cause."""

import decimal
import fractions
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import jaxasc
from jaxasc import Custom, Linear, Quadratic, Status, losses, solve
from tests.helpers.optional import made_with

pytestmark = pytest.mark.usefixtures("defaults")

Y, SIMPLEX, X = np.array([0.5, 1, -1]), [0, 0, 1], [0.25, 0.75, 0]
HOURS = pd.date_range("2024", periods=3, freq="h", tz="UTC")


def half_square(x, center):
    return (x - center) ** 2 / 2


DOORS = {
    "objective": lambda y: solve(Quadratic(y), SIMPLEX).x,
    "objective into jit": lambda y: jax.jit(lambda cost: solve(cost, SIMPLEX).x)(Quadratic(y)),
    "tree.map": lambda y: (
        solve(jax.tree.map(lambda a: y if np.ndim(a) else a, Quadratic(Y)), SIMPLEX).x
    ),
    "bound": lambda y: jaxasc.solve_nested(Linear(np.ones(3)), lower=y).x - Y + np.array(X),
    "value": lambda y: Linear(1.0).value(y) - Y + np.array(X),
}


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize(
    "y",
    [
        Y.astype(">f8"),
        Y.astype(np.longdouble),
        Y.astype(object),
        np.ma.masked_equal(Y, -9999),
        [decimal.Decimal("0.5"), fractions.Fraction(1), -1],
        pd.Series(Y, dtype="Float64"),
        pd.Series([decimal.Decimal(each) for each in Y]),
        pd.Series(Y, dtype="category"),
        made_with("polars", lambda pl: pl.Series(Y)),
        made_with("pyarrow", lambda pa: pa.chunked_array([Y[:1], Y[1:]])),
        made_with("xarray", lambda xr: xr.DataArray(Y, dims="time")),
    ],
    ids=lambda y: f"{type(y).__name__}-{getattr(y, 'dtype', '')}",
)
def test_every_kind_of_array_gives_the_clean_answer(door, y):
    np.testing.assert_allclose(DOORS[door](y), X, atol=1e-6)


@pytest.mark.parametrize(
    "y",
    [
        np.ma.masked_equal([30, -9999, 45], -9999),
        [np.ma.masked_equal([30, -9999, 45], -9999)],
        [30, np.ma.masked, 45],
        [30, None, 45],
        pd.Series([30, None, 45], dtype="Int64"),
        pd.Series([30, pd.NA, 45]),
        made_with("polars", lambda pl: pl.Series([30, None, 45])),
        made_with("pyarrow", lambda pa: pa.array([30, None, 45])),
    ],
)
def test_a_missing_value_is_invalid(y):
    for solution in solve(Linear(y), SIMPLEX), jax.jit(lambda c: solve(c, SIMPLEX))(Linear(y)):
        with pytest.raises(ValueError, match=r"INVALID_INPUT at index 1.*cost is NaN"):
            solution.raise_for_status()
    assert solve(Quadratic(), y).status == Status.INVALID_INPUT
    assert np.isnan(losses.fenchel_young(solve(Quadratic(Y), SIMPLEX), Quadratic(Y), y))


@pytest.mark.parametrize(
    ("y", "cause"),
    [
        (np.arange(3).astype("m8[h]"), "timedelta"),
        (HOURS, "real numbers"),
        (pd.Series(["1", "2", "3"]), "real numbers"),
        (sparse.csr_array(Y[None]), "dense"),
        ({1, 2, 3}, "real numbers"),
        (type("Quantity", (), {"units": "kW", "magnitude": Y})(), "units"),
    ],
)
def test_what_is_not_plain_numbers_is_refused(y, cause):
    with pytest.raises(TypeError, match=f"center.*{cause}"):
        Quadratic(y)


@pytest.mark.parametrize("kind", [np.int64, np.uint64])
def test_large_integers_do_not_wrap_round(kind):
    centers, demand = kind([5, 1, 1, 1]) * 10**9, kind([0, 0, 0, 8]) * 10**9
    for objective in Quadratic(centers), Custom(half_square, centers):
        x = jax.jit(lambda objective: solve(objective, demand).x)(objective)
        np.testing.assert_allclose(x, centers, rtol=1e-6)
    assert jax.jit(lambda c: c.params[0])(Custom(half_square, 6 * 10**9)) == 6e9


@pytest.mark.parametrize(
    "call",
    [
        lambda a, b: solve(Quadratic(a), b),
        lambda a, b: solve(Quadratic(), a, b),
        lambda a, b: solve(Quadratic(), [a, b]),
        lambda a, b: solve(Quadratic(), a, b.tz_convert("Europe/Berlin")),
        lambda a, b: solve(Linear(a) + Linear(b), SIMPLEX),
        lambda a, b: solve(Custom(half_square, a), b),
        lambda a, b: solve(Quadratic(a.to_frame().T), b),
        lambda a, b: solve(Quadratic(a.tz_localize(None).to_xarray()), b.tz_localize(None)),
        lambda a, b: Quadratic(a, b),
        lambda a, b: Quadratic(a).value(b),
        lambda a, b: losses.fenchel_young(solve(Quadratic(a), SIMPLEX), Quadratic(a), b),
        lambda a, b: losses.spo_plus(lambda cost: solve(cost, SIMPLEX), a, b),
        lambda a, b: jaxasc.plot.solution(solve(Quadratic(), a), a, b),
    ],
)
def test_labels_in_another_order_are_refused(call):
    series = pd.Series([0.25, 0.25, 0.5], HOURS)
    with pytest.raises(ValueError, match="same labels in a different order"):
        call(series, series[::-1])


def test_unrelated_labels_pair_by_position():
    x = solve(Quadratic(pd.Series(Y, HOURS)), pd.Series(SIMPLEX, list("cba"))).x
    np.testing.assert_allclose(x, X)


def test_named_dimensions_must_be_in_one_order():
    square = pytest.importorskip("xarray").DataArray(np.ones((3, 3)), dims=("site", "time"))
    with pytest.raises(ValueError, match="different places"):
        solve(Quadratic(square.T), square)


def test_time_down_the_rows_is_warned_of():
    prices = pd.DataFrame({"price": Y}, HOURS)
    with pytest.warns(UserWarning, match="time runs down the rows"):
        jaxasc.solve_nested(Linear(prices), 0, 1, lower=-1, upper=1)
    with pytest.warns(UserWarning, match="time runs down the rows"):
        solve(Linear(prices), SIMPLEX)
    with warnings.catch_warnings(action="error"):
        solve(Linear(prices.T), SIMPLEX)
        solve(Quadratic(), jnp.ones((3, 1)))


def test_plot_leaves_out_missing_bounds():
    caps = np.ma.masked_equal([1, -9999, 1], -9999)
    top = jaxasc.plot.solution(solve(Quadratic(Y), SIMPLEX), SIMPLEX, caps).axes[0]
    np.testing.assert_array_equal(top.patches[1].get_data().values, [1, np.nan, 1])
