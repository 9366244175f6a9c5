"""Run by test_sharding.py in a process that has four CPU devices."""

import re
import sys
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable
from jax.sharding import AbstractMesh, AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxasc
from benchmarks.instances import standard
from tests.helpers import families, oracles

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
mode = sys.argv[1]
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_use_shardy_partitioner", "gspmd" not in mode)
center, _, alpha, beta = standard(1204, 16)


def allocate(center, weight, alpha, beta):
    if "custom" in mode:
        objective = jaxasc.Custom(lambda x: weight / 2 * (x - center) ** 2)
    else:
        objective = jaxasc.Quadratic(center, weight)
    if "battery" in mode:  # the same problem, by the interior point method
        most = np.where(np.arange(16) == 15, 0, np.inf)
        solution = jaxasc.solve_storage(
            objective,
            jaxasc.Piecewise([99], [0, 1]),
            inflow=-alpha,
            level_max=most,
            lower=0,
            upper=beta,
        )
    else:
        solution = jaxasc.solve(objective, alpha, beta)
    return solution.x, solution.prices, solution.value


mesh = jax.make_mesh((4,), ("rows",), (AxisType.Explicit if "explicit" in mode else AxisType.Auto,))
rows, specs = P("rows"), (P("rows"), P(), P("rows"), P("rows"))
function = jax.vmap(allocate, (0, None, 0, 0)) if "vmap" in mode else allocate
if "shard_map" in mode:
    function = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=rows)


def loss(*inputs):
    x, prices, value = function(*inputs)
    return jnp.sum(value) + jnp.sum(x), (x, prices)


inputs = [
    jax.device_put(each, NamedSharding(mesh, spec))
    for each, spec in zip((center, 1.5, alpha, beta), specs, strict=True)
]
gradient = jax.jit(jax.grad(loss, (0, 1, 2), has_aux=True))
if "stored" in mode:
    folder, events = tempfile.TemporaryDirectory(), []
    jax.config.update("jax_compilation_cache_dir", folder.name)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
with jax.set_mesh(mesh):
    compiled = gradient.lower(*inputs).compile()
    (d_center, d_weight, d_alpha), (x, prices) = compiled(*inputs)

assert not re.findall("all-gather|all-to-all|collective-permute", compiled.as_text())
assert bool(re.search("jaxasc_(find|interior)", compiled.as_text())) == ("cpu" in jaxasc.kernels())
assert all(
    each.sharding.is_equivalent_to(NamedSharding(mesh, rows), 2) for each in (x, d_center, d_alpha)
)
x, prices = np.asarray(x), np.asarray(prices)
if "battery" in mode:  # its prices are equal within a block only to rounding
    exact = np.asarray(jaxasc.solve(jaxasc.Quadratic(center, 1.5), alpha, beta).prices)
    np.testing.assert_allclose(prices, exact, atol=1e-12)
    prices = exact
cost = families.Cost(None, lambda x: 1.5 * (x - center))
assert oracles.optimal(oracles.Bounds.ascending(alpha, beta), cost, x, prices, 1e-13).all()
np.testing.assert_allclose(d_center, 1.5 * (center - x), atol=1e-12)
np.testing.assert_allclose(d_weight, np.sum((x - center) ** 2) / 2)
np.testing.assert_allclose(d_alpha, prices + 1, atol=1e-12)

if "stores" in mode:

    def stores(price):
        def plan(fee):
            return jaxasc.solve_battery(
                price, 2, 1, retention=0.9, wear=fee, solar=abs(price), initial=1.5, final_price=1
            )

        whole = jaxasc.solve(jaxasc.Quadratic(4 * price), np.arange(16) % 2, integer=True).x
        return jaxasc.within_budget(plan, 1.5)[0].level, whole

    with jax.set_mesh(mesh):
        function = (
            jax.shard_map(stores, mesh=mesh, in_specs=rows, out_specs=rows)
            if "shard_map" in mode
            else stores
        )
        split = jax.jit(function).lower(inputs[0]).compile()
        assert not re.findall("all-gather|all-to-all|collective-permute", split.as_text())
        found = split(inputs[0])
    np.testing.assert_allclose(found, stores(center), atol=1e-12)

if "kinks" in mode:
    kinked = np.arange(len(center))[:, None] % 11 == 0

    def with_kinks(center, alpha, beta):
        cost = jaxasc.Custom(lambda x: jnp.where(kinked, abs(x - center), 0.75 * (x - center) ** 2))
        return jaxasc.solve(cost, alpha, beta).x

    if "explicit" in mode:  # with no mesh set, the refusal below does not apply
        values = jaxasc.Custom(lambda x: (x - inputs[0]) ** 2).value(inputs[2])
        np.testing.assert_allclose(values, (alpha - center) ** 2)
    with jax.set_mesh(mesh):
        if "explicit" in mode:
            with np.testing.assert_raises_regex(ValueError, "auto_axes"):
                jax.jit(with_kinks).lower(inputs[0], *inputs[2:])
            with_kinks = jax.sharding.auto_axes(with_kinks, out_sharding=rows)
        split = jax.jit(with_kinks).lower(inputs[0], *inputs[2:]).compile()
        assert not re.findall("all-gather|all-to-all|collective-permute", split.as_text())
        found = split(inputs[0], *inputs[2:])
    flat = jaxasc.solve(jaxasc.Piecewise(center[..., None], [-1, 1]), alpha, beta).x
    np.testing.assert_allclose(found, np.where(kinked, flat, x), atol=1e-12)

if "shard_map" in mode:

    def depot(price):
        def cars(extra):
            return jaxasc.solve(jaxasc.Linear(price) + extra, [[0, 0, 4], [0, 0, 3]], 2)

        return jaxasc.subject_to(cars, lambda x: x.sum(0), upper=3)[0].x.sum(0)

    price = np.array([[1.0, 2, 3], [3, 2, 1]] * 2)
    totals = jax.jit(jax.shard_map(jax.vmap(depot), mesh=mesh, in_specs=rows, out_specs=rows))(
        price
    )
    np.testing.assert_allclose(totals, [[3, 3, 1], [1, 3, 3]] * 2, atol=1e-12)

if "stored" in mode:
    jax.clear_caches()
    events.clear()
    with jax.set_mesh(mesh):
        gradient.lower(*inputs).compile()
    assert "/jax/compilation_cache/cache_hits" in events

    loaded = serialize_executable.deserialize_and_load(*serialize_executable.serialize(compiled))
    np.testing.assert_array_equal(loaded(*inputs)[0][0], d_center)

    abstract = AbstractMesh((4,), ("rows",), (AxisType.Auto,))
    types = [
        jax.ShapeDtypeStruct(each.shape, each.dtype, sharding=NamedSharding(abstract, spec))
        for each, spec in zip(inputs, specs, strict=True)
    ]
    assert jax.export.export(gradient)(*inputs).nr_devices == 4
    exported = jax.export.export(gradient)(*types)
    np.testing.assert_allclose(exported.call(*inputs)[0][0], d_center, atol=1e-12)
