"""Tokens shared among experts that have caps or fixed totals, for every family of cost.

An answer is judged by its optimality conditions, with slopes that are written out again here.

For the long campaign: python -m tests.campaigns.routing [problems]
"""

import collections
import functools
import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxasc
from jaxasc import (
    Entropy,
    Exponential,
    Linear,
    Log,
    Piecewise,
    Power,
    Quadratic,
    Reciprocal,
    Status,
)

TOLERANCE = {np.float32: 1e-4, np.float64: 1e-10}
TEMPERATURES = 1, 0.3, 0.1, 0.03, 0.01, 1e-3, 0
FAMILIES = {
    "entropy": (lambda t: Entropy(0.0, t), lambda x, t: t * (np.log(np.maximum(x, 1e-300)) + 1)),
    "quadratic": (lambda t: Quadratic(0.0, t), lambda x, t: t * x),
    "log": (lambda t: Log(0.25, t), lambda x, t: -t / (0.25 + x)),
    "power": (lambda t: Power(1.5, t), lambda x, t: 1.5 * t * np.sqrt(x)),
    "cubic": (lambda t: Power(3.0, t), lambda x, t: 3 * t * x**2),
    "reciprocal": (lambda t: Reciprocal(t, 0.5), lambda x, t: -t / (0.5 + x) ** 2),
    "exponential": (lambda t: Exponential(t), lambda x, t: t * np.exp(x)),
    "piecewise": (lambda t: Piecewise([0.5], [0, 1], t), lambda x, t: (x > 0.5) + t * x),
}
"""The cost at a temperature, and its slope. Each has the scores subtracted."""


def draw(seed, tokens=32, experts=6, margin=None):
    """Scores in bfloat16, which tie; masks; and experts that may take nothing. The caps are a
    margin above the loads of some plan. With none, they are fixed totals."""
    rng = np.random.default_rng(seed)
    scores = np.float64(
        jnp.asarray(rng.normal(size=(tokens, experts)) + rng.normal(size=experts), "bfloat16")
    )
    allowed = rng.random(scores.shape) > rng.choice([0, 0.3])
    allowed[:, 0] = True
    is_open = (rng.random(experts) > rng.choice([0, 0.2])) | (np.arange(experts) == 0)
    shares = rng.multinomial(16, allowed * is_open / (allowed * is_open).sum(1, keepdims=True)) / 16
    margin = rng.choice([0, 0.125, 0.5]) if margin is None else margin
    upper = np.float64(np.float32(shares.sum(0) * (1 + margin)))
    lower = upper if margin == 0 else np.full(experts, -np.inf)
    temperature = np.float64(np.float32(TEMPERATURES[seed % len(TEMPERATURES)]))
    return np.where(allowed, -scores, np.inf), temperature, lower, upper


@functools.partial(jax.jit, static_argnums=0)
def solve(family, cost, temperature, lower, upper):
    due = jnp.zeros_like(cost[0]).at[-1].set(1)

    def route(extra):
        return jaxasc.solve(FAMILIES[family][0](temperature) + Linear(cost) + extra, due)

    return jaxasc.subject_to(route, lambda x: x.sum(0), lower, upper)


def judge(family, inputs, dtype):
    """The status, and whether the answer is an optimum."""
    solution, tolls = jax.tree.map(np.float64, solve(family, *map(dtype, inputs)))
    (cost, temperature, lower, upper), x, tolerance = inputs, solution.x, TOLERANCE[dtype]
    load, room, slope = x.sum(0), tolerance * len(x), FAMILIES[family][1]
    # No token gains by moving a little from one expert to another.
    giving = np.where(
        x > tolerance, slope(np.maximum(x - tolerance, 0), temperature) + cost + tolls, -np.inf
    )
    taking = slope(x + tolerance, temperature) + cost + tolls
    conditions = [
        np.abs(x.sum(1) - 1) <= tolerance,
        (x >= 0) & ((x == 0) | (cost < np.inf)),
        (load <= upper + room) & (load >= lower - room),
        ((tolls <= 0) | (load >= upper - room)) & ((tolls >= 0) | (load <= lower + room)),
        giving.max(1) <= taking.min(1) + 10 * tolerance * (1 + np.abs(tolls).max()),
    ]
    return Status(solution.status[0]), all(map(np.all, conditions))


def main(problems, families):
    jax.config.update("jax_enable_x64", True)
    faults = 0
    for family, dtype in itertools.product(families or FAMILIES, TOLERANCE):
        tally = collections.Counter()
        for seed in range(problems):
            inputs = draw(seed, margin=1e-4 if seed % 5 == 4 else None)
            status, right = judge(family, inputs, dtype)
            tally["right" if right else f"{status.name} for seed {seed}"] += 1
        print(family, dtype.__name__, dict(tally), flush=True)
        faults += problems - tally["right"]
    return faults


if __name__ == "__main__":
    sys.exit(1 if main(int(sys.argv[1]) if sys.argv[1:] else 700, sys.argv[2:]) else 0)
