"""What a benchmark compares: two calls, each with its error."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


@dataclasses.dataclass
class Side:
    name: str
    run: Callable[[], Any]
    variables: int
    error: float
    gradient_error: float | None = None

    def errors(self) -> str:
        errors = self.error, self.gradient_error
        return " / ".join(f"{each:.0e}" for each in errors if each is not None)


@dataclasses.dataclass
class Comparison:
    case: str
    ours: Side
    rival: Side
    internal: bool = False
    """The rival is another call of jaxasc, so the result is a ratio of whole calls."""


def gap(actual: Any, expected: Any) -> float:
    return float(np.abs(np.asarray(actual, float) - expected).max())


def median_gap(actual: Any, expected: Any) -> float:
    """For gradients: in the worst row, the least error in x can cross a kink."""
    return float(np.median(np.abs(np.asarray(actual, float) - expected).max(-1)))


def compiled(
    name: str, function: Callable[..., Any], arrays: Any, dtype: Any, expected: Any
) -> Side:
    inputs, jitted = [jnp.asarray(each, dtype) for each in arrays], jax.jit(function)
    result = jax.tree.leaves(jitted(*inputs))[0]
    return Side(name, lambda: jitted(*inputs), result.size, gap(result, expected))
