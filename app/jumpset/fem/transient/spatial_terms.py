"""The parts of an expression that depend on space alone, and their values where forms see them."""

import basix
import dolfinx
import numpy as np
import ufl
from ufl import classes as node
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

from jumpset.arrays import Floats
from jumpset.fem.assembly.form_cache import compiled
from jumpset.fem.meshes.mesh import Mesh
from jumpset.parallel import Team


def spatial_terms(guard: node.Expr, time: node.Constant) -> list[node.Expr]:
    """The largest parts of `guard` that depend on space and not on time."""
    terminals = list(traverse_unique_terminals(guard))
    if not any(isinstance(each, node.GeometricQuantity | node.FormArgument) for each in terminals):
        return []
    if time in terminals or isinstance(guard, node.Condition | node.Restricted):
        parts = (term for operand in guard.ufl_operands for term in spatial_terms(operand, time))
        return list(dict.fromkeys(parts))
    return [guard]


def at_quadrature_points(terms: list[node.Expr], part: ufl.Integral, mesh: Mesh) -> Floats:
    """A row for each distinct set of values that `terms` take. Collective."""
    if not terms:
        return np.empty((1, 0))
    vector = ufl.as_vector(terms)
    unusable = node.GeometricFacetQuantity | node.Restricted | node.Argument
    if any(isinstance(each, unusable) for each in unique_post_traversal(vector)):
        raise NotImplementedError
    topology, cell = mesh.topology, mesh.basix_cell()
    degree = part.metadata().get("quadrature_degree", 2)
    cells = np.arange(topology.index_map(topology.dim).size_local, dtype=np.int32)
    if part.integral_type() == "cell":
        points = basix.make_quadrature(cell, degree)[0]
    elif topology.dim == 1:
        points = basix.geometry(cell)
    else:
        shares = basix.make_quadrature(
            basix.cell.sub_entity_type(cell, topology.dim - 1, 0), degree
        )
        corners = [basix.geometry(cell)[facet] for facet in basix.topology(cell)[-2]]
        points = np.vstack([c[0] + shares[0] @ (c[1 : topology.dim] - c[0]) for c in corners])
    if part.integral_type() == "exterior_facet":
        topology.create_connectivity(topology.dim - 1, topology.dim)
        outside = dolfinx.mesh.exterior_facet_indices(topology)
        cells = dolfinx.mesh.compute_incident_entities(
            topology, outside, topology.dim - 1, topology.dim
        )
    expression = compiled(
        mesh.comm, lambda jit: dolfinx.fem.Expression(vector, points, mesh.comm, jit_options=jit)
    )
    rows = distinct(np.reshape(expression.eval(mesh, cells), (-1, len(terms))))
    return distinct(np.vstack(Team(mesh.comm).gather(rows)))


def distinct(rows: Floats) -> Floats:
    """Sorted, and without those that differ by rounding."""
    if not rows.size:
        return rows[:1]
    fractions, exponents = np.frexp(rows)
    keys = np.ldexp(np.round(fractions * 2.0**40), exponents)
    order = np.lexsort(keys.T)
    return rows[order[(np.diff(keys[order], axis=0, prepend=np.nan) != 0).any(axis=1)]]


def spread(rows: Floats, most: int) -> Floats:
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), most)).round().astype(int)]
