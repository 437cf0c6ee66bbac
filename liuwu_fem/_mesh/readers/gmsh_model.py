"""Reading the current gmsh model through gmsh's own interface."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..._base.arrays import Array, Indices
from ..._base.errors import InputError
from ..mesh_data import Group, MeshData, validated
from .cell_blocks import Block, Kind, simplices

if TYPE_CHECKING:
    import gmsh

_NO_CELLS = (
    "it holds no triangles or tetrahedra. gmsh saves only what is in a physical group, once there "
    "is any: give the surface (or the volume) a physical group too, and mesh it with -2 (or -3)."
)


def shifts_between(model: "type[gmsh.model]", pairs: Indices) -> Array:
    """The vector from the second node of each pair to the first, if the model has both nodes."""
    tags, coordinates, _ = model.mesh.getNodes()
    tags, first = np.unique(tags.astype(np.int64), return_index=True)
    present = pairs[np.isin(pairs, tags).all(axis=1)]
    ends = coordinates.reshape(-1, 3)[first[np.searchsorted(tags, present)]]
    return ends[:, 0] - ends[:, 1]


def extract(
    model: "type[gmsh.model]",
    grouped_only: bool = False,
    scale: float = 1.0,
    joined: Sequence[Mapping[int, Array]] = (),
) -> MeshData:
    """The cells of the highest dimension, and the groups of facets.

    With `grouped_only`, cells in no physical group are left out if any is in one, as gmsh does
    when it saves. `joined` has shifts of periodic nodes that the model lacks, by their dimension.
    """
    dimension = next((d for d in (3, 2) if len(model.mesh.getElementTypes(d))), None)
    if dimension is None:
        raise InputError(_NO_CELLS)
    tags, coordinates, _ = model.mesh.getNodes()
    tags, first = np.unique(tags, return_index=True)
    points = scale * coordinates.reshape(-1, 3)[first]
    notices: dict[str, None] = {}

    def elements(dim: int, entities: list[int]) -> Indices:
        found: list[Indices] = [np.empty((0, dim + 1), dtype=np.int64)]
        for entity in entities:
            kinds, _, node_lists = model.mesh.getElements(dim, entity)
            for kind, nodes in zip(kinds, node_lists, strict=True):
                name, _, _, size, _, corners = model.mesh.getElementProperties(kind)
                rows = np.searchsorted(tags, nodes.reshape(-1, size))
                found.append(simplices(points, Block(Kind(name, dim, corners), rows), notices))
        return np.concatenate(found)

    def members(dim: int, number: int) -> list[int]:
        return list(model.getEntitiesForPhysicalGroup(dim, number))

    grouped = {e for group in model.getPhysicalGroups(dimension) for e in members(*group)}
    cells = elements(dimension, sorted(grouped) if grouped_only and grouped else [-1])
    if not len(cells):
        raise InputError(_NO_CELLS)
    groups = [
        Group(model.getPhysicalName(dim, n).rstrip() or str(n), n, elements(dim, members(dim, n)))
        for dim, n in model.getPhysicalGroups(dimension - 1)
    ]
    shifts = [np.empty((0, 3)), *(file[dimension - 1] for file in joined if dimension - 1 in file)]
    links = [model.mesh.getPeriodicNodes(*entity) for entity in model.getEntities(dimension - 1)]
    if pairs := [np.column_stack(link[1:3]) for link in links if len(link[1])]:
        shifts.append(shifts_between(model, np.concatenate(pairs).astype(np.int64)))
    return validated(points, cells, groups, list(notices), scale * np.concatenate(shifts))
