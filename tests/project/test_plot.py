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
