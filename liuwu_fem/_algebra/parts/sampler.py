"""Formulas evaluated node by node: the quick path for every term with vertex quadrature."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from ..._arrays import Array
from ..._errors import InputError
from ..._formulas.expression import Expression
from ..._formulas.program import at_points
from ..._formulas.timeline import TimedProgram
from ..._parallel import together
from ..._space.discretisation import Site
from ..unknowns import Unknowns


def require_finite(comm: MPI.Comm, values: Array, points: Array, what: str, cure: str) -> None:
    with together(comm):
        if not (finite := np.isfinite(values + np.zeros(points.shape[1]))).all():
            where = ", ".join(f"{x:.4g}" for x in points[:, np.argmin(finite)])
            raise InputError(f"{what} is not finite at ({where}). {cure}")


def blocks_in(formula: Expression) -> list[str]:
    """The blocks of x on which a formula depends."""
    return sorted(formula.variables - set("xyzt"))


class Sampler:
    """Some formulas of the blocks of x, at the nodes of a site."""

    def __init__(self, unknowns: Unknowns, formulas: Sequence[Expression], site: Site) -> None:
        names = sorted({name for formula in formulas for name in blocks_in(formula)})
        self._places = [unknowns.at(name, site) for name in names]
        self._program = TimedProgram(formulas, names, at_points(site.points))

    def __call__(self, x: Array, t: float) -> list[Array]:
        """The value of each formula: an array, or a number where it does not vary."""
        return self._program(t, *(x[place] for place in self._places))
