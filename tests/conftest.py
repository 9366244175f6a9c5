import gc
import os
import re
from pathlib import Path

import jax
import jaxlib
import pytest

from jaxasc._kernel.loading import why_missing
from tests.helpers import optional

# Nearly all of the suite's time is XLA's code generation, which is five times as quick when it
# does not optimise. OPTIMISE=1 compiles as users do: `make test` sets it for the tests that are
# marked `optimised`: one for each feature, and those most sensitive to rounding.
if not os.environ.get("OPTIMISE"):
    QUICK = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
    if jaxlib.__version__.startswith("0.10."):
        QUICK += " --xla_cpu_use_fusion_emitters=false"
    os.environ["XLA_FLAGS"] = f"{QUICK} {os.environ.get('XLA_FLAGS', '')}"

# Users may run under any of these, so the library has to be exact about types and ranks.
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

# The workers share what they compile, and a second run compiles little.
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parents[1] / "build/xla-cache"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)

# Tracing makes millions of small objects, and collecting them often is slow.
gc.set_threshold(200_000, 50, 50)


def pytest_configure(config):
    wanted = os.environ.get("JAXASC_REQUIRE_KERNEL")
    if wanted and (cause := why_missing(wanted, with_self_check=True)):
        raise pytest.UsageError(f"The {wanted} kernel is required. {cause}")


@pytest.fixture
def defaults():
    """JAX's default settings."""
    with (
        jax.enable_x64(False),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


def _skipped_for_a_package(report, error):
    """CI has every package, so there a missing one is a failure."""
    missing = re.search(rf"No module named '({'|'.join(optional.PACKAGES)})\b", error)
    if missing and not os.environ.get("CI"):
        report.outcome, report.longrepr = "skipped", (report.fspath, 0, f"needs {missing[1]}")
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    report = yield
    return _skipped_for_a_package(report, report.longreprtext)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(call):
    return _skipped_for_a_package((yield), str(call.excinfo.value) if call.excinfo else "")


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
