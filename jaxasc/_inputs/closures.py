"""A user's function, traced, and identified by all that it computes."""

import dataclasses
import hashlib
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.interpreters import partial_eval

from jaxasc._inputs.arrays import Shape, is_float

_RULE_DEPTH = 6


class _Rules(set[Hashable]):
    """The derivative rules that a walk over a jaxpr has met."""

    def __init__(self, into_jit: bool) -> None:
        self.into_jit = into_jit


class Program:
    """A traced function of `(constants, x, *params)`.

    Programs are equal if they and their derivative rules compute the same, wherever they came
    from. So a repeated cost does not compile again, and a changed one always does.
    """

    def __init__(self, traced: Any, *arguments: Array, into_jit: bool = True) -> None:
        """Without `into_jit`, a jitted function is known by its identity, as in `jit`."""
        self.shape: Shape = getattr(arguments[0], "shape", ()) if arguments else ()
        if traced.consts:  # trace again with these as arguments, so as to hold on to none
            traced = jax.make_jaxpr(
                lambda constants, *rest: jax.core.eval_jaxpr(traced.jaxpr, constants, *rest)
            )(inputs := list(traced.consts), *arguments)
            arguments = (*inputs, *arguments)
        # The steps of a program that was traced under such a mesh run under no other.
        self.has_explicit_axes = bool(jax.sharding.get_abstract_mesh().explicit_axes)
        self._traced = traced
        self._key = _identity(traced, arguments, into_jit)
        self._hash = hash(self._key)

    def results(self, *arguments: Any) -> list[Array]:
        return core.jaxpr_as_fun(self._traced)(*arguments)

    def __call__(self, constants: tuple[Array, ...], x: Array, *params: Array) -> Array:
        return self.results(*constants, x, *params)[0]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def __hash__(self) -> int:
        return self._hash


@dataclasses.dataclass(frozen=True)
class Closure:
    """A user's function with every number that it closes over as a first argument, so that a
    derivative rule sees them, and new numbers reuse a compiled program."""

    program: Program
    structure: Any

    def __call__(self, inputs: list[Any], *arguments: Any) -> Any:
        return self.structure.unflatten(self.program.results(*inputs, *jax.tree.leaves(arguments)))

    def depends_on_its_arguments(self, inputs: int) -> bool:
        jaxpr = self.program._traced.jaxpr
        return any(partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1][inputs:])


def closure_of(function: Callable[..., Any], *arguments: Any) -> tuple[Closure, list[Any], Any]:
    """The function, what it closes over, and the types of its result."""
    traced, result = jax.make_jaxpr(lambda *each: function(*each), return_shape=True)(*arguments)
    jaxpr, names, inputs = traced.jaxpr, list(traced.jaxpr.constvars), list(traced.consts)

    def named(atom: Any) -> Any:
        if not isinstance(atom, core.Literal) or not is_float(atom.val):
            return atom
        names.append(core.Var(atom.aval))
        inputs.append(atom.val)
        return names[-1]

    equations = [each.replace(invars=list(map(named, each.invars))) for each in jaxpr.eqns]
    opened = jaxpr.replace(
        constvars=[],
        invars=[*names, *jaxpr.invars[len(jaxpr.invars) - len(jax.tree.leaves(arguments)) :]],
        eqns=equations,
    )
    program = Program(
        core.ClosedJaxpr(opened, []),
        *map(jnp.asarray, inputs),
        *jax.tree.leaves(arguments),
        into_jit=False,
    )
    return (
        Closure(program, jax.tree.structure(result)),
        [jnp.asarray(each) for each in inputs],
        result,
    )


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """A function as it was traced. Two are equal if they have the same steps and numbers."""

    closure: Closure
    digest: Hashable
    inputs: list[Any] = dataclasses.field(compare=False)

    @classmethod
    def of(cls, function: Callable[..., Any], *arguments: Any) -> "Snapshot":
        closure, inputs, _ = closure_of(function, *arguments)
        return cls(closure, _fingerprint(inputs, _Rules(False)), inputs)

    def __call__(self, *arguments: Any) -> Any:
        return self.closure(self.inputs, *arguments)


def _identity(traced: Any, arguments: tuple[Array, ...], into_jit: bool) -> Hashable:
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


def _differentiated(traced: Any, arguments: tuple[Array, ...]) -> Any:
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
        if equation.primitive is core.primitives.custom_jvp_call_p:
            source = params.pop("jvp_jaxpr_fun").debug_info.func_src_info
            rules.add((source, str(params["call_jaxpr"])))
        jitted = (
            None
            if rules.into_jit or equation.primitive is not core.primitives.jit_p
            else params.pop("jaxpr")
        )
        atoms = tuple(map(name, [*equation.invars, *equation.outvars]))
        lines.append(
            (equation.primitive, jitted, atoms, _fingerprint(sorted(params.items()), rules))
        )
    return *lines, tuple(map(name, jaxpr.outvars))
