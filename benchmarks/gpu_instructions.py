"""Count the GPU kernel's work in float32, by running its PTX. These are counts, and not times.

    python -m benchmarks.gpu_instructions [--opcodes] [WORD ...]

It exits with 1 if a kernel passes its limit, spills, or takes too many registers for an A100.
"""

import collections
import re
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxasc
from benchmarks import cases, instances

_VARIABLES, _MOST_REGISTERS = 16384, 168


def _battery(price: jax.Array) -> jax.Array:
    efficiencies: dict[str, Any] = {"charge_efficiency": 0.94, "discharge_efficiency": 0.94}
    return jaxasc.solve_battery(price, 2, 1, retention=0.99, wear=10, **efficiencies).x


def _prices(rows: int, n: int) -> list[np.ndarray]:
    return [instances.real_prices(rows, n)]


CASES: list[tuple[str, Callable[..., Any], Callable[[int, int], Any], int, int]] = [
    ("standard", cases.allocate, instances.standard, 4, 30),
    ("standard", cases.allocate, instances.standard, 24, 32),
    ("standard", cases.allocate, instances.standard, 256, 32),
    ("standard, with gradient", cases.gradients, instances.standard, 256, 55),
    ("`solve_battery` with a leak", _battery, _prices, 24, 120),
    ("`solve_battery` with a leak", _battery, _prices, 168, 160),
    ("`sparsemax`", jaxasc.ops.sparsemax, lambda *shape: instances.standard(*shape)[:1], 256, 25),
]
"""Each has its n, and its target of warp instructions for a variable."""
_SHORT_OF_TARGET = {("standard", 24): 36, ("standard", 256): 35}
"""These miss their targets. Their limit is what they take now, so that they get no worse."""


def main(arguments: list[str]) -> int:
    from tests.gpu.stand_in import installed

    gpu, words, misses = installed(), [a for a in arguments if a != "--opcodes"], 0
    print(
        "| Case | n | Warp instructions a variable | Target | Registers | Spilled bytes | "
        "Sectors over the least |"
    )
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name, function, draw, n, target in CASES:
        if words and not any(word in f"{name} {n}" for word in words):
            continue
        inputs = [np.float32(each) for each in draw(_VARIABLES // n // 32 * 32, n)]
        program = jax.jit(function).lower(*inputs).compile()
        gpu.launches.clear()
        jax.block_until_ready(program(*inputs))
        binaries, counts, sectors = zip(*gpu.launches, strict=True)
        log = b"".join(each.log for each in binaries).decode()
        total: collections.Counter[str] = sum(counts, collections.Counter())
        touched, least = np.sum(sectors, 0)
        registers = max(map(int, re.findall(r"(\d+) registers", log)))
        spilled = sum(map(int, re.findall(r"(\d+) bytes (?:spill stores|stack frame)", log)))
        rate = total.total() / inputs[0].size
        print(
            f"| {name} | {n} | {rate:.1f} | {target} | {registers} | {spilled} | "
            f"{touched / least:.2f} |",
            flush=True,
        )
        if "--opcodes" in arguments:
            print(
                *(f"{op} {count / inputs[0].size:.1f}" for op, count in total.most_common(14)),
                sep=", ",
            )
        limit = _SHORT_OF_TARGET.get((name, n), target)
        misses += rate > limit or spilled > 0 or registers > _MOST_REGISTERS
    return 1 if misses else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
