import numpy as np
import pytest

import jaxasc

ALPHA, BETA = [0.5, 0, 0.5], [[1, 1, np.inf], [0.4, 1, 1]]


@pytest.fixture(scope="module")
def solution():
    return jaxasc.solve(jaxasc.Quadratic([0, 0.6, 0.4]), ALPHA, BETA)


def test_the_three_panels_show_the_row(solution):
    top, middle, bottom = jaxasc.plot.solution(solution, ALPHA, BETA, row=0).axes
    np.testing.assert_allclose(
        [patch.get_data().values for patch in top.patches], [[0.5, 0.35, 0.15], [1, 1, np.nan]]
    )
    np.testing.assert_allclose(middle.lines[0].get_ydata(), [0, 0.5, 0.85, 1])
    np.testing.assert_allclose(middle.lines[1].get_ydata(), [0.5, 0.5, 1])
    np.testing.assert_allclose(bottom.patches[0].get_data().values, [0.5, -0.25, -0.25])


@pytest.mark.parametrize(("row", "message"), [(None, "row="), (1, "not solved")])
def test_refusals(solution, row, message):
    with pytest.raises(ValueError, match=message):
        jaxasc.plot.solution(solution, row=row)


def test_a_site_shows_its_limits_and_what_was_curtailed(defaults):
    plan = jaxasc.solve_battery(
        [30] * 3, 4, 4, sell_price=[10, 10, 8], solar=[1, 7, 0], load=[0, 0, 3], export_max=2
    )
    drawn = {
        each.get_label(): each.get_data().values
        for each in jaxasc.plot.solution(plan, export_max=2).axes[0].patches
    }
    assert "import_max" not in drawn
    np.testing.assert_allclose(
        [drawn[name] for name in ("grid", "export_max", "curtailed")],
        [[-1, -2, -1], [-2] * 3, [0, 1, 0]],
        atol=1e-6,
    )


def test_a_network_shows_each_bus_and_the_levels(defaults):
    stores = {"meter": jaxasc.Store(level_max=0, inflow=[0, -1]), "battery": jaxasc.Store()}
    flows = {
        "buy": jaxasc.Flow({"meter": 1}, jaxasc.Linear([1, 9])),
        "charge": jaxasc.Flow({"meter": -2, "battery": 1}),
        "discharge": jaxasc.Flow({"meter": 1, "battery": -1}),
    }
    bus, levels = jaxasc.plot.solution(jaxasc.solve_network(stores, flows), flows=flows).axes
    steps = [patch.get_data() for patch in bus.patches]
    np.testing.assert_allclose([a.values - a.baseline for a in steps], [[2, 0], [-2, 0], [0, 1]])
    np.testing.assert_allclose([line.get_ydata() for line in levels.lines], [[1, 0]])
