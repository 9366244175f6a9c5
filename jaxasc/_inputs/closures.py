"""A user's function, traced, and identified by all that it computes."""

import hashlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core, linear_util
from jax.interpreters import partial_eval

from jaxasc._inputs.arrays import is_float

_RULE_DEPTH = 6


class _Rules(set[Hashable]):
    """The derivative rules that a walk over a jaxpr has met."""

    def __init__(self, into_jit: bool) -> None:
        self.into_jit = into_jit


class Closure:
    """A user's function of `(inputs, *arguments)`, where the inputs are what it closed over. So a
    derivative rule sees those, and new numbers reuse a compiled program.

    Closures are equal if they and their derivative rules compute the same, wherever they came
    from. So a repeated function does not compile again, and a changed one always does.
    """

    def __init__(self, jaxpr: Any, structure: Any, arguments: list[Any], into_jit: bool) -> None:
        self.traced, self.structure = core.ClosedJaxpr(jaxpr, []), structure
        self._key = structure, _identity(self.traced, arguments, into_jit)
        self._hash = hash(self._key)

    def __call__(self, inputs: Sequence[Any], *arguments: Any) -> Any:
        results = core.jaxpr_as_fun(self.traced)(*inputs, *jax.tree.leaves(arguments))
        return self.structure.unflatten(results)

    def with_any_types(self, inputs: Sequence[Any], *arguments: Any) -> Any:
        given = zip([*inputs, *arguments], self.traced.in_avals, strict=True)
        return self([each.astype(type_.dtype) for each, type_ in given])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Closure) and self._key == other._key

    def __hash__(self) -> int:
        return self._hash

    def depends_on_its_arguments(self, inputs: int) -> bool:
        jaxpr = self.traced.jaxpr
        return any(partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1][inputs:])


def closure_of(
    function: Callable[..., Any], *arguments: Any, is_a_cost: bool = False
) -> tuple[Closure, list[Any], Any]:
    """The function, what it closes over, and the types of its result.

    A cost keeps the numbers that are written in it, which the compiler can then fold. The jitted
    functions that it calls are known by what they compute, and any other's by their identity.
    """
    traced, result = jax.make_jaxpr(lambda *each: function(*each), return_shape=True)(*arguments)
    jaxpr, names, inputs = traced.jaxpr, list(traced.jaxpr.constvars), list(traced.consts)

    def named(atom: Any) -> Any:
        if is_a_cost or not isinstance(atom, core.Literal) or not is_float(atom.val):
            return atom
        names.append(core.Var(atom.aval))
        inputs.append(atom.val)
        return names[-1]

    equations = [each.replace(invars=list(map(named, each.invars))) for each in jaxpr.eqns]
    inputs, leaves = list(map(jnp.asarray, inputs)), jax.tree.leaves(arguments)
    own = jaxpr.invars[len(jaxpr.invars) - len(leaves) :]
    opened = jaxpr.replace(constvars=[], invars=[*names, *own], eqns=equations)
    return Closure(opened, jax.tree.structure(result), inputs + leaves, is_a_cost), inputs, result


def digest(inputs: list[Any]) -> Hashable:
    """It is equal for equal numbers."""
    return _fingerprint(inputs, _Rules(False))


def _identity(traced: Any, arguments: list[Any], into_jit: bool) -> Hashable:
    """A derivative rule shows only when differentiated, so go on until no new one turns up."""
    keys, rules, seen = [], _Rules(into_jit), 0
    for _ in range(_RULE_DEPTH):
        keys.append(_fingerprint(traced, rules))
        if len(rules) == seen:
            break
        try:
            seen, traced = len(rules), _differentiated(traced, arguments)
        except TypeError:  # a rule for reverse mode alone cannot be seen, so it equals no other
            return object()
    return tuple(keys)


def _differentiated(traced: Any, arguments: list[Any]) -> Any:
    def direction(value: Array) -> Any:
        return value if is_float(value) else np.zeros(jnp.shape(value), jax.dtypes.float0)

    def derivative(*values: Array) -> Any:
        return jax.jvp(core.jaxpr_as_fun(traced), values, tuple(map(direction, values)))[1]

    return jax.make_jaxpr(derivative)(*arguments)


def _fingerprint(value: Any, rules: _Rules) -> Hashable:
    """Everything in a jaxpr, nested constants included. Its derivative rules go into `rules`."""
    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        constants = _fingerprint(list(getattr(value, "consts", ())), rules)
        return constants, _equations(getattr(value, "jaxpr", value), rules)
    if isinstance(value, list | tuple):
        return tuple(_fingerprint(each, rules) for each in value)
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, float) or (hasattr(value, "__array__") and not isinstance(value, type)):
        array = np.asarray(value)
        return array.shape, array.dtype, hashlib.blake2b(array.tobytes()).digest()
    try:
        hash(value)
    except TypeError:
        return object()
    return value


def _equations(jaxpr: Any, rules: _Rules) -> Hashable:
    names: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, _fingerprint(atom.val, rules)
        return atom.aval, names.setdefault(atom, len(names))

    lines: list[Hashable] = [tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))]
    for equation in jaxpr.eqns:
        params = dict(equation.params)
        for key, value in equation.params.items():
            if isinstance(value, linear_util.WrappedFun):  # a rule that has not been traced yet
                rules.add((params.pop(key).debug_info.func_src_info, str(params.get("call_jaxpr"))))
        by_identity = equation.primitive is core.primitives.jit_p and not rules.into_jit
        jitted = params.pop("jaxpr") if by_identity else None
        atoms = tuple(map(name, [*equation.invars, *equation.outvars]))
        lines.append(
            (equation.primitive, jitted, atoms, _fingerprint(sorted(params.items()), rules))
        )
    return *lines, tuple(map(name, jaxpr.outvars))


def pruned(function: Callable[[Array], Any], like: Array) -> tuple[Callable[[Array], Any], Any]:
    """Without what its results do not need, which JAX leaves in the body of a loop; and the types
    of those results."""
    closed, types = jax.make_jaxpr(function, return_shape=True)(like)
    jaxpr, _ = partial_eval.dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals), True)
    call = core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, closed.consts))
    return lambda value: jax.tree.unflatten(jax.tree.structure(types), call(value)), types
