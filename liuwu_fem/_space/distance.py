"""How far a discrete field is from an exact one, or from a finer one."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from .._arrays import Array
from .._formulas.expression import Expression
from .._formulas.symbolic import to_ufl
from .._parallel import summed
from .domain import Domain

NORMS = ("phi_L2", "phi_H1", "psi_L2", "psi_H1")


class Distance:
    """The L² and H¹ norms, in the bulk and on the wall, of a bulk function less a formula."""

    def __init__(self, domain: Domain, exact: Expression | None = None) -> None:
        self._domain = domain
        self._fields = fem.Function(domain.bulk_space), fem.Function(domain.wall_space)
        self._times, self._forms = [], []
        for field in self._fields:
            mesh = field.function_space.mesh
            self._times.append(fem.Constant(mesh, 0.0))
            place = SimpleNamespace(
                x=ufl.SpatialCoordinate(mesh), constant=lambda c, mesh=mesh: fem.Constant(mesh, c)
            )
            error = field if exact is None else field - to_ufl(exact, place, {"t": self._times[-1]})
            dx = ufl.Measure("dx", mesh, metadata={"quadrature_degree": 4})
            # UFL takes the gradient of x for the identity, even on a curve or a surface.
            gradient = ufl.Jacobian(mesh) * ufl.JacobianInverse(mesh) * ufl.grad(error)
            for integrand in (error**2, error**2 + gradient**2):
                self._forms.append(domain._compiled(integrand * dx))

    def __call__(self, values: Array, time: float = 0.0) -> Array:
        """NORMS, for the local array of a bulk function."""
        self._fields[0].x.array[:] = values
        self._fields[1].x.array[:] = values[self._domain._nodes.trace]
        for constant in self._times:
            constant.value = time
        squares = [sum(fem.assemble_scalar(piece) for _, piece in form) for form in self._forms]
        return np.sqrt(summed(self._domain.comm, squares))


class Transfer:
    """Interpolation from a coarser mesh of the same shape, which may fall short of a wall."""

    def __init__(self, coarse: Domain, fine: Domain, reach: float) -> None:
        self._target = fem.Function(fine.bulk_space)
        cells = fine.mesh.topology.index_map(fine.dimension)
        self._cells = np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)
        self._data = fem.create_interpolation_data(
            fine.bulk_space, coarse.bulk_space, self._cells, padding=reach
        )

    def __call__(self, function: Any) -> Array:
        self._target.interpolate_nonmatching(function, self._cells, self._data)
        self._target.x.scatter_forward()
        return self._target.x.array
