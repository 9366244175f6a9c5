"""The battery task of Donti, Amos and Kolter, with gradient, against general layers.

Over 24 hours, minimise the sum of

    price * (bought - sold) + WEAR * (level - 1/2)**2 + EFFORT * (bought**2 + sold**2).

z holds each hour's bought and sold in turn. The gradient is that of sum(z**2) in the prices.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, sparse

import jaxasc
from benchmarks import instances, peers
from benchmarks.comparison import Comparison, Side, gap, median_gap

WEAR, EFFORT = 0.1, 0.05
STORED, PAID, MOST = (np.tile(pair, 24) for pair in ([0.9, -1], [1.0, -1], [0.5, 0.2]))
"""What a unit of each z adds to the level and costs at the meter, and its cap."""

LEVELS = np.tri(48)[1::2] * STORED
HESSIAN = 2 * EFFORT * np.eye(48) + 2 * WEAR * LEVELS.T @ LEVELS
WALLS = np.vstack([np.eye(48), -np.eye(48), LEVELS, -LEVELS])
LIMITS = np.concatenate([MOST, np.zeros(48), np.full(48, 0.5)])


def schedule(prices: jax.Array) -> jax.Array:
    """Each hour is two periods, and only the second one's level is bounded or has a cost."""
    on_the_hour = STORED < 0
    solution = jaxasc.solve_storage(
        jaxasc.Linear(jnp.repeat(prices, 2, -1) * PAID / STORED)
        + jaxasc.Quadratic(0, 2 * EFFORT / STORED**2),
        jaxasc.Quadratic(0.5, 2 * WEAR * on_the_hour),
        initial=0.5,
        level_min=np.where(on_the_hour, 0, -np.inf),
        level_max=np.where(on_the_hour, 1, np.inf),
        lower=np.minimum(STORED * MOST, 0),
        upper=np.maximum(STORED * MOST, 0),
    )
    return solution.x / STORED


def ours(prices: np.ndarray) -> peers.Run:
    def loss(prices: jax.Array) -> tuple[jax.Array, jax.Array]:
        z = schedule(prices)
        return jnp.sum(z**2), z

    function, inputs = jax.jit(jax.grad(loss, has_aux=True)), jnp.asarray(prices)
    return lambda: function(inputs)[::-1]


def _costs(prices: np.ndarray) -> np.ndarray:
    return np.repeat(prices, 2, -1) * PAID


def _in_prices(gradient: np.ndarray) -> np.ndarray:
    return gradient[..., 0:48:2] - gradient[..., 1:48:2]


def exact(prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Clarabel finds a day's active bounds. z and the gradient follow by dense linear algebra."""
    import clarabel

    settings, costs = clarabel.DefaultSettings(), _costs(prices)
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-14
    P, A = sparse.csc_array(np.triu(HESSIAN)), sparse.csc_array(WALLS)
    found = clarabel.DefaultSolver(
        P, costs, A, LIMITS, [clarabel.NonnegativeConeT(len(LIMITS))], settings
    ).solve()
    active = np.greater(found.z, found.s)
    z, free = (
        linalg.lstsq(WALLS[active], LIMITS[active], cond=1e-10)[0],
        linalg.null_space(WALLS[active]),
    )
    response = -free @ np.linalg.solve(free.T @ HESSIAN @ free, free.T)
    z += response @ (HESSIAN @ z + costs)
    return z, _in_prices(response @ (2 * z))


def moreau(prices: np.ndarray, method: str) -> peers.Run:
    """`ipm` gets the sparse form, with the levels as variables, and `active_set` the dense one."""
    P, A, b, equalities = HESSIAN, WALLS, LIMITS, 0
    if method == "ipm":
        P = np.diag([2 * EFFORT] * 48 + [2 * WEAR] * 24)
        balance = np.diff(np.hstack([LEVELS, -np.eye(24)]), axis=0, prepend=0)
        A, equalities = np.vstack([balance, np.eye(72), -np.eye(72)]), 24
        b = np.concatenate([np.zeros(24), MOST, np.full(24, 0.5), np.zeros(48), np.full(24, 0.5)])
    matrices, padding = [sparse.csr_array(P), sparse.csr_array(A)], [(0, 0), (0, len(P) - 48)]
    solver = peers.moreau_solver(matrices[0], matrices[1], equalities, len(prices), method)
    solver.setup(*(np.tile(each.data, (len(prices), 1)) for each in matrices))
    q, b = np.pad(_costs(prices), padding), np.tile(b, (len(prices), 1))

    def run() -> tuple[Any, Any]:
        z = np.asarray(solver.solve(q, b).x)[:, :48]
        return z, _in_prices(solver.backward(np.pad(2 * z, padding))["dq"])

    return run


def qpth(prices: np.ndarray) -> peers.Run:
    import torch
    from qpth.qp import QPFunction

    P, G, h, nothing = (torch.tensor(each) for each in (HESSIAN, WALLS, LIMITS, np.zeros(0)))

    def run() -> tuple[Any, Any]:
        q: Any = torch.tensor(_costs(prices), requires_grad=True)
        z = QPFunction(verbose=-1)(P, q, G, h, nothing, nothing)
        (z**2).sum().backward()
        return z.detach().numpy(), _in_prices(q.grad.numpy())

    return run


def against_layers() -> Iterator[Comparison]:
    prices = instances.real_prices(4096, 24)
    z, gradient = (np.array(each) for each in zip(*map(exact, prices[:64]), strict=True))

    def side(name: str, run: peers.Run) -> Side:
        found, slopes = run()
        return Side(name, run, found.size, gap(found[:64], z), median_gap(slopes[:64], gradient))

    mine = side("jaxasc", ours(prices))
    for name, run in [
        ("Moreau, `ipm`", moreau(prices[:512], "ipm")),
        ("Moreau, `active_set`", moreau(prices[:512], "active_set")),
        ("qpth", qpth(prices[:64])),
    ]:
        yield Comparison("battery task, float64, with gradient", mine, side(name, run))
