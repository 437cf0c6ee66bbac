"""The prewetting loop in pyoomph, with its folds and its coexistence. Prints them as JSON.

python peer_pyoomph_films.py CELLS STEP

Each point gets its leading eigenvalues, each fold is located by pyoomph's own tracking, and the
coexistence by the secant method on the two stable films.
"""

import json
import sys

import numpy as np
from pyoomph import (
    Equations,
    InitialCondition,
    IntegralObservables,
    LineMesh,
    Problem,
    WeakContribution,
)
from pyoomph.expressions import dot, grad, partial_t, var, var_and_test, weak

MU, FIRST, LAST, STEP = -0.05, 0.3, 1.1, float(sys.argv[2])


class Film(Equations):
    def define_fields(self):
        self.define_scalar_field("phi", "C1")

    def define_residuals(self):
        phi, v = var_and_test("phi")
        self.add_residual(weak(partial_t(phi) + phi**3 - phi - MU, v) + weak(grad(phi), grad(v)))


class HalfLine(Problem):
    def define_problem(self):
        self.h, phi = self.define_global_parameter(h=FIRST), var("phi")
        self.add_mesh(LineMesh(N=int(sys.argv[1]), size=20))
        density = dot(grad(phi), grad(phi)) / 2 + (phi**2 - 1) ** 2 / 4 - MU * phi
        film = Film() + InitialCondition(phi=-1) + IntegralObservables(energy=density)
        film += (WeakContribution(-self.h, "phi") + IntegralObservables(phi=phi)) @ "left"
        self.add_equations(film @ "domain")

    def energy(self):
        at_wall = self.get_mesh("domain/left").evaluate_all_observables()["phi"]
        bulk = self.get_mesh("domain").evaluate_all_observables()["energy"]
        return float(bulk - self.h.value * at_wall)

    def point(self):
        rate = self.solve_eigenproblem(2)[0][0].real
        return self.h.value, rate, self.energy(), self.get_current_dofs()[0]

    def restore(self, point):
        self.h.value = point[0]
        self.set_current_dofs(point[3])


with HalfLine() as problem:
    problem.quiet()
    problem.set_c_compiler("tcc")  # the system's compiler would take longer than the run
    problem.solve()
    points, ds = [problem.point()], STEP / 4
    while problem.h.value < LAST:
        ds = problem.arclength_continuation("h", ds, max_ds=STEP)
        points.append(problem.point())
    turns = np.flatnonzero(np.diff([point[1] > 0 for point in points]))
    folds = []
    for i in turns:
        problem.restore(min(points[i : i + 2], key=lambda point: abs(point[1])))
        problem.solve_eigenproblem(1)
        problem.activate_bifurcation_tracking("h", "fold")
        problem.solve()
        folds.append(problem.h.value)
        problem.deactivate_bifurcation_tracking()
    films = points[: turns[0] + 1], points[turns[1] + 1 :]

    def gap(h):
        energies = []
        for film in films:
            problem.restore((h, *min(film, key=lambda point: abs(point[0] - h))[1:]))
            problem.solve()
            energies.append(problem.energy())
        return energies[0] - energies[1]

    tried = [(h, gap(h)) for h in np.interp([0.4, 0.6], [0, 1], folds)]
    while abs(tried[-1][0] - tried[-2][0]) > 1e-8:
        (a, at_a), (b, at_b) = tried[-2:]
        tried.append((h := b - at_b * (b - a) / (at_b - at_a), gap(h)))
print(json.dumps({"events": [tried[-1][0], *folds], "points": len(points)}))
