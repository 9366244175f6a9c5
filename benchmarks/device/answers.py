"""Answers and gradients on the device, against the JAX implementation in float64 on the CPU."""

import dataclasses
import functools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxasc
from benchmarks import instances
from benchmarks.device import paths
from benchmarks.device.report import Row, Skipped
from examples.datasets import colorado_solar
from jaxasc._kernel.gpu.devices import is_turned_off

TOLERANCE = {"float32": (2e-4, 2e-3), "float64": (1e-10, 1e-8)}
"""For the answer and for the gradient, as parts of their greatest entries."""
_CLEAR_OF_KINKS = 0.9
"""So many rows must have the right gradient. In the others, a rounding error may cross a kink."""


@dataclasses.dataclass(frozen=True)
class Case:
    name: str
    function: Callable[..., jax.Array]
    draw: Callable[[], Sequence[Any]]
    routines: tuple[str, ...] = ("find", "blocks")
    """Those that must run on the kernel."""

    def with_gradient(self, *inputs: Any) -> tuple[jax.Array, jax.Array]:
        """The answer, and the gradient of half its squared length in the first input."""
        answer, back = jax.vjp(lambda first: self.function(first, *inputs[1:]), inputs[0])
        return answer, back(jnp.nan_to_num(answer))[0]

    @functools.cached_property
    def inputs(self) -> list[np.ndarray]:
        """Both precisions hold them exactly."""
        return [np.asarray(each, np.float32).astype(float) for each in self.draw()]

    @functools.cached_property
    def expected(self) -> list[np.ndarray]:
        with jax.enable_x64(True):
            inputs = jax.device_put(self.inputs, jax.devices("cpu")[0])
            return list(map(np.asarray, paths.in_jax(self.with_gradient, inputs, "cpu")(*inputs)))

    def check(self, precision: str) -> Row:
        with jax.enable_x64(precision == "float64"):
            inputs = [jnp.asarray(each, precision) for each in self.inputs]
            start = time.perf_counter()
            lowered = jax.jit(self.with_gradient).lower(*inputs)
            found = jax.block_until_ready(lowered.compile()(*inputs))
            first_call = time.perf_counter() - start
        return self.judge(precision, found, paths.routines_in(lowered), first_call)

    def check_in_pytorch(self) -> Row:
        """The last input is a tensor with no axes on the CPU, as PyTorch allows beside a GPU's."""
        try:
            import torch
        except ModuleNotFoundError:
            raise Skipped("PyTorch is not installed") from None
        device = "cuda" if paths.platform() == "cuda" else "cpu"
        tensors = [
            torch.tensor(
                a, dtype=torch.float32, device=device if a.ndim else "cpu"
            ).requires_grad_()
            for a in self.inputs
        ]
        start = time.perf_counter()
        answer = jaxasc.torch.layer(self.function)(*tensors)
        (answer.square().sum() / 2).backward()
        first_call = time.perf_counter() - start
        if answer.device.type != device:
            raise RuntimeError(f"The answer is on {answer.device}, and its inputs on {device}.")
        found = [each.detach().cpu().numpy() for each in (answer, tensors[0].grad)]  # type: ignore[union-attr]
        lowered = jax.jit(self.with_gradient).lower(*(a.astype(np.float32) for a in self.inputs))
        return self.judge("float32", found, paths.routines_in(lowered), first_call)

    def judge(self, precision: str, found: Any, routines: set[str], first_call: float) -> Row:
        answers, gradients = map(_row_errors, found, self.expected)
        errors = answers.max(), np.quantile(gradients, _CLEAR_OF_KINKS, method="higher")
        is_right = all(np.less(errors, TOLERANCE[precision])) and np.isfinite(gradients).all()
        fell_back = not routines >= set(self.routines) and not is_turned_off()
        verdict = "FELL BACK" if fell_back else "right"
        cells = [
            f"kernel: {', '.join(sorted(routines))}" if routines else "JAX",
            *(f"{each:.0e}" for each in errors),
            f"{first_call:.1f} s",
            verdict if is_right else "WRONG",
        ]
        return Row(cells, bool(is_right) and not fell_back)


def _row_errors(found: Any, expected: np.ndarray) -> np.ndarray:
    """A row that fails must be NaN on both sides."""
    found, size = np.asarray(found, float), np.nanmax(np.abs(expected)) or 1
    errors = np.where(np.isnan(found) & np.isnan(expected), 0, np.abs(found - expected))
    return np.nan_to_num(errors, nan=np.inf).reshape(len(errors), -1).max(-1) / size


def battery(price: Any, **site: Any) -> jaxasc.BatterySolution:
    losses: Any = {"charge_efficiency": 0.94, "discharge_efficiency": 0.94, "retention": 0.99}
    return jaxasc.solve_battery(price, 2, 1, wear=10, **losses | site)


def _site(price: Any, solar: Any) -> jax.Array:
    site = {"load": 0.4, "sell_price": price - 60, "export_max": 1.5, "smoothing": 20}
    return battery(price, solar=solar, **site).level


