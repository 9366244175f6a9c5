"""A cost that closes over a whole batch, rewritten so that any of its rows can be taken alone.

The slope is traced. All that does not depend on x is computed beforehand, and the remaining steps
are replayed on an x with any number of rows. That works if each of them keeps the rows apart.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaxasc._numerics.pytree import static
from jaxasc._objectives.base import Objective, Sum
from jaxasc._objectives.custom import Traced

_ELEMENTWISE = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil clamp
    convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt
    igamma igammac integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg not
    one_minus_square or polygamma pow rem round rsqrt select_n sign sin sinh sqrt square
    stop_gradient sub tan tanh xor
"""
_CALLS = {core.primitives.jit_p: "jaxpr", core.primitives.custom_jvp_call_p: "call_jaxpr"}


class _MixesRows(Exception):
    """Or might."""


class _Slot(int):
    """The number of a value that depends on x: 0 for x itself, and k for the result of step k."""


class _Step(NamedTuple):
    equation: Any
    inputs: tuple[int, ...]
    """Each is a `_Slot`, or the number of a constant."""


class _Replayed(Objective):
    """Only its slope is ever used."""

    constants: tuple[Array, ...]
    """Each is behind batch axes, which are an axis of their own if it has none."""
    steps: tuple[_Step, ...] = static()
    ranks: tuple[int, ...] = static()

    _family = Traced._family

    def __post_init__(self) -> None:
        pass

    def _slope(self, x: Array) -> Array:
        values, rank = [x], x.ndim - 1
        constants = [
            each.reshape(each.shape[each.ndim - own :])
            for each, own in zip(self.constants, self.ranks, strict=True)
        ]
        for equation, inputs in self.steps:
            params = dict(equation.params)
            if equation.primitive is lax.broadcast_in_dim_p:
                params["shape"] = x.shape[:rank] + params["shape"][rank:]
            arguments = (values[k] if isinstance(k, _Slot) else constants[k] for k in inputs)
            values.append(equation.primitive.bind(*arguments, **params))
        return values[-1]


def separated(objective: Objective, like: Array) -> Objective | None:
    """The same slopes from an objective that does not span the rows, if one can be had."""
    try:
        terms = [_replayed(a, like) if a._spans_rows else a for a in objective._terms()]
    except _MixesRows:
        return None
    return Sum(tuple(terms)) if terms[1:] else terms[0]


def _replayed(term: Objective, like: Array) -> _Replayed:
    batch, rank = like.shape[:-1], like.ndim - 1
    steps: list[_Step] = []
    constants: list[Array] = []
    ranks: list[int] = []

    def constant(value: Any, has_rows: bool) -> int:
        ranks.append(jnp.ndim(value))
        constants.append(value if has_rows and ranks[-1] else jnp.expand_dims(value, range(rank)))
        return len(constants) - 1

    def record(equation: Any, inputs: list[Any]) -> _Slot:
        if not _keeps_rows_apart(equation, inputs, batch):
            raise _MixesRows
        has_rows = equation.primitive is not lax.dot_general_p
        numbers = (a if isinstance(a, _Slot) else constant(a, has_rows) for a in inputs)
        steps.append(_Step(equation, tuple(numbers)))
        return _Slot(len(steps))

    def walk(traced: Any, *arguments: Any) -> list[Any]:
        jaxpr = traced.jaxpr
        known = dict(
            zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *arguments], strict=True)
        )

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, core.Literal) else known[atom]

        for equation in jaxpr.eqns:
            inputs, primitive = list(map(read, equation.invars)), equation.primitive
            if primitive in _CALLS:
                results = walk(equation.params[_CALLS[primitive]], *inputs)
            elif any(isinstance(each, _Slot) for each in inputs):
                results = [record(equation, inputs)]
            else:
                results = _evaluated(jaxpr, equation, inputs)
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    traced = jax.make_jaxpr(lambda x: jnp.where(True, term._slope(x), x))(like)
    walk(traced, _Slot(0))
    return _Replayed(tuple(constants), tuple(steps), tuple(ranks))


def _evaluated(jaxpr: Any, equation: Any, inputs: list[Any]) -> list[Array]:
    given = {
        atom: value
        for atom, value in zip(equation.invars, inputs, strict=True)
        if not isinstance(atom, core.Literal)
    }
    alone = jaxpr.replace(
        constvars=[], invars=list(given), outvars=equation.outvars, eqns=[equation]
    )
    return jax.core.eval_jaxpr(alone, [], *given.values())


def _keeps_rows_apart(equation: Any, inputs: list[Any], batch: tuple[int, ...]) -> bool:
    """Given that the inputs which depend on x have the batch's axes first."""
    primitive, params, rank = equation.primitive, equation.params, len(batch)
    if primitive.multiple_results or equation.outvars[0].aval.shape[:rank] != batch:
        return False
    if primitive is lax.broadcast_in_dim_p:
        return params["broadcast_dimensions"][:rank] == tuple(range(rank))
    if primitive in (lax.reduce_sum_p, lax.reduce_max_p, lax.reduce_min_p):
        return all(axis >= rank for axis in params["axes"])
    if primitive is lax.dot_general_p:  # with weights that all rows share
        (summed, _), (paired, _) = params["dimension_numbers"]
        is_shared = not paired and not isinstance(inputs[1], _Slot)
        return is_shared and all(axis >= rank for axis in summed)
    return primitive.name in _ELEMENTWISE.split()
