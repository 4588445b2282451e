"""Fields for ParaView."""

from collections.abc import Iterable
from pathlib import Path

import dolfinx

from jumpset.errors import InputError
from jumpset.fem.meshes.mesh import function_space


def field_file(path: Path, mesh: dolfinx.mesh.Mesh) -> dolfinx.io.XDMFFile:
    """An open XDMF file that holds the mesh."""
    try:
        file = dolfinx.io.XDMFFile(mesh.comm, path, "w")
        file.write_mesh(mesh)
    except RuntimeError:
        raise InputError(f"{path} cannot be written. Check the folder and the disk.") from None
    return file


def storable(function: dolfinx.fem.Function) -> dolfinx.fem.Function:
    """XDMF holds a value for each cell or for each node of the mesh, so others are interpolated."""
    space = function.function_space
    if space.ufl_element().degree == 0:
        return function
    degree = space.mesh.ufl_domain().ufl_coordinate_element().degree
    if space.ufl_element().degree == degree and not space.ufl_element().discontinuous:
        return function
    nodal = dolfinx.fem.Function(function_space(space.mesh, "Lagrange", degree, space.value_shape))
    nodal.interpolate(function)
    nodal.x.scatter_forward()
    nodal.name = function.name
    return nodal


def write_functions(path: Path, functions: Iterable[dolfinx.fem.Function]) -> None:
    stored = [storable(function) for function in functions]
    with field_file(path, stored[0].function_space.mesh) as file:
        for function in stored:
            file.write_function(function)
