"""What a method returns, and all that the derivative rule needs."""

from typing import NamedTuple

from jax import Array

from jaxasc._status import NO_FAULT


class Answer(NamedTuple):
    x: Array
    prices: Array
    tight: Array
    """+1 where the level is held on its floor, -1 on its ceiling, and 0 where it is free."""
    blocks: Array
    play: Array
    """How far each x could move at the same price."""
    fault: Array

    @property
    def ok(self) -> Array:
        return self.fault == NO_FAULT
