"""The trust-region step against enumeration, and what it promises for any input."""

import itertools

import numpy as np
import pytest

from jumpset import Cells, InputError, trust_region_step
from jumpset.integer.step import Subproblem

VALUE_SETS = [[0, 1], [-1, 0, 1], [0.0, 0.5, 2.0], [-1.0, 0.0, 2**0.5, 3.0]]


def random_instance(seed, line=False):
    """Few enough cells to try every control. The graph may fall apart or repeat an edge."""
    random = np.random.default_rng(seed)
    values = np.array(VALUE_SETS[seed % 4], float)
    count = {2: 12, 3: 8, 4: 6}[len(values)]
    volumes = [np.full(count, 0.1), random.integers(1, 4, count) / 7, random.uniform(0.1, 1, count)]
    edges = np.column_stack([np.arange(count - 1), np.arange(1, count)])
    if not line:
        edges = np.array([random.choice(count, 2, replace=False) for _ in range(count + seed % 9)])
    areas = random.uniform(0.2, 1, len(edges))
    cells = Cells(volumes[seed % 3], random.random((count, 2)), edges, areas)
    cost, current = random.normal(size=count), random.choice(values, count)
    radius = random.uniform(0.05, 0.5) * cells.volumes.sum()
    return cells, cost, current, values, random.choice([0.0, 0.1, 0.4, 1.0]), radius


def enumerated(cells, cost, current, values, tv_weight, radius, free=None):
    options = [values if free is None or i in free else [at] for i, at in enumerate(current)]
    controls = np.array(list(itertools.product(*options)))
    controls = controls[np.abs(controls - current) @ cells.volumes <= radius * (1 + 1e-10)]
    variation = (
        np.abs(controls[:, cells.edges[:, 0]] - controls[:, cells.edges[:, 1]]) @ cells.areas
    )
    changes = (controls - current) @ cost + tv_weight * (variation - cells.total_variation(current))
    return -changes.min()


def check_promises(step, cells, cost, current, values, tv_weight, radius):
    assert np.isin(step.control, values).all()
    assert cells.volumes @ np.abs(step.control - current) <= radius * (1 + 1e-9)
    variation = cells.total_variation(step.control) - cells.total_variation(current)
    reduction = -(cost @ (step.control - current) + tv_weight * variation)
    assert step.predicted_reduction == pytest.approx(reduction, rel=1e-9, abs=1e-12)
    assert 0 <= step.predicted_reduction <= step.bound


@pytest.mark.parametrize("line", [False, True])
@pytest.mark.parametrize("solver", ["native", "exact", "highs", "gurobi"])
def test_solvers_agree_with_enumeration(solver, line):
    if solver == "gurobi":
        pytest.importorskip("gurobipy")
    for seed in range(60):
        instance = random_instance(seed, line)
        best, step = enumerated(*instance), trust_region_step(*instance, solver=solver)
        check_promises(step, *instance)
        assert step.bound >= best - 1e-10
        assert step.predicted_reduction == pytest.approx(best, abs=1e-9)
        assert step.optimal or (solver == "native" and not line)
        if step.optimal:
            assert step.bound == pytest.approx(best, abs=1e-7)


@pytest.mark.parametrize("line", [False, True])
def test_one_subproblem_answers_radii_in_any_order_on_a_patch(line):
    for seed in range(24):
        *instance, radius = random_instance(seed, line)
        free = np.random.default_rng(seed).permutation(len(instance[0]))[2:]
        subproblem = Subproblem(*instance, free=free)
        for share in 1, 0.5, 0.25, 0, 2:
            step = subproblem.step(share * radius)
            best = enumerated(*instance, share * radius, free)
            check_promises(step, *instance, share * radius)
            assert np.array_equal(np.delete(step.control, free), np.delete(instance[2], free))
            assert step.predicted_reduction == pytest.approx(best, abs=1e-9)
            assert step.bound >= best - 1e-10
