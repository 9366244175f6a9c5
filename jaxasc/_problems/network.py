"""A network as the methods see it: variables between bounds, and balances A z + inflow = 0."""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxasc._numerics.pytree import Pytree, static
from jaxasc._problems.balances import Balances, Parts, Pattern
from jaxasc._problems.box import Box
from jaxasc._status import NO_FAULT, Check, first_fault

OPEN, FIRST_OFF, FIRST_ON = 0, 1, 2
"""The states of a switch in one period."""


class Role(NamedTuple):
    """Of a variable."""

    owner: int
    """The store or the flow that a message names."""
    share: float = 1
    """Each row has a copy of a shared level, and that counts for its share of the whole."""
    has_cost: bool = False


class Switch(NamedTuple):
    """Either the first flow is off; or it runs at its least or more, and the second one is off."""

    first: int
    second: int | None


class Network(Pytree):
    balances: Balances
    inflows: tuple[Array, ...]
    boxes: tuple[Box, ...]
    leasts: tuple[Array, ...]
    """Of each switch."""
    fault: Array
    """What is wrong with the input, for each problem. Its index is the owner's, times n, plus the
    period."""
    roles: tuple[Role, ...] = static()
    owners: tuple[int, ...] = static()
    """Of the balances."""
    switches: tuple[Switch, ...] = static()

    @property
    def pattern(self) -> Pattern:
        return self.balances.pattern

    def by_row(self, values: Array) -> Array:
        """From one number for each problem, to one for each row."""
        return values[..., None] if self.pattern.shared else values

    def folded(self) -> "Network":
        return self._replace(boxes=tuple(box.folded()[0] for box in self.boxes))

    def value(self, values: Parts, ok: Array) -> Array:
        """Each row's cost, or NaN where it is not `ok`."""
        total = jnp.where(ok[..., 0], jnp.zeros_like(values[0][..., 0]), jnp.nan)
        for box, role, value in zip(self.boxes, self.roles, values, strict=True):
            total += role.share * box.cost(value, ok) if role.has_cost else 0
        return total

    def held(self, states: Array) -> "Network":
        """With each switch that is not open made into bounds."""
        boxes, parts = list(self.boxes), jnp.split(states, len(self.switches), -1)
        for (first, second), least, state in zip(self.switches, self.leasts, parts, strict=True):
            box, is_on = boxes[first], state == FIRST_ON
            lower = jnp.where(is_on & (least > box.lower), least, box.lower)
            boxes[first] = box._replace(
                lower=lower, upper=jnp.where(state == FIRST_OFF, 0, box.upper)
            )
            if second is not None:
                boxes[second] = boxes[second]._replace(
                    upper=jnp.where(is_on, 0, boxes[second].upper)
                )
        return self._replace(boxes=tuple(boxes))


def fault_of(pattern: Pattern, checks: Iterable[tuple[int, Check]], rank: int) -> Array:
    """The least fault of each problem, from checks on each owner."""
    codes = [Check(each.met, each.fault + owner * pattern.n) for owner, each in checks]
    fault = first_fault(codes, (*(1,) * (rank - 1), pattern.n))
    return jnp.min(fault, -2, initial=NO_FAULT) if pattern.shared else fault
