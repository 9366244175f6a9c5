"""Compile a few programs for an A100 without one, and count launches and traffic.

Traffic is the size of every launch's operands and results. This shows the shape of the program,
and nothing of its speed. It needs `jax[cuda13]`.
The kernel's time to compile starts from an empty cache.

    python -m benchmarks.gpu_compile
"""

import functools
import math
import os
import re
import tempfile
import time
from typing import Any

os.environ.update(JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1", JAX_PLATFORMS="cpu", JAXASC_CUDA_ARCH="80")

import jax
import jax.numpy as jnp
from jax.experimental import topologies

import jaxasc

A100 = """
platform_name: "CUDA"
device_description_str: "A100-SXM4-40GB"
gpu_device_info {
  cuda_compute_capability { major: 8 }
  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936  l2_cache_size: 41943040
  memory_bandwidth: 1555000000000  device_memory_size: 42949672960
}
"""


_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_INSTRUCTION = r"^\s+(?:ROOT )?(%[\w.-]+) = (.*?) ([a-z][\w-]*)\((.*?)\)(.*)$"


def count(text: str, computation: str = "ENTRY") -> tuple[int, int]:
    """The launches and bytes of a computation in a compiled program, with loops unrolled."""
    body = text.split(f"\n{computation} ")[1].split("\n}")[0]
    sizes, launches, traffic = {}, 0, 0
    for name, types, operation, operands, rest in re.findall(_INSTRUCTION, body, re.MULTILINE):
        sizes[name] = sum(
            int(bits or 8) // 8 * math.prod(map(int, filter(None, shape.split(","))))
            for bits, shape in re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", types)
        )
        if operation == "while":
            # A loop that depends on the data counts once.
            (trips,) = re.findall(r'known_trip_count":{"n":"(\d+)', rest) or [1]
            inner = count(text, re.findall(r"body=(%[\w.-]+)", rest)[0])
        elif operation == "call":
            trips, inner = 1, count(text, re.findall(r"to_apply=(%[\w.-]+)", rest)[0])
        else:
            touched = [name, *re.findall(r"%[\w.-]+", operands)]
            trips, inner = operation not in _FREE, (1, sum(sizes[each] for each in touched))
        launches, traffic = launches + int(trips) * inner[0], traffic + int(trips) * inner[1]
    return launches, traffic


def allocate(center: Any, weight: Any, alpha: Any, beta: Any) -> jax.Array:
    return jaxasc.solve(jaxasc.Quadratic(center, weight), alpha, beta).x


def gradients(*arrays: Any) -> Any:
    return jax.grad(lambda arrays: jnp.sum(allocate(*arrays) ** 2))(arrays)


def leaky(prices: jax.Array, retention: jax.Array, level_cost: Any = None) -> jax.Array:
    cost = jaxasc.Piecewise([0], jnp.stack([prices - 10, prices + 0.12 * jnp.abs(prices)], -1))
    bounds = {"level_max": 2, "lower": -1, "upper": 1}
    return jaxasc.solve_storage(cost, level_cost, retention=retention, **bounds).x


def battery(prices: jax.Array, retention: jax.Array) -> jax.Array:
    return jaxasc.solve_battery(prices, 2, 1, retention=retention, wear=10, charge_efficiency=0.9).x


def main() -> None:
    topology = topologies.get_topology_desc(
        "topology", "cuda", target_config=A100, topology="1x1x1"
    )
    on_the_gpu = jax.sharding.SingleDeviceSharding(topology.devices[0])

    def report(path: str, name: str, function: Any, *shapes: tuple[int, ...]) -> None:
        jax.clear_caches()
        start = time.perf_counter()
        arrays = [jax.ShapeDtypeStruct(each, jnp.float32, sharding=on_the_gpu) for each in shapes]
        program = jax.jit(function).lower(*arrays).compile()
        taken = time.perf_counter() - start
        launches, traffic = count(program.as_text() or "")
        cells = path, name, launches, f"{traffic / arrays[0].size:,.0f}", f"{taken:.1f} s"
        print("|", " | ".join(map(str, cells)), "|", flush=True)

    print(f"JAX {jax.__version__}\n\n| Path | Program | Launches | Bytes a variable | Compile |")
    print("|---|---|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        for path, switch in ("kernel", "1"), ("JAX", "0"):
            os.environ.update(JAXASC_GPU_KERNEL=switch, JAXASC_CACHE_DIR=folder)
            for name, function in ("standard", allocate), ("standard, with gradient", gradients):
                report(path, name, function, *[(4096, 256)] * 4)
            report(path, "`solve_battery` with a leak, n = 24", battery, (4096, 24), ())
            report(path, "leaky store, n = 8,760", leaky, (64, 8760), ())
            report(path, "`sparsemax`, 1024 × 131,072", jaxasc.ops.sparsemax, (1024, 131_072))
    ageing = functools.partial(leaky, level_cost=jaxasc.Quadratic(1.0))
    report("JAX", "quadratic level cost, each loop once, n = 256", ageing, (64, 256), ())


if __name__ == "__main__":
    main()
