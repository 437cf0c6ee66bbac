"""Fitting a mesh of simplices to the border of a condition, by warping and cutting.

As in the isosurface stuffing of Labelle and Shewchuk (2007), a node that is near the border moves
onto it along one of its edges. Each edge that still crosses the border is then split there, and
none of those crossings is near a node, so the cells stay well shaped.
"""

import numpy as np

from .._base.arrays import Array, Indices, Mask
from .._symbolic.expression import Expression
from .._symbolic.program import at_points, evaluate
from .._symbolic.reductions import level
from .boundary import Period
from .facets import SKEW, signed_volumes
from .mesh_data import cells_around, edges_of, row_labels, sides_of
from .serial import SerialMesh

_NEAR = {1: 0.5, 2: 0.4, 3: 0.33}  # of an edge: a node that is nearer than this to the border moves
_ON = 1e-7  # likewise: a node that is nearer than this is on it already
_LEAN = 0.25  # the sine of the angle by which a moving node may leave the plane of a facet
_LEAST_VOLUME = 0.2  # of a cell, as a share of that before its corners moved
_MOST_ROUNDS = 4  # a periodic side needs a second, if its two copies have different borders


def values_at(formula: Expression, points: Array) -> Array:
    """A formula of the position, at points that each have a row of up to three coordinates."""
    padded = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    return evaluate(formula, len(points), at_points(padded.T))


def _keys(ends: Indices) -> Indices:
    return np.asarray(ends[..., 0].astype(np.int64) << 32 | ends[..., 1])


def _ends(keys: Indices) -> Indices:
    return np.column_stack([keys >> 32, keys & 0xFFFFFFFF])


def _split(simplices: Indices, edges: Indices, first: int) -> tuple[Indices, Indices]:
    """Split some edges in turn, at nodes that count from `first`. Also return each one's parent."""
    order = np.argsort(keys := _keys(np.sort(edges, axis=1)))
    done, parents = [], np.arange(len(simplices))
    while len(simplices):
        own = _keys(edges_of(simplices))
        found = order[np.searchsorted(keys, own, sorter=order).clip(max=len(keys) - 1)]
        turn = np.where(keys[found] == own, found, len(keys)).min(axis=1, initial=len(keys))
        is_cut = turn < len(keys)
        done.append((simplices[~is_cut], parents[~is_cut]))
        cut, turn = simplices[is_cut], turn[is_cut, None]
        simplices = np.vstack([np.where(cut == edges[turn, i], first + turn, cut) for i in (0, 1)])
        parents = np.tile(parents[is_cut], 2)
    children, parents = map(np.concatenate, zip(*done, strict=True))
    order = np.argsort(parents, kind="stable")  # so that neighbours stay near each other
    return children[order], parents[order]


def _count_by(keys: Indices, kinds: Indices) -> tuple[Indices, Indices]:
    """The distinct keys, and the number of distinct kinds that each has."""
    return np.unique(np.unique(np.column_stack([keys, kinds]), axis=0)[:, 0], return_counts=True)


