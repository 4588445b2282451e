"""A problem on a subdivision of its mesh, such as one that follows the jumps of its data."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import dolfinx
import numpy as np
import ufl
from scipy.sparse import csr_array

from jumpset.arrays import Floats, Indices
from jumpset.fem.controls.projection import Projection
from jumpset.fem.estimates.interfaces import Samples, steep_cells
from jumpset.fem.estimates.model_terms import Describe, Function, ModelTerms
from jumpset.fem.meshes import geometry
from jumpset.fem.meshes.mesh import Mesh
from jumpset.fem.meshes.refinement import Mask, cut, refine, refines_locally
from jumpset.fem.stationary.reduced_problem import StationaryProblem

_MOST_HALVINGS = 7
#: Cells are halved where a level set departs from a plane by this share of its range in them.
#: The first rounds take any curve, since flat cuts leave an error of second order there.
_BENDS = (1e-6,) * 2 + (0.02,) * (_MOST_HALVINGS - 2)
_MOST_CUTS = 8
#: Halving may make about this many times as many cells, and this many more.
_GROWTH, _SPARE_CELLS = 3, 10_000


@dataclass(frozen=True)
class Subdivision:
    """The model on a mesh whose cells lie in those of `coarse`, on the same ranks."""

    coarse: StationaryProblem
    terms: ModelTerms

    @property
    def mesh(self) -> Mesh:
        return self.terms.model.mesh

    @cached_property
    def parents(self) -> Indices:
        """The local coarse cell of each owned cell."""
        coarse = self.coarse.model.mesh
        generation = coarse._ancestors.shape[1]
        numbers = self.mesh._ancestors[: geometry.owned_cells(self.mesh), generation]
        return numbers - coarse.topology.index_map(coarse.topology.dim).local_range[0]

    def problem(self) -> StationaryProblem:
        """The problem on this mesh, with the same control cells."""
        old = self.coarse.projection
        space = dolfinx.fem.functionspace(self.mesh, old.space.ufl_element())
        projection = _Carried(old.cells, space, csr_array((0, 0)), self)
        return StationaryProblem(self.terms.model, projection, self.coarse.solver)

    def by_parent(self, amounts: Floats) -> Floats:
        count = geometry.owned_cells(self.coarse.model.mesh)
        return np.bincount(self.parents, amounts, count).astype(np.float64)

    def prolong(self, coarse: Function, fine: Function) -> None:
        _interpolate(coarse, fine, lambda points: np.repeat(self.parents, points.shape[1]))

    def restrict(self, fine: Function, coarse: Function) -> None:
        _interpolate(fine, coarse, self._children_at)

    def _children_at(self, points: Floats) -> Indices:
        """For points in each owned coarse cell, the children that they lie deepest in."""
        dim, is_simplex = self.mesh.topology.dim, refines_locally(self.mesh)
        corners = self.mesh.geometry.x[geometry.corner_nodes(self.mesh)[: len(self.parents)]]
        axes = corners[:, [1, 2, 3 if is_simplex else 4][:dim]] - corners[:, :1]
        inner = (points[self.parents] - corners[:, :1]) @ np.linalg.pinv(axes)
        farthest = inner.sum(axis=2) if is_simplex else inner.max(axis=2)
        depths = np.minimum(inner.min(axis=2), 1 - farthest)
        last = np.cumsum(np.bincount(self.parents, minlength=len(points))) - 1
        return np.column_stack([np.lexsort([depth, self.parents])[last] for depth in depths.T])


def following_jumps(terms: ModelTerms, describe: Describe) -> ModelTerms:
    """The model on a subdivision whose facets lie where its data jump. `terms` if they do now.

    Conditions in the UFL are followed by cutting cells. Curved ones, and the steps of data that
    the model holds as finite-element functions, are first approached by halving cells.
    """
    room = _GROWTH * _cell_count(terms.model.mesh) + _SPARE_CELLS
    for bend in _BENDS:
        mesh = terms.model.mesh
        choices = (_unclear(terms, least) for least in sorted({bend, _BENDS[-1]}))
        marked = next((cells for cells in choices if _count_after(mesh, cells) <= room), None)
        if marked is None or not mesh.comm.allreduce(int(marked.any())):
            break
        terms = terms.on(describe(refine(mesh, marked, stay=True)))
    return _cut_along_level_sets(terms, describe)


def _cut_along_level_sets(terms: ModelTerms, describe: Describe) -> ModelTerms:
    """An edge takes one cut at a time, so level sets that share a cell need several rounds."""
    count, finished, comm = len(terms.level_sets), set[int](), terms.model.mesh.comm
    for _ in range(_MOST_CUTS if refines_locally(terms.model.mesh) else 2):
        if len(finished) == count or len(terms.level_sets) != count:
            break
        mesh = terms.model.mesh
        samples = Samples(mesh, terms.level_sets)
        places = np.zeros(geometry.cell_entities(mesh, 1).shape)
        turns = np.zeros(places.shape, dtype=np.int64)
        for index in sorted(set(range(count)) - finished):
            crossings, taken = samples.crossings(index), places > 0
            if not comm.allreduce(int((crossings.any(axis=1) & taken.any(axis=1)).any())):
                finished.add(index)
            free = (crossings > 0) & ~taken
            places[free], turns[free] = crossings[free], index
        if comm.allreduce(int(places.any())):
            terms = terms.on(describe(cut(mesh, places, turns)))
    return terms


def _unclear(terms: ModelTerms, bend: float) -> Mask:
    mesh = terms.model.mesh
    marked = np.zeros(len(mesh.geometry.dofmaps[0]), dtype=bool)
    if terms.level_sets:
        marked |= Samples(mesh, terms.level_sets).bent_cells(bend)
    for data in terms.data:
        if not _is_constant_by_region(mesh, data):
            marked |= steep_cells(data)
    return marked


def _is_constant_by_region(mesh: Mesh, data: Function) -> bool:
    """Such data are the mesh's own materials, whose jumps lie on facets."""
    space = data.function_space
    values = data.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list]
    regions = [group.entities for group in mesh._groups if group.dim == mesh.topology.dim]
    rest = np.setdiff1d(np.arange(len(values)), np.concatenate([np.empty(0, int), *regions]))
    # A group that holds others, such as the whole domain, need not be constant itself.
    covered = np.zeros(len(values), dtype=bool)
    for cells in [*regions, rest]:
        low, high = geometry.bounding_box(mesh.comm, values[cells].reshape(-1, space.dofmap.bs))
        covered[cells] |= (low == high).all()
    return mesh.comm.allreduce(int(not covered.all())) == 0


