import gc
import os

import jax
import jaxlib
import pytest

import jaxasc

# Nearly all of the suite's time is XLA's code generation, which is five times as quick when it
# does not optimise. OPTIMISE=1 compiles as users do: `make test` sets it for the tests that are
# marked `optimised`, which are those most sensitive to rounding.
if not os.environ.get("OPTIMISE"):
    QUICK = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
    if jaxlib.__version__.startswith("0.10."):
        QUICK += " --xla_cpu_use_fusion_emitters=false"
    os.environ["XLA_FLAGS"] = f"{QUICK} {os.environ.get('XLA_FLAGS', '')}"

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


def pytest_runtest_setup(item):
    if item.get_closest_marker("optimised") and not os.environ.get("OPTIMISE"):
        pytest.skip("it needs OPTIMISE=1")


def pytest_generate_tests(metafunc):
    from tests.helpers import paths  # this starts JAX's back end, so it follows the flags above

    if "instruction_set" in metafunc.fixturenames:
        metafunc.parametrize("instruction_set", paths.INSTRUCTION_SETS, indirect=True)


@pytest.fixture
def instruction_set(request):
    from tests.helpers import paths

    with paths.using(request.param):
        yield request.param
