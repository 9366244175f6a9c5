"""The losses, against the bills of the plans' own flows."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxasc
from jaxasc import Linear, Quadratic, losses, solve_battery
from tests.campaigns import sites
from tests.helpers.differences import STEP, assert_close


def test_wear_and_efficiency_count(defaults):
    def worn(price):
        return solve_battery(price, 1, 1, wear=10)

    def lossy(price):
        return solve_battery(price, 1, 1, charge_efficiency=0.8)

    guess, best, truth = worn([0, 50]), worn([10, 15]), Linear([10, 15])
    found = [
        losses.regret(guess, truth, best),
        losses.fenchel_young(best, truth, guess),
        losses.fenchel_young(best, truth, guess.x),
        losses.spo_plus(lambda cost: worn(cost.cost), [0, 50], [10, 15]),
        losses.regret(lossy([0, 50]), Linear([10, 11]), lossy([10, 11])),
    ]
    np.testing.assert_allclose(found, [5, 5, 5, 85, 1.2], rtol=1e-6)


@pytest.mark.slow
def test_a_whole_site_on_real_prices():
    b = sites.draw(0, [name for name in sites.DEFAULTS if name != "import_max"], 48)
    truth, forecast = np.abs(b["price"]) + 1, np.abs(np.roll(b["price"], 1, 0)) + 1
    b["sell_price"] = 0 * truth + 0.5

    def bill(plan):
        grid = np.asarray(plan.grid)
        traded = np.where(grid > 0, truth, 0.5) * grid + b["wear"] * plan.discharge
        peak = np.maximum(grid.max(-1, keepdims=True) - b["peak_paid"], 0)
        return (
            np.sum(b["hours"] * traded, -1)
            + (b["peak_price"] * peak - b["final_price"] * plan.level[:, -1:])[:, 0]
        )

    guess, best = (sites.solve(b | {"price": price}, False) for price in (forecast, truth))
    regret = jax.jit(losses.regret)(guess, Linear(truth), best)
    np.testing.assert_allclose(regret, bill(guess) - bill(best), atol=1e-8)
    assert np.nanmin(regret) > -1e-8
    assert np.nanmax(regret) > 100
    with pytest.raises(ValueError, match="x alone does not"):
        losses.fenchel_young(best, Linear(truth), guess.x)


@pytest.mark.parametrize("name", ["regret", "fenchel_young", "spo_plus"])
def test_gradients_count_a_selling_price_that_follows_the_forecast(name):
    truth, forecast = sites.PRICES[:96].reshape(2, 2, 24) + 20

    def plan(price, wear, smoothing=0.0):
        options = {"load": 0.3, "charge_efficiency": 0.9, "sell_price": 0.8 * price}
        return solve_battery(price, 2, 1, wear=wear, smoothing=smoothing, **options)

    def loss(forecast, wear):
        if name == "regret":
            return losses.regret(plan(forecast, wear, 20.0), Linear(truth), plan(truth, wear)).sum()
        if name == "spo_plus":
            return losses.spo_plus(lambda cost: plan(cost.cost, wear), forecast, truth).sum()
        return losses.fenchel_young(
            plan(forecast, wear, 20.0), Linear(forecast), plan(truth, 5.0)
        ).sum()

    both, change = (
        jax.jit(jax.value_and_grad(loss, (0, 1))),
        np.random.default_rng(0).normal(size=truth.shape),
    )
    ahead, behind = (both(forecast + step * change, 5.1 + step)[0] for step in (STEP, -STEP))
    value, (by_forecast, by_wear) = both(forecast, 5.1)
    assert value > 0
    assert_close(np.vdot(by_forecast, change) + by_wear, (ahead - behind) / (2 * STEP), 1e-5)


def test_a_budgets_fee_is_no_part_of_the_bill(defaults):
    def limited(price):
        return jaxasc.within_budget(
            lambda fee: solve_battery(jnp.array(price), 1, 1, wear=2 + fee), 0.5
        )[0]

    idle, best = limited([10.0, 10]), limited([10.0, 50])
    np.testing.assert_allclose(losses.regret(idle, Linear([10, 50]), best), 19, rtol=1e-6)


def test_an_objective_that_spells_out_the_cost_of_x_means_what_it_did(defaults):
    guess, best = (
        solve_battery(price, 1, 1, wear=10, smoothing=8) for price in ([0, 50], [10, 25])
    )
    spelled = jaxasc.Piecewise([0], [[0, 10], [15, 25]], 8)
    found = [
        losses.regret(guess, each, best)
        for each in (spelled, Linear([10, 25]) + Quadratic(0, 8), Linear([10, 25]))
    ]
    np.testing.assert_allclose(found, 3 + 25 / 32, rtol=1e-6)


def test_what_cannot_be_counted_is_refused():
    old = pickle.loads((Path(__file__).parents[1] / "released/format_3.pickle").read_bytes())[
        "empty battery"
    ]
    with pytest.raises(ValueError, match="earlier release"):
        losses.regret(old, Linear([1, 2, 3]), old)
    store = jaxasc.solve_storage(Linear([1.0, 2]), Linear(0.5), level_max=1)
    assert np.isnan(jax.jit(losses.regret)(store, Linear([1.0, 2]), store))
