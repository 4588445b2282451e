import os
import signal
import sys
import threading
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest

from jumpset.integer.milp import Program, gurobi, solve, waiting
from jumpset.signals import stopping_on_signals


@pytest.fixture(params=["gurobi", "highs"])
def solver(request):
    if request.param == "gurobi" and gurobi.licence()[0] == 0:
        pytest.skip(f"Gurobi is unusable: {gurobi.licence()[1]}")
    return request.param


def market_split():
    """With slacks, so that points are easy to find and a proof takes hours."""
    weights = np.random.default_rng(0).integers(0, 100, (7, 60))
    halves = weights.sum(axis=1) // 2
    slack = np.arange(74) >= 60
    matrix = np.hstack([weights, np.eye(7), -np.eye(7)])
    return Program(1.0 * slack, matrix, halves, halves, 0, np.where(slack, np.inf, 1), ~slack)


@contextmanager
def signal_soon(number):
    timer = threading.Timer(0.3, os.kill, (os.getpid(), number))
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_a_solve_that_has_no_time_limit(solver, number, capfd):
    program, run = market_split(), SimpleNamespace(interrupted=False)
    with stopping_on_signals(run), signal_soon(number):
        found = solve(program, solver)
    assert run.interrupted
    assert found.status == "time_limit"
    assert found.bound < found.objective
    assert program.matrix @ found.x == pytest.approx(program.row_lower)
    assert capfd.readouterr() == ("", "")


def test_outside_a_run_ctrl_c_raises_and_the_solver_ends(solver, request):
    # A shell's background job inherits an ignored SIGINT, and Python then leaves it so.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    with pytest.raises(KeyboardInterrupt), signal_soon(signal.SIGINT):
        solve(market_split(), solver, time_limit=120)
    assert solve(Program(-np.ones(1), np.ones((1, 1)), 0, 2.5, integer=True), solver).x == [2]


def test_a_solver_that_does_not_listen_is_left_behind(monkeypatch):
    monkeypatch.setattr(waiting, "_PATIENCE_SECONDS", 0.1)
    end = threading.Event()
    with stopping_on_signals(SimpleNamespace(interrupted=True)):
        finished = waiting.run_solver(end.wait, lambda: None, stoppable=True, abandon=True)
    left = waiting.left_behind()
    end.set()
    assert left
    assert not finished


def test_after_a_signal_a_solve_still_gives_a_feasible_point(solver):
    program = market_split()
    with stopping_on_signals(SimpleNamespace(interrupted=True)):
        found = solve(program, solver)
    assert found.status == "time_limit"
    assert program.matrix @ found.x == pytest.approx(program.row_lower)


@pytest.mark.parametrize(("ranks", "wanted", "threads"), [(1, "1", 0), (4, "", 1), (4, "2", 2)])
def test_ranks_limit_their_threads(solver, monkeypatch, ranks, wanted, threads):
    world = SimpleNamespace(COMM_WORLD=SimpleNamespace(size=ranks))
    world.Is_initialized, world.Is_finalized = lambda: True, lambda: False
    monkeypatch.setitem(sys.modules, "mpi4py.MPI", world)
    monkeypatch.setenv("OMP_NUM_THREADS", wanted)
    seen = []

    def spy(run, cancel, *arguments, **options):
        highs = solver == "highs"
        seen.append(run.__self__.getOptions().threads if highs else cancel.__self__.Params.Threads)
        return waiting.run_solver(run, cancel, *arguments, **options)

    monkeypatch.setattr(f"jumpset.integer.milp.{solver}.run_solver", spy)
    assert solve(Program(-np.ones(1), np.ones((1, 1)), 0, 2.5, integer=True), solver).x == [2]
    assert seen == [threads]
