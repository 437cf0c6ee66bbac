"""What a form needs of a domain. `Domain` has all of it, but belongs to a later layer."""

from typing import Any, Protocol, TypeAlias

import ufl

Function: TypeAlias = ufl.core.expr.Expr
# These two types belong to MPI and DOLFINx, which the mathematics does not import.
Communicator: TypeAlias = Any
Mesh: TypeAlias = Any


class FormDomain(Protocol):
    comm: Communicator
    mesh: Mesh
    wall_mesh: Mesh

    degree: int
    symmetry: str | None
    x: ufl.SpatialCoordinate
    normal: ufl.FacetNormal
    dx: ufl.Measure
    dx_vertex: ufl.Measure
    ds: ufl.Measure

    def constant(self, value: float) -> Function: ...
