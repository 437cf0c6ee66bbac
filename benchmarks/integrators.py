"""PFHub 1b under other integrators: two more tableaux in our stepper, and PETSc's own TS.

python benchmarks/integrators.py
"""

import time

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from pfhub_start import LINEAR, TIMES, error

from liuwu_fem import Implicit
from liuwu_fem._case.case import Case
from liuwu_fem._simulation.simulation import loop_of
from liuwu_fem._solvers.linear import Accuracy
from liuwu_fem._time.runge_kutta import ESDIRK4, Tableau

R, G = 2**0.5, 1767732205903 / 4055673282236
TABLEAUX = {
    "TR-BDF2, order 2": Tableau(
        1 - R / 2,
        ((1 - R / 2,), (R / 4, R / 4)),
        ((4 - R) / 12, (3 * R + 4) / 12, (2 - R) / 6),
        2,
        3,
    ),
    "ESDIRK3 of Kennedy and Carpenter": Tableau(
        G,
        (
            (G,),
            (2746238789719 / 10658868560708, -640167445237 / 6845629431997),
            (
                1471266399579 / 7840856788654,
                -4482444167858 / 7529755066697,
                11266239266428 / 11593286722821,
            ),
        ),
        (
            2756255671327 / 12835298489170,
            -10771552573575 / 22201958757719,
            9247589265047 / 10645013368117,
            2193209047091 / 5459859503100,
        ),
        3,
        3,
    ),
    "ESDIRK4, ours": ESDIRK4,
}
case = Case(MPI.COMM_SELF, "pfhub-1b", LINEAR)
domain = case.domain_table.domain()


def ours(tableau: Tableau) -> tuple[int, int, list[float]]:
    simulation = case.simulation(domain, type("Other", (Implicit,), {"_tableau": tableau})())
    saved = [state for state in simulation.run(TIMES[-1], TIMES) if state.is_output]
    return (
        saved[-1].step,
        loop_of(simulation).stepper.solver.setups,
        [s.energy for s in saved[1:]],
    )


def petsc(**options: object) -> tuple[int, int, list[float]]:
    """u_t + M⁻¹D M⁻¹E′(u) = 0 by Newton-GMRES, on our own factorisation, lagged."""
    evolution = loop_of(case.simulation(domain))
    system, solver, start = evolution.problem, evolution.stepper.solver, evolution.current
    n, mass, lagged = (
        len(start.u),
        system.unknowns.mass,
        [system.lagged_jacobian(start.x, 0, 1e-30)],
    )
    (A, _), (D, _) = lagged[0].sparse("stiffness")[0], lagged[0].sparse("dissipation")[0]

    class Jacobian:
        def mult(self, _, x, y):
            force = A @ x.array_r + self.curvature * x.array_r
            y.array[:] = self.shift * x.array_r + D @ (force / mass) / mass
            y.scale(self.factor)

        def scale(self, _, factor):
            self.factor = factor

    class Factors:
        def apply(self, _, x, y):
            if jacobian.factor != 1:
                x.copy(y)
                return
            right = np.concatenate([np.zeros(n), -lagged[0].tau * mass * x.array_r])
            y.array[:] = solver.solve(lagged[0], right, Accuracy(start.sizes))[:n]

    def residual(ts, t, u, rate, f):
        f.array[:] = rate.array_r + D @ (system.gradient(u.array_r.copy(), t) / mass) / mass

    def linearise(ts, t, u, rate, shift, J, P):
        jacobian.shift, jacobian.curvature, jacobian.factor = (
            shift,
            system.curvature(u.array_r, t),
            1,
        )
        if shift > 1e9:  # how TS asks for the mass matrix, to find the first rate
            return
        if not 0.4 < shift * lagged[0].tau < 2.5 or ts.getSNES().getKSP().getIterationNumber() > 8:
            lagged[0] = system.lagged_jacobian(start.x, t, 1 / shift, jacobian.curvature)

    jacobian, u = Jacobian(), PETSc.Vec().createWithArray(start.u.copy())
    ts = PETSc.TS().create()
    ts.setType(options["ts_type"])
    ts.setEquationType(PETSc.TS.EquationType.ODE_EXPLICIT)
    ts.setIFunction(residual, u.duplicate())
    ts.setIJacobian(linearise, PETSc.Mat().createPython((n, n), jacobian))
    ts.getSNES().getKSP().getPC().setType("python")
    ts.getSNES().getKSP().getPC().setPythonContext(Factors())
    # Newton stops on its step: a stiff residual can fall a hundredfold while φ is still wrong.
    options |= {"ts_rtol": 0, "ts_atol": 1e-4, "ksp_rtol": 0.1, "snes_rtol": 0, "snes_stol": 1e-4}
    options |= {"snes_linesearch_type": "basic", "snes_max_it": 8, "ts_max_snes_failures": -1}
    for name, value in options.items():
        PETSc.Options()[name] = value
    ts.setTimeStep(0.05)
    ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
    ts.setFromOptions()
    energies = []
    for end in TIMES:
        ts.setMaxTime(end)
        ts.solve(u)
        energies.append(system.energy(u.array, end).total)
    PETSc.Options().clear()
    return ts.getStepNumber(), solver.setups, energies


rivals = {name: lambda t=tableau: ours(t) for name, tableau in TABLEAUX.items()}
rivals["PETSc TS, arkimex 4"] = lambda: petsc(ts_type="arkimex", ts_arkimex_type="4")
for order in (2, 3):
    rivals[f"PETSc TS, bdf {order}"] = lambda k=order: petsc(ts_type="bdf", ts_bdf_order=k)
for name, integrate in rivals.items():
    began = time.perf_counter()
    steps, factorisations, energies = integrate()
    print(
        f"{name}: {time.perf_counter() - began:.1f} s, {steps} steps, "
        f"{factorisations} factorisations, error {error(energies):.2%}",
        flush=True,
    )
