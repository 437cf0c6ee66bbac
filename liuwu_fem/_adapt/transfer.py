"""Conservative transfer of fields from one mesh to another."""

import functools

import numpy as np

from .._base.arrays import Array
from .._base.errors import RunError
from .._base.parallel import anywhere, total
from .._fem.interpolation import interpolation
from .._fem.layout import BULK, GLOBAL
from .._fem.serial_mesh import DistributedMesh
from .._problem.consistency import admissible
from .._problem.problem import Problem
from .._problem.space import MixedSpace

_LEAST_FREEDOM = 1e-9  # of a value at the end of its range, beside one in the middle
_MOST_SHIFT = 0.05  # of a field's range


class Transfer:
    """Carries the unknowns of a model from one mesh to another."""

    def __init__(
        self, source: DistributedMesh, old: MixedSpace, target: DistributedMesh, new: MixedSpace
    ) -> None:
        self._old, self._new = old, new
        self._forth = functools.cache(functools.partial(interpolation, source, target))
        self._back = functools.cache(functools.partial(interpolation, target, source))

    def _sides(self, name: str | None) -> tuple[int, int]:
        """The old and the new side of a field. The bulk's matrix serves the wall too."""
        if name is None or self._old.side(name) <= GLOBAL:
            return BULK, BULK
        return self._old.side(name), self._new.side(name)

    def nodal(self, values: Array, name: str | None = None) -> Array:
        """Interpolate a nodal array, within the place at which a field lives if one is named."""
        return self._forth(self._sides(name)) @ values

    def like_u(self, vector: Array) -> Array:
        """Carry an array that is laid out like u, by interpolation alone."""
        old, new = self._old.fields, self._new
        return np.concatenate([self._carried(root, old.nodal(root, vector)) for root in new.roots])

    def _carried(self, name: str, nodal: Array) -> Array:
        """The values of a field or a potential at its new nodes."""
        nodes = self._new.site(name).nodes
        if self._new.lowered[name].on == "global":
            return np.full(len(nodes), total(self._new.comm, nodal.sum()))
        return self.nodal(nodal, name)[nodes]

    def with_potentials(self, x: Array, u: Array) -> Array:
        """A vector x for the new mesh, of the fields u and the interpolated potentials of x."""
        old, new = self._old, self._new
        result = np.concatenate([u, np.zeros(new.size - len(u))])
        for name in new.balances.blocks:
            if name in new.roots:
                continue
            site, weight = new.site(name), new.balances.entries[name].weight
            result[new.at(name, site)] = self._carried(name, old.nodal(name, x)) / weight
        return result

    def fields(self, u: Array) -> Array:
        """Carry the fields. The mass that interpolation loses at a node goes to its neighbours."""
        old, new, plain = self._old, self._new, self.like_u(u)
        result = plain.copy()
        # A trace comes after its field, and has the last word.
        for field in (v for v in new.variables if v.on != "global" and v.has_rate):
            before, after = old.site(field.name), new.site(field.name)
            back = self._back(self._sides(field.name)[::-1])
            dropped = old.nodal(field.name, u) - back @ new.nodal(field.name, plain)
            masses = np.zeros(len(dropped))
            masses[before.nodes] = before.weights * dropped[before.nodes] / field.scale
            places = new.fields[field.name]
            result[places] = plain[places] + (masses @ back)[after.nodes] / after.weights
        low, high = map(new.by_unknown, old.extents(u).T)
        result = result.clip(low, high)
        # φ follows a coupled ψ as it would its trace, which keeps the coupling's energy.
        for field, wall, bulk in new.joints():
            result[bulk] = plain[bulk] + field.alpha * (result[wall] - plain[wall])
        return result.clip(low, high)

    def _keep_amounts(self, u: Array, result: Array, freedom: Array) -> None:
        """Give each field of a region or a membrane its old amount, though the border has moved."""
        new = self._new
        for i, field in enumerate(new.variables):
            if field.parts and field.has_rate and not field.trace_of:
                move = np.zeros(len(result))
                move[new.fields[field.name]] = freedom[new.fields[field.name]]
                if effect := new.masses(move)[i]:
                    result += (self._old.masses(u)[i] - new.masses(result)[i]) / effect * move

    def conserving(
        self, problem: Problem, u: Array, amounts: Array, sizes: Array, time: float
    ) -> Array:
        """Carry the fields, so that the conserved quantities have exactly these amounts.

        Any mass that is still lacking is added where a field is between its extremes. That moves
        interfaces very slightly, and leaves the phases and their potential as they are.
        """
        new, plain, inside = self._new, self.like_u(u), self.fields(u)
        problem.bounds.keep_inside(inside, plain, time, sizes)
        problem.fixed.impose(inside, time)
        extents = self._old.extents(u)
        distance = problem.bounds.distance_to_bound(inside, time, sizes)
        (low, high), ranges = map(new.by_unknown, extents.T), np.ptp(extents, axis=1)
        spans, scales = np.where(high > low, high - low, np.inf), np.maximum(ranges, 1e-6 * sizes)
        between = 4 * ((inside - low) / spans) * ((high - inside) / spans)
        own = new.proportions(inside, sizes)

        def restored(least: Array) -> Array:
            result, freedom = inside.copy(), np.maximum(between, new.by_unknown(least) * own)
            shares = freedom if distance is None else freedom * distance
            self._keep_amounts(u, result, shares * ~problem.is_given)
            for _ in range(3):  # the projection is less exact where there is little freedom
                problem.conservation.restore(result, amounts, scales, shares)
            return result

        result = restored(np.full(len(ranges), _LEAST_FREEDOM))
        moves = np.abs(new.extents(result - inside)).max(axis=1)
        if (is_flat := moves > _MOST_SHIFT * ranges).any():  # it has no interface to take so much
            result = restored(np.where(is_flat, 1.0, _LEAST_FREEDOM))
        result = admissible(problem, result, time)
        after = problem.bounds.distance_to_bound(result, time, sizes)
        if distance is not None and anywhere(problem.comm, ((after == 0) & (distance > 0)).any()):
            raise RunError(
                f"at t = {time:g} the fields cannot keep both their masses and their range on the "
                "next mesh. Start from a finer mesh, or use one that does not adapt."
            )
        return result
