"""solve_battery, against a linear program over mixes of each period's corners."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxasc
from jaxasc import Status, solve_battery
from tests.helpers.batteries import draw, highs, rows_of
from tests.helpers.differences import assert_derivatives


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 2e-6), (np.float64, 1e-10)])
def test_against_highs(dtype, tolerance):
    for seed in range(3):
        b = draw(seed)
        plan = jax.tree.map(np.asarray, solve_battery(**jax.tree.map(dtype, b)))
        np.testing.assert_allclose(plan.value, list(map(highs, rows_of(b))), atol=4e3 * tolerance)

        x = b["charge_efficiency"] * plan.charge - plan.discharge / b["discharge_efficiency"]
        level = b["retention"] * np.hstack([b["initial"], plan.level[:, :-1]]) + x
        grid = b["load"] + plan.charge - plan.discharge
        np.testing.assert_allclose(
            [x, level, grid], [plan.x, plan.level, plan.grid], atol=tolerance
        )
        busy = plan.charge / (b["charge_max"] + 1e-30) + plan.discharge / (
            b["discharge_max"] + 1e-30
        )
        assert min(plan.charge.min(), plan.discharge.min()) >= 0
        assert busy.max() <= 1 + tolerance
        # With one price, the bill follows from the powers alone.
        bill = np.sum(b["price"] * grid + b["wear"] * plan.discharge, -1)
        one_price = np.all(b["price"] == b["sell_price"], -1)
        np.testing.assert_allclose(plan.value[one_price], bill[one_price], atol=4e3 * tolerance)
    assert np.any(plan.charge * plan.discharge > 0.01)


def test_one_inverter_at_a_negative_price(defaults):
    plan = solve_battery([-10, 50], capacity=0.5, charge_max=1, charge_efficiency=0.9)
    np.testing.assert_allclose([*plan.x, plan.value], [0.5, -0.5, -30.789474], rtol=1e-6)
    labels = jaxasc.plot.solution(plan, level_max=0.5).axes[0].get_legend_handles_labels()[1]
    assert {"charge", "discharge", "grid"} <= set(labels)


@pytest.mark.slow
def test_derivatives_in_every_number():
    rng = np.random.default_rng(0)
    b = {
        name: a * rng.uniform(0.9, 0.99, a.shape) + rng.uniform(0, 1e-3)
        for name, a in draw(0).items()
    }
    b = {name: each[20:28] for name, each in b.items()} | {"smoothing": np.full((8, 1), 0.3)}
    b |= {name: b[name] / 50 for name in ("price", "sell_price", "wear")}

    def plan(*values):
        solution = solve_battery(**dict(zip(b, values, strict=True)))
        return solution.charge, solution.discharge, solution.grid, solution.level, solution.value

    assert_derivatives(plan, tuple(b.values()), 1e-5)


def test_powers_near_0_and_near_infinity(defaults):
    def bill(power):
        plan = solve_battery([-10, 50], 1, power, charge_efficiency=0.5)
        return plan.value + plan.discharge.sum(), plan

    # It buys `power` at -10, and sells the half that it stores at 50.
    slope = jax.jit(jax.grad(bill, has_aux=True))
    np.testing.assert_allclose([slope(1e-2)[0], slope(1e-25)[0]], -10 - 25 + 0.5, rtol=1e-6)
    assert slope(1e30)[1].status == Status.INVALID_INPUT


def test_impossible_inputs_fail_their_own_rows():
    faults = [
        ("charge_efficiency", 90, "charge_efficiency is outside"),
        ("discharge_efficiency", 0, "discharge_efficiency is outside"),
        ("price", np.nan, "price is NaN"),
        ("capacity", -1, "capacity is negative"),
        ("initial", 3, "initial is negative or above capacity"),
        ("charge_max", np.inf, "by turns without limit"),
        ("final", 3, "final exceeds capacity"),
        ("charge_max", 0.1, "cannot reach final"),
    ]
    good = {"price": -5, "capacity": 2, "charge_max": 1, "initial": 0, "final": 1}
    good |= {"charge_efficiency": 0.9, "discharge_efficiency": 0.9}
    b = {name: np.full((len(faults) + 1, 1), value, float) for name, value in good.items()}
    for row, (name, value, _) in enumerate(faults):
        b[name][row] = value

    def bill(load, b):
        plan = solve_battery(**b, load=load)
        return jnp.where(plan.ok, plan.value + plan.grid.sum(-1), 0).sum(), plan

    (shared, own), plan = jax.jit(jax.grad(bill, (0, 1), has_aux=True))(np.ones(3), b)
    assert plan.status.tolist() == [Status.INVALID_INPUT] * 6 + [Status.INFEASIBLE] * 2 + [0]
    np.testing.assert_allclose(shared, -4)
    assert not np.any([each[:-1] for each in own.values()])
    for row, (_, _, message) in enumerate(faults):
        with pytest.raises(ValueError, match=message):
            jax.tree.map(lambda each, row=row: each[row], plan).raise_for_status()
