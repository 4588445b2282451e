"""A run ends at the same control after a kill, and when its last digits are disturbed."""

import numpy as np
import pytest

from helpers.quadratics import Recorder, optimize, waves
from jumpset.control.cells import Cells
from jumpset.methods.monitor import Journal

RUNS = {
    "slip": {"name": "slip", "tv_weight": 1e-3},
    "levels": {"name": "slip", "tv_weight": 1e-3, "levels": 2},
    "block-slip": {"name": "block-slip", "tv_weight": 1e-3},
    "btr": {"name": "btr"},
    "thresholded": {"name": "btr", "relax_first": True},
    "relax": {"name": "relax"},
    "relax with variation": {"name": "relax", "tv_weight": 1e-3},
    "cia": {"name": "cia", "rounding": "shg"},
    "cia-btr": {"name": "cia-btr", "coarsening": 2},
}
every_run = pytest.mark.parametrize("run", RUNS.values(), ids=RUNS)
CELLS = Cells.grid((12, 12))


@every_run
def test_a_resumed_run_ends_like_the_whole_one(run):
    problem, journal = waves(CELLS), Recorder()
    whole = optimize(problem, journal=journal, **run)
    count = len(journal.checkpoints)
    for index in {0, count // 3, 2 * count // 3, count - 2, count - 1}:
        resumed = optimize(problem, journal=Journal(states=journal.checkpoints[index]), **run)
        assert np.array_equal(resumed.control, whole.control)
        assert (resumed.status, resumed.iterations) == (whole.status, whole.iterations)


@every_run
def test_an_interrupted_run_returns_its_best_control_and_can_go_on(run):
    problem, journal = waves(CELLS), Journal()
    gradient = problem.gradient

    def interrupting(control):
        journal.interrupted = len(journal.history) >= 2
        return gradient(control)

    problem.gradient = interrupting
    stopped = optimize(problem, journal=journal, **run)
    assert stopped.status == "interrupted"
    assert stopped.tracking == pytest.approx(problem.value(stopped.control))
    assert run["name"] == "relax" or set(stopped.control) == {0, 1}
    resumed = optimize(waves(CELLS), journal=Journal(states=journal.states), **run)
    assert np.array_equal(resumed.control, optimize(waves(CELLS), **run).control)


@every_run
def test_rounding_errors_do_not_break_the_ties_of_a_symmetric_problem(run):
    clean, noisy, random = waves(CELLS), waves(CELLS), np.random.default_rng(0)
    noisy.value = lambda control: clean.value(control) * (1 + 1e-14 * random.normal())
    noisy.gradient = lambda w: clean.gradient(w) * (1 + 1e-12 * random.normal(size=w.shape))
    assert np.array_equal(optimize(noisy, **run).control, optimize(clean, **run).control)


@pytest.mark.parametrize("name", ["slip", "btr", "relax"])
def test_limits_are_named_in_the_status(name):
    limited = optimize(waves(CELLS), name, max_iterations=2)
    assert (limited.status, limited.iterations) == ("iteration_limit", 2)
    assert optimize(waves(CELLS), name, journal=Journal(time_limit=0.0)).status == "time_limit"
