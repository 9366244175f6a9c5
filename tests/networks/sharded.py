"""Run by test_derivatives.py in a process that has two CPU devices."""

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

from jaxasc import Flow, Linear, Store, solve_network

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_platforms", "cpu")


def bills(needed):
    flows = {"plug": Flow({"car": 1}, Linear([10, 20, 30]), upper=11)}
    plan = solve_network({"car": Store(level_min=needed)}, flows)
    return plan.value + plan.x["plug"][:, 0]


needed = np.float32([[0, 0, 5], [0, 0, 13]] * 2)
for mode in "automatic", "shard_map", "explicit":
    mesh = jax.make_mesh(
        (2,), ("rows",), (AxisType.Explicit if mode == "explicit" else AxisType.Auto,)
    )
    specs = {"mesh": mesh, "in_specs": P("rows"), "out_specs": P("rows")}
    function = jax.shard_map(bills, **specs) if mode == "shard_map" else bills
    with jax.set_mesh(mesh):
        given = jax.device_put(needed, NamedSharding(mesh, P("rows")))
        gradient = jax.jit(jax.grad(lambda a, f=function: f(a).sum())).lower(given).compile()
    assert "all-gather" not in gradient.as_text(), mode
    np.testing.assert_allclose(np.asarray(gradient(given))[:, -1], [11, 20] * 2, rtol=1e-6)
