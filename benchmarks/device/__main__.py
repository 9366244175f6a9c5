"""Prove and time the solver on JAX's default device, within a given time and with no download.

It writes device.md as it goes. It exits with 1 if an answer is wrong, if a case crashes or hangs,
or if the JAX implementation runs where the kernel should.
"""

import argparse
import sys
from pathlib import Path

from benchmarks.device.report import Report
from benchmarks.device.supervisor import supervise


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.device", description=__doc__)
    parser.add_argument("--seconds", type=float, default=480, help="the most that the run takes")
    parser.add_argument("--output", type=Path, default=Path("out"), metavar="FOLDER")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    return supervise(Report(arguments.output / "device.md"), arguments.seconds)


if __name__ == "__main__":
    sys.exit(main())
