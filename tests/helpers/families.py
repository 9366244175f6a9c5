"""Random members of every family, each with its slope written out again in NumPy."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

import jaxasc


@dataclass
class Cost:
    objective: jaxasc.Objective
    slope: Callable
    domain: object = -np.inf
    far_slopes: tuple = (-np.inf, np.inf)
    """The slope's limits as x goes to minus and to plus infinity."""
    curved: object = True

    def at(self, dtype):
        return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), self.objective)


class Draw:
    """Dyadic numbers, which both precisions hold and add exactly. Coarse rows are full of ties.

    Given a `decimal` float type, the numbers have one or four decimal places instead.
    """

    def __init__(self, seed, shape, coarse=0.0, size=1.0, price=1.0, flat=0.0, decimal=None):
        self.rng, self.shape = np.random.default_rng(seed), shape
        self.size, self.price, self._flat, self.decimal = size, price, flat, decimal
        self.coarse = self.rng.random(shape[:-1]) < coarse
        self._steps = np.where(self.coarse[..., None], *((10, 10_000) if decimal else (2, 1024)))

    def __call__(self, low, high):
        numbers = np.round(self.rng.uniform(low, high, self.shape) * self._steps) / self._steps
        return numbers.astype(self.decimal or float).astype(float)

    def chance(self, *probabilities):
        """True at a rate that each row picks for itself."""
        return self.rng.random(self.shape) < self.rng.choice(probabilities, (*self.shape[:-1], 1))

    def weight(self):
        return np.where(self.chance(0, 0, self._flat), 0, self(0.5, 2))


def quadratic(d):
    c, w = d(-2, 2) * d.size, d.weight() * d.price / d.size
    far = np.where(w > 0, np.inf, 0)
    return Cost(jaxasc.Quadratic(c, w), lambda x: w * (x - c), far_slopes=(-far, far), curved=w > 0)


def power(d):
    p = d.rng.choice([-1, 0.5, 1.5, 2, 3, 4], d.shape)
    w = np.where(p == 0.5, -1, 1) * d(0.5, 2) * d.price * 2 ** np.round(np.log2(d.size) * (1 - p))
    return Cost(
        jaxasc.Power(p, w),
        lambda x: np.where(x < 0, -1, 1) * w * p * np.abs(x) ** (p - 1),
        np.where(p % 2 == 0, -np.inf, 0),
        (-np.inf, np.where(p > 1, np.inf, 0)),
    )


def log(d):
    o, w = d(0, 1) * d.size, d(0.5, 2) * d.price * d.size
    return Cost(jaxasc.Log(o, w), lambda x: -w / np.abs(o + x), -o, (-np.inf, 0))


def entropy(d):
    s, t = d(-2, 2) * d.price, d(0.5, 2) * d.price
    s += t * np.round(np.log(d.size))
    return Cost(jaxasc.Entropy(s, t), lambda x: t * (np.log(x) + 1) - s, 0)


def reciprocal(d):
    k, o = d.rng.choice([1, 2], d.shape), d(0, 1) * d.size
    w = d(0.5, 2) * d.price * d.size ** (k + 1.0)
    return Cost(
        jaxasc.Reciprocal(w, o, k), lambda x: -w * k / np.abs(o + x) ** (k + 1), -o, (-np.inf, 0)
    )


def exponential(d):
    r = np.where(d.chance(0, 0.5, 1), -1, 1) * d(0.5, 1.5) / d.size
    w = d(0.5, 2) * d.price * d.size
    far = np.where(r > 0, 0, -np.inf), np.where(r > 0, np.inf, 0)
    return Cost(jaxasc.Exponential(w, r), lambda x: w * r * np.exp(r * x), far_slopes=far)


def linear(d):
    c = d(-2, 2) * d.price
    return Cost(jaxasc.Linear(c), lambda x: c + 0 * x, far_slopes=(c, c), curved=False)


def piecewise(d):
    knots = np.sort(np.stack([d(-1, 2), d(-1, 2)], -1)) * d.size
    slopes = np.sort(np.stack([d(-2, 2) for _ in range(3)], -1)) * d.price
    bend = np.where(d.chance(0, 0, 0.5), d(0.5, 2), 0) * d.price / d.size

    def slope(x):
        piece = np.sum(x[..., None] >= knots, -1, keepdims=True)
        return np.take_along_axis(slopes, piece, -1)[..., 0] + bend * x

    far = np.where(bend > 0, -np.inf, slopes[..., 0]), np.where(bend > 0, np.inf, slopes[..., -1])
    return Cost(jaxasc.Piecewise(knots, slopes, bend), slope, far_slopes=far, curved=bend > 0)


def _sum(first, second):
    def family(d):
        a, b = first(d), second(d)
        far = tuple(np.add(*pair) for pair in zip(a.far_slopes, b.far_slopes, strict=True))
        domain = np.maximum(a.domain, b.domain)
        return Cost(
            a.objective + b.objective,
            lambda x: a.slope(x) + b.slope(x),
            domain,
            far,
            a.curved | b.curved,
        )

    return family


def _smooth_fn(x, center, size, price):
    z = (x - center) / size
    return price * size * (z * z / 8 + jax.nn.softplus(4 * z))


def custom_smooth(d):
    c, size, price = d(-2, 2) * d.size, d.size, d.price

    def slope(x):
        z = (x - c) / size
        return price * (z / 4 + 2 + 2 * np.tanh(2 * z))

    return Cost(jaxasc.Custom(_smooth_fn, c, size, price), slope)


def _kinked_fn(x, center, weight, tilt):
    return weight * jnp.abs(x - center) + tilt * x


def custom_kinked(d):
    c, w, t = d(-1, 2) * d.size, d(0.5, 2) * d.price, d(-1, 1) * d.price
    return Cost(
        jaxasc.Custom(_kinked_fn, c, w, t),
        lambda x: np.where(x < c, -w, w) + t,
        -np.inf,
        (t - w, t + w),
        False,
    )


SMOOTH = {f.__name__: f for f in (quadratic, power, log, entropy, reciprocal, exponential)}
ALL = SMOOTH | {
    "linear": linear,
    "piecewise": piecewise,
    "log+linear": _sum(log, linear),
    "entropy+quadratic": _sum(entropy, quadratic),
    "custom_smooth": custom_smooth,
    "custom_kinked": custom_kinked,
}
