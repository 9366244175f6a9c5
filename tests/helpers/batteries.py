"""Batteries on real days, and a linear program over mixes of each period's corners."""

import numpy as np
import pytest
from scipy import optimize, sparse

from jaxasc import Piecewise
from tests.campaigns.real_stores import PRICES

BOTH_METHODS = pytest.mark.parametrize(
    "level_cost", [None, Piecewise([1e3], [0, 1])], ids=["bisection", "interior point"]
)
DAYS = np.concatenate([PRICES[:480], PRICES[12000:12672]]).reshape(48, 24)


def draw(seed):
    rng = np.random.default_rng(seed)

    def each_row(*choices):
        return rng.choice(choices, (len(DAYS), 1))

    return {
        "price": DAYS + each_row(0, 0, 40),
        "capacity": each_row(0.5, 2, 4),
        "charge_max": each_row(1, 1, 0.5) * (rng.random(DAYS.shape) > each_row(0, 0, 0.3)),
        "discharge_max": each_row(1, 0.75, 0),
        "sell_price": DAYS * each_row(1, 1, 0) + each_row(0, 0, 60),
        "load": each_row(0, 1, 1) * np.round(rng.normal(0, 0.8, DAYS.shape), 1),
        "charge_efficiency": each_row(1, 0.9),
        "discharge_efficiency": each_row(1, 0.95),
        "retention": each_row(1, 0.99),
        "wear": each_row(0, 0, 10),
        "initial": each_row(0, 0.5),
        "final": each_row(0, 0.25),
    }


def highs(b, most_discharge=None):
    """For one day. The unknowns are the shares of four powers in each hour, and the levels."""
    b, n = {name: np.broadcast_to(each, 24) for name, each in b.items()}, 24
    limits = -b["discharge_max"], b["charge_max"]
    powers = np.array([*limits, np.zeros(n), np.clip(-b["load"], *limits)])
    charge, discharge, grid = np.maximum(powers, 0), np.maximum(-powers, 0), b["load"] + powers
    costs = np.where(grid > 0, b["price"], b["sell_price"]) * grid + b["wear"] * discharge
    flows = b["charge_efficiency"] * charge - discharge / b["discharge_efficiency"]
    one = sparse.eye_array(n)
    kept = sparse.diags_array(b["retention"][1:], offsets=-1, dtype=float) - one
    A = sparse.block_array([[*map(sparse.diags_array, flows), kept], [one] * 4 + [None]])
    right = np.concatenate([-b["retention"] * b["initial"] * (np.arange(n) == 0), np.ones(n)])
    levels = np.c_[b["final"] * (np.arange(n) == n - 1), b["capacity"]]
    budget = (
        []
        if most_discharge is None
        else [np.pad(discharge.ravel(), (0, n))[None], [most_discharge]]
    )
    bounds = [(0, 1)] * (4 * n) + levels.tolist()
    result = optimize.linprog(
        np.pad(costs.ravel(), (0, n)), *budget, A_eq=A, b_eq=right, bounds=bounds
    )
    return result.fun if result.success else np.nan


def rows_of(battery):
    return ({name: each[row] for name, each in battery.items()} for row in range(len(DAYS)))
