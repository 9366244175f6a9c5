"""Times in float32, at batches that fill the device, beside other ways to move the same numbers."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxasc
from benchmarks import instances
from benchmarks.device import paths
from benchmarks.device.answers import battery
from benchmarks.device.report import Row, Skipped
from benchmarks.timing import best_times, seconds
from jaxasc._kernel.gpu.devices import is_turned_off

_VARIABLES = {"cpu": 1 << 20, "cuda": 1 << 26}
_DRAWN = 1 << 20
"""So many are drawn on the host, and then repeated on the device."""
_SLOW_SHARE = 8
"""The JAX implementation and the sorts take this part of the batch, as they need more memory."""

_Rival = Callable[[Callable[..., Any], list[jax.Array]], tuple[Callable[[], Any], int]]
"""From our function and its inputs, to a call and how many variables that takes."""


@dataclasses.dataclass(frozen=True)
class Timing:
    name: str
    function: Callable[..., Any]
    draw: Callable[[int, int], Sequence[Any]]
    n: int
    rivals: tuple[str, ...] = ("a copy of the same bytes", "the JAX implementation")

    @functools.cached_property
    def _compiled(self) -> tuple[Callable[..., Any], float]:
        jitted, inputs = jax.jit(self.function), self._inputs()
        return jitted, seconds(lambda: jitted(*inputs))

    def _inputs(self) -> list[jax.Array]:
        drawn = self.draw(max(min(_DRAWN // self.n, 4096), 1), self.n)
        copies = max(_VARIABLES.get(paths.platform(), _DRAWN) // drawn[0].size, 1)
        return [jnp.tile(jnp.asarray(each, jnp.float32), (copies, 1)) for each in drawn]

    def against(self, rival: str) -> Row:
        (ours, first_call), inputs = self._compiled, self._inputs()
        on_kernel = bool(paths.routines_in(ours.lower(*inputs)))  # type: ignore[attr-defined]
        run, variables = _RIVALS[rival](self.function, inputs)
        mine, theirs = best_times([lambda: ours(*inputs), run], repeats=20, budget=2)
        mine, theirs = 1e9 * mine / inputs[0].size, 1e9 * theirs / variables
        cells = [
            f"{len(inputs[0]):,} × {self.n:,}",
            "kernel" if on_kernel else "JAX",
            f"{first_call:.1f} s",
            *(f"{each:.3g}" for each in (mine, theirs, theirs / mine)),
        ]
        return Row(cells, on_kernel or is_turned_off())


def _some_rows(inputs: list[jax.Array]) -> list[jax.Array]:
    return [each[: max(len(each) // _SLOW_SHARE, 1)] for each in inputs]


def _of(function: Callable[..., Any], inputs: list[jax.Array]) -> tuple[Callable[[], Any], int]:
    return functools.partial(jax.jit(function), *inputs), inputs[0].size


def _copy(function: Callable[..., Any], inputs: list[jax.Array]) -> Any:
    """It reads every input once, and writes as many arrays as the function does."""
    count = len(jax.tree.leaves(jax.eval_shape(function, *inputs)))
    return _of(lambda *arrays: [sum(arrays[k::count], 1.0) for k in range(count)], inputs)


def _in_jax(function: Callable[..., Any], inputs: list[jax.Array]) -> Any:
    some = _some_rows(inputs)
    return _of(paths.in_jax(function, some, paths.platform()), some)


def _sparsemax_by_sorting(scores: jax.Array) -> jax.Array:
    ordered, count = -jnp.sort(-scores), jnp.arange(1, scores.shape[-1] + 1)
    return jnp.maximum(scores - jnp.max((ordered.cumsum(-1) - 1) / count, -1, keepdims=True), 0)


def _sorting_in_pytorch(_: Any, inputs: list[jax.Array]) -> Any:
    try:
        import torch
    except ModuleNotFoundError:
        raise Skipped("PyTorch is not installed") from None
    device = "cuda" if paths.platform() == "cuda" else "cpu"
    scores = torch.tensor(np.asarray(_some_rows(inputs)[0]), device=device)
    count = torch.arange(1, scores.shape[-1] + 1, device=device)

    def run() -> None:
        ordered = scores.sort(descending=True).values
        (scores - ((ordered.cumsum(-1) - 1) / count).amax(-1, keepdim=True)).clamp_min(0)
        if scores.is_cuda:
            torch.cuda.synchronize()

    return run, scores.numel()


_RIVALS: dict[str, _Rival] = {
    "a copy of the same bytes": _copy,
    "the JAX implementation": _in_jax,
    "`jax.nn.softmax`": lambda _, inputs: _of(jax.nn.softmax, inputs),
    "sorting in JAX": lambda _, inputs: _of(_sparsemax_by_sorting, _some_rows(inputs)),
    "sorting in PyTorch": _sorting_in_pytorch,
}


def _allocate(center: Any, weight: Any, alpha: Any, beta: Any) -> jax.Array:
    return jaxasc.solve(jaxasc.Quadratic(center, weight), alpha, beta).x


def _gradients(*arrays: Any) -> Any:
    return jax.grad(lambda arrays: jnp.sum(_allocate(*arrays) ** 2))(arrays)


def _scores(rows: int, n: int) -> Any:
    return instances.standard(rows, n)[:1]


def _prices(rows: int, n: int) -> Any:
    return [instances.real_prices(rows, n)]


HEADLINES = [
    Timing("the standard case", _allocate, instances.standard, 256),
    Timing("the standard case, with gradient", _gradients, instances.standard, 256),
    Timing("a leaky battery", lambda price: battery(price).x, _prices, 24),
    Timing("`sparsemax`", jaxasc.ops.sparsemax, _scores, 256, tuple(_RIVALS)),
]
OTHERS = [
    Timing("`sparsemax`, a vocabulary", jaxasc.ops.sparsemax, _scores, 131_072, tuple(_RIVALS)),
    Timing("`entmax`", jaxasc.ops.entmax, _scores, 256, tuple(_RIVALS)[:3]),
    Timing("`softmax`", jaxasc.ops.softmax, _scores, 256, tuple(_RIVALS)[:3]),
    Timing("the standard case, short rows", _allocate, instances.standard, 24),
    Timing("`isotonic`", jaxasc.ops.isotonic, _scores, 256),
    Timing("`soft_rank`", jaxasc.ops.soft_rank, _scores, 256),
]
