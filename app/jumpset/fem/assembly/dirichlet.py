"""Dirichlet conditions from a model's `dirichlet` mapping."""

from collections.abc import Callable, Mapping
from typing import Any

import dolfinx
import numpy as np
import ufl

from jumpset.arrays import Floats, Indices
from jumpset.errors import InputError
from jumpset.fem.assembly.interpolation import call_at_points, interpolate
from jumpset.fem.meshes.mesh import Mesh, boundary_facets

#: A boundary's name or number, or a test of points, for each value.
type Dirichlet = Mapping[Any, Any]

_KEY = "A function used as a key of `dirichlet`"


def dirichlet_conditions(
    mesh: Mesh, space: dolfinx.fem.FunctionSpace, dirichlet: Dirichlet
) -> list[dolfinx.fem.DirichletBC]:
    """A condition for each entry. In a vector value, None leaves that component free."""
    conditions = []
    for where, value in dirichlet.items():
        facets = np.asarray(_facets(mesh, where), dtype=np.int32)
        dim = mesh.topology.dim - 1
        if isinstance(value, list | tuple) and any(part is None for part in value):
            if (len(value),) != space.value_shape:
                raise InputError(
                    f"{_value_on(where)} has {len(value)} components, "
                    f"but the state has shape {space.value_shape}."
                )
            for index, part in enumerate(value):
                if part is not None:
                    component = space.sub(index)
                    data = _boundary_data(component.collapse()[0], where, part)
                    spaces = (component, data.function_space)
                    dofs = dolfinx.fem.locate_dofs_topological(spaces, dim, facets)
                    conditions.append(dolfinx.fem.dirichletbc(data, dofs, component))
        else:
            dofs = dolfinx.fem.locate_dofs_topological(space, dim, facets)
            conditions.append(dolfinx.fem.dirichletbc(_boundary_data(space, where, value), dofs))
    return conditions


def fixed_dofs(conditions: list[dolfinx.fem.DirichletBC]) -> Indices:
    """The owned unknowns that the conditions fix."""
    owned = [dofs[:count] for dofs, count in (bc.dof_indices() for bc in conditions)]
    return np.unique(np.concatenate([np.empty(0, dtype=np.int32), *owned]))


def _facets(mesh: Mesh, where: str | int | Callable[[Floats], Any]) -> Indices:
    if isinstance(where, ufl.core.expr.Expr | tuple):
        raise InputError(
            "A key of `dirichlet` is one boundary's name or number, or a test of points such as "
            f"lambda x: x[0] < 1e-9. It cannot be {where}."
        )
    if not callable(where):
        return boundary_facets(mesh, where)

    def holds(points: Floats) -> np.ndarray:
        marks = np.asarray(call_at_points(where, points, _KEY))
        if marks.size and (marks.dtype != bool or marks.shape not in ((), points.shape[1:])):
            raise InputError(
                f"{_KEY} must return true or false for each point, "
                "as lambda x: np.isclose(x[0], 1) does."
            )
        return np.full(points.shape[1], marks, dtype=bool)

    facets = dolfinx.mesh.locate_entities_boundary(mesh, mesh.topology.dim - 1, holds)
    if mesh.comm.allreduce(len(facets)) == 0:
        raise InputError(
            f"{_KEY} holds on no boundary facet. It must hold at all vertices of one, so it cannot "
            "fix a single point. For facets inside the domain, name a group."
        )
    return facets


def _boundary_data(space: dolfinx.fem.FunctionSpace, where: Any, value: Any) -> Any:
    data = dolfinx.fem.Function(space)
    interpolate(data, value, _value_on(where))
    return data


def _value_on(where: Any) -> str:
    return f"The Dirichlet value on {'a test of points' if callable(where) else repr(where)}"
