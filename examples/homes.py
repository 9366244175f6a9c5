"""A home with three stores behind one meter. Powers are in kW, and prices in EUR/MWh."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from examples import datasets
from jaxasc import Flow, Linear, Peak, Store


def days(rows: int, n: int = 24, first: int = 0) -> dict[str, Any]:
    """Real prices and sunshine from noon to noon, with a drawn load, trips and use of hot water."""
    rng, hour = np.random.default_rng(0), (np.arange(n) + 12) % 24
    periods = 24 * (first + np.arange(rows))[:, None] + 12 + np.arange(n)
    sunshine = datasets.colorado_solar().iloc[:, 0].to_numpy().reshape(-1, 2).mean(-1)
    return {
        "price": np.take(datasets.dutch_power().iloc[:, 0].to_numpy(), periods, mode="wrap"),
        "solar": 0.006 * np.take(sunshine, periods, mode="wrap"),
        "load": rng.gamma(2, 0.4, (rows, n)).clip(0, 4),
        "trips": (hour == 8) * rng.uniform(5, 25, (rows, 1)),
        "water": rng.uniform(0, 1, (rows, n)),
    }


def home(
    price: Any,
    solar: Any,
    load: Any,
    trips: Any,
    water: Any,
    capacity: Any = 10.0,
    peaks: Sequence[Peak] = (),
    feeder: float | None = None,
    switched: bool = False,
) -> tuple[dict[str, Store], dict[str, Flow]]:
    """The stores and the flows. If `switched`, the battery runs one way at a time, the car takes
    4 kW or more, and the tariff is low enough to go negative."""
    hour = (np.arange(price.shape[-1]) + 12) % 24
    drawn = {} if feeder is None else {"feeder": 1}
    stores = {
        "meter": Store(level_max=0, inflow=solar - load),
        "battery": Store(initial=3, retention=0.999, level_max=capacity),
        "car": Store(initial=10, inflow=-trips, level_max=60),
        "tank": Store(initial=4, inflow=-water, retention=0.98, level_max=8),
    }
    if feeder is not None:
        stores["feeder"] = Store(retention=0, level_min=-feeder, level_max=feeder, shared=True)
    least, other_way = (4, "discharge") if switched else (0, None)
    tariff = price + (20 if switched else 100)
    flows = {
        "buy": Flow({"meter": 1} | drawn, Linear(tariff), upper=12, peaks=peaks),
        "sell": Flow({"meter": -1} | dict.fromkeys(drawn, -1), Linear(-price), upper=4),
        "curtail": Flow({"meter": -1}, upper=solar),
        "charge": Flow({"meter": -1, "battery": 0.95}, upper=4, excludes=other_way),
        "discharge": Flow({"meter": 1, "battery": -1 / 0.95}, Linear(10), upper=4),
        "plug": Flow(
            {"meter": -1, "car": 0.9}, upper=7.0 * ((hour > 17) | (hour < 8)), least=least
        ),
        "heat": Flow({"meter": -1, "tank": 3}, upper=1.5),
    }
    return stores, flows
