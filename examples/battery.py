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
from matplotlib import pyplot
from tqdm import tqdm

import jaxasc
import jaxasc.plot
from examples.datasets import dutch_power

CAPACITY, RATE = 2.0, 1.0  # MWh, and MW at the meter. The battery starts each day empty.
EFFICIENCY = 0.88  # the part of what is bought that is stored
RETENTION = 0.999  # the part of the charge that is left after an hour
CYCLING = 10.0  # wear, in EUR for each MWh sold
STRAIN = 2.0  # wear, in EUR for each hour at 1 MW; it grows with the square of the power
AGEING = 0.1  # wear, in EUR for each hour at 1 MWh; it grows with the square of the charge

# Each hour is two periods, one to buy and one to sell, with no bound or cost between them. That
# stays convex at negative prices, where it pays to waste energy by doing both.
SELLS = np.tile(np.array([0, 1], np.float32), 24)
AT_THE_METER = np.where(SELLS, 1, 1 / np.float32(EFFICIENCY))
BOUNDS: dict[str, Any] = {
    "lower": -RATE * SELLS,
    "upper": RATE / AT_THE_METER * (1 - SELLS),
    "level_min": np.where(SELLS, 0 * SELLS, -np.inf),
    "level_max": np.where(SELLS, CAPACITY * SELLS, np.inf),
}
LEVEL_COST = jaxasc.Quadratic(0, 2 * AGEING * SELLS)

SCALE = 50.0  # EUR/MWh
HIDDEN, STEPS_PER_CHECK = 32, 25
LEARNING_RATES = 3e-3, 1e-2
SMOOTHINGS = 0.0, 10.0, 40.0  # strain added while training on regret
LOSSES = "squared error", "SPO+", "smoothed regret"


class Days(NamedTuple):
    features: jax.Array
    prices: jax.Array
    yesterday: jax.Array


def load() -> tuple[Days, Days, Days]:
    """Training, validation (every fourth week of 2023) and test days."""
    hourly = dutch_power().tz_localize("UTC").tz_convert("Europe/Berlin")
    # Local days, because those are auctioned together. Clock changes are evened out to 24 hours.
    daily = hourly.groupby([hourly.index.date, hourly.index.hour]).mean().unstack()
    price, wind, solar = (daily[column].interpolate(axis=1).to_numpy() for column in hourly)
    dates = np.array(daily.index, "datetime64[D]")[7:]

    def before(values: np.ndarray, days: int) -> np.ndarray:
        return values[7 - days : len(values) - days]

    last_week = np.mean([before(price, days) for days in range(1, 8)], 0)
    curves = [each / SCALE for each in (before(price, 1), before(price, 7), last_week)]
    curves += [before(forecast, days) / 2e4 for forecast in (wind, solar) for days in (0, 1)]
    means = [curve.mean(1, keepdims=True) for curve in curves]
    angle = 2 * np.pi * np.arange(24) / 24
    clock = [wave(k * angle) for wave in (np.sin, np.cos) for k in (1, 2)]
    weekend = ~np.is_busday(dates)[:, None]
    shapes = [curve - mean for curve, mean in zip(curves, means, strict=True)]
    features = np.stack(np.broadcast_arrays(*shapes, *means, *clock, weekend), -1)

    def days(chosen: np.ndarray) -> Days:
        return Days(
            *(
                jnp.asarray(each[chosen], jnp.float32)
                for each in (features, price[7:], before(price, 1))
            )
        )

    past, held_out = dates < np.datetime64("2024"), np.arange(len(dates)) // 7 % 4 == 3
    return days(past & ~held_out), days(past & held_out), days(~past)


def unit_cost(prices: jax.Array) -> jax.Array:
    """Of x, which is what each period adds to the charge."""
    return jnp.repeat(prices, 2, -1) * AT_THE_METER[None] - CYCLING * SELLS[None]


def flow_cost(prices: jax.Array, strain: float = STRAIN) -> jaxasc.Objective:
    return jaxasc.Linear(unit_cost(prices)) + jaxasc.Quadratic(0, 2 * strain * AT_THE_METER**2)


@jax.jit
def schedule(prices: jax.Array, strain: float = STRAIN) -> jaxasc.StorageSolution:
    retention = np.where(SELLS, 1, np.float32(RETENTION))
    return jaxasc.solve_storage(
        flow_cost(prices, strain), LEVEL_COST, retention=retention, **BOUNDS
    )


def cost(plan: jaxasc.StorageSolution, prices: jax.Array) -> jax.Array:
    """Euros spent each day on energy and wear, less those earned."""
    return jnp.sum(flow_cost(prices).value(plan.x) + LEVEL_COST.value(plan.level), -1)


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


def predict(weights: dict[str, jax.Array], days: Days) -> jax.Array:
    """A correction to yesterday's prices, from one network that serves every hour."""
    hidden = jnp.tanh(days.features @ weights["first"] + weights["bias"])
    return days.yesterday + SCALE * (hidden @ weights["second"] + days.features @ weights["direct"])


def loss(
    name: str, smoothing: float, forecast: jax.Array, prices: jax.Array, best: Any
) -> jax.Array:
    if name == "squared error":
        return jnp.mean((forecast - prices) ** 2)
    if name == "SPO+":
        exaggerated = 2 * forecast - prices
        plan = schedule(jax.lax.stop_gradient(exaggerated))
        # The wear is left out, as it has no gradient. So is a failed day, whose plan is NaN.
        change = jnp.nan_to_num(best.x - plan.x)
        daily = jnp.sum(unit_cost(exaggerated) * change, -1)
    else:
        # Most hours sit on a bound, and have no gradient. More curvature frees some of them.
        plan = schedule(forecast, STRAIN + smoothing)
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
    right.invert_yaxis()
    return figure


def main(
    output: Path = Path("out/battery.png"), seeds: int = 5, checks: int = 24
) -> dict[str, np.ndarray]:
    training, validation, test = load()
    forecasts: dict[str, list[jax.Array]] = {"yesterday's prices": [test.yesterday]}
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
    most = -ideal.value.sum().item()
    print(f"{'2024, in EUR':20}{'regret':>8}{'std':>6}{'profit':>8}{'RMSE':>7}")
    for name, daily in regrets.items():
        total = daily.sum(1)
        error = np.mean([np.sqrt(np.mean((each - test.prices) ** 2)) for each in forecasts[name]])
        spread = total.std(ddof=1) if len(total) > 1 else 0
        print(f"{name:20}{total.mean():8.0f}{spread:6.0f}{most - total.mean():8.0f}{error:7.1f}")
    output.parent.mkdir(exist_ok=True)
    draw(regrets).savefig(output)
    jaxasc.plot.solution(ideal, row=171, **BOUNDS).savefig(output.with_stem("battery_day"))
    print(f"Saved the plots in {output.parent}.")
    return regrets


if __name__ == "__main__":
    main()
