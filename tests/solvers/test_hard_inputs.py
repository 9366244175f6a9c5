"""Small inputs of the kinds that trip up differentiable solvers, each with its right answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxasc
from jaxasc import Status
from jaxasc._inputs.binding import bind
from jaxasc._problems.box import stationary

inf, nan = np.inf, np.nan
BASE = {"center": [0, 0.6, 0.4], "weight": 1, "alpha": [0.5, 0, 0.5], "beta": inf}
SIMPLEX = [0, 0, 1]
J = np.array([[0, 0, 0], [0, 0.5, -0.5], [0, -0.5, 0.5]])


@jax.jit
def solve_with_jacobians(objective, alpha, beta):
    def allocate(*inputs):
        solution = jaxasc.solve(*inputs)
        return solution.x, solution

    jacobians, solution = jax.jacrev(allocate, (0, 1, 2), has_aux=True)(objective, alpha, beta)
    return solution, jacobians


@pytest.fixture(params=[np.float32, np.float64])
def quadratic(request):
    """Solves a variation of the base problem. All variations share one compilation."""

    def run(**changes):
        center, weight, alpha, beta = (
            np.full(3, each, request.param) for each in (BASE | changes).values()
        )
        solution, jacobians = solve_with_jacobians(jaxasc.Quadratic(center, weight), alpha, beta)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(jacobians))
        return solution, jacobians

    return run


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=8 * np.finfo(actual.dtype).eps)


def test_base(quadratic):
    solution, (d_objective, _, _) = quadratic()
    close(solution.x, [0.5, 0.35, 0.15])
    close(solution.prices, [0.5, -0.25, -0.25])
    close(solution.value, 0.1875)
    close(d_objective.center, J)
    assert solution.blocks.tolist() == [0, 1, 1]


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"alpha": [0.1, 0.2, 0.3], "beta": [0.1, 0.2, 0.3]}, [0.1, 0.2, 0.3]),
        ({"alpha": [0, 0, 0.9], "beta": 0.3}, [0.3, 0.3, 0.3]),
        ({"center": 0, "alpha": SIMPLEX}, [1 / 3] * 3),
        ({"center": 0, "alpha": 0}, [0, 0, 0]),
        ({"center": [1.4e8, 1.6e8, 0], "alpha": SIMPLEX}, [0, 1, 0]),
        ({"center": [1e15, 1e15, 0], "alpha": SIMPLEX}, [0.5, 0.5, 0]),
        ({"center": [0.7, -inf, 0.5], "alpha": SIMPLEX}, [0.6, 0, 0.4]),
        ({"center": [0.7, 9, 0.5], "alpha": SIMPLEX, "beta": [1, 0, 1]}, [0.6, 0, 0.4]),
        ({"center": 0, "alpha": [1, -0.5, 0.5]}, [1, 0, 0]),
        ({"center": 0, "alpha": [0, 1, 0], "beta": [1, 1, 0]}, [0.5, 0.5, 0]),
        ({"alpha": 0, "beta": 0}, [0, 0, 0]),
        ({"weight": [1, 0, 1], "alpha": SIMPLEX}, [0, 0.6, 0.4]),
        ({"weight": 1e25}, [0.5, 0.35, 0.15]),
        ({"weight": 1e-25}, [0.5, 0.35, 0.15]),
    ],
)
def test_answers(quadratic, changes, expected):
    solution, (_, d_alpha, _) = quadratic(**changes)
    assert solution.ok
    close(solution.x, expected)
    close(d_alpha.sum(0), 1)
    assert np.isfinite(solution.value)
    assert np.all(np.abs(solution.prices) < 1e30)


def test_no_free_variable(quadratic):
    solution, (d_objective, d_alpha, _) = quadratic(center=[5, 5, -5], alpha=[0, 0, 2], beta=1)
    close(solution.x, [1, 1, 0])
    close(solution.prices, -4)
    close(d_objective.center, 0)
    close(d_alpha.sum(0), 1)


def test_a_kink_has_one_derivative_in_both_modes():
    def first(y):
        return jaxasc.solve(jaxasc.Quadratic(y), [0, 1]).x[0]

    y = np.array([1.0, 0.0])
    forward, reverse = jax.jit(lambda y: (jax.jacfwd(first)(y), jax.grad(first)(y)))(y)
    assert 0 <= forward[0] <= 0.5
    close(forward, reverse)


@pytest.mark.parametrize(
    ("changes", "status", "message"),
    [
        ({"beta": [0.4, 1, 1]}, Status.INFEASIBLE, "index 0.*falls short"),
        ({"beta": [0.6, 0.1, 0.1]}, Status.INFEASIBLE, "index 2.*falls short"),
        ({"alpha": [1, -0.5, 0]}, Status.INFEASIBLE, "index 2.*too large"),
        ({"center": -inf}, Status.INFEASIBLE, "index 0"),
        ({"weight": [1, -1, 1]}, Status.INVALID_INPUT, "index 1.*weight is negative"),
        ({"beta": [1, 1, -1]}, Status.INVALID_INPUT, "index 2.*beta"),
        ({"alpha": [0, inf, 0]}, Status.INVALID_INPUT, "index 1.*alpha"),
        *(({name: [1, nan, 1]}, Status.INVALID_INPUT, f"index 1.*{name}") for name in BASE),
    ],
)
def test_failures(quadratic, changes, status, message):
    solution, jacobians = quadratic(**changes)
    assert solution.status == int(status)
    assert np.isnan(solution.x).all()
    assert np.isnan(solution.value)
    assert not any(leaf.any() for leaf in jax.tree.leaves(jacobians))
    with pytest.raises(ValueError, match=f"{status.name} at {message}"):
        solution.raise_for_status()


def test_a_bad_row_leaves_shared_parameters_their_gradient():
    def loss(y):
        solution = jaxasc.solve(
            jaxasc.Quadratic(y), BASE["alpha"], [[inf, inf, inf], [0.4, inf, inf]]
        )
        return jnp.where(solution.ok, solution.x[:, 1] ** 2 + solution.value, 0).sum(), solution

    y = np.array(BASE["center"])
    gradient, solution = jax.jit(jax.grad(loss, has_aux=True))(y)
    close(solution.x[0], [0.5, 0.35, 0.15])
    close(gradient, 0.7 * J[1] + y - solution.x[0])
    with pytest.raises(ValueError, match=r"1 of 2 rows failed.\n  row 1 is INFEASIBLE at index 0"):
        solution.raise_for_status()


def test_ten_rounded_caps_are_feasible():
    solution = jaxasc.solve(jaxasc.Quadratic(), np.float32([0] * 9 + [1]), 0.1)
    close(solution.x, np.float32(0.1))


def test_entropy_does_not_overflow():
    for score, temperature, expected in [
        ([0.1, 0.3, 0.9], 1e-4, [0, 0, 1]),
        ([0.1, 0.3, 0.9], 0, [0, 0, 1]),
        ([1e8, -inf, 1e8], 1, [0.5, 0, 0.5]),
    ]:
        objective = jaxasc.Entropy(np.float32(score), np.float32(temperature))
        solution, jacobians = solve_with_jacobians(objective, np.float32(SIMPLEX), np.float32(inf))
        close(solution.x, expected)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(jacobians))


def test_logarithms():
    solution, (d_log, _, _) = solve_with_jacobians(
        jaxasc.Log([0.1, 0.5], [1.0, 1.0]), np.array([0.0, 1]), inf
    )
    close(solution.x, [0.7, 0.3])
    close(d_log.weight[0, 0], 0.4)
    close(d_log.offset[0, 0], -0.5)


def test_zero_curvature():
    quartic = jaxasc.Custom(lambda x: x**4)
    for total in (1.0, 0.0):
        solution, (_, d_alpha, _) = solve_with_jacobians(quartic, np.array([0, total]), 1.0)
        close(solution.x, total / 2)
        close(d_alpha.sum(0), 1)


def test_prices_beyond_the_floats_are_not_passed_off_as_solved():
    rate = np.float32([[100, 200], [-300, -600], [10, 20]])
    solution = jaxasc.solve(jaxasc.Exponential(1.0, rate), np.float32([0, 3]))
    assert solution.status.tolist() == [Status.INACCURATE, Status.INACCURATE, Status.SOLVED]
    close(solution.x[2, 0], (60 + np.log(2)) / 30)


def test_a_tiny_jump_in_slope_still_carries_x_with_its_knot():
    def first(objective):
        return jaxasc.solve_nested(objective, lower=-1, upper=9).x[0]

    small_jump = jaxasc.Piecewise(np.float32([[1], [0]]), np.float32([-1e-25, 1e-25]))
    gradient = jax.jit(jax.grad(first))(small_jump)
    close(gradient.knots, [[1], [0]])
    close(gradient.slopes * small_jump.slopes, 0)


def test_a_runaway_does_not_hide_that_a_row_is_infeasible():
    solution = jaxasc.solve_nested(
        jaxasc.Linear([-1.0, -2.0, 3.0]), [-inf, 2, -inf], [inf, inf, 1], lower=[-inf, 0, 0]
    )
    assert solution.status == Status.INFEASIBLE


def test_a_small_step_within_wide_bounds_is_solved():
    """x is interpolated between its bounds, so it carries their rounding error, not its own."""
    rng = np.random.default_rng(0)
    first, second, lower, upper = (
        np.float32(rng.uniform(*ends, (200, 1)))
        for ends in [(0.05, 0.1), (0, 0.04), (-1, -0.5), (1, 2)]
    )
    solution = jaxasc.solve_nested(
        jaxasc.Linear(np.float32([-3, -2])),
        -1,
        np.hstack([first, second]),
        lower=lower,
        upper=upper,
    )
    close(solution.x, np.hstack([first, second - first]))


def test_nested_statuses():
    rows = {  # cost, prefix_min, prefix_max, lower, upper
        (Status.UNBOUNDED, "infinity"): ([1, -1], -inf, inf, 0, inf),
        (Status.UNBOUNDED, "index 0"): ([1, 2], [-inf, 1], [inf, 1], -inf, inf),
        (Status.INFEASIBLE, "too large"): (1, -inf, 1, 1, inf),
        (Status.INFEASIBLE, "prefix_min exceeds"): (1, [0, 2], 1, 0, inf),
        (Status.INVALID_INPUT, "lower exceeds upper"): (1, -inf, inf, [0, 2], 1),
        (Status.INVALID_INPUT, "prefix_max is NaN"): (1, -inf, nan, 0, 1),
        (Status.INVALID_INPUT, "prefix_min is NaN"): (1, nan, inf, 0, 1),
    }
    for (status, message), row in rows.items():
        cost, low, high, lower, upper = (np.full(2, each, float) for each in row)
        with pytest.raises(ValueError, match=f"{status.name} at .*{message}"):
            jaxasc.solve_nested(
                jaxasc.Linear(cost), low, high, lower=lower, upper=upper
            ).raise_for_status()


def test_a_pole_in_one_term_excuses_no_answer():
    objective = bind(jaxasc.Entropy(0.0) + jaxasc.Quadratic(), {"x": np.zeros(1)})[0]
    zero, one = np.zeros(1), np.ones(1)
    assert not stationary(objective, zero, one, zero, zero, one / 1e12, 1e-14).any()


@pytest.mark.parametrize("method", ["auto", "bisection"])
def test_a_block_that_just_fills_keeps_a_ceiling_inside_it(method):
    """Both ceilings cap the first x at the same small number, to which no price leads exactly."""
    first, fixed = 0.0498046875, -0.6669921875
    bounds = {"lower": [-1, fixed], "upper": [np.inf, fixed], "method": method}
    cost = jaxasc.Quadratic([0.8818359375, 0], [1.4794921875, 0])
    solution = jaxasc.solve_nested(cost, -np.inf, [first, first + fixed], **bounds)
    np.testing.assert_allclose(solution.x, [first, fixed], rtol=1e-14)


@pytest.mark.parametrize("method", ["auto", "bisection"])
def test_a_channel_with_no_gain_is_masked(method):
    def plan(offset):
        solution = jaxasc.solve(jaxasc.Log(offset), [0, 0, 3], method=method)
        return solution.value, solution.x

    (value, x), gradient = jax.value_and_grad(plan, has_aux=True)(np.array([1, np.inf, 2]))
    np.testing.assert_allclose([*x, value, *gradient], [2, 0, 1, -np.log(9), -1 / 3, 0, -1 / 3])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_worth_on_the_last_level(dtype):
    rng = np.random.default_rng(0)
    weight, worth = dtype([[[0.001]], [[0.29]]]).repeat(200, 1)
    weight[1:] *= dtype(10 ** rng.uniform(-3, 0, (199, 1)))
    level_cost = jaxasc.Linear(-worth * dtype([0, 1]))
    cost = jaxasc.Quadratic(0, weight)
    plan = jaxasc.solve_storage(cost, level_cost, lower=0, upper=4, level_max=1)
    assert plan.ok.all()
    np.testing.assert_allclose(plan.x, 0.5, rtol=300 * np.finfo(dtype).eps)
    np.testing.assert_allclose(plan.value[0], -0.28975, rtol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_fit_stays_within_its_data(dtype):
    y = dtype([[0, 1, 1], *np.random.default_rng(0).choice([0, 0.1, 0.7], (200, 3))])
    for fit in jaxasc.ops.isotonic(y), jaxasc.ops.total_variation(y, 0.05):
        assert np.all((y.min(1, keepdims=True) <= fit) & (fit <= y.max(1, keepdims=True)))
    assert jaxasc.ops.isotonic(y)[0].tolist() == [0, 1, 1]


def test_dead_ends_name_the_way():
    def fleet(extra):
        return jaxasc.solve_battery(np.ones(2) + extra.cost, 1, 1)

    def twice(outer):
        def plan(inner):
            return jaxasc.solve(jaxasc.Linear([[1, 2, 5], [1, 3, 4]]) + outer + inner, [0, 0, 2], 2)

        return jaxasc.subject_to(plan, lambda x: x[:, 0].sum(), upper=2)[0]

    for call, message in [
        (lambda: jaxasc.subject_to(fleet, np.sum, upper=1), r"Store\(shared=True\)"),
        (lambda: jaxasc.subject_to(twice, lambda x: x[:, 1].sum(), upper=1), "inside another"),
        (
            lambda: jaxasc.losses.spo_plus(lambda p: jaxasc.solve_battery(p, 1, 1), [1], [2]),
            r"\.cost",
        ),
        (lambda: jaxasc.solve_battery([1, 2], 1, 1, peak_price=[1, 2]), "with a Peak"),
        (
            lambda: jaxasc.solve_battery(
                [1, 2, 3], 2, 0.5, level_min=[0.1, 2, 2]
            ).raise_for_status(),
            "starts below its reserve.*soft",
        ),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
