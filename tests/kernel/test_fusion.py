"""Arrays that are computed in one loop keep their values, under every transformation."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxasc._numerics.fusion import in_one_loop

EDGES = np.array([-np.inf, -0.0, 0.0, np.inf, np.nan, -1e300, 1e-300])


def test_every_bit_is_kept():
    keys = np.array([-(2**31), 2**31 - 1, 0, -1, 1, 2, 3], np.int32)
    floats = [EDGES, np.float32(EDGES[:5]), -EDGES[:5], EDGES[:0]]
    arrays = [*floats, 1j * keys, EDGES > 0, keys, np.int8(keys)]
    for found, given in zip(jax.jit(in_one_loop)(arrays), arrays, strict=True):
        np.testing.assert_array_equal(found, given, strict=True)
        assert np.asarray(found)[given == 0].tobytes() == given[given == 0].tobytes()


def test_transformations_pass_through():
    def function(x, y):
        cube, _, sine = in_one_loop((x**3, jnp.exp(x), jnp.sin(y)))
        return jnp.sum(cube * sine)

    x, y = np.arange(6.0).reshape(2, 3), np.array([1.0, 2.0])
    hessians = jax.jit(jax.vmap(jax.hessian(function), (1, None)))
    np.testing.assert_allclose(hessians(x, y), [np.diag(6 * each * np.sin(y)) for each in x.T])
    assert "exponential" not in hessians.lower(x, y).as_text()
