"""Central differences, to hold derivatives to."""

import jax
import jax.numpy as jnp
import numpy as np

STEP = 1e-6


def moved(inputs, direction, step):
    return jax.tree.map(lambda leaf, change: leaf + step * change, inputs, direction)


def central(after, before):
    return jax.tree.map(lambda a, b: (np.asarray(a) - np.asarray(b)) / (2 * STEP), after, before)


def assert_close(actual, expected, tolerance=1e-6):
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance)


def assert_derivatives(plan, inputs, tolerance):
    """Forward mode, reverse mode and a second derivative, against central differences."""
    rng = np.random.default_rng(2)
    direction = jax.tree.map(lambda leaf: rng.normal(size=np.shape(leaf)), inputs)

    def loss(*inputs):
        results = plan(*inputs)
        return sum(jnp.sum(jnp.sin(each / 8)) for each in results), results

    both = jax.value_and_grad(loss, range(len(inputs)), has_aux=True)
    with_changes = jax.jit(lambda inputs: jax.jvp(both, inputs, direction))
    ((_, results), gradient), changes = with_changes(inputs)
    ahead, behind = (with_changes(moved(inputs, direction, step))[0] for step in (STEP, -STEP))
    assert_close(changes, central(ahead, behind), tolerance)
    assert_close(sum(map(np.vdot, gradient, direction)), changes[0][0], 1e-11)
    return results
