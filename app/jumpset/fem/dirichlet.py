"""Dirichlet conditions from a model's `dirichlet` mapping."""

from collections.abc import Callable, Mapping
from typing import Any

import dolfinx
import numpy as np

from jumpset.arrays import Indices
from jumpset.errors import InputError
from jumpset.fem.forms import interpolate
from jumpset.fem.mesh import Mesh, boundary_facets

#: A boundary's name or number, or a test of points, for each value.
type Dirichlet = Mapping[Any, Any]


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
                    f"The Dirichlet value on {where!r} has {len(value)} components, "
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


def _facets(mesh: Mesh, where: str | int | Callable[[np.ndarray], np.ndarray]) -> Indices:
    if not callable(where):
        return boundary_facets(mesh, where)
    facets = dolfinx.mesh.locate_entities_boundary(mesh, mesh.topology.dim - 1, where)
    if mesh.comm.allreduce(len(facets)) == 0:
        raise InputError("A function used as a key of `dirichlet` holds on no boundary facet.")
    return facets


def _boundary_data(space: dolfinx.fem.FunctionSpace, where: Any, value: Any) -> Any:
    data = dolfinx.fem.Function(space)
    try:
        interpolate(data, value)
    except (TypeError, ValueError) as error:
        raise InputError(f"The Dirichlet value on {where!r} cannot be used. {error}") from None
    return data
