import gc
import os

import jax
import pytest

from jaxasc import _schedules

# Users may run under any of these, so the library has to be exact about types and ranks.
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

# Tracing makes millions of small objects, and collecting them often is slow.
gc.set_threshold(200_000, 50, 50)
jax.config.update("jax_traceback_in_locations_limit", 0)

# JAX 0.10 still has XLA's older code generator, which compiles twice as fast. The default one is
# tested on the newest JAX, and by the campaign.
if jax.__version_info__ < (0, 11):
    os.environ["XLA_FLAGS"] = (
        "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1 "
        + os.environ.get("XLA_FLAGS", "")
    )


@pytest.fixture(autouse=True)
def _compile_quickly(request, monkeypatch):
    """Tracing and compiling are most of the suite's time, so only marked tests do them in full."""
    jax.config.update("jax_disable_most_optimizations", "optimised" not in request.keywords)
    if "every_platform" not in request.keywords and jax.default_backend() == "cpu":
        monkeypatch.setattr(
            _schedules, "platform_dependent", lambda *args, cpu, default: cpu(*args)
        )
