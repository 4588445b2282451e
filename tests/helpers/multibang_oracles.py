"""Multibang problems as quadratic programs over convex weights, solved by Clarabel."""

import clarabel
import numpy as np
from scipy import sparse

from jumpset import MultibangPenalty
from jumpset.control.multibang.penalty import value_costs
from jumpset.control.values import allowed_values


def sample_sets(rng):
    sets = {f"radial {phases}": {"name": "radial", "phases": phases} for phases in range(3, 13)}
    sets |= {f"{count} materials": {"name": "flows", "amounts": [1] * count} for count in (3, 4)}
    sets |= {f"random in {width}D": rng.normal(size=(10, width)) for width in (2, 3, 4)}
    sets |= {
        "concentric": "concentric",
        "scalar": rng.normal(size=7),
        "two values": [0, 1],
        "collinear": np.outer(rng.normal(size=6), [1, 2, -1]) + 1,
        "coplanar": rng.normal(size=(9, 2)) @ rng.normal(size=(2, 3)) + 1,
    }
    return {name: allowed_values(values) for name, values in sets.items()}


def solve_qp(quadratic, linear, equations, right, nonnegative):
    """Minimize ½ xᵀQx + c·x with the equations, and the first `nonnegative` entries ≥ 0."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-14
    settings.tol_ktratio = 1e-12
    # With its default of 0.99 the solver now and then stalls short of such tolerances.
    settings.max_step_fraction = 0.9
    rows = sparse.vstack([equations, -sparse.eye_array(nonnegative, len(linear))], format="csc")
    cones = [clarabel.ZeroConeT(len(right)), clarabel.NonnegativeConeT(nonnegative)]
    bounds = np.append(right, np.zeros(nonnegative))
    quadratic = sparse.triu(sparse.coo_array(quadratic), format="csc")
    return np.array(
        clarabel.DefaultSolver(quadratic, linear, rows, bounds, cones, settings).solve().x
    )


def regularized_map(values, costs, dual, gamma):
    points = values.reshape(len(values), -1)
    prices = (costs - points @ np.ravel(dual).astype(np.longdouble)) / gamma
    # A value priced this high gets no weight. Leaving it out keeps the program well scaled.
    near = prices - prices.min() <= 4 * np.square(points).sum(axis=1).max()
    points, prices = points[near], (prices[near] - prices.min()).astype(float)
    weights = solve_qp(points @ points.T, prices, np.ones((1, len(points))), [1.0], len(points))
    return (weights @ points).reshape(np.shape(dual))


def telling_duals(values, costs, gamma, count, rng):
    """Random points near ties between values. For small γ others would only find the corners."""
    points = values.reshape(len(values), -1)
    size, width = np.abs(points).max(), points.shape[1]
    duals = rng.normal(size=(count, width)) * (np.ptp(costs) + np.abs(costs).max()) / size
    for dual in duals:
        best = np.argsort(costs - points @ dual)[: rng.integers(1, width + 2)]
        edges, rises = points[best] - points[best[0]], costs[best] - costs[best[0]]
        dual += np.linalg.lstsq(edges, rises - edges @ dual, rcond=1e-9)[0]
        mixture = rng.dirichlet(np.ones(len(best))) @ points[best]
        dual += gamma * (mixture + 0.4 * size * rng.normal(size=width))
    return duals.reshape(count, *values.shape[1:])


def map_error(values, cost, ratio, rng, count=6, weight=1e-3):
    """How far jumpset's h_γ is from the solver's, for γ = ratio · weight."""
    costs, gamma = weight * value_costs(values, cost), weight * ratio
    duals = telling_duals(values, costs, gamma, count, rng)
    found = MultibangPenalty(values, cost, weight).regularized_map(duals, gamma)
    return np.abs(found - [regularized_map(values, costs, q, gamma) for q in duals]).max()


def least_squares_optimum(operator, target, volumes, values, costs, gamma=0.0):
    """The least ½ |S u − z|² + Σ volume · (g(u) + γ/2 |u|²), for a flattened control u."""
    points, cells = values.reshape(len(values), -1), len(volumes)
    mix = sparse.kron(sparse.eye_array(cells), points.T)
    sums = sparse.kron(sparse.eye_array(cells), np.ones((1, len(points))))
    squares = gamma * sparse.kron(sparse.diags_array(volumes), points @ points.T)
    quadratic = sparse.block_diag([squares, sparse.eye_array(len(target))], format="csc")
    linear = np.append(np.kron(volumes, costs), np.zeros(len(target)))
    response = sparse.csr_array(operator) @ mix
    equations = sparse.block_array([[response, -sparse.eye_array(len(target))], [sums, None]])
    x = solve_qp(quadratic, linear, equations, np.append(target, np.ones(cells)), sums.shape[1])
    return 0.5 * x @ quadratic @ x + linear @ x


def transport_optimum(network, values, weight):
    """With the cost |v|. Also returns outflow minus inflow as a matrix, and what it should be."""
    divergence = np.zeros((len(network.points), len(network.edges)))
    for number, ends in enumerate(network.edges):
        divergence[ends, number] = 1, -1
    supply = np.zeros((len(network.points), len(network.routes)))
    for number, (ends, amount) in enumerate(zip(network.routes, network.amounts, strict=True)):
        supply[ends, number] = amount, -amount
    operator = sparse.kron(divergence, sparse.eye_array(len(network.routes)))
    costs = weight * np.linalg.norm(values.reshape(len(values), -1), axis=1)
    optimum = least_squares_optimum(operator, supply.ravel(), network.lengths, values, costs)
    return optimum, divergence, supply