def _count_after(mesh: Mesh, marked: Mask) -> int:
    """Roughly the cells after refinement, which also splits the neighbours of marked ones."""
    count = _cell_count(mesh)
    split = 2 * mesh.comm.allreduce(int(marked[: geometry.owned_cells(mesh)].sum()))
    split = min(split, count) if refines_locally(mesh) else count
    return count + (2**mesh.topology.dim - 1) * split


def _cell_count(mesh: Mesh) -> int:
    return int(mesh.topology.index_map(mesh.topology.dim).size_global)


@dataclass(frozen=True)
class _Carried(Projection):
    """Lays a control on the coarse mesh, and takes that function to the subdivision."""

    subdivision: Subdivision

    def apply(self, control: Floats, function: Function) -> None:
        projection = self.subdivision.coarse.projection
        projection.apply(control, coarse := dolfinx.fem.Function(projection.space))
        self.subdivision.prolong(coarse, function)


def _interpolate(source: Function, target: Function, cells_at: Callable[[Floats], Indices]) -> None:
    """`cells_at` finds the cells of `source` for points that come by owned cell of `target`."""
    mesh = target.function_space.mesh
    cells = np.arange(geometry.owned_cells(mesh), dtype=np.int32)

    def values(field: Function, columns: Floats) -> Floats:
        points = columns.T.reshape(len(cells), -1, 3)
        if mesh.geometry.cmaps[0].degree > 1:
            # A curved cell may have a flat corner, where its map cannot be inverted.
            middles = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]].mean(axis=1, keepdims=True)
            points = points + 1e-8 * (middles - points)
        sources = cells_at(points).ravel().astype(np.int32)
        return field.eval(points.reshape(-1, 3), sources, maxit=100).reshape(len(sources), -1).T

    for old, new in zip(_fields(source), _fields(target), strict=True):
        field = old if old is source else old.collapse()
        if len(cells):
            new.interpolate(lambda columns, field=field: values(field, columns), cells)
    target.x.scatter_forward()


def _fields(function: Function) -> Iterator[Function]:
    element: ufl.AbstractFiniteElement = function.ufl_element()
    if element.is_mixed:
        for part in function.split():
            yield from _fields(part)
    else:
        yield function
