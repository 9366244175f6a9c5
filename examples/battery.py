"""Decision-focused learning: forecast tomorrow's power prices so as to schedule a battery well.

One small network is trained on three losses. Training and tuning see only 2023; the test is 2024.

    python -m examples.battery
"""

import functools
import itertools
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from matplotlib import pyplot
from tqdm import tqdm

import jaxasc
import jaxasc.plot
from examples.datasets import dutch_power

BATTERY: dict[str, Any] = {  # in MWh and EUR. It starts each day empty.
    "capacity": 2.0,
    "charge_max": 1.0,
    "charge_efficiency": 0.94,
    "discharge_efficiency": 0.94,
    "retention": 0.999,
    "wear": 10.0,
}

SCALE = 50.0  # EUR/MWh
HIDDEN, STEPS_PER_CHECK = 32, 25
LEARNING_RATES = 3e-3, 1e-2
SMOOTHINGS = 5.0, 20.0, 80.0  # added while training on regret
LOSSES = "squared error", "SPO+", "smoothed regret"


class Days(NamedTuple):
    features: jax.Array
    prices: jax.Array
    yesterday: jax.Array
    last_week: jax.Array
    """Each hour's mean over the seven days before."""


def load(hourly: pd.DataFrame) -> tuple[Days, Days, Days]:
    """Training, validation (every fourth week of 2023) and test days.

    Bids for a day are due at noon on the day before, whose own prices were set a day earlier.
    """
    local = hourly.price_eur_mwh.tz_localize("UTC").tz_convert("Europe/Amsterdam")
    # Local days, because those are auctioned together. Clock changes are evened out to 24 hours.
    daily = local.groupby([local.index.date, local.index.hour]).mean().unstack()
    price, dates = daily.interpolate(axis=1).to_numpy(), np.array(daily.index, "datetime64[D]")[7:]

    def before(days: int) -> np.ndarray:
        return price[7 - days : len(price) - days]

    last_week = np.mean([before(days) for days in range(1, 8)], 0)
    curves = [each / SCALE for each in (before(1), before(2), before(7), last_week)]
    means = [curve.mean(1, keepdims=True) for curve in curves]
    angle = 2 * np.pi * np.arange(24) / 24
    clock = [wave(k * angle) for wave in (np.sin, np.cos) for k in (1, 2)]
    weekdays = [np.is_busday(dates, weekmask=day)[:, None] for day in ("Sat", "Sun", "Mon")]
    shapes = [curve - mean for curve, mean in zip(curves, means, strict=True)]
    features = np.stack(np.broadcast_arrays(*shapes, *means, *clock, *weekdays), -1)

    def days(chosen: np.ndarray) -> Days:
        arrays = features, price[7:], before(1), last_week
        return Days(*(jnp.asarray(each[chosen], jnp.float32) for each in arrays))

    past, held_out = dates < np.datetime64("2024"), np.arange(len(dates)) // 7 % 4 == 3
    return days(past & ~held_out), days(past & held_out), days(~past)


@jax.jit
def schedule(prices: jax.Array, smoothing: float = 0.0) -> jaxasc.BatterySolution:
    return jaxasc.solve_battery(prices, smoothing=smoothing, **BATTERY)


def cost(plan: jaxasc.BatterySolution, prices: jax.Array) -> jax.Array:
    """Euros spent each day on energy and wear, less those earned."""
    return jnp.sum(prices * plan.grid + BATTERY["wear"] * plan.discharge, -1)


@jax.jit
def regret(forecast: jax.Array, prices: jax.Array) -> jax.Array:
    """Euros lost each day against perfect foresight."""
    return cost(schedule(forecast), prices) - schedule(prices).value


def initial_weights(seed: int, inputs: int) -> dict[str, jax.Array]:
    first = jax.random.normal(jax.random.key(seed), (inputs, HIDDEN), jnp.float32) / inputs**0.5
    zeros = functools.partial(jnp.zeros, dtype=jnp.float32)
    return {
        "first": first,
        "bias": zeros((1, 1, HIDDEN)),
        "second": zeros(HIDDEN),
        "direct": zeros(inputs),
    }


@jax.default_matmul_precision("highest")  # a GPU's default keeps three digits
def predict(weights: dict[str, jax.Array], days: Days) -> jax.Array:
    """A correction to last week's mean, from one network that serves every hour."""
    hidden = jnp.tanh(days.features @ weights["first"] + weights["bias"])
    return days.last_week + SCALE * (hidden @ weights["second"] + days.features @ weights["direct"])


