import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from helpers import multibang_oracles as oracle
from jumpset import InputError, MultibangPenalty
from jumpset.control.multibang.penalty import value_costs
from jumpset.control.values import allowed_values

SETS = oracle.sample_sets(np.random.default_rng(0))


@pytest.mark.parametrize("name", SETS)
def test_map_equals_a_qp_solver(name):
    values, rng = SETS[name], np.random.default_rng(1)
    for cost in ("quadratic", "norm", rng.random(len(values))):
        for ratio in (1e-6, 1e-3, 1.0, 10.0, 1e3):
            assert oracle.map_error(values, cost, ratio, rng) < 1e-8


@given(
    st.integers(1, 4).flatmap(
        lambda width: st.sets(st.tuples(*[st.integers(-2, 2)] * width), min_size=2, max_size=14)
    ),
    st.sampled_from(["quadratic", "norm", "ties"]),
    st.floats(-5, 3),
)
def test_map_on_lattice_sets_which_are_full_of_ties(points, cost, exponent):
    values, rng = allowed_values(sorted(points)), np.random.default_rng(2)
    cost = rng.integers(0, 2, len(values)) if cost == "ties" else cost
    assert oracle.map_error(values, cost, 10**exponent, rng) < 1e-8


@pytest.mark.parametrize("name", ["radial 5", "concentric", "scalar", "coplanar", "4 materials"])
def test_newton_derivative_matches_differences(name):
    values, rng = SETS[name], np.random.default_rng(3)
    penalty, gamma = MultibangPenalty(values, "norm"), 0.3
    duals = oracle.telling_duals(values, value_costs(values, "norm"), gamma, 200, rng)
    step = 1e-7 * rng.normal(size=duals.shape)
    ahead, behind = (penalty.regularized_map(duals + way * step, gamma) for way in (1, -1))
    derivative = penalty.newton_derivative(duals, gamma)
    change = derivative * step if values.ndim == 1 else np.einsum("nij,nj->ni", derivative, step)
    assert np.abs(change).max() > 1e-8
    assert np.abs((ahead - behind) / 2 - change).max() < 1e-12


def test_derivative_inside_a_square_face_is_full_on_its_diagonals_too():
    derivative = MultibangPenalty("concentric").newton_derivative([[0, 0], [0.1, 0.1]], 2.0)
    assert np.allclose(derivative, np.eye(2) / 2)


@pytest.mark.parametrize("name", ["radial 3", "scalar", "collinear", "coplanar", "3 materials"])
def test_value_equals_a_linear_program(name):
    values, rng = SETS[name], np.random.default_rng(4)
    points, costs = values.reshape(len(values), -1), rng.random(len(values))
    inside = rng.dirichlet(np.full(len(values), 0.3), 8) @ points
    samples = np.vstack([inside, inside + 2 * rng.normal(size=inside.shape)])
    rows = np.vstack([points.T, np.ones(len(points))])
    programs = [linprog(costs, A_eq=rows, b_eq=[*sample, 1]) for sample in samples]
    expected = [program.fun if program.success else np.inf for program in programs]
    found = MultibangPenalty(values, costs).value(samples.reshape(-1, *values.shape[1:]))
    assert found == pytest.approx(expected, abs=1e-9)


def test_map_value_and_conjugate_meet_in_the_fenchel_equation():
    penalty, gamma = MultibangPenalty(SETS["4 materials"], "norm", 0.5), 0.7
    duals = np.random.default_rng(5).normal(size=(100, 4))
    control = penalty.regularized_map(duals, gamma)
    slopes = duals - gamma * control
    total = penalty.value(control) + penalty.conjugate(slopes)
    assert total == pytest.approx((slopes * control).sum(axis=1), abs=1e-12)


def test_named_sets():
    radial = allowed_values({"name": "Radial", "phases": 4, "magnitude": 2})
    assert radial.tolist() == [[0, 0], [-2, 0], [0, -2], [2, 0], [0, 2]]
    corners = {(a * size, b * size) for a in (1, -1) for b in (1, -1) for size in (1, 2)}
    assert set(map(tuple, allowed_values("concentric"))) == corners
    flows = allowed_values({"name": "flows", "amounts": [1, 2]})
    assert set(map(tuple, flows)) == {(0, 0), (1, 0), (0, 2), (1, 2), (-1, 0), (0, -2), (-1, -2)}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["radiall"], "Did you mean 'radial'"),
        ([{"name": "radial", "phase": 3}], "values.phase: .* Did you mean 'phases'"),
        ([{"name": "radial", "phases": 10**9}], "values.phases"),
        ([{"name": "flows"}], "values.amounts"),
        ([{"name": "concentric", "sizes": [1, 1]}], "twice"),
        ([[0, 1], "nrom"], "Did you mean 'norm'"),
        ([[0, 1], [1.0]], "each of the 2 values"),
        ([[0, 1], "norm", -1], "not negative"),
        ([list(itertools.product((0, 1), repeat=9))], "too many faces"),
    ],
)
def test_bad_sets_and_costs_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        MultibangPenalty(*arguments)
