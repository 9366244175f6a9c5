"""Time this checkout against another commit, in float32. The two processes take turns.

    python -m benchmarks.against_commit REVISION

The other commit is only unpacked. If it has a kernel, name the folder of its build in
OTHER_KERNEL_DIR.
"""

import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxasc
from benchmarks import cases, instances
from benchmarks.timing import seconds

ROOT = Path(__file__).parents[1]
FIRST_CALL = "first call with gradient"
# An editable install would otherwise be found before the working directory.
WORKER = """
import importlib.machinery, sys
sys.meta_path.insert(0, importlib.machinery.PathFinder)
from benchmarks.against_commit import serve
serve()
"""


def _cases() -> dict[str, tuple[Callable[..., Any], Any]]:
    arrays, prices = instances.standard(), instances.daily_prices()
    center, weight, alpha, beta = arrays
    one_at_the_end = np.float32(np.arange(256) == 255)

    def share(cost: jaxasc.Objective) -> jax.Array:
        return jaxasc.solve(cost, one_at_the_end).x

    def trade(cost: jaxasc.Objective) -> jax.Array:
        return jaxasc.solve_nested(cost, 0, 2, lower=-1, upper=1).x

    def custom(offset: Any, weight: Any, alpha: Any, beta: Any) -> jax.Array:
        return jaxasc.solve(jaxasc.Custom(cases.log_cost, offset, weight), alpha, beta).x

    tiers = prices[..., None] + np.abs(prices[..., None]) * [-0.1, 0.1]
    return {
        FIRST_CALL: (cases.gradients, arrays),
        "standard": (cases.allocate, arrays),
        "skewed weights": (cases.allocate, instances.skewed()),
        "intermittent demand": (cases.allocate, instances.intermittent()),
        "softmax": (lambda y: share(jaxasc.Entropy(y)), [center]),
        "entmax": (lambda y: share(jaxasc.Power(1.5, 4 / 3) + jaxasc.Linear(-y)), [center]),
        "Linear battery": (lambda p: trade(jaxasc.Linear(p)), [prices]),
        "Piecewise battery": (lambda p: trade(jaxasc.Piecewise([0], p)), [tiers]),
        "Custom": (custom, (np.abs(center) + 0.1, weight, alpha, beta)),
        "Custom, offsets near 0": (custom, (np.abs(center) / 1000, weight, alpha, beta)),
    }


def serve() -> None:
    """For each name on the input, print the time of one call."""
    if not Path(jaxasc.__file__).resolve().is_relative_to(Path.cwd()):
        raise RuntimeError(f"{jaxasc.__file__} is not the commit that was to be timed.")
    calls = {
        name: functools.partial(
            jax.jit(function), *(jnp.asarray(each, jnp.float32) for each in arrays)
        )
        for name, (function, arrays) in _cases().items()
    }
    for line in sys.stdin:
        print(seconds(calls[line.strip()]), flush=True)


def main(revision: str) -> None:
    def start(folder: Any, **environment: str) -> Any:
        command = [sys.executable, "-c", WORKER]
        environment = os.environ | environment | {"PYTHONPATH": str(ROOT)}
        return subprocess.Popen(
            command,
            1,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            cwd=folder,
            env=environment,
        )

    def ask(worker: Any, name: str) -> float:
        print(name, file=worker.stdin)
        return float(worker.stdout.readline())

    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", revision, "jaxasc"], cwd=ROOT)
        subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
        kernel = os.environ.get("OTHER_KERNEL_DIR", folder)
        with start(folder, JAXASC_KERNEL_DIR=kernel) as other, start(ROOT) as here:
            print(f"| Case | {revision}, ms | This checkout, ms | Ratio |\n|---|--:|--:|--:|")
            for name in _cases():
                turns = [
                    [ask(other, name), ask(here, name)]
                    for _ in range(1 if name == FIRST_CALL else 8)
                ]
                before, now = 1000 * np.min(turns, 0)
                print(f"| {name} | {before:.1f} | {now:.1f} | {before / now:.1f} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
