import gc
import os

import jax
import pytest

import jaxasc
from tests import paths

# Users may run under any of these, so the library has to be exact about types and ranks.
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

# Tracing makes millions of small objects, and collecting them often is slow.
gc.set_threshold(200_000, 50, 50)


def pytest_configure(config):
    if (wanted := os.environ.get("JAXASC_REQUIRE_KERNEL")) and wanted not in jaxasc.kernels():
        raise pytest.UsageError(f"The {wanted} kernel did not load.")


@pytest.fixture
def defaults():
    """JAX's default settings."""
    with (
        jax.enable_x64(False),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


@pytest.fixture(params=paths.INSTRUCTION_SETS)
def instruction_set(request):
    with paths.using(request.param):
        yield request.param
