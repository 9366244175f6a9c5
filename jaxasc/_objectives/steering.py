"""The `extra` of `subject_to`. It steers a solve, and is no part of the value."""

import jax.numpy as jnp
from jax import Array, lax

from jaxasc._numerics.floats import maximum
from jaxasc._objectives.base import Objective
from jaxasc._objectives.linear import Linear, Piecewise
from jaxasc._objectives.smooth import Quadratic


class Steering(Objective):
    """`price * x`, and a pull towards `center` that brings the curvature up to `curvature`."""

    price: Array
    center: Array
    curvature: Array

    def _value(self, x: Array) -> Array:
        return self.price * x + self.curvature / 2 * (x - self.center) ** 2

    @property
    def cost(self) -> Array:
        raise TypeError(
            "extra is a whole objective, and not a price, so solve_battery cannot take it. For "
            "batteries under one limit, use solve_network with a Store(shared=True)."
        )

    def _pull(self, own: Array) -> Array:
        """A curvature that is not valid stays so."""
        return lax.stop_gradient(jnp.where(own >= 0, maximum(self.curvature - own, 0), 0))

    def _added_to(self, terms: list[Objective]) -> Objective:
        """In closed form wherever the terms are."""
        linear = [Linear(self.price), *(term for term in terms if term._is_linear)]
        match curved := [term for term in terms if not term._is_linear]:
            case [Quadratic(center, weight)]:
                pull = self._pull(weight)
                pulls = (pull > 0) & jnp.isfinite(center)
                moment = jnp.where(
                    pulls, weight * jnp.where(pulls, center, 0) + pull * self.center, 0
                )
                curved = [
                    Quadratic(
                        jnp.where(pulls, moment / jnp.where(pulls, weight + pull, 1), center),
                        weight + pull,
                    )
                ]
            case [Piecewise(_, _, curvature) as term]:
                pull = self._pull(curvature)
                curved = [term._replace(curvature=curvature + pull)]
                linear = [*linear, Linear(-pull * self.center)]
            case _:
                curved.append(Quadratic(self.center, self.curvature))
        return Objective._sum_of([*curved, *linear])


def split_steering(objective: Objective) -> tuple[Objective, Objective] | None:
    """If it holds a `Steering`: the cost that is solved for, and the one that is valued."""
    steering = [term for term in objective._terms() if isinstance(term, Steering)]
    if not steering:
        return None
    if steering[1:]:
        raise ValueError(
            "One subject_to is inside another. Use one call, with a usage that concatenates the "
            "constraints of both."
        )
    own = [term for term in objective._terms() if term is not steering[0]]
    return steering[0]._added_to(own), Objective._sum_of(
        own or [Linear(jnp.zeros_like(steering[0].curvature))]
    )
