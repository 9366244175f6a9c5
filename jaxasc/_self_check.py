"""Problems whose answers are known by construction. A GPU must solve one before it is trusted."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxasc._kernel.gpu import devices
from jaxasc._objectives.smooth import Quadratic
from jaxasc._solution import Solution
from jaxasc._solvers.nested import solve

TOLERANCE = 1e-4
"""Float32 gives about 1e-6 on these problems, and a fault gives about 1."""
_BLOCK = 8


class Case(NamedTuple):
    run: Callable[[Any], Any]
    """From the center to the gradient of `sum(x**2) / 2`, and x."""
    center: np.ndarray
    expected: tuple[np.ndarray, np.ndarray]

    def errors(self, device: Any) -> list[float]:
        found = self.run(jax.device_put(self.center, device))
        return [
            float(np.abs(np.asarray(a) - b).max())
            for a, b in zip(found, self.expected, strict=True)
        ]


def known_case(solver: Callable[..., Solution], rows: int, n: int, retention: float = 1) -> Case:
    """x and the prices are drawn first, and `solver(cost, demand)` is given a problem that fits
    them: a level is on its floor at the end of each block, where the price falls."""
    x = np.random.default_rng(0).uniform(0.5, 1.5, (rows, n // _BLOCK, _BLOCK))
    level = np.float64(np.arange(_BLOCK) < _BLOCK - 1)
    kept = retention ** np.arange(_BLOCK - 1.0, -1, -1)
    prices = np.linspace(2, 1, n // _BLOCK)[:, None] ** 4 * kept
    gradient = x - kept * (x @ kept)[..., None] / (kept @ kept)
    arrays = x - level + retention * np.roll(level, 1), x - prices, gradient, x
    demand, center, gradient, x = np.reshape(arrays, (4, rows, n)).astype(np.float32)

    def loss(center: jax.Array) -> tuple[jax.Array, jax.Array]:
        x = solver(Quadratic(center), demand).x
        return jnp.sum(x**2) / 2, x

    return Case(jax.jit(jax.grad(loss, has_aux=True)), center, (gradient, x))


def is_right_on(chosen: list[Any]) -> bool:
    """37 rows of 24 share warps, and leave the last one ragged."""
    case = known_case(solve, 37, 24)
    return all(error < TOLERANCE for device in chosen for error in case.errors(device))


def local_devices(platform: str) -> list[Any]:
    try:
        return jax.local_devices(backend=platform)
    except RuntimeError:  # JAX has no such back end, or JAX_PLATFORMS leaves it out
        return []


devices.self_checks.append(lambda: is_right_on(local_devices("cuda")))
