"""A live state, as the snapshots that a run folder would hold of it."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..._base.arrays import Array, Indices
from ..._base.parallel import gathered
from ..._fem.layout import BULK
from ..._fem.serial_mesh import NaturalOrder
from ..._io.snapshots import SavedMesh, whole_grids
from ..._io.vtk import living
from ..._problem.space import MixedSpace
from ..._simulation.state import State, arrays_of, saved_sides, unknowns_of, wells_of
from .snapshot import MeshArrays, Sides


class _Meshes(NamedTuple):
    grids: dict[str, SavedMesh]
    owned: int  # the number of this rank's own degrees of freedom
    places: Indices  # of each node, among those of all the ranks


_KNOWN: WeakKeyDictionary[MixedSpace, _Meshes] = WeakKeyDictionary()


def _meshes(unknowns: MixedSpace) -> _Meshes:
    """Gather a domain's meshes. They are cached, since the history may ask in each step."""
    if unknowns not in _KNOWN:
        order = NaturalOrder(domain := unknowns.grid.domain)
        grids = whole_grids(order, saved_sides(unknowns))
        ids, places = gathered(domain.comm, order.ids), np.zeros(order.count, dtype=np.int32)
        places[ids] = np.arange(len(ids))
        _KNOWN[unknowns] = _Meshes(grids, len(order.ids), places)
    return _KNOWN[unknowns]


def gather(state: State) -> Sides:
    """Gather a state on rank 0. Every rank must call this, and the others get empty arrays.

    The wall has the traces of the bulk's arrays beside its own.
    """
    domain, unknowns = state.domain, unknowns_of(state)
    grid, (grids, owned, places) = unknowns.grid, _meshes(unknowns)
    wells, lengths = wells_of(state), grid.period.lengths(3).tolist()
    periods = {axis: lengths[axis] for axis in grid.periodic_axes}

    def whole(values: Array) -> Array:
        if values.ndim > 1:
            return np.column_stack([whole(part.copy()) for part in values.T])
        return gathered(domain.comm, grid.nodes.spread(BULK, values)[:owned])

    arrays = {
        on: {name: whole(values) for name, values in named.items()}
        for on, named in arrays_of(state).items()
    }

    def side(on: str) -> MeshArrays:
        points, cells, sources, zones = grids[on]
        data = {n: values[places[sources]] for n, values in (arrays["bulk"] | arrays[on]).items()}
        fields = [name for name in arrays[on] if name in wells] or [n for n in data if n in wells]
        confined = {}
        for name in (name for name in data if np.isnan(data[name]).any()):
            parts = (
                unknowns.lowered[name].parts if on == "bulk" and name in unknowns.lowered else ()
            )
            confined[name] = living(cells, data[name], zones, grid.subdomains.zones(parts))
        return MeshArrays(points, cells, data, wells, fields, domain.symmetry, periods, confined)

    return Sides(side("bulk"), side("wall") if "wall" in grids else None)
