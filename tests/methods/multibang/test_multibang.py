import copy
import json
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.sparse import csr_array

import jumpset
from helpers import multibang_oracles as oracle
from jumpset import Cells, InputError, SolveError
from jumpset.control.multibang.penalty import value_costs
from jumpset.methods.monitor import Journal, Monitor
from jumpset.methods.multibang import MULTIBANG

RADIAL = {"name": "radial", "phases": 5}


def least_squares(shape=(2,), second="hessian_action", seed=0):
    """Fewer measurements than unknowns, on cells of very different sizes."""
    rng = np.random.default_rng(seed)
    volumes = 10 ** rng.uniform(-2, 0, 25)
    width = int(np.prod(shape))
    operator = rng.normal(size=(8, 25 * width)) * np.repeat(volumes, width)
    target = 4 * rng.normal(size=8)
    hessian = operator.T @ operator
    members = {
        "hessian_action": lambda u, d: (hessian @ d.ravel()).reshape(d.shape),
        "hessian": lambda u: csr_array(hessian),
    }
    return SimpleNamespace(
        cells=Cells(volumes, np.arange(25.0), [], []),
        value=lambda u: 0.5 * np.sum((operator @ u.ravel() - target) ** 2),
        gradient=lambda u: (operator.T @ (operator @ u.ravel() - target)).reshape(u.shape),
        convex=True,
        data=(operator, target, volumes),
        **{name: member for name, member in members.items() if name == second},
    )


def solve(problem, values=RADIAL, cost="quadratic", monitor=None, start=None, **method):
    control = MULTIBANG.control_settings(values=values, cost=cost, cost_weight=0.1)
    settings = MULTIBANG.method_settings(**method)
    return MULTIBANG.solve(problem, control, settings, start, monitor or Monitor())


def optimum(problem, values, cost="quadratic", gamma=0.0):
    values = MULTIBANG.control_settings(values=values).allowed
    costs = 0.1 * value_costs(values, cost)
    return oracle.least_squares_optimum(*problem.data, values, costs, gamma)


@pytest.mark.parametrize(
    ("second", "solver"),
    [("hessian_action", "krylov"), ("hessian", "sparse"), (None, "differences")],
)
@pytest.mark.parametrize(
    ("values", "shape", "cost"),
    [
        (RADIAL, (2,), "quadratic"),
        ([3, 1, 0.5], (), "quadratic"),
        ([[0, 0], [1, 1], [-2, -2]], (2,), [0.0, 1.0, 0.5]),
        ({"name": "flows", "amounts": [1, 2, 1]}, (3,), "norm"),
    ],
)
def test_convex_optimum_equals_a_qp_solver(values, shape, cost, second, solver):
    problem = least_squares(shape, second)
    outcome, best = solve(problem, values, cost, gamma_min=1e-8), optimum(problem, values, cost)
    assert outcome.status == "converged" and list(outcome.details["newton_solves"]) == [solver]
    assert outcome.objective == pytest.approx(best, rel=1e-7)
    assert best * (1 - 1e-6) <= outcome.lower_bound <= best * (1 + 1e-9)
    penalty = jumpset.MultibangPenalty(values, cost, 0.1).value(outcome.control)
    total = problem.value(outcome.control) + problem.cells.volumes @ penalty
    assert outcome.objective == pytest.approx(total, rel=1e-12)


@pytest.mark.parametrize(("gamma_min", "k"), [(100 / 2**7, 7), (0.78, 7), (0.79, 6), (100, 0)])
def test_stops_after_the_last_gamma_not_below_the_least(gamma_min, k):
    problem = least_squares()
    outcome = solve(problem, gamma_min=gamma_min)
    assert outcome.details["gamma"] == 100 / 2**k
    found = outcome.details["continuation"][-1]["regularized_objective"]
    assert found == pytest.approx(optimum(problem, RADIAL, gamma=100 / 2**k), rel=1e-9)


def test_rounding_is_reported_and_returned_on_request():
    problem, values = least_squares(), MULTIBANG.control_settings(values=RADIAL).allowed
    plain, rounded = solve(problem), solve(problem, rounding="nearest")
    distances = np.linalg.norm(plain.control[:, None] - values, axis=2)
    assert plain.details["off_values"] == np.count_nonzero(distances.min(axis=1)) > 0
    assert np.array_equal(rounded.control, values[distances.argmin(axis=1)])
    cost = 0.05 * problem.cells.volumes @ np.square(rounded.control).sum(axis=1)
    assert rounded.objective == pytest.approx(problem.value(rounded.control) + cost)
    assert rounded.objective == plain.details["rounded_objective"] > plain.objective
    assert rounded.details["off_values"] == 0


def test_retreats_when_a_level_takes_too_many_steps():
    problem = least_squares()
    outcome = solve(problem, gamma_factor=0.01, max_newton_steps=5)
    assert outcome.status == "converged" and outcome.details["failed_levels"] > 0
    assert outcome.objective == pytest.approx(optimum(problem, RADIAL), rel=1e-7)


def test_a_gamma_lost_in_rounding_errors_ends_a_run_whose_gap_is_closed():
    problem = least_squares()
    outcome = solve(problem, gamma_min=1e-25)
    assert outcome.status == "converged" and outcome.iterations < 400
    assert outcome.objective == pytest.approx(optimum(problem, RADIAL), rel=1e-9)


