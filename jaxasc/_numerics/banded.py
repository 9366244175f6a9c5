"""L D L' factors of a symmetric band matrix. The first axis runs down the matrix."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Factors(NamedTuple):
    inverse: Array
    """Of D."""
    ratios: Array
    """Each column of L, from below its diagonal."""

    def forwards(self, side: Array) -> Array:
        """L^-1 side"""

        def step(pending: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            own = row[1] - pending[0]
            return _shifted_up(pending) + row[0] * own, own

        return lax.scan(step, jnp.zeros_like(self.ratios[0] * side[0]), (self.ratios, side))[1]

    def backwards(self, side: Array) -> Array:
        """L'^-1 D^-1 side"""

        def step(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            own = row[1] - jnp.sum(row[0] * later, 0)
            return jnp.concatenate([own[None], later[:-1]]), own

        rows = self.ratios, self.inverse * side
        return lax.scan(step, jnp.zeros_like(self.ratios[0] * side[0]), rows, reverse=True)[1]


def factor(band: Array, least: Array) -> Factors:
    """`band[i, d]` is the entry d below the diagonal in column i. A pivot that is no more
    than `least` is lost in rounding, and its equation is left out."""

    def step(pending: Array, column: tuple[Array, Array]) -> tuple[Array, Factors]:
        reduced = column[0] - pending[:, 0]
        inverse = jnp.where(reduced[0] > column[1], 1 / reduced[0], 0)
        ratios = reduced[1:] * inverse
        pending = pending[1:, 1:] + ratios[:, None] * reduced[None, 1:]
        widths = [(0, 1), (0, 1), *[(0, 0)] * (pending.ndim - 2)]
        return jnp.pad(pending, widths), Factors(inverse, ratios)

    return lax.scan(step, jnp.zeros_like(band[0][:, None] * band[0][None]), (band, least))[1]


def _shifted_up(values: Array) -> Array:
    return jnp.concatenate([values[1:], jnp.zeros_like(values[:1])])
