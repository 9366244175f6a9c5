import jax
import pytest

# Users may run under any of these, so the library has to be exact about types and ranks.
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture(autouse=True)
def _optimisation(request):
    """Compiling is most of the suite's time, so only the tests marked for it get tuned code."""
    jax.config.update("jax_disable_most_optimizations", "optimised" not in request.keywords)
