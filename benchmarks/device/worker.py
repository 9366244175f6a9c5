"""The process that holds the device. It runs the cases in order, and tells of each beforehand."""

import functools
import os
import traceback
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax

import jaxasc
from benchmarks.device import answers, paths, times
from benchmarks.device.report import Row, Skipped
from jaxasc._kernel.loading import why_missing


class Task(NamedTuple):
    table: str
    labels: list[str]
    run: Callable[[], Row]


def tasks() -> Iterator[Task]:
    """From the most telling to the least."""

    def checks(cases: Any, precision: str) -> Iterator[Task]:
        for case in cases:
            yield Task("Answers", [case.name, precision], functools.partial(case.check, precision))

    def timings(cases: list[times.Timing]) -> Iterator[Task]:
        for case in cases:
            for rival in case.rivals:
                yield Task("Times", [case.name, rival], functools.partial(case.against, rival))

    others, torch = list(answers.others()), answers.THROUGH_PYTORCH
    yield from checks(answers.REAL, "float32")
    yield from timings(times.HEADLINES)
    yield from checks(answers.REAL, "float64")
    yield Task("Answers", [torch.name, "float32"], torch.check_in_pytorch)
    yield from checks(others, "float32")
    yield from timings(times.OTHERS)
    yield from checks(others, "float64")


def work(first: int, pipe: Any, listed: Callable[[], Iterator[Task]] = tasks) -> None:
    device, obstacle = jax.devices()[0], why_missing(paths.platform(), with_self_check=True)
    every = list(listed())
    heading = (
        f"jaxasc {jaxasc.__version__} with JAX {jax.__version__}, on {device.device_kind}, beside "
        f"{os.cpu_count()} processor cores. {obstacle or 'The kernel is loaded.'}"
    )
    pipe.send((heading, [task[:2] for task in every]))
    for task in every[first:]:
        try:
            pipe.send(task.run())
        except Skipped as cause:
            pipe.send(Row([f"skipped: {cause}"], True))
        except Exception as error:
            traceback.print_exc()
            pipe.send(Row([f"FAILED: {error!r:.200}".replace("|", "/")], False))
            return  # a GPU that has met an error cannot be used again