def _sunshine(n: int) -> np.ndarray:
    return colorado_solar().ghi_w_m2.to_numpy(float).reshape(-1, n, 48 // n).mean(-1) / 1000


def _transmit(harvest: Any) -> jax.Array:
    return jaxasc.solve(jaxasc.Log(jnp.linspace(0.1, 1, 48)), harvest[:, ::-1], 0.8).x


def _ageing(price: Any) -> jax.Array:
    cost = jaxasc.Linear(price) + jaxasc.Quadratic(0.0, 20)
    return jaxasc.solve_storage(cost, jaxasc.Quadratic(1, 4), level_max=2, lower=-1, upper=1).x


def _network(price: Any) -> jax.Array:
    stores = {"meter": jaxasc.Store(level_max=0, inflow=-0.5), "battery": jaxasc.Store(level_max=2)}
    flows = {
        "grid": jaxasc.Flow(
            {"meter": 1}, jaxasc.Linear(price) + jaxasc.Quadratic(0.0, 20), lower=-1
        ),
        "charge": jaxasc.Flow({"meter": -1, "battery": 1}, lower=-1, upper=1),
    }
    return jaxasc.solve_network(stores, flows).x["grid"]


def _allocation(family: Callable[..., Any], **options: Any) -> Callable[..., jax.Array]:
    return lambda center, weight, *bounds: (
        jaxasc.solve(family(center, weight), *bounds, **options).x
    )


def _standard(rows: int, n: int) -> Callable[[], Any]:
    return functools.partial(instances.standard, rows, n)


def _with_failures() -> Any:
    center, weight, alpha, beta = instances.standard(67, 24)
    center[1::5, 3], weight[2::5, 7], beta[3::5] = np.nan, -1, 0
    return center, weight, alpha, beta


def _in_whole_units() -> Any:
    center, weight, alpha, beta = instances.standard(67, 24)
    return 20 * center, weight, np.round(20 * alpha), np.ceil(20 * beta)


_FAMILIES: dict[str, Callable[..., jaxasc.Objective]] = {
    "Quadratic": jaxasc.Quadratic,
    "Entropy": jaxasc.Entropy,
    "Log": lambda c, w: jaxasc.Log(0.1 + c * c, w),
    "Linear": lambda c, w: jaxasc.Linear(c),
    "Piecewise": lambda c, w: jaxasc.Piecewise([0.5], jnp.stack([c, c + w], -1), w),
    "Power": lambda c, w: jaxasc.Power(2.5, w) + jaxasc.Linear(c),
    "Reciprocal": lambda c, w: jaxasc.Reciprocal(w, 0.1 + c * c),
    "Exponential": lambda c, w: jaxasc.Exponential(jnp.exp(c), w),
    "Custom": lambda c, w: jaxasc.Custom(lambda x, c, w: w * jnp.cosh(x - c), c, w),
}
_LAYOUTS = {
    "a row in a thread": (301, 3),
    "rows that share a warp": (301, 24),
    "a row in a warp": (67, 256),
    "a row in several warps": (13, 2000),
    "a row in scratch": (5, 20_000),
}
_quadratic = _allocation(jaxasc.Quadratic)

REAL = [
    Case(
        "a leaky battery, 4096 real days",
        lambda price: battery(price).value,
        lambda: [instances.real_prices(4096, 24)],
    ),
    Case("a year of solar-powered transmission", _transmit, lambda: [_sunshine(48)]),
    Case(
        "a site with real prices and sunshine",
        _site,
        lambda: [instances.real_prices(365, 24), 4 * _sunshine(24)],
    ),
]
THROUGH_PYTORCH = Case(
    "the standard case through PyTorch", _quadratic, lambda: [*instances.standard(67, 24)[:3], 2]
)


def others() -> Iterator[Case]:
    yield Case("rows that fail", _quadratic, _with_failures)
    for name, shape in _LAYOUTS.items():
        yield Case(f"{name}, n = {shape[1]:,}", _quadratic, _standard(*shape))
    for name in "sparsemax", "entmax":
        operator, draw = getattr(jaxasc.ops, name), _standard(3, 131_072)
        yield Case(f"`{name}`, n = 131,072", operator, lambda d=draw: d()[:1], ("find",))  # type: ignore[misc]
    for name, family in _FAMILIES.items():
        yield Case(f"`{name}`", _allocation(family), _standard(67, 40))
    for name in "Quadratic", "Log":
        whole = _allocation(_FAMILIES[name], integer=True)
        yield Case(f"`{name}` in whole units", whole, _in_whole_units, ("find",))
    yield Case(
        "a leaky battery, real weeks",
        lambda price: battery(price, smoothing=20).x,
        lambda: [instances.real_prices(67, 168)],
    )
    prices = instances.real_prices(67, 24)
    yield Case("a cost on the level", _ageing, lambda: [prices], ("interior",))
    yield Case("a network", _network, lambda: [prices], ("network", "moves"))
