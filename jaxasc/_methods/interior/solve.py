"""Solve a batch of stores: check, run the method, and verify."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxasc._inputs.arrays import Shape
from jaxasc._kernel.dispatch import Deferred, Kernel, Result, Routine, run
from jaxasc._methods.interior.mehrotra import interior_point
from jaxasc._methods.interior.variables import Point, Program, Variables, program_of
from jaxasc._methods.interior.verification import bounded, held_on_a_pole, reachable, verify
from jaxasc._numerics.floats import epsilon
from jaxasc._numerics.fusion import in_one_loop
from jaxasc._numerics.recurrences import recurrence
from jaxasc._numerics.sweeps import positions, preceding
from jaxasc._objectives.compiled import FAMILIES, term_operands
from jaxasc._problems.answer import Answer
from jaxasc._problems.box import Box
from jaxasc._problems.problem import Problem
from jaxasc._status import NO_FAULT, Check, Fault, first_fault

_MOST_TERMS_ON_THE_KERNEL = 4
"""`kMostTerms` in variables.h."""


@dataclasses.dataclass(frozen=True)
class StoreByInteriorPoint(Deferred):
    results = (*(Result(),) * 3, Result("int32"), Result("int32", per_row=True))

    def answer(self, store: Problem, shape: Shape) -> Answer:
        return Answer(*run(self, store, shape, store.alpha.dtype))

    def in_jax(self, store: Problem, like: Array) -> tuple[Array, ...]:
        like, shape = jnp.zeros_like(like), like.shape
        admitted, store = store.checks(), store.folded()[0]
        retention = 1 if store.retention is None else store.retention
        retention = jnp.where(positions(like) > 0, retention, 0).astype(like.dtype)
        in_reach, feasible = reachable(store, retention, like)
        admitted += [*in_reach, bounded(store, retention, like)]
        program = program_of(feasible._replace(retention=retention), like)
        early_fault = first_fault(admitted, shape)
        program = program._replace(size=jnp.where(early_fault == NO_FAULT, program.size, jnp.nan))
        point = Point(*run(_InteriorPoint(True), program, shape, like.dtype))
        met = (price for price, _ in program.prices_of(point.prices))
        x, level = map(_within, (store, store.levels), program.variables, point[:2], met)
        is_noise = jnp.abs(point.prices) <= epsilon(like.dtype) * program.typical_price
        point = in_one_loop(Point(x, level, jnp.where(is_noise, 0, point.prices)))
        fault = first_fault(verify(store, program, point), shape)
        if any(box.objective._traits.has_pole for box in (store, store.levels)):
            excused = (fault == NO_FAULT) | ~held_on_a_pole(store, retention, like)
            fault = jnp.minimum(first_fault([Check(excused, Fault.HELD_ON_A_POLE)], shape), fault)
        fault = jnp.minimum(early_fault, fault)

        x, level, prices = in_one_loop([jnp.where(fault == NO_FAULT, a, jnp.nan) for a in point])
        ends = (level <= store.floor) | (level >= store.ceiling)
        blocks = recurrence(like, 1, preceding(ends, False)).astype(jnp.int32)
        return x, prices, level, jnp.where(fault == NO_FAULT, blocks, -1), fault


def _within(box: Box, variables: Variables, value: Array, price: Array) -> Array:
    """A variable that the method kept fixed goes to the bound that its price presses it against."""
    bound = jnp.where(price > box.objective._slope(value), box.upper, box.lower)
    return jnp.where(variables.movable, jnp.clip(value, box.lower, box.upper), bound)


@dataclasses.dataclass(frozen=True)
class _InteriorPoint(Routine):
    results = (Result(),) * 3

    def takes(self, platform: str, operands: Program, n: int) -> bool:
        terms = [each.smooth._terms() for each in operands.variables]
        known = all(type(term) in FAMILIES for each in terms for term in each)
        return platform == "cpu" and known and max(map(len, terms)) <= _MOST_TERMS_ON_THE_KERNEL

    def in_jax(self, operands: Program, like: Array) -> Point:
        flows, levels = (each._replace(start=each.start + like) for each in operands.variables)
        inflow, retention = operands.inflow + like, operands.retention + like
        size, steepest, typical = (each + like[..., :1] for each in operands[2:5])
        return interior_point(Program(inflow, retention, size, steepest, typical, flows, levels))

    def on_kernel(self, operands: Program, like: Array, kernel: Kernel) -> list[Array]:
        arrays, options = list(operands[:5]), []
        for each in operands.variables:
            families, parameters = term_operands(each.smooth)
            arrays += [*each[:5], *parameters]
            options += [len(families), *families]
        return kernel("interior", arrays, options)