def test_a_steep_convex_objective_that_is_not_quadratic():
    problem = least_squares()
    square, slope, action = problem.value, problem.gradient, problem.hessian_action
    problem.value = lambda u: 1e4 * square(u) ** 2
    problem.gradient = lambda u: 2e4 * square(u) * slope(u)
    problem.hessian_action = lambda u, d: (
        2e4 * (square(u) * action(u, d) + np.vdot(slope(u), d) * slope(u))
    )
    outcome = solve(problem)
    assert outcome.status == "converged"
    assert outcome.lower_bound == pytest.approx(outcome.objective, rel=1e-8)


def test_failed_trial_solves_are_rejected():
    problem, calls = least_squares(), iter(range(10**6))
    gradient = problem.gradient

    def unreliable(control):
        if next(calls) % 7 == 3:
            raise SolveError("The state solve diverged.")
        return gradient(control)

    problem.gradient = unreliable
    assert solve(problem).objective == pytest.approx(optimum(problem, RADIAL), rel=1e-7)


def test_a_stalled_run_returns_its_last_level():
    problem = least_squares()
    gradient = problem.gradient
    problem.gradient = lambda u: gradient(u) * (1 if np.abs(u).max() <= 0.6 else np.nan)
    outcome = solve(problem, max_newton_steps=4)
    gamma = outcome.details["gamma"]
    assert outcome.status == "stalled" and f"{gamma:.3g}" in outcome.message
    found = outcome.objective + gamma / 2 * problem.cells.volumes @ (outcome.control**2).sum(axis=1)
    assert found == pytest.approx(optimum(problem, RADIAL, gamma=gamma), rel=1e-9)


def test_a_complete_continuation_says_how_far_it_may_be_from_the_optimum():
    problem = least_squares()
    early, late = (solve(problem, gamma_min=gamma) for gamma in (10.0, 1e-8))
    assert early.status == late.status == "converged"
    assert f"at most {early.objective - early.lower_bound:.2g} above" in early.message
    assert "method.gamma_min" in early.message and "method.gamma_min" not in late.message


def test_no_level_solved_is_an_error():
    problem = least_squares()
    problem.hessian_action = lambda u, d: d * np.nan
    with pytest.raises(SolveError, match=r"solved no level.*`hessian_action` holds NaN"):
        solve(problem, start=np.full((25, 2), 0.3))


def test_goes_downhill_where_a_nonconvex_branch_ends():
    """As γ falls, the minimum near zero of this quartic meets a maximum and vanishes."""
    problem = SimpleNamespace(
        cells=Cells.grid(1),
        value=lambda u: np.sum(-0.1 * u - u**3 + u**4 / 8),
        gradient=lambda u: -0.1 - 3 * u**2 + u**3 / 2,
        hessian_action=lambda u, d: (-6 * u + 1.5 * u**2) * d,
    )
    outcome = solve(problem, [-8, 8], max_newton_steps=12)
    assert outcome.status == "converged" and outcome.details["failed_levels"] > 0
    assert outcome.control[0] == pytest.approx(np.roots([0.5, -3, 0, -0.1]).real.max())
    assert outcome.lower_bound is None


class Recorder(Journal):
    """Copies every checkpoint, and is interrupted after `patience` of them."""

    patience = None

    def changed(self):
        self.copies = [*getattr(self, "copies", []), copy.deepcopy(self.states)]
        self.interrupted = len(self.copies) == self.patience


def test_a_resumed_run_ends_where_an_uninterrupted_one_does():
    journal = Recorder()
    whole = solve(least_squares(), monitor=Monitor(journal))
    for states in (journal.copies[0], journal.copies[12], journal.copies[-1]):
        json.dumps({key: x for key, x in states[""].items() if not isinstance(x, np.ndarray)})
        resumed = solve(least_squares(), monitor=Monitor(Journal(states=states)))
        assert resumed.objective == pytest.approx(whole.objective, rel=1e-12)
        assert resumed.iterations == whole.iterations


def test_an_interrupt_returns_the_last_level():
    journal = Recorder()
    journal.patience = 9
    outcome = solve(least_squares(), monitor=Monitor(journal))
    assert outcome.status == "interrupted"
    assert outcome.objective == solve(least_squares(), gamma_min=100 / 2**8).objective


def test_a_time_limit_before_the_first_level_returns_the_rounded_start():
    monitor = Monitor(Journal(time_limit=1e-9))
    outcome = solve(least_squares(()), [0, 1], monitor=monitor, start=np.full(25, 0.8))
    assert outcome.status == "time_limit" and (outcome.control == 1).all()


@pytest.mark.parametrize(
    ("control", "method", "message"),
    [
        ({"tv_weight": 0.1}, {}, "tv_weight"),
        ({"cost": [1, 2]}, {}, "control.cost must list one number for each of the 6"),
        ({"cost_weight": -1}, {}, "control.cost_weight"),
        ({}, {"gamma_min": 200}, "above method.gamma_start"),
        ({}, {"gamma_min": 0}, "method.gamma_min"),
        ({}, {"newton_solver": "direct"}, "needs a linear PDE"),
    ],
)
def test_settings_that_cannot_be_honoured_are_refused(control, method, message):
    with pytest.raises(InputError, match=message):
        jumpset.solve(
            least_squares(),
            control={"values": RADIAL} | control,
            method={"name": "multibang"} | method,
        )
