"""Petrovskii's condition on diffusion: ever shorter waves must not grow ever more quickly.

The equations are frozen at some nodes. A wave of number k then has the rates of the matrix R − k²P,
for the slopes R of the reactions and P of the fluxes. A field with no capacity is eliminated.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from .._base.arrays import Array, Indices
from .._base.errors import InputError, RunError
from .._base.parallel import anywhere, largest
from .._fem.discretisation import NodalQuadrature
from .._model import kinds
from .._model.features import has_mobility
from .._model.lowered import LoweredModel
from .._problem.space import MixedSpace
from .._problem.terms.sampling import Sampler
from .._symbolic.calculus import GRADIENT, derivative_name, fields_under
from .._symbolic.expression import Expression, expression
from .._symbolic.random import uniform

_NODES = 300  # that are looked at
_SHORT = 1e3  # the wave number, in those of the mesh
_GROWS = {True: 1e-6, False: 0.05}  # of the greatest rate, at the start and later


def _fluxes(lowered: LoweredModel, on: kinds.Side) -> Iterator[kinds.NonlinearDiffusion]:
    """All the diffusion in the bulk or on facets, as terms that give their flux."""
    for term in lowered.terms:
        if isinstance(term, kinds.NonlinearDiffusion) and term.place.on == on:
            yield term
        elif isinstance(term, kinds.Diffusion) and term.place.on == on:
            row, column = term.fluxes[0][:2]
            yield kinds.NonlinearDiffusion(term.label, term.place, row, {column: term.entry})


class _Symbol:
    """The matrices R and P of some fields, for a few directions of the wave.

    Each term, and each field's capacity, counts at a node with the weight that it has there.
    """

    def __init__(self, unknowns: MixedSpace, on: kinds.Side, names: list[str]) -> None:
        lowered, grid, self.names = unknowns.lowered, unknowns.grid, names
        sides, axes = [*map(unknowns.side, names)], range(grid.domain.dimension)
        nodes = np.unique(np.concatenate([grid.sides[side].nodes for side in sides]))
        share = _NODES / max(grid.comm.allreduce(len(nodes)), 1)
        nodes = nodes[uniform(grid.nodes.ids[nodes], 0, "symbol") < share]
        fineness = [(grid.laplacians[s] / grid.sides[s].weights).max(initial=0) for s in sides]
        self._square = _SHORT**2 * float(largest(grid.comm, max(fineness))[0])
        zero, terms = expression(0.0), [*_fluxes(lowered, on)]
        rates = [term for term in lowered.of_kind(kinds.LocalRate) if term.place.on == on]
        self._samplers: list[tuple[Sampler, Indices, Array]] = []
        for place in dict.fromkeys(term.place for term in (*terms, *rates)):
            formulas: list[Expression] = []
            for i, j in itertools.product(names, repeat=2):
                gains = (t.changes.get(i, 0.0) * t.rate for t in rates if t.place == place)
                formulas.append(sum(gains, zero).derivative(j))
                for a, b in itertools.product(axes, repeat=2):
                    own = (t.flux(a).bound for t in terms if (t.row, t.place) == (i, place))
                    formulas.append(sum(own, zero).derivative(derivative_name(GRADIENT[b], j)))
            whole = unknowns.site_of(place)
            kept = np.isin(whole.nodes, nodes)
            site = NodalQuadrature(whole.nodes[kept], whole.weights[kept], whole.points[:, kept])
            sampler = Sampler(unknowns, [*map(unknowns.in_blocks, formulas)], site)
            self._samplers.append((sampler, np.searchsorted(nodes, site.nodes), site.weights))
        self._capacities = np.column_stack([unknowns.capacity(name)[nodes] for name in names])
        self._count, self._moves = len(nodes), np.array([lowered[n].has_rate for n in names])
        units = np.eye(len(axes))
        pairs = (a + s * b for a, b in itertools.combinations(units, 2) for s in (1, -1))
        self._directions = np.array([*units, *pairs])

    def _rates(self, matrices: Array, capacities: Array) -> Array:
        moves, still = self._moves, ~self._moves
        own, forth = matrices[..., moves, :], matrices[..., still, :]
        reduced = own[..., moves]
        if still.any():
            reduced = (
                reduced
                - own[..., still] @ np.linalg.pinv(forth[..., still], 1e-14) @ forth[..., moves]
            )
        capacities = np.where(capacities > 0, capacities, np.inf)[:, moves, None]
        return np.asarray(np.linalg.eigvals(reduced / capacities))

    def grows(self, x: Array, t: float, share: float) -> bool:
        """Whether the growth at some node is this share of the greatest rate, and rises with k."""
        size, dimension = len(self.names), self._directions.shape[1]
        values = np.zeros((self._count, size**2 * (1 + dimension**2)))
        for sampler, at, weights in self._samplers:
            own = [weights * value for value in sampler(x, t)]
            values[at] += np.nan_to_num(own, posinf=0, neginf=0).T
        entries = values.reshape(self._count, size, size, 1 + dimension**2)
        tensors = entries[..., 1:].reshape(self._count, size, size, dimension, dimension)
        P = np.einsum("nijab,da,db->dnij", tensors, self._directions, self._directions)
        short, shorter = (
            self._rates(entries[..., 0] - factor * self._square * P, self._capacities)
            for factor in (1, 100)
        )
        growth, more = (own.real.max(axis=2, initial=0) for own in (short, shorter))
        return bool(((growth > share * np.abs(short).max(initial=0)) & (more > 5 * growth)).any())


class WellPosedness:
    """Refuses a start, or stops a run, at which the fields diffuse backwards together."""

    def __init__(self, unknowns: MixedSpace) -> None:
        self.unknowns, self._symbols, lowered = unknowns, list[_Symbol](), unknowns.lowered
        gradients = {i for t in lowered.of_kind(kinds.QuadraticEnergy) for i, _, _ in t.gradient}
        gradients.update(*(fields_under(t.symbolic) for t in lowered.of_kind(kinds.CellEnergy)))
        sides: list[kinds.Side] = ["bulk", "wall"]
        for on in sides[: unknowns.grid.domain.dimension]:
            names = set[str]()
            for term in _fluxes(lowered, on):
                own = [entry for name, entry in term.entries.items() if name == term.row]
                if not own or term.entries.keys() != {term.row} or not own[0].is_nodal:
                    names |= {term.row, *term.entries} & {*lowered.names}
            # A gradient energy damps short waves, whatever the diffusion does.
            damped = {n for n in names & gradients if has_mobility(lowered, lowered[n])}
            if any(lowered[name].has_rate for name in names - damped):
                self._symbols.append(_Symbol(unknowns, on, sorted(names - damped)))

    def require(self, x: Array, t: float) -> None:
        for symbol in self._symbols:
            if anywhere(self.unknowns.comm, symbol.grows(x, t, _GROWS[not t])):
                raise (RunError if t else InputError)(
                    f"the diffusion of {' and '.join(symbol.names)} makes short waves grow without "
                    f"bound at t = {t:g}, so the problem is ill-posed. Check the signs, or make "
                    "the cross terms smaller."
                )
