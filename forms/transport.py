"""Several materials that travel through a network, where sharing an edge is cheaper.

Clason, Tameling and Wirth, "Convex relaxation of discrete vector-valued optimization problems",
7.3. The control is the flow of each material along each edge. The objective is ½ Σ |Du − z|² over
the vertices, where D is outflow minus inflow and z is the amount at a source and minus that at a
sink. Each edge is a cell of its own length, so the multibang penalty is the price of transport.
"""

import meshio
import numpy as np
from scipy.sparse import csr_array, eye_array, kron
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay

import jumpset

TERMINALS = [(0.8, 0.1), (0.5, 0.0), (0.2, 0.2), (0.2, 0.8), (0.5, 1.0), (0.8, 0.9)]
#: The routes of Figure 9. Vertices 6 and 105 are the corners (0, 0) and (1, 1) of the grid.
CASES = {
    "a": [(0, 3), (1, 4), (2, 5)],
    "b": [(3, 0), (1, 4), (2, 5)],
    "c": [(0, 5), (1, 4), (2, 3)],
    "d": [(0, 3), (1, 4), (2, 5), (6, 105)],
}


def model(network_file=None, case=None, seed=None):
    """The network in the file, or else a random one with the routes of `case`."""
    if network_file is None:
        return Transport(random_network("a" if case is None else case, 0 if seed is None else seed))
    if case is not None or seed is not None:
        raise jumpset.InputError("A network file replaces model.case and model.seed; remove them.")
    return Transport(jumpset.Network.read(network_file))


def random_network(case, seed):
    if (routes := CASES.get(str(case).lower())) is None:
        raise jumpset.InputError(f"model.case must be one of {', '.join(CASES)}, not {case!r}.")
    if not isinstance(seed, int) or seed < 0:
        raise jumpset.InputError(f"model.seed must be a whole number from 0 on, not {seed!r}.")
    points = np.vstack([TERMINALS, np.indices((10, 10)).reshape(2, -1).T / 9])
    points += 0.03 * np.random.default_rng(seed).standard_normal(points.shape)
    sides = Delaunay(points).simplices[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)
    edges = np.unique(np.sort(sides), axis=0)
    lengths = np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1)
    names, short = [f"v{number}" for number in range(len(points))], lengths <= 0.2
    return jumpset.Network(
        names, points, edges[short], lengths[short], np.array(routes), np.ones(len(routes))
    )


class Transport:
    convex = True

    def __init__(self, network):
        self.network = network
        edges, materials = network.edges, len(network.routes)
        self.cells = jumpset.Cells(network.lengths, network.points[edges].mean(axis=1), [], [])
        self.divergence = incidence(edges, len(network.points))
        self.supply = incidence(network.routes, len(network.points)).toarray() * network.amounts
        self.state_dofs = self.supply.size
        self._hessian = kron(self.divergence.T @ self.divergence, eye_array(materials), "csr")
        _, parts = connected_components(self.divergence @ self.divergence.T)
        for source, sink in network.routes:
            if parts[source] != parts[sink]:
                raise jumpset.InputError(
                    f"No path leads from '{network.names[source]}' to '{network.names[sink]}'. "
                    "Add an edge, or remove that route."
                )

    def value(self, control):
        return 0.5 * np.square(self._imbalance(control)).sum()

    def gradient(self, control):
        return (self.divergence.T @ self._imbalance(control)).reshape(control.shape)

    def hessian(self, control):
        return self._hessian

    def pictures(self, control):
        lost = np.abs(self._imbalance(control)).max()
        title = f"Flows (the largest imbalance at a vertex is {lost:.2g})"
        return {title: lambda figure: draw_flows(figure, self.network, self._flows(control))}

    def write_fields(self, folder, control):
        network = self.network
        network.write(folder / "network.csv")
        points = np.pad(network.points, [(0, 0), (0, 3 - network.points.shape[1])])
        flows = {f"material_{k + 1}": [flow] for k, flow in enumerate(self._flows(control).T)}
        meshio.write_points_cells(
            folder / "fields.vtu", points, [("line", network.edges)], cell_data=flows
        )

    def _imbalance(self, control):
        return self.divergence @ self._flows(control) - self.supply

    def _flows(self, control):
        flows, amounts = control.reshape(len(control), -1), self.network.amounts.tolist()
        if flows.shape[1] != len(amounts):
            raise jumpset.InputError(
                f"The network has {len(amounts)} routes, but control.values have {flows.shape[1]} "
                f'components. Set control.values = {{name = "flows", amounts = {amounts}}}.'
            )
        return flows


def incidence(pairs, vertex_count):
    """A column for each pair: 1 at its first vertex, −1 at its second."""
    columns = np.repeat(np.arange(len(pairs)), 2)
    signs = np.tile([1.0, -1.0], len(pairs))
    return csr_array((signs, (pairs.ravel(), columns)), shape=(vertex_count, len(pairs)))


def draw_flows(figure, network, flows):
    """Each material as a band as wide as its flow, beside the others on the same edge."""
    figure.set_size_inches(7.5, 6.5)
    axes = figure.add_subplot(aspect="equal")
    points = network.points[:, :2]
    tails, heads = points[network.edges.T]
    gaps = np.full_like(tails, np.nan)
    streets = np.stack([tails, heads, gaps], axis=1).reshape(-1, 2)
    axes.plot(*streets.T, color="0.82", linewidth=0.7, zorder=0)
    along = heads - tails
    along *= np.where(along @ [0.3, 1.0] < 0, -1, 1)[:, None]
    sideways = along[:, ::-1] * [-1, 1] / np.linalg.norm(along, axis=1, keepdims=True).clip(1e-300)
    widths = 0.009 * np.ptp(points, axis=0).max() * np.abs(flows) / network.amounts.max()
    lefts = np.cumsum(widths, axis=1) - widths.sum(axis=1, keepdims=True) / 2
    for material, (source, sink) in enumerate(network.routes):
        colour, used = f"C{material}", np.abs(flows[:, material]) > 0.02 * network.amounts[material]
        left = sideways * lefts[:, material, None]
        right = left - sideways * widths[:, material, None]
        bands = np.stack([tails + left, heads + left, heads + right, tails + right], axis=1)
        axes.fill(*(side for band in bands[used] for side in band.T), color=colour, linewidth=0)
        style = {"color": colour, "markersize": 11, "markeredgecolor": "black", "zorder": 3}
        label = f"material {material + 1}: {network.names[source]} to {network.names[sink]}"
        axes.plot(*points[source], "o", label=label, **style)
        axes.plot(*points[sink], "s", **style)
    legend = axes.legend(title="● source   ■ sink", loc="upper left", bbox_to_anchor=(1, 1))
    for text in legend.get_texts():
        text.set_parse_math(False)
