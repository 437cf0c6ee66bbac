"""Runs in which a script changes something between steps. It is also a program for MPI."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import last

from liuwu_fem import (
    Auto,
    Chebyshev,
    Domain,
    Equations,
    Field,
    Implicit,
    InputError,
    Simulation,
    terms,
)


def decaying(domain, mobility, **options):
    """A cosine that diffuses, by a matrix that is assembled once."""

    def dissipation(domain, u, v):
        return mobility * ufl.inner(ufl.grad(u["mu_c"]), ufl.grad(v["c"])) * domain.dx

    given = [terms.Energy("c^2/2"), terms.DissipationForm(dissipation)]
    return Simulation(domain, Equations([Field("c", initial="cos(pi*x)")], given), **options)


def fed(domain, source, **options):
    feed = terms.ResidualForm(lambda domain, u, v: -source * v["c"] * domain.dx)
    return Simulation(domain, Equations([Field("c", initial=1, diffusion=1)], [feed]), **options)


def check_mobility(scheme):
    domain = Domain.interval(cells=50, walls=[])
    simulation = decaying(domain, mobility := domain.constant(1), scheme=scheme)
    for state in simulation.run(0.1, times=[0.05]):
        if state.time == 0.05:
            mobility.value = 4
    assert state.c_max == pytest.approx(math.exp(-0.25 * math.pi**2), rel=5e-3)


def check_function(scheme):
    """It changes in the left fifth alone, which only one rank sees."""
    domain = Domain.interval(cells=10, walls=[])
    source = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    simulation = fed(domain, source, scheme=scheme)
    assert last(simulation.run(1)).mass_c == pytest.approx(1, abs=1e-12)
    source.interpolate(lambda x: 5.0 * (x[0] < 0.2))
    assert last(simulation.run(2)).mass_c == pytest.approx(2, abs=1e-9)


def check_moved_points():
    domain = Domain.interval(cells=10, walls=[])
    simulation = decaying(domain, domain.constant(1))
    with pytest.raises(InputError, match="points have moved"):
        for state in simulation.run(1):
            if state.step == 2:
                domain.mesh.geometry.x[:, 0] *= np.where(domain.mesh.geometry.x[:, 0] == 1, 2, 1)
    assert state.step == 2
    for use in (lambda: domain.integral(1 * domain.dx), lambda: decaying(domain, 1)):
        with pytest.raises(InputError, match="points have moved"):
            use()


def check_traces(domain):
    x = domain.wall_space.tabulate_dof_coordinates().T
    for element, formula in [
        (("P", 2), lambda x: x[0] ** 2 + x[1]),
        (("DG", 1), lambda x: x[0] + 3 * x[1]),
        (("P", 2, (2,)), lambda x: np.array([x[0] * x[1], 1 + x[0]])),
    ]:
        function = fem.Function(fem.functionspace(domain.mesh, element))
        function.interpolate(formula)
        assert domain.trace(function).x.array == pytest.approx(formula(x).T.ravel(), abs=1e-13)


def check_gauss_rule(domain):
    """The wall is the side at the top, in cells of 1/2, over which x runs from 0 to 1."""
    f, x, gauss = fem.Function(domain.bulk_space), domain.x[0], domain.ds(degree=4)
    f.interpolate(lambda x: x[0] ** 2)
    error = (domain.trace(f) - x**2) ** 2
    assert domain.integral(error * domain.ds) == pytest.approx(0, abs=1e-15)
    assert domain.integral(error * gauss) == pytest.approx(0.5**4 / 30)
    assert domain.integral(domain.trace(f) ** 2 * gauss) == pytest.approx(11 / 48)
    assert domain.integral(x**4 * gauss + x**2 * domain.ds) == pytest.approx(1 / 5 + 3 / 8)


if __name__ == "__main__":
    check_mobility(Auto())
    check_function(Implicit(dt=0.1))
    check_function(Chebyshev(dt=0.1))
    check_moved_points()
    check_traces(Domain.interval(cells=4))
    check_traces(square := Domain.rectangle(cells=(2, 3), walls=["top"]))
    check_gauss_rule(square)
