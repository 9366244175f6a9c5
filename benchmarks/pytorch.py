"""The PyTorch layer end to end, forward and backward."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import jaxasc
from benchmarks import cases, heap, instances, peers
from benchmarks.comparison import Comparison, Side, gap


def _step(name: str, function: Callable[..., Any], arrays: Any, dtype: Any, expected: Any) -> Side:
    """It differentiates sum(x**2) in every array."""
    import torch

    inputs = [torch.tensor(each.astype(dtype), requires_grad=True) for each in arrays]

    def run() -> Any:
        x = function(*inputs)
        torch.autograd.grad(x.square().sum(), inputs)
        return x.detach().numpy()

    return Side(name, run, arrays[0].size, gap(run(), expected))


def against_layers() -> Iterator[Comparison]:
    import entmax
    import torch

    for rows, n, method, its_rows in (32, 24, "active_set", 32), (4096, 256, "ipm", 128):
        arrays, case = instances.standard(rows, n), f"PyTorch, {rows} × {n}"
        x, layer = heap.prepare(*arrays)(), jaxasc.torch.layer(cases.allocate)
        some, rival = [each[:its_rows] for each in arrays], peers.moreau_layer(its_rows, n, method)
        yield Comparison(
            f"{case}, float64, with gradient",
            _step("jaxasc", layer, arrays, np.float64, x),
            _step(f"Moreau's layer, `{method}`", rival, some, np.float64, x[:its_rows]),
        )
        for ours, theirs in ("sparsemax", "sparsemax"), ("entmax", "entmax15"):
            layer, rival = jaxasc.torch.layer(getattr(jaxasc.ops, ours)), getattr(entmax, theirs)
            x = rival(torch.tensor(arrays[0])).numpy()
            yield Comparison(
                f"{case}, `{ours}`, float32, with gradient",
                _step("jaxasc", layer, arrays[:1], np.float32, x),
                _step(f"entmax, `{theirs}`", rival, arrays[:1], np.float32, x),
            )