def loss(
    name: str, smoothing: float, forecast: jax.Array, prices: jax.Array, best: Any
) -> jax.Array:
    if name == "squared error":
        return jnp.mean((forecast - prices) ** 2)
    if name == "SPO+":
        exaggerated = 2 * forecast - prices
        plan = schedule(jax.lax.stop_gradient(exaggerated))
        daily = cost(best, exaggerated) - cost(plan, exaggerated)
    else:
        # With linear costs alone, the plan has no gradient in the prices. Curvature gives it one.
        plan = schedule(forecast, smoothing)
        daily = cost(plan, prices)
    return jnp.where(plan.ok, daily, 0).mean()


@jax.jit(static_argnames="name")
def advance(
    name: str, rate: float, smoothing: float, weights: Any, state: Any, days: Days, best: Any
) -> Any:
    gradient = jax.grad(
        lambda weights: loss(name, smoothing, predict(weights, days), days.prices, best)
    )

    def step(_: int, carry: Any) -> Any:
        weights, state = carry
        updates, state = optax.adam(rate).update(gradient(weights), state)
        return optax.apply_updates(weights, updates), state

    return jax.lax.fori_loop(0, STEPS_PER_CHECK, step, (weights, state))


def fit(
    name: str, seed: int, training: Days, validation: Days, checks: int
) -> dict[str, jax.Array]:
    """The weights with the least validation regret, over all settings and stopping times."""
    best, candidates = schedule(training.prices), []
    smoothings = SMOOTHINGS if name == "smoothed regret" else (0.0,)
    for rate, smoothing in itertools.product(LEARNING_RATES, smoothings):
        weights = initial_weights(seed, training.features.shape[-1])
        state = optax.adam(rate).init(weights)
        for _ in range(checks):
            weights, state = advance(name, rate, smoothing, weights, state, training, best)
            score = regret(predict(weights, validation), validation.prices).mean()
            candidates.append((np.nan_to_num(score, nan=np.inf), weights))
    return min(candidates, key=lambda candidate: candidate[0])[1]


def draw(regrets: dict[str, np.ndarray]) -> pyplot.Figure:
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for name, daily in regrets.items():
        (line,) = left.plot(np.cumsum(daily, 1).mean(0), label=name)
        right.barh(name, daily.sum(1).mean(), color=line.get_color(), alpha=0.6)
        right.plot(daily.sum(1), [name] * len(daily), "k|")
    left.set(xlabel="day of 2024", ylabel="regret so far (EUR)", title="Mean over seeds")
    left.legend(frameon=False)
    right.set(xlabel="regret over 2024 (EUR)", title="A tick for each seed")
    right.locator_params(axis="x", nbins=4)
    right.invert_yaxis()
    return figure


def main(
    output: Path = Path("out/battery.png"), seeds: int = 5, checks: int = 24
) -> dict[str, np.ndarray]:
    training, validation, test = load(dutch_power())
    forecasts: dict[str, list[jax.Array]] = {
        "yesterday's prices": [test.yesterday],
        "last week's mean": [test.last_week],
    }
    for name, seed in tqdm([(name, seed) for name in LOSSES for seed in range(seeds)], "training"):
        forecasts.setdefault(name, []).append(
            predict(fit(name, seed, training, validation, checks), test)
        )
    forecasts["perfect foresight"] = [test.prices]
    regrets = {
        name: np.array([regret(each, test.prices) for each in runs])
        for name, runs in forecasts.items()
    }

    ideal = schedule(test.prices)
    ideal.raise_for_status()
    most = -ideal.value.sum().item()
    print(f"{'2024, in EUR':20}{'regret':>8}{'std':>6}{'profit':>8}{'RMSE':>7}")
    for name, daily in regrets.items():
        total = daily.sum(1)
        error = np.mean([np.sqrt(np.mean((each - test.prices) ** 2)) for each in forecasts[name]])
        spread = total.std(ddof=1) if len(total) > 1 else 0
        print(f"{name:20}{total.mean():z8.0f}{spread:6.0f}{most - total.mean():8.0f}{error:7.1f}")
    output.parent.mkdir(exist_ok=True)
    draw(regrets).savefig(output)
    jaxasc.plot.solution(ideal, row=171, level_min=0, level_max=BATTERY["capacity"]).savefig(
        output.with_stem("battery_day")
    )
    print(f"Saved the plots in {output.parent}.")
    return regrets


if __name__ == "__main__":
    main()
