"""From the `[mesh]` table to a mesh."""

from dataclasses import replace
from pathlib import Path

import basix
import numpy as np
from mpi4py import MPI

from jumpset.arrays import Indices
from jumpset.errors import InputError
from jumpset.fem.meshes.geometry import cell_entities, corner_nodes
from jumpset.fem.meshes.mesh import Group, Mesh
from jumpset.fem.meshes.mesh_arrays import MeshData, cleaned, row_numbers
from jumpset.fem.meshes.partition import distribute
from jumpset.fem.meshes.refinement import refine
from jumpset.fem.meshes.shapes import built_in_mesh
from jumpset.fem.meshes.xdmf_files import read_xdmf
from jumpset.mesh_settings import MeshSettings, check_cell_count
from jumpset.parallel import Team


def build_mesh(settings: MeshSettings, comm: MPI.Comm) -> Mesh:
    if settings.file is None:
        mesh = built_in_mesh(settings, comm)
    else:
        mesh = read_mesh(Path(settings.file), comm)
    dim = mesh.topology.dim
    check_cell_count(
        mesh.topology.index_map(dim).size_global << dim * settings.refinements,
        f"mesh.refinements = {settings.refinements}",
    )
    for _ in range(settings.refinements):
        mesh = refine(mesh)
    return mesh


def read_mesh(path: Path, comm: MPI.Comm) -> Mesh:
    """Rank 0 reads the file, and DOLFINx divides the mesh among the ranks."""
    whole: list[MeshData] = []

    def read_outline() -> MeshData:
        whole.append(data := read_mesh_data(path))
        return replace(data, points=data.points[:0], cells=data.cells[:0])

    outline = Team(comm).on_root(read_outline)
    data = whole[0] if whole else outline
    mesh = Mesh(distribute(comm, data.cell_name, data.degree, data.cells, data.points))
    return Mesh(mesh, [replace(group, entities=_locate(mesh, group)) for group in data.groups])


def read_mesh_data(path: Path) -> MeshData:
    # meshio is slow to import, and built-in shapes do without it.
    from jumpset.fem.meshes.gmsh_files import read_geo, read_msh

    readers = {".msh": read_msh, ".geo": read_geo, ".xdmf": read_xdmf, ".xmf": read_xdmf}
    try:
        if (reader := readers.get(path.suffix.lower())) is None:
            raise InputError("its name must end in .msh, .geo or .xdmf.")
        return cleaned(reader(path))
    except InputError as error:
        if str(path) in str(error):
            raise
        raise InputError(f"The mesh file {path} cannot be used: {error}") from None


def _locate(mesh: Mesh, group: Group) -> Indices:
    """The local entities of a group that is numbered as in the file."""
    dim = mesh.topology.dim
    if group.dim == dim:
        is_member = np.isin(mesh.topology.original_cell_index, group.entities)
        return np.flatnonzero(is_member).astype(np.int32)
    if group.dim < dim - 1:
        return np.empty(0, dtype=np.int32)
    sides = np.array(basix.topology(mesh.basix_cell())[dim - 1])
    in_file, corners = mesh.geometry.input_global_indices, corner_nodes(mesh)
    cell, side = np.nonzero(np.isin(in_file, group.entities)[corners][:, sides].all(axis=2))
    candidates = in_file[corners[cell[:, None], sides[side]]]
    own, listed = np.split(row_numbers(np.concatenate([candidates, group.entities])), [len(cell)])
    return np.unique(cell_entities(mesh, dim - 1)[cell, side][np.isin(own, listed)])
