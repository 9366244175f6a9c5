"""Derivatives where constraints meet by coincidence, against differences on both sides."""

import jax
import numpy as np
import pytest

from jaxasc import solve_battery
from tests.campaigns import round_numbers


def test_a_level_that_stays_empty_on_both_sides():
    def level(load):
        site = {"solar": 3, "export_max": 1, "wear": 2.3, "smoothing": 10}
        return solve_battery([30, 20], 10, 2, load=load, **site).level[-1]

    value, gradient = jax.value_and_grad(level)(np.array([2.0, 1]))
    assert [value, *gradient] == [0, 0, 0]


@pytest.mark.slow
def test_a_peak_that_rests_on_an_idle_periods_load():
    def bill(paid, load):
        site = {"charge_efficiency": 0.9, "peak_price": 17, "smoothing": 10}
        return solve_battery([82, 71, 80], 5, 2, load=load, peak_paid=paid, **site).value

    in_paid, in_load = jax.grad(bill, (0, 1))(3.05, np.array([1.9, 3.4, 3.3]))
    np.testing.assert_allclose([in_paid, *in_load], [-17, 82, 88, 80], rtol=1e-9)


def test_every_field_of_a_store():
    wrong, checked = round_numbers.mistakes("store", 0, 500)
    assert (wrong, checked > 10_000) == ([], True)


@pytest.mark.parametrize("kind", ["site", "level cost"])
def test_the_value(kind):
    wrong, checked = round_numbers.mistakes(kind, 0, 300)
    assert checked > 10_000
    assert [each for each in wrong if each[1] == "value"] == []
