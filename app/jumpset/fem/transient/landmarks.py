"""Where a model's data jump, kink or change quickly in time, read from their UFL expressions.

Samples can miss a pulse of any size. Interval arithmetic cannot: time is halved until each
condition is decided, and each function's argument moves so little that samples see what it does.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import basix
import dolfinx
import numpy as np
import ufl
from ufl import classes as node
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

from jumpset.arrays import Floats, Indices
from jumpset.errors import SolveError
from jumpset.fem.assembly.form_cache import compiled
from jumpset.fem.assembly.structure import degree_in
from jumpset.fem.meshes.mesh import Mesh
from jumpset.fem.transient.enclosures import Range, enclosure, magnitude, number
from jumpset.parallel import Team

MOST_PIECES = 16_384
TOO_FAST = (
    f"The model's data or state vary too quickly for {MOST_PIECES:,} pieces in time. "
    "Shorten `horizon`, or smooth `source` and `target` in time."
)
_MOST_POINTS, _MOST_INTERVALS = 4096, 200_000
#: Shares of the horizon: the precision of a break, and the shortest piece around a pulse.
_PRECISION, _SHORTEST = 2.0**-51, 2.0**-43

type _Test = Callable[[Range], np.ndarray]


@dataclass(frozen=True)
class Landmarks:
    #: From 0 to the horizon, with nothing between them that samples would miss.
    edges: Floats
    #: Where something abrupt happens at all points in space at once.
    breaks: Floats
    #: A condition changes at too many places and times to give each change an edge.
    rough: bool
    #: Something may lie between the edges after all.
    blind: bool


def landmarks(
    forms: Sequence[ufl.Form], time: node.Constant, mesh: Mesh, horizon: float, most: int
) -> Landmarks:
    """At most `most` edges come from terms that mix time and space. Collective."""
    search = _Search(time, horizon, most)
    watched = []
    for part in (part for form in forms for part in form.integrals()):
        integrand = expand_indices(remove_complex_nodes(expand_derivatives(part.integrand())))
        timed: set[node.Expr] = {time}
        guards: dict[tuple[node.Expr, _Test], None] = {}
        for term in unique_post_traversal(integrand):
            if any(operand in timed for operand in term.ufl_operands):
                timed.add(term)
                guards |= dict.fromkeys(_guards(term))
        for guard, test in guards:
            if time in traverse_unique_terminals(guard):
                watched.append((guard, test, _spatial_terms(guard, time), part))
    # Later searches begin at the edges of earlier ones, so they need not close in on a jump again.
    watched.sort(key=lambda each: (bool(each[2]), each[1] is not _keeps_sign))
    for guard, test, terms, part in watched:
        try:
            search.follow(guard, test, terms, *_at_quadrature_points(terms, part, mesh))
        except NotImplementedError:
            search.blind = True
    return Team(mesh.comm).on_root(search.result)


def _keeps_sign(span: Range) -> np.ndarray:
    return ~((span[0] <= 0) & (span[1] >= 0) & (span[0] < span[1]))


def _turns_little(span: Range) -> np.ndarray:
    return ~(span[1] - span[0] > 4)


def _saturates(span: Range) -> np.ndarray:
    """For functions that do all they do near zero."""
    distance = magnitude(span)[0]
    return ~(span[1] - span[0] > 6 + 3 * distance) | (distance > 100)


def _avoids_zero(span: Range) -> np.ndarray:
    return ~(span[1] - span[0] > 7 * magnitude(span)[0])


def _guards(term: node.Expr) -> Iterator[tuple[node.Expr, _Test]]:
    """Expressions, and what their ranges must satisfy on a piece for `term` to be tame there."""
    first, last = term.ufl_operands[0], term.ufl_operands[-1]
    match term:
        case node.AndCondition() | node.OrCondition():
            pass
        case node.BinaryCondition() | node.MaxValue() | node.MinValue():
            yield first - last, _keeps_sign
        case node.Abs():
            yield first, _keeps_sign
        case node.Atan2():
            yield first, _keeps_sign
            yield first**2 + last**2, _avoids_zero
        case node.Sin() | node.Cos() | node.Tan() | node.BesselFunction():
            yield last, _turns_little
        case node.Division() | node.Sqrt() | node.Ln():
            yield last, _avoids_zero
        case node.MathFunction():
            yield first, _saturates
        case node.Power():
            power = number(last)
            if power is None or abs(power) > 8:
                yield last * ufl.ln(abs(first)), _saturates
            elif power < 0 or power % 1:
                yield first, _avoids_zero


def _spatial_terms(guard: node.Expr, time: node.Constant) -> list[node.Expr]:
    """The largest parts of `guard` that depend on space and not on time."""
    terminals = list(traverse_unique_terminals(guard))
    if not any(isinstance(each, node.GeometricQuantity | node.FormArgument) for each in terminals):
        return []
    if time in terminals or isinstance(guard, node.Condition | node.Restricted):
        parts = (term for operand in guard.ufl_operands for term in _spatial_terms(operand, time))
        return list(dict.fromkeys(parts))
    return [guard]


def _at_quadrature_points(
    terms: list[node.Expr], part: ufl.Integral, mesh: Mesh
) -> tuple[Floats, bool]:
    """A row for each distinct set of values that `terms` take, and whether these are all."""
    if not terms:
        return np.empty((1, 0)), True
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
    rows = _distinct(np.reshape(expression.eval(mesh, cells), (-1, len(terms))))
    rows = _distinct(np.vstack(Team(mesh.comm).gather(rows)))
    complete = len(rows) <= _MOST_POINTS
    return _spread(rows, _MOST_POINTS), complete


def _distinct(rows: Floats) -> Floats:
    """Sorted, and without those that differ by rounding."""
    fractions, exponents = np.frexp(rows)
    keys = np.ldexp(np.round(fractions * 2.0**40), exponents)
    order = np.lexsort(keys.T)
    return rows[order[(np.diff(keys[order], axis=0, prepend=np.nan) != 0).any(axis=1)]]


def _spread(rows: Floats, most: int) -> Floats:
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), most)).round().astype(int)]


class _Search:
    def __init__(self, time: node.Constant, horizon: float, most: int) -> None:
        self._time, self._horizon, self._most = time, horizon, most
        self._edges, self._breaks = np.array([0.0, horizon]), np.empty(0)
        self._local = np.empty(0)
        #: For the terms in space of some conditions: at which rows they change, and when.
        self._changes: dict[tuple[node.Expr, ...], list[tuple[Indices, Floats]]] = {}
        self._rough = self.blind = False

    def follow(
        self, guard: node.Expr, test: _Test, terms: list[node.Expr], rows: Floats, complete: bool
    ) -> None:
        sharp = test is _keeps_sign
        while (found := self._halve(guard, test, terms, rows)) is None and len(rows) > 8:
            rows, complete = _spread(rows, len(rows) // 8), False
        if found is None:
            self.blind = True
        elif terms:
            self._local = np.union1d(self._local, found[1])
            if sharp and len(found[1]):
                self._rough |= not complete
                self._changes.setdefault(tuple(terms), []).append(found)
        else:
            self._edges = self._merged(found[1])
            if len(self._edges) > MOST_PIECES:
                raise SolveError(TOO_FAST)
            if sharp:
                self._breaks = np.union1d(self._breaks, found[1])

    def _halve(
        self, guard: node.Expr, test: _Test, terms: list[node.Expr], rows: Floats
    ) -> tuple[Indices, Floats] | None:
        """The rows and times of the changes of sign, or of the cuts. None if there are too many."""
        sharp, margin = test is _keeps_sign, 0.0
        if not sharp:
            margin = 8 * _PRECISION * self._horizon
        if sharp and degree_in(guard, [self._time]) == 1:
            return self._roots(guard, terms, rows)
        edges = self._edges
        if len(rows) * len(edges) > _MOST_INTERVALS:
            return None
        owners = np.repeat(np.arange(len(rows)), len(edges) - 1)
        starts, ends = np.tile(edges[:-1], len(rows)), np.tile(edges[1:], len(rows))
        shortest = (_PRECISION if sharp else _SHORTEST) * self._horizon
        found = [(owners[:0], starts[:0])]
        while len(owners):
            given = {term: (rows[owners, k],) * 2 for k, term in enumerate(terms)}
            given[self._time] = (starts + margin, ends - margin)
            with np.errstate(invalid="ignore"):
                wild = ~np.broadcast_to(test(enclosure(guard, given)), owners.shape)
            if wild.sum() > _MOST_INTERVALS:
                if not terms and test is _turns_little:
                    raise SolveError(TOO_FAST)
                # Enclosures are too wide where a difference touches zero or rests there.
                if not sharp or (ends - starts)[wild].max() > 1e-9 * self._horizon:
                    return None
                signs = [
                    enclosure(guard, given | {self._time: (t, t)})[0] > 0 for t in (starts, ends)
                ]
                wild &= signs[0] != signs[1]
            middles, halved = (starts + ends) / 2, wild & (ends - starts > shortest)
            kept = wild & ~halved if sharp else halved
            found.append((owners[kept], middles[kept]))
            owners = np.tile(owners[halved], 2)
            starts = np.append(starts[halved], middles[halved])
            ends = np.append(middles[halved], ends[halved])
        owners, times = zip(*found, strict=True)
        return np.concatenate(owners), np.concatenate(times)

    def _roots(
        self, guard: node.Expr, terms: list[node.Expr], rows: Floats
    ) -> tuple[Indices, Floats]:
        """Of a guard that is affine in time, as thousands are in a measured series."""
        given = {term: (rows[:, k],) * 2 for k, term in enumerate(terms)}
        first, last = (
            enclosure(guard, given | {self._time: (np.full(len(rows), end),) * 2})[0]
            for end in (0.0, self._horizon)
        )
        owners = np.flatnonzero(np.sign(first) * np.sign(last) < 0)
        return owners, self._horizon * first[owners] / (first - last)[owners]

    def _merged(self, times: Floats) -> Floats:
        """The edges so far with `times`, less those that only rounding parts."""
        apart, edges = 32 * _PRECISION * self._horizon, self._edges
        times = np.unique(times)
        after = edges.searchsorted(times).clip(1, len(edges) - 1)
        new = np.minimum(edges[after] - times, times - edges[after - 1]) > apart
        return np.union1d(edges, times[new & (np.diff(times, prepend=-np.inf) > apart)])

    def result(self) -> Landmarks:
        local = np.setdiff1d(self._merged(self._local), self._edges)
        rough = self._rough or len(local) > self._most
        edges = np.union1d(self._edges, _spread(local, self._most // 2 if rough else self._most))
        hidden = rough and any(self._hides(edges, each) for each in self._changes.values())
        short = np.diff(self._edges) < self._horizon / 128
        breaks = np.concatenate([self._breaks, self._edges[:-1][short], self._edges[1:][short]])
        return Landmarks(edges, np.unique(breaks), rough, self.blind or hidden)

    def _hides(self, edges: Floats, changes: list[tuple[Indices, Floats]]) -> bool:
        """Whether what happens at single points is too brief and too rare for samples to meet."""
        owners, times = (np.concatenate(each) for each in zip(*changes, strict=True))
        order = np.lexsort((times, owners))
        phases, starts = np.diff(times[order]), times[order][:-1]
        own = (np.diff(owners[order]) == 0) & (phases > _SHORTEST * self._horizon)
        pieces = (edges.searchsorted(starts[own]) - 1).clip(0, len(edges) - 2)
        covered = np.bincount(pieces, phases[own], len(edges) - 1) / np.diff(edges)
        return bool(own.any() and np.mean(covered[pieces] < 0.1) > 0.25)
