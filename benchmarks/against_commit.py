"""Time this checkout against another commit. The two processes take turns.

    python -m benchmarks.against_commit REVISION [WORD ...]

Words choose the cases whose names hold one. The other commit is only unpacked. If it has a kernel,
name the folder of its build in OTHER_KERNEL_DIR.
"""

import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import jaxasc
from benchmarks.regressions import CASES, FIRST_CALL
from benchmarks.timing import seconds

ROOT = Path(__file__).parents[1]
TURNS, BURST = 24, 0.05
"""In each turn a side repeats its call for this many seconds, since the other cooled its cache."""
FIRST_CALLS = 7
"""Each is made in a new process."""
# An editable install would otherwise be found before the working directory.
WORKER = """
import importlib.machinery, sys
sys.meta_path.insert(0, importlib.machinery.PathFinder)
from benchmarks.against_commit import serve
serve()
"""


def serve() -> None:
    """For each name on the input, print the best time of a call."""
    if not Path(jaxasc.__file__).resolve().is_relative_to(Path.cwd()):
        raise RuntimeError(f"{jaxasc.__file__} is not the commit that was to be timed.")
    print("ready", flush=True)
    prepared = functools.cache(lambda name: CASES[name]())
    for name in map(str.strip, sys.stdin):
        times = [seconds(prepared(name))]
        while sum(times) < BURST:
            times.append(seconds(prepared(name)))
        print(min(times), flush=True)


def main(revision: str, *words: str) -> None:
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

        def take_turns(name: str, turns: int) -> list[list[float]]:
            with start(folder, JAXASC_KERNEL_DIR=kernel) as other, start(ROOT) as here:
                for worker in other, here:  # neither is timed while the other starts
                    worker.stdout.readline()
                return [[ask(other, name), ask(here, name)] for _ in range(turns)]

        print(f"| Case | {revision}, ms | This checkout, ms | Ratio |\n|---|--:|--:|--:|")
        for name in (each for each in CASES if any(a in each for a in words or [""])):
            if FIRST_CALL in name:
                times = [take_turns(name, 1)[0] for _ in range(FIRST_CALLS)]
            else:
                times = take_turns(name, TURNS)
            before, now = 1000 * np.min(times, 0)
            print(f"| {name} | {before:.3f} | {now:.3f} | {before / now:.2f} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
