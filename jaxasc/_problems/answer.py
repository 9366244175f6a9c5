"""What a method returns, and all that the derivative rules need."""

from typing import NamedTuple

from jax import Array

from jaxasc._status import NO_FAULT

ON_FLOOR, ON_CEILING, SEVERED = 1, -1, 2
"""The codes in `Answer.active`. A level is severed if it is free, and no later one keeps any."""


class Answer(NamedTuple):
    x: Array
    prices: Array
    """The dual variables of the balance in each period."""
    level: Array
    blocks: Array
    fault: Array
    active: Array | None = None
    """Which bounds on the level are in the active set, if the method knows: 0 where none is."""
    flat_width: Array | None = None
    """How far each x could move at the same price."""
    roles: Array | None = None
    priority: Array | None = None
    """These two are the variables' `ActiveSet`, if the method has found that too."""

    @property
    def ok(self) -> Array:
        return self.fault == NO_FAULT
