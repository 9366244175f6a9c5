import gc

import jax
import pytest

from jaxasc import _schedules

# Users may run under any of these, so the library has to be exact about types and ranks.
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

# Tracing makes millions of small objects, and collecting them often is slow.
gc.set_threshold(200_000, 50, 50)


@pytest.fixture(autouse=True)
def _compile_quickly(request, monkeypatch):
    """Tracing and compiling are most of the suite's time, so only marked tests do them in full."""
    jax.config.update("jax_disable_most_optimizations", "optimised" not in request.keywords)
    if "every_platform" not in request.keywords and jax.default_backend() == "cpu":
        monkeypatch.setattr(
            _schedules, "platform_dependent", lambda *args, cpu, default: cpu(*args)
        )
