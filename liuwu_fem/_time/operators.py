"""A gradient flow's matrices, for a solver of one's own."""

from typing import Generic, NamedTuple, TypeVar

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from .._base.arrays import Array
from .._base.errors import InputError
from .._fem.operators import Operator, matrix_sum
from .._problem.jacobian import Role, Sparse, layouts_of
from .._problem.problem import Problem

Matrix = TypeVar("Matrix")


class Operators(NamedTuple, Generic[Matrix]):
    """The matrices of Bᵀw = A u + N(u) + g and B u_t = −D w − K u + f.

    Their rows and columns are the free unknowns alone. A trace, a tied potential and a node on a
    periodic side share the unknown of the value that they equal, and a potential of 0 has none.

    Attributes:
        mass, stiffness, dissipation, convection: B, A, D and K.
        to_nodes: for each field by name, the matrix from u to its values at all the mesh's nodes.
            For each potential, it is the matrix from w. One on the wall gives 0 off the wall.
    """

    mass: Matrix
    stiffness: Matrix
    dissipation: Matrix
    convection: Matrix
    to_nodes: dict[str, Matrix]


def petsc_operators(problem: Problem, x: Array, t: float) -> Operators[PETSc.Mat]:
    unknowns = problem.unknowns
    blocks = problem.lagged_jacobian(x, t, 0.0, np.zeros(unknowns.fields.size)).blocks

    def summed(role: Role) -> PETSc.Mat:
        none = np.empty(0, dtype=int)
        zero = unknowns.nodal_matrix(*layouts_of(unknowns, role), none, none, 0.0)
        own = (b.operator for b in blocks if isinstance(b, Sparse) and b.role == role)
        return matrix_sum([operator.matrix for operator in (zero, *own)])

    to_nodes = {
        name: unknowns.selection(layout, name).matrix.copy()
        for layout in (unknowns.fields, unknowns.balances)
        for name in layout.entries
    }
    own = summed("stiffness"), summed("dissipation"), summed("diffusion")
    return Operators(unknowns.B.matrix.copy(), *own, to_nodes)


def scipy_operators(problem: Problem, x: Array, t: float) -> Operators[sparse.csr_array]:
    if problem.comm.size > 1:
        raise InputError("SciPy's matrices need one rank. Run without mpirun, or take PETSc's.")
    *matrices, to_nodes = petsc_operators(problem, x, t)
    B, A, D, K = (Operator(matrix).rows() for matrix in matrices)
    return Operators(B, A, D, K, {name: Operator(own).rows() for name, own in to_nodes.items()})
