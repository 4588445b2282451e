"""The trust-region methods under a budget, and with several materials."""

import itertools

import numpy as np
import pytest

from helpers.quadratics import Blurred, Recorder, uneven, waves
from jumpset.control.budget import Budget, mean_of
from jumpset.control.cells import Cells
from jumpset.errors import InputError, SolveError
from jumpset.methods.catalogue import find_method
from jumpset.methods.monitor import Journal, Monitor

MATERIALS = [[0, 0], [1, 0], [0, 1]]
every_method = pytest.mark.parametrize("name", ["slip", "block-slip", "btr"])


def design(problem, name, start=None, journal=None, method=None, **control):
    chosen = find_method(name)
    control = {"values": [0, 1]} | ({} if name == "btr" else {"tv_weight": 1e-3}) | control
    settings = chosen.control_settings(**control), chosen.method_settings(**method or {})
    return chosen.solve(problem, *settings, start, Monitor(journal or Journal()))


def refined(shape):
    """Cells of three sizes, whose volumes add up to a multiple of 48."""
    grid = Cells.grid(shape)
    volumes = np.random.default_rng(0).permutation(np.resize([1.0, 1, 2, 4], len(grid)))
    return Cells(volumes / volumes.sum(), grid.centers, grid.edges, grid.areas)


def two_blobs(cells):
    distances = np.linalg.norm(cells.centers[:, None] - [[0.25, 0.3], [0.7, 0.7]], axis=2)
    return Blurred(cells, 1.0 * (distances < 0.3), width=0.08)


@every_method
@pytest.mark.parametrize(
    ("cells", "least", "most"),
    [
        (Cells.grid(48), None, 0.25),
        (uneven((8, 8)), 0.7, None),
        (uneven((4, 4, 4)), 0.3, 0.302),
        (refined((6, 8)), 31 / 96, 31 / 96),
    ],
)
def test_every_iterate_keeps_the_budget_from_a_start_that_does_not(name, cells, least, most):
    problem, journal = waves(cells), Recorder()
    start = np.full(len(cells), 1.0 * (least is None))
    outcome = design(problem, name, start, journal, min_mean=least, max_mean=most)
    for control in [outcome.control, *(states[""]["control"] for states in journal.checkpoints)]:
        assert set(control) <= {0, 1}
        assert (least or 0) - 1e-12 <= mean_of(cells, control)[0] <= (most or 1) + 1e-12
    assert outcome.tracking == problem.value(outcome.control)


@every_method
@pytest.mark.parametrize("least", [None, 0.25])
def test_a_full_budget_in_the_wrong_place_is_moved(name, least):
    problem = waves(Cells.grid((8, 8)))
    worst = 1.0 * (np.argsort(np.argsort(problem.target)) < 16)
    moved = design(problem, name, worst, min_mean=least, max_mean=0.25)
    assert moved.control.sum() == 16
    assert moved.objective < 1.05 * design(problem, name, max_mean=0.25).objective


@pytest.mark.parametrize("relax_first", [False, True])
def test_the_bound_of_btr_lies_below_the_enumerated_optimum(relax_first):
    cells = uneven((2, 5))
    problem = waves(cells)
    controls = map(np.array, itertools.product([0.0, 1.0], repeat=10))
    best = min(problem.value(control) for control in controls if mean_of(cells, control) <= 0.2)
    outcome = design(problem, "btr", method={"relax_first": relax_first}, max_mean=0.2)
    assert mean_of(cells, outcome.control) <= 0.2
    assert design(problem, "btr").lower_bound < outcome.lower_bound <= best <= outcome.objective


class Linear:
    def __init__(self, cells, cost):
        self.cells, self.cost = cells, cost

    def value(self, control):
        return np.vdot(self.cost, control)

    def gradient(self, control):
        return self.cost


@pytest.mark.parametrize(("values", "most"), [([0, 1], 0.4), (MATERIALS, [0.25, 0.4])])
@pytest.mark.parametrize("seed", range(3))
def test_a_certified_linear_problem_ends_at_the_enumerated_optimum(seed, values, most):
    cells, values = uneven((2, 4), seed), np.array(values, float)
    problem = Linear(cells, np.random.default_rng(seed).normal(-1, size=(8, *values.shape[1:])))
    best = min(
        problem.value(control) + 0.7 * cells.total_variation(control)
        for control in map(np.array, itertools.product(values, repeat=8))
        if (mean_of(cells, control) <= most).all()
    )
    method = {"radius": 10.0, "reset_radius": True, "certify": True}
    outcome = design(
        problem, "slip", method=method, values=values.tolist(), tv_weight=0.7, max_mean=most
    )
    assert (outcome.status, outcome.objective) == ("stationary", pytest.approx(best))


@pytest.mark.parametrize("name", ["slip", "btr"])
def test_the_last_pair_is_swapped_whatever_the_radius(name):
    cells = Cells.grid((5, 5))
    problem = Linear(cells, -1 - np.eye(25)[7])
    outcome = design(problem, name, np.eye(25)[16], method={"radius": 1e-6}, max_mean=0.04)
    assert (outcome.status, np.flatnonzero(outcome.control).tolist()) == ("stationary", [7])


