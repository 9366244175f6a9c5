"""The cases of `against_commit`. Each sets up a call, in float32 unless its name says otherwise."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxasc
from benchmarks import battery, cases, instances, stores
from benchmarks.timing import seconds

Run = Callable[[], Any]
FIRST_CALL = "first call"
_SITES: dict[str, Any] = {
    "": {},
    " with a peak": {"peak_price": 17},
    " with a cycle": {"cyclic": True},
    " with a peak and a cycle": {"peak_price": 17, "cyclic": True},
}


def _call(function: Callable[..., Any], arrays: Any, wide: bool = False, jit: bool = True) -> Run:
    with jax.enable_x64(wide):
        inputs = [jnp.asarray(each, jnp.float64 if wide else jnp.float32) for each in arrays]
    function = jax.jit(function) if jit else function
    return jax.enable_x64(True)(lambda: function(*inputs)) if wide else lambda: function(*inputs)


def _share(cost: Callable[[Any], jaxasc.Objective]) -> Run:
    one_at_the_end = np.float32(np.arange(256) == 255)
    return _call(lambda y: jaxasc.solve(cost(y), one_at_the_end).x, instances.standard()[:1])


def _trade(cost: Callable[[Any], jaxasc.Objective], prices: Any) -> Run:
    return _call(lambda p: jaxasc.solve_nested(cost(p), 0, 2, lower=-1, upper=1).x, [prices])


@jax.jit
def _custom(offset: Any, weight: Any, alpha: Any, beta: Any) -> jax.Array:
    return jaxasc.solve(jaxasc.Custom(cases.log_cost, offset, weight), alpha, beta).x


def _slowest_custom() -> Run:
    """Offsets near 0 put a pole beside some answers. Each build meets its own worst seed."""
    _, *others = instances.standard(4096, 200)
    offsets = (np.abs(np.random.default_rng(seed).normal(size=(4096, 200))) for seed in range(10))
    runs = [_call(_custom, [each, *others], jit=False) for each in offsets]
    return max(runs, key=lambda run: min(seconds(run) for _ in range(3)))


def _shifted_custom(cost: Callable[..., Any], *shape: int) -> Callable[[], Run]:
    def allocate(center: Any, _: Any, alpha: Any, beta: Any) -> jax.Array:
        return jaxasc.solve(jaxasc.Custom(lambda x, c: cost(x - c), center), alpha, beta).x

    return _standard(_gradient_of(allocate), *shape)


def _in_jax(center: Any, weight: Any, alpha: Any, beta: Any) -> jax.Array:
    return jaxasc.solve(jaxasc.Quadratic(center, weight), alpha, beta, method="bisection").x


def _through_pytorch(function: Callable[..., Any], arrays: Any, dtype: Any = np.float32) -> Run:
    import torch

    layer = jaxasc.torch.layer(function)
    inputs = [torch.tensor(each.astype(dtype), requires_grad=True) for each in arrays]
    return lambda: layer(*inputs).square().sum().backward()


def _ageing(prices: jax.Array) -> jax.Array:
    cost, bounds = jaxasc.Piecewise([0], prices), {"level_max": 2, "lower": -1, "upper": 1}
    return jaxasc.solve_storage(cost, jaxasc.Quadratic(1, 4), retention=0.99, **bounds).x


def _ageing_gradient(prices: jax.Array) -> jax.Array:
    return jax.grad(lambda prices: jnp.sum(_ageing(prices) ** 2))(prices)


def _tiers(rows: int, n: int) -> np.ndarray:
    return instances.two_pieces(instances.real_prices(rows, n))


def _battery(prices: jax.Array, fee: Any = 0.0) -> jaxasc.BatterySolution:
    return jaxasc.solve_battery(prices, 2, 1, retention=0.99, wear=10 + fee, charge_efficiency=0.9)


def _solar_site(prices: jax.Array) -> jax.Array:
    load, solar = np.random.default_rng(0).uniform(0, 3, (2, *prices.shape)).astype(np.float32)
    site: dict[str, Any] = {"load": load, "solar": solar, "import_max": 4, "export_max": 2}
    return jaxasc.solve_battery(prices, 5, 2, sell_price=prices / 2, **site).x


def _site_gradient(**options: Any) -> Callable[[], Run]:
    load = np.random.default_rng(0).uniform(0, 3, (256, 24)).astype(np.float32)

    def grid(prices: jax.Array) -> jax.Array:
        site: dict[str, Any] = {"load": load, "charge_efficiency": 0.9, "smoothing": 10}
        return jaxasc.solve_battery(prices, 5, 2, **site, **options).grid

    return _days(_gradient_of(grid), len(load))


def _gradient_of(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.grad(lambda *arrays: jnp.sum(function(*arrays) ** 2))


def _limited(prices: jax.Array) -> jax.Array:
    return jaxasc.within_budget(lambda fee: _battery(prices, fee), 1.5)[0].x


def _operator_in_pytorch(name: str, *shape: int) -> Run:
    return _through_pytorch(getattr(jaxasc.ops, name), instances.standard(*shape)[:1])


def _days(function: Callable[..., Any], rows: int = 4096, jit: bool = True) -> Callable[[], Run]:
    return lambda: _call(function, [instances.real_prices(rows, 24)], jit=jit)


def _scores(function: Callable[..., Any]) -> Callable[[], Run]:
    return lambda: _call(function, instances.standard()[:1])


def _standard(function: Callable[..., Any], *shape: int, **options: bool) -> Callable[[], Run]:
    return lambda: _call(function, instances.standard(*shape), **options)


CASES: dict[str, Callable[[], Run]] = {
    f"standard, {FIRST_CALL} with gradient": _standard(cases.gradients),
    f"solve_battery, {FIRST_CALL} with gradient": _days(_gradient_of(lambda p: _battery(p).grid)),
    f"Custom, {FIRST_CALL} with gradient": _standard(
        _gradient_of(lambda c, *rest: _custom(abs(c), *rest))
    ),
    "solve_battery": _days(lambda prices: _battery(prices).x),
    "solve_battery, the whole solution": _days(_battery),
    "a site with solar panels": _days(_solar_site),
    "solve_battery with gradient": _days(_gradient_of(lambda prices: _battery(prices).value)),
    **{
        f"a smoothed site{name}, {call} gradient": _site_gradient(**options)
        for name, options in _SITES.items()
        for call in ("with", f"{FIRST_CALL} with")
    },
    "within_budget": _days(_limited),
    "eager within_budget, 32 × 24": _days(_limited, 32, jit=False),
    "1024 rows of 3,000": _standard(cases.allocate, 1024, 3000),
    "standard": _standard(cases.allocate),
    "standard with gradient": _standard(cases.gradients),
    "standard with gradient, float64": _standard(cases.gradients, wide=True),
    "skewed weights": lambda: _call(cases.allocate, instances.skewed()),
    "intermittent demand": lambda: _call(cases.allocate, instances.intermittent()),
    "softmax": functools.partial(_share, jaxasc.Entropy),
    "entmax as Power + Linear": lambda: _share(
        lambda y: jaxasc.Power(1.5, 4 / 3) + jaxasc.Linear(-y)
    ),
    "Linear battery": lambda: _trade(jaxasc.Linear, instances.real_prices(4096, 24)),
    "Piecewise battery": lambda: _trade(lambda p: jaxasc.Piecewise([0], p), _tiers(4096, 24)),
    "whole units": lambda: _call(stores.whole, stores.hundredfold()),
    "100,000 rows of 4": _standard(cases.allocate, 100_000, 4),
    "32 rows of 24": _standard(cases.allocate, 32, 24),
    "a traced leak": lambda: _call(lambda *a: stores.leaky(*a).x, [_tiers(4096, 24), 0.99]),
    "a leaky year": lambda: _call(lambda a: stores.leaky(a, 0.99).x, [_tiers(1, 8760)]),
    "battery task, float64": lambda: _call(
        _gradient_of(battery.schedule), [instances.real_prices(4096, 24)], wide=True
    ),
    "one row of a million, float64": _standard(cases.allocate, 1, 1_000_000, wide=True),
    "one row of 3,000": _standard(cases.allocate, 1, 3000),
    "three rows of 1,500": _standard(cases.allocate, 3, 1500),
    "Custom, worst of ten seeds": _slowest_custom,
    "Custom exponential with gradient": _shifted_custom(jnp.exp, 1024, 200),
    "Custom with a kink, with gradient": _shifted_custom(jnp.abs, 1024, 200),
    "the JAX implementation": _standard(_in_jax, 4096, 200),
    "eager solve, 32 × 24": _standard(cases.allocate, 32, 24, jit=False),
    "eager gradient, 32 × 24": _standard(cases.gradients, 32, 24, jit=False),
    "PyTorch, 32 × 24": lambda: _through_pytorch(cases.allocate, instances.standard(32, 24)),
    "PyTorch, standard, float64": lambda: _through_pytorch(
        cases.allocate, instances.standard(), np.float64
    ),
    f"level cost, {FIRST_CALL} with gradient": lambda: _call(_ageing_gradient, [_tiers(2048, 24)]),
    "level cost, a year, float64": lambda: _call(_ageing, [_tiers(1, 8760)], wide=True),
    "level cost, 2048 days, float64": lambda: _call(_ageing, [_tiers(2048, 24)], wide=True),
    **{
        f"operator {name}": _scores(getattr(jaxasc.ops, name))
        for name in ("sparsemax", "entmax", "soft_rank", "soft_sort", "isotonic")
    },
    **{
        f"operator {name}, kl": _scores(
            functools.partial(getattr(jaxasc.ops, name), regularization="kl")
        )
        for name in ("soft_rank", "soft_sort")
    },
    "operator total_variation": _scores(lambda y: jaxasc.ops.total_variation(y, 1)),
    "operator entmax, alpha 1.3": _scores(functools.partial(jaxasc.ops.entmax, alpha=1.3)),
    **{
        f"{name} with gradient": _scores(_gradient_of(getattr(jaxasc.ops, name)))
        for name in ("sparsemax", "entmax")
    },
    **{
        f"PyTorch {name}, {rows} × {n}": functools.partial(_operator_in_pytorch, name, rows, n)
        for name in ("sparsemax", "entmax")
        for rows, n in ((4096, 256), (32, 24))
    },
}
