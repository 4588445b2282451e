"""What the trust-region methods call stationary is so, whatever the sizes in the gradient."""

from dataclasses import dataclass, field

import numpy as np
import pytest

from helpers.quadratics import optimize, waves
from jumpset.control.cells import Cells
from jumpset.methods.monitor import Journal

RUNS = [("slip", None), ("slip", 1e-3), ("block-slip", None), ("block-slip", 1e-3), ("btr", None)]


class Priced:
    """Another problem, in which the `cells` with a price pay it for leaving `free_of_charge`."""

    def __init__(self, problem, prices, free_of_charge=0.0):
        self.problem, self.cells = problem, problem.cells
        self.prices, self.free_of_charge = prices * problem.cells.volumes, free_of_charge

    def value(self, w):
        return self.problem.value(w) + self.prices @ (w - self.free_of_charge)

    def gradient(self, w):
        return self.problem.gradient(w) + self.prices


class Distance:
    def __init__(self, cells, target, power=1):
        self.cells, self.target, self.power = cells, target, power

    def value(self, w):
        return self.cells.volumes @ (w**self.power - self.target) ** 2 / 2

    def gradient(self, w):
        inner = self.power * w ** (self.power - 1)
        return self.cells.volumes * (w**self.power - self.target) * inner


@pytest.mark.parametrize("shape", [(64,), (8, 8)])
@pytest.mark.parametrize("forbidden", [1, 48])
@pytest.mark.parametrize(("name", "weight"), RUNS)
def test_a_price_of_any_size_hides_no_other_cell(name, weight, forbidden, shape):
    cells = Cells.grid(shape)
    allowed = np.arange(64) >= forbidden
    for price in 1e8, 1e15, 1e30:
        problem = Priced(Distance(cells, 1.0), price * ~allowed)
        outcome = optimize(problem, name, tv_weight=weight)
        assert np.array_equal(outcome.control, allowed)
        assert weight or outcome.status == "stationary"


@pytest.mark.parametrize(("name", "weight"), [*RUNS, ("relax", None), ("cia", None)])
@pytest.mark.parametrize("side", [0.0, 1.0])
def test_huge_prices_act_like_large_ones_and_leave_runs_repeatable(name, weight, side):
    cells, random = Cells.grid((10, 10)), np.random.default_rng(0)
    prices = (1 - 2 * side) * (np.abs(cells.centers - 0.5).max(axis=1) < 0.1)
    start = np.full(100, side)
    large, huge, noisy = (Priced(waves(cells), size * prices, side) for size in (10, 1e30, 1e30))
    noisy.gradient = lambda w: huge.gradient(w) * (1 + 1e-12 * random.normal(size=w.shape))
    plain, clean, disturbed = (
        optimize(problem, name, tv_weight=weight, start=start) for problem in (large, huge, noisy)
    )
    assert clean.objective == pytest.approx(plain.objective, rel=0.02)
    assert np.array_equal(disturbed.control, clean.control)


@pytest.mark.parametrize("name", ["slip", "block-slip", "btr"])
def test_a_radius_that_admits_no_move_proves_nothing(name):
    wide_gap = optimize(Distance(Cells.grid(8), 40.0), name, [0, 1, 50], start=np.full(8, 50.0))
    assert wide_gap.status == "radius_contracted"
    grid = Cells.grid(8)
    graded = Cells([0.01, *[1] * 7], grid.centers, grid.edges, grid.areas)
    large_cells = optimize(Distance(graded, np.r_[-1, [0.4] * 7]), name)
    assert large_cells.status == "radius_contracted"


def test_a_gain_that_rounding_erases_is_still_taken():
    problem = Distance(Cells.grid((4, 4)), 0.0)
    problem.value = lambda w: -(1 + 1e-9) * w[0] / 2
    problem.gradient = lambda w: -(1 + 1e-9) * np.eye(16)[0] / 2
    outcome = optimize(problem, "slip", tv_weight=1.0, certify=True)
    assert outcome.objective < 0


@dataclass
class Listener(Journal):
    notes: list = field(default_factory=list)

    def tell(self, text):
        self.notes.append(text)


@pytest.mark.parametrize("levels", [1, 2])
@pytest.mark.parametrize(("name", "weight"), RUNS)
def test_a_start_without_sensitivity_is_named_and_not_called_stationary(name, weight, levels):
    cells = Cells.grid((6, 6))
    outcome = optimize(Distance(cells, 1.0, power=3), name, tv_weight=weight, levels=levels)
    assert outcome.status == "zero_gradient"
    assert all(words in outcome.message for words in ("linear law", "control.start", '"auto"'))
    reached = optimize(Distance(cells, 1.0), name, tv_weight=weight, levels=levels)
    assert (reached.status, reached.objective) == ("stationary", 0)


def test_a_start_without_sensitivity_is_named_when_only_the_variation_moves_it():
    start, journal = np.eye(36)[7], Listener()
    problem = Distance(Cells.grid((6, 6)), 1.0, power=3)
    optimize(problem, "slip", tv_weight=1.0, start=start, journal=journal)
    assert ["identically zero" in note for note in journal.notes] == [True]
