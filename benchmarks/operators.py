"""jaxasc.ops at 4096 x 256 in float32, forward, against the packages that people use today."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import optimize

from benchmarks.comparison import Comparison, Side, compiled, gap
from jaxasc import ops


def against_packages() -> Iterator[Comparison]:
    """The reference for every error is the rival's own answer in float64."""
    import entmax
    import torch
    import torchsort
    import TVDCondat2013

    def on_tensors(function: Callable[..., Any]) -> Callable[[np.ndarray], Any]:
        return lambda scores: function(torch.from_numpy(scores)).numpy()

    def by_rows(function: Callable[..., Any]) -> Callable[[np.ndarray], Any]:
        return lambda scores: [function(row) for row in scores]

    scores = np.random.default_rng(0).normal(size=(4096, 256)).astype(np.float32)
    cases: list[tuple[str, Callable[..., Any], str, Callable[..., Any]]] = [
        ("`sparsemax`", ops.sparsemax, "entmax, `sparsemax`", on_tensors(entmax.sparsemax)),
        (
            "`sparsemax`",
            ops.sparsemax,
            "the same, with `k=32`",
            on_tensors(lambda y: entmax.sparsemax(y, k=32)),
        ),
        ("`entmax`, alpha 1.5", ops.entmax, "entmax, `entmax15`", on_tensors(entmax.entmax15)),
        (
            "`entmax`, alpha 1.5",
            ops.entmax,
            "the same, with `k=32`",
            on_tensors(lambda y: entmax.entmax15(y, k=32)),
        ),
        (
            "`entmax`, alpha 1.3",
            lambda y: ops.entmax(y, 1.3),
            "entmax, `entmax_bisect`",
            on_tensors(lambda y: entmax.entmax_bisect(y, 1.3)),
        ),
        ("`isotonic`", ops.isotonic, "SciPy", by_rows(lambda y: optimize.isotonic_regression(y).x)),
        (
            "`total_variation`",
            lambda y: ops.total_variation(y, 1),
            "TVDCondat2013",
            by_rows(lambda y: TVDCondat2013.tvd_2013(y, 1.0)),
        ),
        ("`soft_rank`", ops.soft_rank, "torchsort", on_tensors(torchsort.soft_rank)),
        ("`soft_sort`", ops.soft_sort, "torchsort", on_tensors(torchsort.soft_sort)),
        *(
            (
                f'`{name}`, `"kl"`',
                functools.partial(getattr(ops, name), regularization="kl"),
                "torchsort",
                on_tensors(functools.partial(getattr(torchsort, name), regularization="kl")),
            )
            for name in ("soft_rank", "soft_sort")
        ),
    ]

    def compare(
        case: str, operator: Callable[..., Any], name: str, rival: Callable[..., Any]
    ) -> Comparison:
        expected = np.asarray(rival(scores.astype(float)))
        theirs = Side(name, lambda: rival(scores), scores.size, gap(rival(scores), expected))
        return Comparison(
            f"{case}, float32", compiled("jaxasc", operator, [scores], np.float32, expected), theirs
        )

    return (compare(*each) for each in cases)
