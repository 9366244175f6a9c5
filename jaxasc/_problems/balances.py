"""A network's matrix A, which has the same few entries in every period, and systems in A W A'.

Variables and balances come as lists of arrays of shape (..., n), or joined along the last axis. If
a balance is shared, the rows of the last batch axis are joined too, since they are one problem.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasc._kernel.gpu.compiling import LONGEST_IN_A_THREAD
from jaxasc._kernel.loading import constants_in, in_order
from jaxasc._numerics import banded
from jaxasc._numerics.floats import epsilon, power_of_two_below
from jaxasc._numerics.pytree import Pytree, static
from jaxasc._numerics.sweeps import following, preceding

Parts = Sequence[Array]
_PIVOT_ULPS = constants_in("interior/constants.h").PIVOT_ULPS


class Entry(NamedTuple):
    balance: int
    variable: int
    lag: int
    """1 if the variable counts in the next period's balance."""


class Pattern(NamedTuple):
    n: int
    entries: tuple[Entry, ...]
    variables: int
    own: int
    """The balances that each row has to itself. They come first."""
    shared: int
    rows: int
    """How many share the others."""

    @property
    def pairs(self) -> list[tuple[int, int, int]]:
        """Two entries of one variable, and how far below the diagonal they meet in A W A'."""
        own = [(k, a) for k, a in enumerate(self.entries) if a.balance < self.own]
        return [
            (j, k, depth)
            for (j, a), (k, b) in itertools.product(own, own)
            if a.variable == b.variable
            and (depth := (a.lag - b.lag) * self.own + a.balance - b.balance) >= 0
        ]

    @property
    def width(self) -> int:
        return max([1, *(depth for *_, depth in self.pairs)])

    @property
    def lengths(self) -> tuple[int, int]:
        """Of the joined variables, and of the joined balances."""
        return self.rows * self.variables * self.n, (self.rows * self.own + self.shared) * self.n

    def suits_the_kernel(self, platform: str) -> bool:
        return not self.shared and (platform == "cpu" or self.lengths[0] <= LONGEST_IN_A_THREAD)

    def alike(self, parts: Iterable[Array], extra: int = 0) -> list[Array]:
        parts, sizes = list(parts), (self.rows, self.n) if self.shared else (self.n,)
        shape = jnp.broadcast_shapes(*(a.shape for a in parts), (*sizes, *(1,) * extra))
        return [jnp.broadcast_to(each, shape) for each in parts]

    def joined(self, parts: Iterable[Array], extra: int = 0) -> Array:
        """The variables, one after another. Each part may have `extra` more axes."""
        whole = jnp.concatenate(self.alike(parts, extra), -1 - extra)
        start = whole.ndim - extra - 1
        return jax.lax.collapse(whole, start - bool(self.shared), start + 1)

    def split(self, whole: Array) -> list[Array]:
        if self.shared:
            whole = whole.reshape(*whole.shape[:-1], self.rows, -1)
        return jnp.split(whole, self.variables, -1)

    def joined_balances(self, parts: Parts) -> Array:
        """Period by period, so that A W A' is banded. The shared ones come last."""
        own = jnp.stack(self.alike(parts[: self.own]), -1)
        own = jax.lax.collapse(own, own.ndim - 2 - bool(self.shared))
        whole = [own, *(a[..., 0, :].repeat(self.n // a.shape[-1], -1) for a in parts[self.own :])]
        batch = jnp.broadcast_shapes(*(each.shape[:-1] for each in whole))
        return jnp.concatenate([jnp.broadcast_to(a, (*batch, a.shape[-1])) for a in whole], -1)

    def split_balances(self, whole: Array) -> list[Array]:
        batch, end = whole.shape[:-1], self.rows * self.own * self.n
        own = whole[..., :end].reshape(*batch, *[self.rows] * bool(self.shared), self.n, self.own)
        shared = jnp.split(whole[..., None, end:], self.shared, -1) if self.shared else []
        return [*jnp.unstack(own, axis=-1), *shared]


class Balances(Pytree):
    coefficients: tuple[Array, ...]
    """Of each entry, in the periods of its variable."""
    pattern: Pattern = static()

    @property
    def sizes(self) -> "Balances":
        return jax.tree.map(jnp.abs, self)

    def times(self, values: Parts) -> list[Array]:
        pattern = self.pattern
        terms = [[jnp.zeros_like(values[0])] for _ in range(pattern.own + pattern.shared)]
        for (balance, variable, lag), each in zip(pattern.entries, self.coefficients, strict=True):
            term = each * values[variable]
            terms[balance].append(preceding(term, 0) if lag else term)
        sums = [functools.reduce(jnp.add, each) for each in terms]
        return sums[: pattern.own] + [jnp.sum(a, -2, keepdims=True) for a in sums[pattern.own :]]

    def transposed(self, prices: Parts) -> list[Array]:
        pattern = self.pattern
        terms = [[jnp.zeros_like(prices[0])] for _ in range(pattern.variables)]
        for (balance, variable, lag), each in zip(pattern.entries, self.coefficients, strict=True):
            terms[variable].append(
                each * (following(prices[balance], 0) if lag else prices[balance])
            )
        return [functools.reduce(jnp.add, each) for each in terms]

    def apply(self, values: Array) -> Array:
        return self.pattern.joined_balances(self.times(self.pattern.split(values)))

    def apply_transposed(self, prices: Array) -> Array:
        return self.pattern.joined(self.transposed(self.pattern.split_balances(prices)))

    def units(self) -> tuple[list[Array], list[Array]]:
        """Powers of two for the variables, and for the balances, in which the coefficients are
        nearest to 1 by least squares in their logarithms. That is Curtis and Reid's scaling."""
        pattern, axes = self.pattern, (-2, -1) if self.pattern.shared else -1
        incidence = np.zeros(
            (len(pattern.entries), pattern.variables + pattern.own + pattern.shared)
        )
        for row, (balance, variable, lag) in zip(incidence, pattern.entries, strict=True):
            row[[variable, pattern.variables + balance]] = (0, 0) if lag else (-1, 1)
        sizes = (jnp.max(jnp.abs(each), axes, keepdims=True) for each in self.coefficients)
        stacked = jnp.stack(jnp.broadcast_arrays(*sizes), -1)
        logarithms = jnp.log2(jnp.where(stacked > 0, stacked, 1))[..., None, :]
        fit = jnp.sum(logarithms * np.linalg.pinv(incidence).astype(stacked.dtype), -1)
        units = list(jnp.unstack(power_of_two_below(jnp.exp2(fit + 0.5)), axis=-1))
        return units[: pattern.variables], units[pattern.variables :]

    def measured_in(self, variables: Parts, balances: Parts) -> "Balances":
        entries = zip(self.pattern.entries, self.coefficients, strict=True)
        scaled = (each * (variables[at.variable] / balances[at.balance]) for at, each in entries)
        return self._replace(coefficients=tuple(scaled))

    def solver(self, weights: Array, give: Array) -> Callable[[Array, Array], tuple[Array, Array]]:
        """From (dual, primal) to (dz, dp): dz = W (dual + A' dp), A dz + give dp = -primal."""
        prices_for = self._factor(self.pattern.split(weights), give)

        def solve(dual: Array, primal: Array) -> tuple[Array, Array]:
            d_prices = prices_for(-primal - self.apply(weights * dual))
            return weights * (dual + self.apply_transposed(d_prices)), d_prices

        return solve

    def _factor(self, weights: Parts, give: Array) -> Callable[[Array], Array]:
        """Each row's own balances are a band. The shared ones are a border, whose Schur complement
        is dense."""
        pattern, zeros = self.pattern, jnp.zeros_like(weights[0])
        end, eps = pattern.rows * pattern.own * pattern.n, epsilon(zeros.dtype)

        def down(joined: Array) -> Array:
            """The own balances on the first axis, and the rows on the last."""
            rows = joined[..., :end].reshape(*joined.shape[:-1], pattern.rows, -1)
            return jnp.moveaxis(rows, -1, 0)

        def across(rows: Array) -> Array:
            return jax.lax.collapse(jnp.moveaxis(rows, 0, -1), rows.ndim - 2)

        diagonals = [[zeros] * pattern.own for _ in range(pattern.width + 1)]
        for j, k, depth in pattern.pairs:
            balance, variable, lag = pattern.entries[k]
            term = self.coefficients[j] * self.coefficients[k] * weights[variable]
            term = jnp.where(jnp.arange(pattern.n) < pattern.n - pattern.entries[j].lag, term, 0)
            diagonals[depth][balance] += preceding(term, 0) if lag else term
        diagonal, *others = (down(pattern.joined_balances(each)) for each in diagonals)
        diagonal = (diagonal + down(give)) * (1 + _PIVOT_ULPS * eps)
        own = banded.factor(jnp.stack([diagonal, *others], 1), eps * diagonal)
        if not pattern.shared:
            return lambda side: across(own.backwards(own.forwards(down(side))))

        def column(prices: Array) -> Array:
            parts = [zeros] * pattern.own + list(prices.reshape(pattern.shared, pattern.n))
            met = self.transposed(parts)
            return pattern.joined_balances(self.times(list(map(jnp.multiply, weights, met))))

        count = pattern.shared * pattern.n
        columns = jax.vmap(column)(jnp.eye(count, dtype=zeros.dtype))
        border = jax.vmap(own.forwards, 1, 1)(down(columns))
        corner, (i, below) = jnp.moveaxis(columns[..., end:], -1, 0), np.ogrid[:count, : count + 1]
        schur = corner - jnp.einsum("is...r,it...r->st...", border * own.inverse[:, None], border)
        diagonal, gives = corner[i[:, 0], i[:, 0]], jnp.moveaxis(give[..., end:], -1, 0)
        band = jnp.concatenate([schur, 0 * schur])[i + below, i]
        band = band.at[:, 0].add(gives + _PIVOT_ULPS * eps * diagonal)
        shared = banded.factor(band, eps * diagonal)

        def solve(side: Array) -> Array:
            reduced = own.forwards(down(side))
            rest = jnp.sum(border * (own.inverse * reduced)[:, None], (0, -1))
            prices = shared.backwards(shared.forwards(jnp.moveaxis(side[..., end:], -1, 0) - rest))
            rows = own.backwards(reduced - jnp.sum(border * prices[..., None], 1))
            return jnp.concatenate([across(rows), jnp.moveaxis(prices, 0, -1)], -1)

        return solve

    def for_the_kernel(self, coarseness: int, terms: list[int]) -> tuple[Array, Array, list[int]]:
        """The coefficients, the table of entries, and the options."""
        pattern, coefficients = self.pattern, self.pattern.joined(self.coefficients)
        table = np.array(np.ravel(pattern.entries), coefficients.dtype, ndmin=coefficients.ndim)
        sizes = {"periods": pattern.n, "balances": pattern.own, "entries": len(pattern.entries)}
        more = {"width": pattern.width, "coarseness": coarseness, "terms": terms}
        return coefficients, jnp.asarray(table), in_order("NetworkOption", **sizes, **more)
