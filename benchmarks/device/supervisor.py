"""Keep the run to its time, and keep a crash or a hang in one case from losing any other."""

import multiprocessing
import os
import time
from collections.abc import Callable
from typing import Any

from benchmarks.device.report import Report, Row

PATIENCE = 90
"""A case that takes more seconds than this has hung."""


def _work(first: int, pipe: Any) -> None:
    """Only the worker imports JAX, so that a new one finds the device free."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # PyTorch needs memory too
    from benchmarks.device.worker import work

    work(first, pipe)


def supervise(
    report: Report, seconds: float, work: Callable[..., None] = _work, patience: float = PATIENCE
) -> int:
    """Run the cases in a process of their own, and go on in a new one if that is lost."""
    deadline, context = time.monotonic() + seconds, multiprocessing.get_context("spawn")
    tasks: list[Any] = []
    done = 0

    def receive(pipe: Any, patience: float) -> Any:
        """A failed row if the worker is lost, and None if the time is up."""
        left = deadline - time.monotonic()
        try:
            if pipe.poll(max(min(left, patience), 0)):
                return pipe.recv()
        except EOFError:
            return Row(["CRASHED"], False)
        return Row([f"HUNG for {patience} s"], False) if left > patience else None

    while time.monotonic() < deadline and (done < len(tasks) or not tasks):
        pipe, other_end = context.Pipe(duplex=False)
        worker = context.Process(target=work, args=(done, other_end), daemon=True)
        worker.start()
        other_end.close()
        try:
            greeting = receive(pipe, PATIENCE)
            if isinstance(greeting, Row):
                report.add("Answers", ["starting JAX, and the self-check", ""], greeting)
            if greeting is None or isinstance(greeting, Row):
                break
            report.heading, tasks = greeting
            while done < len(tasks) and (row := receive(pipe, patience)) is not None:
                report.add(tasks[done][0], tasks[done][1], row)
                done += 1
                if row.cells[0].startswith(("FAILED", "CRASHED", "HUNG")):
                    break
        finally:
            worker.kill()
            worker.join()
    closing = f"{report.passed} passed, {report.failed} failed, {len(tasks) - done} not reached."
    report.write(closing)
    print(f"{closing} The report is {report.path}.")
    return int(report.failed > 0 or report.passed == 0)