class Fitter:
    """A whole mesh, which is fitted to one border after another and keeps each earlier one.

    Attributes:
        points, cells, facets, members: as in a `SerialMesh`. The members have further rows: for the
            facets that it had, for those between its zones, and for each border.
        tags: for each cell, its zone, and then whether it meets each condition so far.
    """

    def __init__(self, mesh: SerialMesh, period: Period) -> None:
        self.points, self.cells, self._period = mesh.points, mesh.cells, period
        self.facets, self.members, self.tags = mesh.facets, mesh.members, mesh.zones[:, None]
        self.add_part(mesh.facets)
        self.add_part(self.borders(mesh.zones)[0])

    def _twins(self) -> Indices:
        return self._period.twins(self.points)

    def borders(self, zones: Indices, periodic: bool = False) -> tuple[Indices, Indices]:
        """The facets between cells of different zones, and the two zones at each."""
        twins = self._twins() if periodic else np.arange(len(self.points))
        low, high = np.full(len(twins), zones.max()), np.zeros(len(twins), dtype=int)
        np.minimum.at(low, twins[self.cells], zones[:, None])
        np.maximum.at(high, twins[self.cells], zones[:, None])
        is_mixed = (low < high)[twins]
        (near,) = np.nonzero(is_mixed[self.cells].sum(axis=1) >= self.cells.shape[1] - 1)
        sides, own = sides_of(self.cells[near]), np.tile(zones[near], self.cells.shape[1])
        order = np.lexsort((own, labels := row_labels(twins[sides])))
        one, other = order[:-1], order[1:]
        is_border = (labels[one] == labels[other]) & (own[one] != own[other])
        return sides[one[is_border]], np.column_stack([own[one], own[other]])[is_border]

    def add_part(self, facets: Indices) -> None:
        """Add a row of members, and any of its facets that are new."""
        _, first, numbers = np.unique(
            row_labels(both := np.vstack([self.facets, facets])), True, True
        )
        members = np.zeros((len(self.members) + 1, len(first)), dtype=bool)
        members[:-1, numbers[: len(self.facets)]] = self.members
        members[-1, numbers[len(self.facets) :]] = True
        self.facets, self.members = both[first], members

    def _crossings(self, test: Expression, signs: Indices) -> tuple[Indices, Array]:
        """The edges that cross the border, and how far along each that is, by bisection."""
        own = signs[self.cells]
        edges = edges_of(self.cells[(own.min(axis=1) < 0) & (own.max(axis=1) > 0)]).reshape(-1, 2)
        edges = _ends(np.unique(_keys(edges[signs[edges].prod(axis=1) < 0])))
        start, end = self.points[edges.T]
        shares, is_met = np.full(len(edges), 0.5), signs[edges[:, 0]] > 0
        for step in 0.5 ** np.arange(2, 54):
            now = values_at(test, start + shares[:, None] * (end - start)) != 0
            shares += np.where(now == is_met, step, -step)
        return edges, shares

    def _signs(self, test: Expression) -> Indices:
        """For each node: 1 where the condition holds, −1 where it does not, and 0 on its border."""
        signs = np.where(values_at(test, self.points) != 0, 1, -1)
        sizes, around = np.abs(values_at(level(test), self.points)), np.full(len(signs), np.inf)
        np.fmin.at(around, self.cells, np.fmax.reduce(sizes[self.cells], axis=1, keepdims=True))
        signs[sizes < 1e-3 * _ON * around] = 0
        edges, shares = self._crossings(test, signs)
        signs[edges[shares < _ON, 0]] = signs[edges[shares > 1 - _ON, 1]] = 0
        return signs

    def _slides(self, twins: Indices) -> tuple[Mask, Indices]:
        """The nodes that are in facets, and the keys of the edges along which those may move.

        Such an edge is in each kind of facet that its node has, and nearly in the plane of each.
        """
        facets, points = self.facets, self.points
        kinds = np.unique(self.members.T, axis=0, return_inverse=True)[1]
        nodes, counts = _count_by(facets.ravel(), kinds.repeat(facets.shape[1]))
        at_node = np.zeros(len(points), dtype=int)
        at_node[nodes] = counts
        edges = np.concatenate([own := edges_of(facets), own[..., ::-1]], axis=1)
        keys, counts = _count_by(_keys(edges).ravel(), kinds.repeat(edges.shape[1]))
        edges = _ends(keys)
        is_barred = counts < at_node[edges[:, 0]]
        edge, facet = cells_around(facets, len(points))[edges[:, 0]].nonzero()
        if len(edge):
            spans = (points[facets[:, 1:]] - points[facets[:, :1]]).transpose(0, 2, 1)
            steps = np.diff(points[edges[edge]], axis=1)[:, 0]
            along = np.einsum("eik,ei->ek", np.linalg.qr(spans)[0][facet], steps)
            is_barred[edge[(along**2).sum(axis=1) < (1 - _LEAN**2) * (steps**2).sum(axis=1)]] = True
        keys = _keys(twins[edges])
        _, copy, copies = np.unique(keys, return_inverse=True, return_counts=True)
        is_barred |= copies[copy] < np.bincount(twins)[twins[edges[:, 0]]]
        return at_node > 0, np.setdiff1d(keys, keys[is_barred])

    def _warp(self, edges: Indices, shares: Array) -> None:
        """Move each node near the border to its nearest crossing, if that spoils nothing."""
        edges, shares = np.vstack([edges, edges[:, ::-1]]), np.concatenate([shares, 1 - shares])
        is_held, slides = self._slides(twins := self._twins())
        may_move = ~is_held[edges[:, 0]] | np.isin(_keys(twins[edges]), slides)
        may_move &= shares < _NEAR[self.cells.shape[1] - 1]
        nodes, shares = twins[edges[may_move, 0]], shares[may_move]
        steps = shares[:, None] * np.diff(self.points[edges[may_move]], axis=1)[:, 0]
        order = np.argsort(np.linalg.norm(steps, axis=1), kind="stable")
        chosen = order[np.unique(nodes[order], return_index=True)[1]]
        moves, lengths = np.zeros_like(self.points), np.zeros(len(twins))
        moves[nodes[chosen]], lengths[nodes[chosen]] = steps[chosen], shares[chosen]
        cells = self.cells[lengths[twins[self.cells]].any(axis=1)]
        before = signed_volumes(self.points[cells])
        while True:
            moved = self.points + moves[twins]
            crushed = twins[cells[signed_volumes(moved[cells]) / before < _LEAST_VOLUME]]
            if not len(crushed):
                self.points = moved
                return
            farthest = np.take_along_axis(crushed, lengths[crushed].argmax(axis=1)[:, None], 1)
            moves[farthest], lengths[farthest] = 0.0, 0.0

    def _with_images(self, edges: Indices, shares: Array) -> tuple[Indices, Array]:
        """Add the periodic images of some edges. All the copies of an edge get one share."""
        if not self._period.axes:
            return edges, shares
        outer = _ends(np.unique(_keys(edges_of(self.facets))))
        both = np.vstack([edges, outer[~np.isin(_keys(outer), _keys(edges))]])
        labels = self._period.twins(self.points[both].mean(axis=1))
        leaders = np.full(len(both), len(both))
        np.minimum.at(leaders, labels, np.arange(len(both)))
        both, leaders = both[kept := leaders[labels] < len(edges)], leaders[labels][kept]
        own, led = (np.diff(self.points[e], axis=1)[:, 0] for e in (both, edges[leaders]))
        return both, np.where((own * led).sum(axis=1) > 0, shares[leaders], 1 - shares[leaders])

    def _cut(self, edges: Indices, shares: Array) -> None:
        """Split some edges, the longest first."""
        edges, shares = self._with_images(edges, shares)
        (start, end), count, width = self.points[edges.T], *self.points.shape
        order = np.argsort(-np.linalg.norm((end - start) @ SKEW[:width, :width], axis=1))
        self.points = np.vstack([self.points, (start + shares[:, None] * (end - start))[order]])
        self.cells, parents = _split(self.cells, edges[order], count)
        self.facets, of_facets = _split(self.facets, edges[order], count)
        self.tags, self.members = self.tags[parents], self.members[:, of_facets]

    def fit(self, test: Expression) -> None:
        """Fit the mesh to the border of one comparison."""
        self._warp(*self._crossings(test, self._signs(test)))
        for _ in range(_MOST_ROUNDS):
            edges, shares = self._crossings(test, self._signs(test))
            if not len(edges):
                break
            self._cut(edges, shares)
        votes = self._signs(test)[self.cells].sum(axis=1)
        middles = self.points[self.cells[votes == 0]].mean(axis=1)
        votes[votes == 0] = values_at(test, middles) != 0
        self.tags = np.column_stack([self.tags, votes > 0])
        self.add_part(self.borders(self.tags[:, -1])[0])
