"""Compile the standard benchmark for an A100 without one, and count loops, kernels and memory.

This shows the shape of the program, and nothing of its speed. It needs `jax[cuda13]`.

    python -m benchmarks.gpu_compile
"""

import os
import re

os.environ.update(JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1", JAX_PLATFORMS="cpu")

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


def loss(center: jax.Array, weight: jax.Array, alpha: jax.Array, beta: jax.Array) -> jax.Array:
    return jnp.sum(jaxasc.solve(jaxasc.Quadratic(center, weight), alpha, beta).x ** 2)


def main() -> None:
    device = topologies.get_topology_desc(
        "topology", "cuda", target_config=A100, topology="1x1x1"
    ).devices[0]
    array = jax.ShapeDtypeStruct(
        (4096, 256), jnp.float32, sharding=jax.sharding.SingleDeviceSharding(device)
    )
    print("| Program | Loops | Kernels in the loop | Kernels in all | Working bytes per variable |")
    print("|---|--:|--:|--:|--:|")
    for name, function in ("forward", loss), ("with gradient", jax.grad(loss, (0, 1, 2, 3))):
        program = jax.jit(function).lower(*[array] * 4).compile()
        text, memory = program.as_text(), program.memory_analysis()
        assert text is not None
        assert memory is not None
        bodies = re.findall(r" while\(.*body=(%[\w.-]+)", text)
        looped = sum(
            text.split(f"\n{body} ")[1].split("\n}")[0].count(" fusion(") for body in bodies
        )
        size = memory.temp_size_in_bytes / array.size
        print(f"| {name} | {len(bodies)} | {looped} | {text.count(' fusion(')} | {size:.0f} |")


if __name__ == "__main__":
    main()
