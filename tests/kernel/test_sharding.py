"""More than one device, and more than one process."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from examples import distributed


@pytest.mark.slow
@pytest.mark.parametrize(
    "mode",
    [
        "automatic stored kinks",
        "gspmd",
        "explicit vmap stores",
        "shard_map custom stores",
        "explicit battery kinks",
    ],
)
def test_a_sharded_batch_stays_sharded(mode):
    subprocess.run(
        [sys.executable, "-m", "tests.kernel.sharded", mode],
        check=True,
        cwd=Path(__file__).parents[2],
    )


@pytest.mark.slow
def test_two_processes_train_as_one_does():
    one, two = distributed.launch(1), distributed.launch(2)
    assert two["devices"] == 2
    assert one["losses"][-1] < one["losses"][0] / 10
    np.testing.assert_allclose(two["losses"], one["losses"], rtol=1e-9)
    np.testing.assert_allclose(two["weights"], one["weights"], atol=1e-9)
