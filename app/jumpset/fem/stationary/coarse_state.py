"""A model that is a function of its mesh, built again on a coarser one."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from scipy import sparse

from jumpset.arrays import Indices
from jumpset.control.cells import Cells
from jumpset.errors import InputError, SolveError
from jumpset.fem.assembly.cleanup import release
from jumpset.fem.controls.control_mesh import cellwise_projection
from jumpset.fem.controls.projection import Projection
from jumpset.fem.meshes import geometry
from jumpset.fem.meshes.coarser import CoarserMesh, coarser_mesh, resolution
from jumpset.fem.meshes.mesh import Mesh
from jumpset.fem.stationary.description import Stationary
from jumpset.fem.stationary.reduced_problem import StationaryProblem
from jumpset.problem import Problem
from jumpset.settings import SolverSettings

# With fewer unknowns than the first, another model costs more than it saves. With fewer than the
# second, a solve costs no less, and only the error grows.
_WORTH_COARSENING, _FEWEST_UNKNOWNS = 20_000, 2_000
# Pairing merges somewhat fewer cells than halving a grid does.
_SLACK = 0.35


class RebuildableProblem(StationaryProblem):
    """`describe(mesh)` gives the same model as `model`, on another mesh."""

    def __init__(
        self,
        model: Stationary,
        projection: Projection,
        solver: SolverSettings,
        describe: Callable[[Mesh], Any],
    ) -> None:
        super().__init__(model, projection, solver)
        self._describe = describe

    def with_coarser_state(self, cells: Cells, parents: Indices) -> Problem | None:
        mesh, dim = self.model.mesh, self.model.mesh.topology.dim
        is_cellwise = self.projection.space.ufl_element().embedded_superdegree == 0
        if self.state_dofs < _WORTH_COARSENING or not is_cellwise:
            return None
        # The last such problem is no longer needed, and the next level needs its memory.
        release(mesh.comm)
        spare = min(
            max(resolution(mesh), len(self.cells)) / len(cells), self.state_dofs / _FEWEST_UNKNOWNS
        )
        with self.timing():
            coarser = coarser_mesh(mesh, math.floor(math.log2(spare) / dim + _SLACK))
            if coarser is None:
                return None
            try:
                model = self._describe(coarser.mesh)
                if not isinstance(model, Stationary) or model.mesh is not coarser.mesh:
                    return None
                return _Cheaper(model, _averaging(self.projection, coarser, cells, parents), self)
            except (InputError, SolveError):
                # Its data may fit one mesh only.
                return None


class _Cheaper(StationaryProblem):
    """Its time counts as that of `fine`."""

    def __init__(self, model: Stationary, projection: Projection, fine: StationaryProblem) -> None:
        self._fine = fine
        super().__init__(model, projection, fine.solver)

    def timing(self) -> AbstractContextManager[None]:  # type: ignore[override]
        return self._fine.timing()


def _averaging(
    fine: Projection, coarser: CoarserMesh, cells: Cells, parents: Indices
) -> Projection:
    """Gives each part of the coarser mesh the mean of the function that `fine` would make."""
    mesh = fine.space.mesh
    owned = geometry.owned_cells(mesh)
    volumes, parts = geometry.cell_measures(mesh)[0][:owned], coarser.fine_parts[:owned]
    summing = sparse.csr_array(
        (volumes, (parts, fine.space.dofmap.list[:owned, 0])), (coarser.count, fine.matrix.shape[0])
    )
    spreading = sparse.csr_array(
        (np.ones(len(parents)), parents, np.arange(len(parents) + 1)), (len(parents), len(cells))
    )
    integrals = mesh.comm.allreduce(summing @ fine.matrix @ spreading)
    sizes = mesh.comm.allreduce(summing.sum(axis=1))
    shares = sparse.diags_array(1 / np.where(sizes > 0, sizes, 1.0)) @ integrals
    shape = fine.space.value_shape
    return cellwise_projection(coarser.mesh, cells, sparse.csr_array(shares)[coarser.parts], shape)
