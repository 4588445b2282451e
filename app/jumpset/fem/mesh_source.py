"""From the `[mesh]` table to a mesh."""

from mpi4py import MPI

from jumpset.fem.mesh import Mesh
from jumpset.fem.shapes import built_in_mesh
from jumpset.mesh_settings import MeshSettings


def build_mesh(settings: MeshSettings, comm: MPI.Comm) -> Mesh:
    return built_in_mesh(settings, comm)
