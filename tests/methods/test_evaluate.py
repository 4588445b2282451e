import numpy as np
import pytest

import jumpset
from helpers.quadratics import waves

PROBLEM = waves(jumpset.Cells.grid(4))


def evaluate(**control):
    return jumpset.solve(PROBLEM, control={"values": [0, 1]} | control, method="evaluate")


def test_a_control_is_scored_unchanged():
    start = np.array([0.0, 1, 1, 0])
    result = evaluate(start=start, tv_weight=0.25, max_mean=0.5)
    assert np.array_equal(result.control, start)
    assert result.objective == pytest.approx(PROBLEM.value(start) + 0.5)
    assert result.summary["feasible"]


@pytest.mark.parametrize(
    ("control", "phrase"),
    [({"start": 0.5}, "off the allowed values"), ({"start": 1, "max_mean": 0.5}, "budget")],
)
def test_an_infeasible_control_is_called_so(control, phrase):
    result = evaluate(**control)
    assert (result.control == control["start"]).all()
    assert not result.summary["feasible"]
    assert phrase in result.summary["message"]


def test_it_needs_a_start():
    with pytest.raises(jumpset.InputError, match=r"control\.start"):
        evaluate()
