"""`python -m benchmarks.device` reports each way in which a device can let it down."""

import dataclasses
import os
import time

import numpy as np
import pytest

from benchmarks.device import answers, worker
from benchmarks.device.report import Report, Row
from benchmarks.device.supervisor import supervise
from tests.helpers import paths


def troubles():
    runs = {
        "crashes": lambda: os._exit(1),
        "raises": lambda: 1 / 0,
        "hangs": lambda: time.sleep(60),
        "is fine": lambda: Row(["right"], True),
    }
    return (worker.Task("Answers", [name, ""], run) for name, run in runs.items())


def work_with_troubles(first, pipe):
    worker.work(first, pipe, troubles)


@pytest.mark.slow
def test_a_crash_or_a_hang_loses_no_other_case(tmp_path):
    assert supervise(Report(tmp_path / "device.md"), 300, work_with_troubles, patience=2) == 1
    text = (tmp_path / "device.md").read_text()
    for part in "CRASHED", "ZeroDivisionError", "HUNG", "right", "1 passed, 3 failed, 0 not":
        assert part in text


@paths.needs_kernel
def test_a_wrong_answer_and_a_fallback_both_fail():
    case = dataclasses.replace(answers.THROUGH_PYTORCH)
    assert case.check("float32").passed
    x, gradient = case.expected
    spoiled = np.where(np.arange(len(x))[:, None] == 5, np.nan, x)
    for found, routines, verdict in [
        ((x + 1e-3, gradient), {"find", "blocks"}, "WRONG"),
        ((spoiled, gradient), {"find", "blocks"}, "WRONG"),
        ((x, -gradient), {"find", "blocks"}, "WRONG"),
        ((x, gradient), {"find"}, "FELL BACK"),
    ]:
        row = case.judge("float32", found, routines, 0)
        assert (row.cells[-1], row.passed) == (verdict, False)
