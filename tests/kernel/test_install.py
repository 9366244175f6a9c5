"""What a user meets when a kernel is missing or unfit, and the self-check."""

import os
import shutil
import subprocess
import sys

import pytest

import jaxasc
from jaxasc import __main__ as self_check
from jaxasc._kernel.loading import constants_in

SCRIPT = """
import jaxasc
for _ in range(2):
    x = jaxasc.solve(jaxasc.Quadratic([0.5, 1, -1]), [0, 0, 1]).x
print(x.round(4), jaxasc.kernels())
"""
STAND_IN = """
int jaxasc_interface(void) { return %d; }
int jaxasc_ffi_major(void) { return 0; }
int jaxasc_ffi_minor(void) { return %d; }
"""


def run(folder, *arguments):
    environment = os.environ | {"JAXASC_KERNEL_DIR": str(folder)}
    command = [sys.executable, *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True, env=environment)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="it builds a library")
@pytest.mark.parametrize(
    ("interface", "minor", "cause"),
    [(1, 0, "from other sources"), (constants_in("call.h").INTERFACE, 999, "version 0.999 of XLA")],
)
def test_an_unfit_kernel_gives_one_warning_and_jax_runs(interface, minor, cause, tmp_path):
    command = ["cc", "-shared", "-fPIC", "-xc", "-", "-o", tmp_path / "libjaxasc_cpu.so"]
    subprocess.run(command, input=STAND_IN % (interface, minor), text=True, check=True)
    done = run(tmp_path, "-c", SCRIPT)
    assert done.stdout == "[0.25 0.75 0.  ] ()\n"
    assert [done.stderr.count(each) for each in (cause, "not loaded")] == [1, 1]


@pytest.mark.slow
def test_with_no_kernel_the_self_check_says_why_and_passes(tmp_path):
    printed = run(tmp_path, "-m", "jaxasc").stdout
    for part in "Kernels: none", "it was not built", "JAXASC_KERNEL=REQUIRED", "answers are right":
        assert part in printed


def test_the_self_check_fails_on_a_wrong_answer(monkeypatch, capsys, defaults):
    solve = jaxasc.solve_storage
    monkeypatch.setattr(
        jaxasc, "solve_storage", lambda cost, inflow, **_: solve(cost, inflow=inflow)
    )
    assert self_check.main() == 1
    verdicts = [line for line in capsys.readouterr().out.splitlines() if "x within" in line]
    assert all(("WRONG" in line) == ("leaky" in line) for line in verdicts)