@pytest.mark.parametrize("name", ["slip", "btr"])
@pytest.mark.parametrize(("count", "levels"), [(32, 3), (36, 2), (37, 1)])
def test_levels_are_used_as_far_as_their_cells_can_meet_the_budget(name, count, levels):
    problem, mean = waves(Cells.grid((12, 12))), count / 144
    outcome = design(problem, name, method={"levels": 3}, min_mean=mean, max_mean=mean)
    assert outcome.control.sum() == count
    assert outcome.details.get("control_levels", 1) == levels


@every_method
def test_a_budget_that_the_cells_cannot_meet_is_refused(name):
    with pytest.raises(InputError, match="smaller cells"):
        design(waves(Cells.grid(8)), name, min_mean=0.3, max_mean=0.3)


def test_a_repair_trades_cells_where_each_alone_overshoots():
    for seed in range(20):
        random = np.random.default_rng(seed)
        grid, values = Cells.grid(12), np.array([MATERIALS, [0, 1]][seed % 2], float)
        cells = Cells(random.choice([3, 5, 7], 12), grid.centers, grid.edges, grid.areas)
        wanted = mean_of(cells, random.choice(values, 12))
        control = Budget.of(values, wanted, wanted).repaired(cells, values[[0] * 12], values)
        assert mean_of(cells, control) == pytest.approx(wanted, abs=1e-12)


def test_a_start_is_repaired_even_if_the_model_fails_there():
    class NeedsMaterial(Linear):
        def gradient(self, control):
            if not control.any():
                raise SolveError("singular")
            return self.cost

    outcome = design(NeedsMaterial(Cells.grid(8), 8 - np.arange(8.0)), "btr", min_mean=0.25)
    assert np.flatnonzero(outcome.control).tolist() == [6, 7]


@every_method
def test_each_material_goes_to_its_place_within_its_own_budget(name):
    cells = Cells.grid((10, 10))
    problem = two_blobs(cells)
    outcome = design(problem, name, values=MATERIALS, max_mean=[0.1, "none"], min_mean=[0, 0.4])
    assert outcome.control.sum(axis=0).tolist() == [10, 40]
    assert (outcome.control * problem.target).sum(axis=0) == pytest.approx([10, 32], abs=4)
    weight = 0 if name == "btr" else 1e-3
    variation = cells.total_variation(outcome.control)
    assert outcome.objective == pytest.approx(problem.value(outcome.control) + weight * variation)


def test_two_vectors_are_two_numbers():
    cells = Cells.grid((10, 10))
    numbers = waves(cells)
    vectors = Blurred(cells, np.outer(numbers.target, [0.6, 0.8]))
    outcome = design(vectors, "slip", values=[[0, 0], [0.6, 0.8]])
    assert outcome.objective == pytest.approx(design(numbers, "slip").objective, rel=0.03)


@pytest.mark.parametrize("name", ["slip", "btr"])
@pytest.mark.parametrize("values", [[0, 1], MATERIALS])
def test_runs_resume_and_do_not_hang_on_the_last_digits(name, values):
    make, cells = two_blobs if values is MATERIALS else waves, Cells.grid((8, 8))
    control = {"values": values, "min_mean": [0.35] * np.size(values[0])}
    clean, noisy, random, journal = make(cells), make(cells), np.random.default_rng(0), Recorder()
    noisy.gradient = lambda w: clean.gradient(w) * (1 + 1e-12 * random.normal(size=w.shape))
    whole = design(clean, name, journal=journal, method={"levels": 2}, **control)
    halfway = Journal(states=journal.checkpoints[len(journal.checkpoints) // 2])
    for problem, begun in (noisy, None), (clean, halfway):
        again = design(problem, name, journal=begun, method={"levels": 2}, **control)
        assert np.array_equal(again.control, whole.control)


@every_method
@pytest.mark.parametrize(("values", "most"), [([0, 1], 0.25), (MATERIALS, [0.25, 0.25])])
def test_a_price_of_any_size_hides_no_exchange(name, values, most):
    cells, values = Cells.grid((4, 4)), np.array(values, float)
    ranks = np.arange(16.0) - 7.5
    cost = -10 - (ranks if values.ndim == 1 else np.column_stack([ranks, -ranks]))
    start = values[np.repeat([1, 0, 0, len(values) - 1 if values.ndim > 1 else 0], 4)]
    allowed = np.arange(16) != 11
    ends = []
    for price in 1e3, 1e12, 1e30:
        priced = (cost.T + price * ~allowed).T
        ends.append(design(Linear(cells, priced), name, start, values=values, max_mean=most))
    assert np.flatnonzero(ends[0].control.reshape(16, -1)[:, 0]).tolist() == [12, 13, 14, 15]
    assert all(np.array_equal(end.control, ends[0].control) for end in ends)


def test_exchanges_assume_nothing_about_the_number_of_neighbours():
    grid = uneven((8, 8))
    near = np.triu(np.linalg.norm(grid.centers[:, None] - grid.centers, axis=2) < 0.4, 1)
    cells = Cells(grid.volumes, grid.centers, np.argwhere(near), np.full(near.sum(), 0.005))
    problem = Linear(cells, -np.repeat(np.arange(8.0), 8) * cells.volumes)
    most = mean_of(cells, 1.0 * (np.arange(64) >= 48))[0]
    outcome = design(problem, "slip", 1.0 * (np.arange(64) < 12), tv_weight=0.1, max_mean=most)
    assert np.flatnonzero(outcome.control).tolist() == list(range(48, 64))
