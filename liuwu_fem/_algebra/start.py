"""The rate u_t and the potentials w that belong to a given u."""

import numpy as np
from petsc4py import PETSc

from .._arrays import Array
from .._errors import RunError
from .._space.operators import Operator, global_range, wrap
from .system import System


def consistent(system: System, u: Array, t: float) -> tuple[Array, Array]:
    """Solve  Bᵀw = E′(u) + g  and  B u_t = −D w + f  for (u_t, w).

    The first equation fixes w up to the null space N of Bᵀ: at a wall node, force can pass from
    μ to μΓ. The second then asks Nᵀ(f − D w) = 0, a well-conditioned system of the wall's size.
    """
    comm, n, b = system.comm, system.size, system.pairing
    system.dissipation.update(u)
    g, f = system.sources(t)
    w = np.zeros(len(b))
    w[:n] = (system.gradient(u) + g) / b[:n]
    partners = system.w_space.nodes[n:]
    if comm.allreduce(len(partners)):
        rows, columns = global_range(comm, len(b)), global_range(comm, len(partners))
        null = Operator.from_entries(
            comm,
            (len(b), len(partners)),
            np.concatenate([rows[n:], rows[partners]]),
            np.tile(columns, 2),
            np.concatenate([np.ones(len(partners)), -b[n:] / b[partners]]),
        )
        ksp = PETSc.KSP().create(comm)
        ksp.setOperators(system.D.matrix.ptap(null.matrix))
        ksp.setType("cg")
        ksp.getPC().setType("jacobi")
        ksp.setTolerances(rtol=1e-15, atol=0.0, max_it=100_000)
        right, shares = (f - system.D @ w) @ null, np.zeros(len(partners))
        ksp.solve(wrap(right, comm), wrap(shares, comm))
        if ksp.getConvergedReason() < 0:
            raise RunError(
                "the chemical potentials of the start cannot be found. "
                "Refine the mesh, so that it has nodes off the wall."
            )
        w += null @ shares
    return (f - system.D @ system.conservation.centred(w))[:n] / b[:n], w
