"""Train across processes with `jax.distributed`: each holds its own share of the batch.

python -m examples.distributed
"""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxasc

ROWS, N, FEATURES, STEPS = 64, 8, 4, 40


def train() -> dict[str, Any]:
    """Learn a linear map from features to the centres of a quadratic cost, from allocations."""
    mesh = jax.make_mesh((jax.device_count(),), ("rows",), (AxisType.Explicit,))
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(FEATURES, N)) / 2

    def shard(whole: np.ndarray) -> jax.Array:
        by_rows = NamedSharding(mesh, PartitionSpec("rows"))
        return jax.make_array_from_callback(whole.shape, by_rows, lambda index: whole[index])

    features, demand = shard(rng.normal(size=(ROWS, FEATURES))), shard(rng.uniform(size=(ROWS, N)))
    optimiser = optax.adam(0.1)

    @jax.jit
    def step(
        weights: jax.Array, state: Any, features: jax.Array, demand: jax.Array, target: jax.Array
    ) -> Any:
        def loss(weights: jax.Array) -> jax.Array:
            return jnp.mean(
                (jaxasc.solve(jaxasc.Quadratic(features @ weights), demand).x - target) ** 2
            )

        value, gradient = jax.value_and_grad(loss)(weights)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(weights, updates), state, value

    with jax.set_mesh(mesh), jax.default_matmul_precision("highest"):
        target = jaxasc.solve(jaxasc.Quadratic(features @ truth), demand).x
        weights, losses = jnp.zeros((FEATURES, N)), []
        state = optimiser.init(weights)
        for _ in range(STEPS):
            weights, state, value = step(weights, state, features, demand, target)
            losses.append(value.item())
    return {"devices": mesh.size, "losses": losses, "weights": weights.tolist()}


def work(address: str, processes: int, rank: int) -> None:
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(address, processes, rank, coordinator_bind_address=address)
    print(json.dumps(train()))
    jax.distributed.shutdown()


def launch(processes: int) -> dict[str, Any]:
    """Run `train` in that many CPU processes on this machine, and return what the first reports."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    # A proxy would swallow the processes' calls to each other.
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    workers = [
        subprocess.Popen(
            [sys.executable, "-m", "examples.distributed", address, str(processes), str(rank)],
            cwd=Path(__file__).parents[1],
            env=environment | {"JAX_PLATFORMS": "cpu"},
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank in range(processes)
    ]
    try:
        outputs = [worker.communicate(timeout=300)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    if any(worker.returncode for worker in workers):
        raise RuntimeError("A training process failed. Its error is printed above.")
    return json.loads(next(line for line in outputs[0].splitlines() if line.startswith("{")))


if __name__ == "__main__":
    if sys.argv[1:]:
        work(sys.argv[1], *map(int, sys.argv[2:]))
    else:
        for count in (1, 2):
            losses = launch(count)["losses"]
            print(f"{count} process(es): the loss falls from {losses[0]:.9f} to {losses[-1]:.9f}")
