"""Derivatives where constraints meet by coincidence, against differences on both sides."""

import jax
import numpy as np
import pytest

from benchmarks.instances import real_prices
from jaxasc import solve_battery
from tests.campaigns import round_numbers


def test_a_level_that_stays_empty_on_both_sides():
    def level(load):
        site = {"solar": 3, "export_max": 1, "wear": 2.3, "smoothing": 10}
        return solve_battery([30, 20], 10, 2, load=load, **site).level[-1]

    value, gradient = jax.value_and_grad(level)(np.array([2.0, 1]))
    assert [value, *gradient] == [0, 0, 0]


def test_an_empty_battery_whose_load_just_equals_its_solar_power_cannot_discharge():
    def discharge(load):
        site = {"solar": [3, 0, 4], "sell_price": 5, "wear": 2, "smoothing": 10}
        return solve_battery([80, 30, 10], 2, 3, load=load, **site).discharge[0]

    assert jax.grad(discharge)(np.array([3.0, 3, 2])).tolist() == [0, 0, 0]


def test_an_empty_battery_charges_for_a_later_load_that_just_meets_the_limit_on_import():
    def discharge(load):
        site = {"sell_price": [30, 30, 15], "import_max": 3, "wear": 2, "smoothing": 5}
        return solve_battery([50, 50, 20], 2, 2, load=load, **site).discharge[0]

    assert jax.grad(discharge)(np.array([2.0, 3, 2])).tolist() == [0, 0, 0]


def test_nothing_is_curtailed_where_a_full_discharge_just_meets_the_limit_on_import():
    def curtailed(most):
        site = {"load": [0, 2], "solar": [1, 0], "import_max": 1, "initial": 2, "smoothing": 5}
        return solve_battery([10, 20], 5, 1, most, **site).curtailed[1]

    assert jax.value_and_grad(curtailed)(1.0) == (0, 0)


@pytest.mark.slow
def test_a_best_peak_that_just_equals_the_limit_on_import():
    def bill(paid, most):
        site = {"load": [0, 1, 2], "solar": [4, 4, 0], "export_max": 1, "final_price": 20}
        tariff = {"sell_price": [10, 30, 10], "peak_price": 5, "peak_paid": paid, "smoothing": 5}
        return solve_battery([10, 50, 10], 10, 2, import_max=most, **site, **tariff).value

    np.testing.assert_allclose(jax.grad(bill, (0, 1))(2.0, 3.0), [-5, 0], atol=1e-8)


@pytest.mark.slow
def test_a_kink_in_the_peak_that_is_one_in_the_cyclic_level_too():
    def bill(paid):
        site = {"load": [2, 1, 3], "charge_efficiency": 0.8, "retention": 0.5, "final_price": 20}
        tariff = {"sell_price": [15, 30, 15], "peak_price": 60, "peak_paid": paid, "smoothing": 5}
        limits = {"solar": [0, 0, 0], "import_max": 4, "export_max": 1}
        return solve_battery([20, 50, 20], 5, 3, 2, cyclic=True, **site, **tariff, **limits).value

    assert jax.grad(bill)(2.0) == pytest.approx(-60, abs=1e-3)


@pytest.mark.slow
def test_a_cyclic_battery_at_the_least_peak_that_it_can_keep():
    def x(retention):
        site = {"load": [0, 3, 2], "solar": [3, 3, 0], "import_max": 3, "export_max": 1, "wear": 2}
        site |= {"charge_efficiency": 0.8, "retention": retention, "cyclic": True}
        tariff = {"sell_price": 5, "peak_price": 17, "smoothing": 5, "final_price": [0]}
        return solve_battery([50, 10, 80], 10, 3, 2, **site, **tariff).x

    np.testing.assert_allclose(jax.jvp(x, [0.5], [1.0])[1], [0, -64 / 35, -16 / 7], atol=1e-5)


@pytest.mark.slow
def test_a_peak_that_rests_on_an_idle_periods_load():
    def bill(paid, load):
        site = {"charge_efficiency": 0.9, "peak_price": 17, "smoothing": 10}
        return solve_battery([82, 71, 80], 5, 2, load=load, peak_paid=paid, **site).value

    in_paid, in_load = jax.grad(bill, (0, 1))(3.05, np.array([1.9, 3.4, 3.3]))
    np.testing.assert_allclose([in_paid, *in_load], [-17, 82, 88, 80], rtol=1e-9)


@pytest.mark.slow
def test_a_smoothed_peak_that_an_empty_battery_cannot_lower():
    site = {"discharge_max": 1, "charge_efficiency": 0.9, "smoothing": 10, "import_max": 4}
    plan = solve_battery(
        [30, 80, 20], 1, 3, sell_price=5, load=[1, 3, 1], peak_price=60, peak_paid=2, **site
    )
    assert plan.x[0] == pytest.approx(0.9 / 0.95, abs=1e-13)


@pytest.mark.slow
def test_two_periods_that_tie_for_the_peak_share_a_change():
    def x(load):
        site = {"sell_price": 20, "peak_price": 5, "peak_paid": 1, "smoothing": 10}
        return solve_battery([30, 30, 50], 2, 1, load=load, **site).x

    change = jax.jvp(x, [np.array([1.0, 1, 2])], [np.array([1.0, 0, 0])])[1]
    np.testing.assert_allclose(change, [-0.5, 0.5, 0], atol=1e-9)


@pytest.mark.slow
def test_prices_do_not_move_a_linear_plan_with_a_peak_in_float32():
    load = np.float32(np.random.default_rng(0).uniform(0, 3, (256, 24)).round(1))

    def size(price):
        site = {"load": load, "charge_efficiency": 0.9, "peak_price": 170}
        return (solve_battery(price, 5, 2, **site).x ** 2).sum()

    assert np.abs(jax.jit(jax.grad(size))(np.float32(real_prices(256, 24)))).max() < 0.1


def test_every_field_of_a_store_also_beside_a_kink():
    wrong, checked, beside_a_kink = round_numbers.mistakes("store", 0, 500)
    assert (wrong, beside_a_kink, checked > 10_000) == ([], set(), True)


@pytest.mark.parametrize(
    ("kind", "rows", "least"),
    [
        ("site", 300, 10_000),
        ("level cost", 300, 10_000),
        *(
            pytest.param(a, 500, 10_000, marks=pytest.mark.slow)
            for a in ("peak", "cyclic", "budget")
        ),
        pytest.param("side constraints", 40, 200, marks=pytest.mark.slow),
    ],
)
def test_every_field_where_there_is_no_kink(kind, rows, least):
    wrong, checked, _ = round_numbers.mistakes(kind, 0, rows)
    assert (wrong, checked > least) == ([], True)
