"""General convex layers on the standard benchmark: x, and the gradient of sum(x**2).

Each function sets its solver up, and returns a call that gives x and the gradient in `center`.
The gradients in the other three arrays are computed too.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from benchmarks.instances import Arrays

Run = Callable[[], tuple[Any, Any]]


def moreau_solver(P: Any, A: Any, equalities: int, rows: int, solver: str) -> Any:
    """For `x P x / 2 + q x`, with `A x == b` in the first rows of A and `A x <= b` in the rest."""
    import moreau

    return moreau.CompiledSolver(
        n=A.shape[1],
        m=A.shape[0],
        P_row_offsets=P.indptr,
        P_col_indices=P.indices,
        A_row_offsets=A.indptr,
        A_col_indices=A.indices,
        cones=moreau.Cones(num_zero_cones=equalities, num_nonneg_cones=A.shape[0] - equalities),
        settings=moreau.Settings(device="cpu", batch_size=rows, enable_grad=True, solver=solver),
    )


def _on_moreau(arrays: Arrays, A: Any, b: Any, equalities: int, method: str) -> Run:
    center, weight, _, _ = arrays
    rows, n = center.shape
    P = _diagonal(A.shape[1], n)
    solver = moreau_solver(P, A, equalities, rows, method)
    padding, A_values = [(0, 0), (0, A.shape[1] - n)], np.tile(A.data, (rows, 1))
    q = np.pad(-weight * center, padding)

    def run() -> tuple[Any, Any]:
        solver.setup(weight, A_values)
        x = np.asarray(solver.solve(q, b).x)[:, :n]
        return x, -weight * solver.backward(np.pad(2 * x, padding))["dq"][:, :n]

    return run


def _diagonal(size: int, n: int) -> Any:
    return sparse.eye_array(size, n, format="csr") @ sparse.eye_array(n, size, format="csr")


def _sparse_form(n: int) -> Any:
    """In x and the levels."""
    one, levels = sparse.eye_array(n), sparse.eye_array(n, n - 1) - sparse.eye_array(n, n - 1, k=-1)
    blocks = [[one, -levels], [one, None], [-one, None], [None, -sparse.eye_array(n - 1)]]
    return sparse.block_array(blocks, format="csr")


def _dense_form(n: int) -> Any:
    """In x alone."""
    return sparse.csr_array(np.vstack([np.ones(n), np.eye(n), -np.eye(n), -np.tri(n)[:-1]]))


def moreau(arrays: Arrays) -> Run:
    _, _, alpha, beta = arrays
    rows, n = alpha.shape
    b = np.hstack([alpha, beta, np.zeros((rows, 2 * n - 1))])
    return _on_moreau(arrays, _sparse_form(n), b, n, "ipm")


def moreau_active_set(arrays: Arrays) -> Run:
    _, _, alpha, beta = arrays
    due = np.cumsum(alpha, -1)
    b = np.hstack([due[:, -1:], beta, np.zeros_like(beta), -due[:, :-1]])
    return _on_moreau(arrays, _dense_form(alpha.shape[1]), b, 1, "active_set")


def _with_gradient(allocate: Callable[..., jax.Array], arrays: Arrays, compile: bool) -> Run:
    def loss(*arrays: jax.Array) -> tuple[jax.Array, jax.Array]:
        x = allocate(*arrays)
        return jnp.sum(x**2), x

    gradients = jax.grad(loss, (0, 1, 2, 3), has_aux=True)
    function, inputs = (
        jax.jit(gradients) if compile else gradients,
        [jnp.asarray(each) for each in arrays],
    )

    def run() -> tuple[Any, Any]:
        (d_center, *_), x = jax.block_until_ready(function(*inputs))
        return x, d_center

    return run


def cvxpylayers(arrays: Arrays) -> Run:
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    n = arrays[0].shape[1]
    x = cp.Variable(n)
    root, target, alpha, beta = parameters = [cp.Parameter(n) for _ in range(4)]
    level = cp.cumsum(x - alpha)
    cost = cp.Minimize(cp.sum_squares(cp.multiply(root, x) - target) / 2)
    problem = cp.Problem(cost, [x >= 0, x <= beta, level[:-1] >= 0, level[-1] == 0])
    layer = CvxpyLayer(problem, parameters=parameters, variables=[x])

    def allocate(
        center: jax.Array, weight: jax.Array, alpha: jax.Array, beta: jax.Array
    ) -> jax.Array:
        return layer(jnp.sqrt(weight), jnp.sqrt(weight) * center, alpha, beta)[0]

    return _with_gradient(allocate, arrays, compile=False)


def qpax(arrays: Arrays) -> Run:
    import qpax

    n = arrays[0].shape[1]
    G = np.vstack([-np.eye(n), np.eye(n), -np.tri(n)[:-1]])

    def allocate(
        center: jax.Array, weight: jax.Array, alpha: jax.Array, beta: jax.Array
    ) -> jax.Array:
        h = jnp.concatenate([jnp.zeros(n), beta, -jnp.cumsum(alpha)[:-1]])
        return qpax.solve_qp_primal(
            jnp.diag(weight),
            -weight * center,
            jnp.ones((1, n)),
            alpha.sum()[None],
            jnp.asarray(G),
            h,
        )

    return _with_gradient(jax.vmap(allocate), arrays, compile=True)


def moreau_layer(rows: int, n: int, method: str) -> Callable[..., Any]:
    """Moreau's own PyTorch layer, in the form that suits each method."""
    import moreau.torch
    import torch

    is_sparse = method == "ipm"
    A, equalities = (_sparse_form(n), n) if is_sparse else (_dense_form(n), 1)
    P = _diagonal(A.shape[1], n)
    indices = (torch.tensor(each) for matrix in (P, A) for each in (matrix.indptr, matrix.indices))
    cones = moreau.Cones(num_zero_cones=equalities, num_nonneg_cones=A.shape[0] - equalities)
    settings = moreau.Settings(device="cpu", batch_size=rows, enable_grad=True, solver=method)
    solver = moreau.torch.Solver(A.shape[1], A.shape[0], *indices, cones, settings)  # type: ignore
    values, zeros = (
        torch.tensor(np.tile(A.data, (rows, 1))),
        torch.zeros(rows, n, dtype=torch.float64),
    )

    def allocate(center: Any, weight: Any, alpha: Any, beta: Any) -> Any:
        due = alpha.cumsum(-1)
        b = (
            [alpha, beta, zeros, zeros[:, 1:]]
            if is_sparse
            else [due[:, -1:], beta, zeros, -due[:, :-1]]
        )
        q = torch.nn.functional.pad(-weight * center, (0, A.shape[1] - n))
        return solver.solve(weight, values, q, torch.hstack(b)).x[:, :n]

    return allocate
