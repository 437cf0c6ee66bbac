"""The cell Péclet number, which says whether the mesh is fine enough for a velocity."""

from collections.abc import Iterator, Mapping

import numpy as np

from .._base.arrays import Array
from .._base.parallel import extent
from .._fem.discretisation import Discretisation
from .._model.lowered import FieldSpec
from .._model.weak_forms import carried_fields
from .jacobian import Jacobian
from .space import side_of

_WIGGLES = 2.0  # the Péclet number of a cell, |v| h / D, above which a field may oscillate
_TRIES = 200  # of ever smaller cells


def _diffusivity(jacobian: Jacobian, field: FieldSpec, h: Array) -> Array:
    """The diffusivity that would damp the mesh's shortest wave as the field's own terms do."""
    unknowns = jacobian.unknowns
    k = jacobian.greatest("stiffness", field.whole) + 0 * h
    if field.trace_of:  # a layer of the bulk bends with it
        k += jacobian.greatest("stiffness", field.trace_of) * h / 2
    site = unknowns.site(field.name)
    losses = jacobian.own_nodal("dissipation")[unknowns.at(field.equation, site)] / site.weights
    relaxation = max(extent(unknowns.comm, losses)[1], 0.0) * (field.tie == "free")
    mobility = jacobian.greatest("dissipation", field.name)
    return jacobian.greatest("diffusion", field.name) + k * (relaxation + 4 * mobility / h**2)


def _spacings(grid: Discretisation, side: int) -> Array:
    return grid.node_distances(side, grid.sides[side])


def passing_rate(grid: Discretisation, speeds: Mapping[int, Array]) -> float:
    """The most cells that the fluid crosses in a unit of time."""
    return max(extent(grid.comm, own / _spacings(grid, side))[1] for side, own in speeds.items())


def cautions(
    jacobian: Jacobian, speeds: Mapping[int, Array], spacing: float | None
) -> Iterator[str]:
    """Warn of each field that the velocity may make oscillate from node to node.

    `speeds` has the speeds at the nodes of each side. For a mesh that adapts, `spacing` is the
    distance between them, or 0 if that has no lower limit.
    """
    unknowns, grid = jacobian.unknowns, jacobian.unknowns.grid
    for field in carried_fields(unknowns.lowered):
        if (side := side_of(field.on)) not in speeds:
            continue
        own = np.searchsorted(grid.sides[side].nodes, unknowns.site(field.name).nodes)
        if extent(grid.comm, speed := speeds[side][own])[1] <= 0:
            continue
        if spacing == 0 and not field.has_potential:  # the mesh resolves it, or the run stops
            continue
        h = np.full(len(own), spacing) if spacing else _spacings(grid, side)[own]
        if extent(grid.comm, _diffusivity(jacobian, field, h))[1] <= 0:
            yield (
                f"the velocity carries {field.whole}, and nothing smooths it, so it will oscillate "
                "from node to node wherever it is steep. Give it a diffusion."
            )
            continue
        finer = (h * 0.9**i for i in range(_TRIES if spacing != 0 else 0))
        numbers = (
            extent(grid.comm, speed * size / _diffusivity(jacobian, field, size))[1]
            for size in finer
        )
        if (number := next(numbers, 0.0)) > _WIGGLES:
            steps = next((i for i, n in enumerate(numbers, start=1) if n <= _WIGGLES), _TRIES)
            size = extent(grid.comm, h)[1] * 0.9**steps * grid.domain.degree
            yield (
                f"the mesh is too coarse for the velocity: the Péclet number of a cell reaches "
                f"{number:.3g} for {field.whole}, which may then oscillate from node to node. "
                f"Refine to h = {size:.2g}, or raise its mobility or diffusion."
            )
