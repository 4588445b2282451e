import itertools
import logging
import sys

import numpy as np
import pytest
from scipy import sparse

from jumpset.errors import InputError
from jumpset.integer.milp import Program, gurobi, solve, solving


@pytest.fixture(params=["gurobi", "highs"])
def solver(request):
    if request.param == "gurobi" and gurobi.licence()[0] == 0:
        pytest.skip(f"Gurobi is unusable: {gurobi.licence()[1]}")
    return request.param


@pytest.fixture
def without_gurobi(monkeypatch):
    monkeypatch.setitem(sys.modules, "gurobipy", None)
    gurobi.licence.cache_clear()
    solving._announce_fallback.cache_clear()
    yield
    gurobi.licence.cache_clear()


def knapsacks(items, seed=0):
    random = np.random.default_rng(seed)
    weights = random.uniform(1, 9, (items // 4, items))
    cost = -weights.mean(axis=0) - random.uniform(0, 1, items)
    return Program(cost, weights, row_upper=weights.sum(axis=1) / 2, upper=1, integer=True)


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e9])
@pytest.mark.parametrize("seed", range(4))
def test_agrees_with_enumeration_at_any_scale(solver, seed, scale, capfd):
    random = np.random.default_rng(seed)
    cost, matrix = scale * random.normal(size=6), random.normal(size=(3, 6))
    program = Program(cost, sparse.coo_array(matrix), -1, 1.5, -1, 2, True, offset=scale)
    points = np.array(list(itertools.product(range(-1, 3), repeat=6)))
    activity = points @ matrix.T
    best = (points[((activity >= -1) & (activity <= 1.5)).all(axis=1)] @ cost).min() + scale
    found = solve(program, solver)
    assert (found.status, found.solver) == ("optimal", solver)
    assert found.objective == pytest.approx(best, rel=1e-12, abs=0)
    assert found.bound == pytest.approx(best, rel=1e-7, abs=0)
    assert capfd.readouterr() == ("", "")


def test_duals_are_the_derivatives_by_the_active_sides(solver):
    matrix = [[1, 1, 0, 0], [0, 1, 1, 0], [0, 0, 0, 1], [1, 0, 0, 1]]
    lower, upper = np.array([2, -1, 3, -np.inf]), np.array([5, 1, 3, np.inf])
    found = solve(Program(np.array([3.0, 1, 4, 7]), matrix, lower, upper), solver)
    assert found.x == pytest.approx([1, 1, 0, 3])
    assert found.duals == pytest.approx([3, -2, 7, 0])
    assert found.reduced_costs == pytest.approx([0, 0, 6, 0])
    assert found.bound == pytest.approx(25)


@pytest.mark.parametrize("integer", [False, True])
def test_infeasible_and_unbounded_are_told_apart(solver, integer):
    cost, matrix = np.array([-1.0, 0]), [[0, 1], [0, 1]]
    infeasible = Program(cost, matrix, np.array([2, 0]), np.array([3, 1]), integer=integer)
    assert solve(infeasible, solver).status == "infeasible"
    assert solve(Program(cost, matrix, 0, 1, integer=integer), solver).status == "unbounded"


def test_a_program_without_rows(solver):
    found = solve(Program(np.array([1.0, -1]), sparse.csr_array((0, 2)), upper=2), solver)
    assert (found.status, found.objective) == ("optimal", -2)


def test_a_time_limit_keeps_the_start(solver):
    program = knapsacks(120)
    start = (np.arange(120) < 20).astype(float)
    found = solve(program, solver, start=start, time_limit=0)
    assert found.status == "time_limit"
    assert found.bound < found.objective <= program.cost @ start


def test_an_infeasible_start_is_not_returned(solver):
    assert solve(knapsacks(8), solver, start=np.ones(8)).x.sum() < 8


def test_a_start_that_is_wrongly_thought_optimal_is_improved(solver):
    found = solve(knapsacks(16), solver, start=np.zeros(16), prove_start=True)
    assert found.status == "optimal"
    assert found.objective == pytest.approx(solve(knapsacks(16), solver).objective)


def test_a_gap_limit_is_not_called_optimal(solver):
    found = solve(knapsacks(120), solver, gap=0.2)
    assert found.status == "gap_limit"
    assert 0 < found.objective - found.bound <= 0.2 * abs(found.objective)


def test_past_the_free_licence():
    if gurobi.licence()[0] != gurobi.FREE_SIZE:
        pytest.skip("needs Gurobi with its size-limited licence")
    program = Program(-np.ones(2001), sparse.eye_array(2001), row_upper=1)
    assert solve(program).solver == "highs"
    assert solve(knapsacks(8)).solver == "gurobi"
    with pytest.raises(InputError, match=r"licence allows only 2,000.*'highs'"):
        solve(program, "gurobi")


def test_without_gurobi_auto_says_so_once(without_gurobi, caplog):
    with caplog.at_level(logging.INFO, "jumpset"):
        assert [solve(knapsacks(8)).solver for _ in range(2)] == ["highs", "highs"]
    assert len(caplog.records) == 1
    with pytest.raises(InputError, match="gurobipy is not installed"):
        solve(knapsacks(8), "gurobi")


def test_bad_input_names_the_argument():
    with pytest.raises(InputError, match="Did you mean 'highs'"):
        solve(knapsacks(8), "higs")
    with pytest.raises(InputError, match="time_limit"):
        solve(knapsacks(8), time_limit=-1)
    with pytest.raises(InputError, match="row_upper"):
        Program(np.ones(2), np.eye(2), row_upper=np.ones(3))
