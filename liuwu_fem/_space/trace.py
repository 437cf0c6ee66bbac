"""The values on the wall of a function in any finite element space of the bulk."""

import numpy as np
from dolfinx import fem, la

from .._arrays import Indices
from .._errors import InputError


def trace_of(function: fem.Function, wall_space: fem.FunctionSpace, cells: Indices) -> fem.Function:
    """Interpolate a function at the wall's nodes. `cells` has the bulk's cell at each wall cell.

    The function may be a vector or a tensor. If it jumps at a node, that node gets the mean over
    the wall's cells that meet there. Every rank must call this.
    """
    wall, shape = wall_space.mesh, function.ufl_shape
    corners = wall.topology.dim + 1
    rows = wall.geometry.dofmaps[0].reshape(-1, corners)[: len(cells)].ravel()
    dofs = wall_space.dofmap.list.reshape(-1, corners)[: len(cells)].ravel()
    element, size = function.function_space.ufl_element(), int(np.prod(shape))
    if element.is_mixed or element.is_quadrature:
        raise InputError(
            "trace cannot evaluate a function of a mixed or a quadrature space. Take one part of "
            "it with .sub(i).collapse(), or project it onto a Lagrange space."
        )
    values = function.eval(wall.geometry.x[rows], cells.repeat(corners).astype(np.int32))
    sums = la.vector(wall_space.dofmap.index_map, size + 1)
    table = sums.array.reshape(-1, size + 1)
    np.add.at(table, dofs, np.column_stack([values.reshape(-1, size), np.ones(len(dofs))]))
    sums.scatter_reverse(la.InsertMode.add)
    sums.scatter_forward()
    family = ("Lagrange", 1) if wall.topology.dim else ("DG", 0)
    trace = fem.Function(fem.functionspace(wall, (*family, shape)) if shape else wall_space)
    trace.x.array[:] = (table[:, :-1] / table[:, -1:]).ravel()
    return trace
