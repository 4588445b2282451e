import numpy as np
import pytest

import jumpset
from helpers.evolutions import SEMILINEAR, reduced, rod, semilinear
from jumpset.fem.estimates.evolution import estimate_in_space, weighted_residuals


def line(cells):
    return jumpset.make_mesh(shape="interval", cells=cells)


@pytest.mark.parametrize("cells", [4, 8])
def test_the_estimates_find_the_true_error_of_a_manufactured_problem(cells):
    problem = reduced(semilinear(jumpset.make_mesh(cells=cells), steps=40))
    control = np.ones(40)
    error = SEMILINEAR - problem.value(control) - problem.time_correction(control)
    difference, indicators = weighted_residuals(problem, control)
    assert difference == pytest.approx(error, rel=0.05)
    assert indicators.sum() == pytest.approx(difference, rel=0.01)


@pytest.mark.parametrize("data", [{}, {"target_times": [[0.13, 0.58]], "initial": 1.0}])
def test_the_estimate_for_parabolic_matches_a_fine_mesh(data):
    control = (np.arange(16) % 5 < 2).astype(float)
    coarse, fine = (reduced(rod(line(cells), **data)) for cells in (8, 256))
    estimate = estimate_in_space(coarse, control)
    error = fine.value(control) - coarse.value(control)
    assert estimate.correction == pytest.approx(error, rel=0.03)
    assert estimate.indicators.sum() == pytest.approx(estimate.correction)
