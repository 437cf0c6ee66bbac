"""The estimate of the error in space is near the true error, and a mesh that adapts meets it."""

import json
import math
import re
from pathlib import Path

import numpy as np
import pytest
import ufl
from support import last, sets, small_case, succeeds

from liuwu_fem import (
    Adapt,
    Domain,
    Equations,
    Field,
    Implicit,
    Model,
    Simulation,
    forms,
    potentials,
    terms,
    walls,
)

DROP = "tanh((0.3 - sqrt(x^2 + y^2)) / (sqrt(2) * epsilon))"
WAVES = "0.1 + 0.3*cos(9*x + 1)*cos(7*y) + 0.2*cos(5*x - 12*y)"
CASES = {  # the size of a square, its walls, the model, the start and the saved times
    "droplet": (0.5, [], Model(0.03), DROP, [0.01]),
    "contact line": (
        0.6,
        ["bottom"],
        Model(0.03, kappa=0, wall=walls.Static(), wall_potential=potentials.wetting(60)),
        DROP,
        [0.05],
    ),
    "wall with two wells": (0.5, ["bottom"], Model(0.03, kappa=0.5), DROP, [0.01]),
    "coarsening": (1, [], Model(0.04), WAVES, [0.002, 0.004, 0.008, 0.016]),
}


def solved(name, cells, adapt=None):
    """At each saved time the energy and twice the gradient energy; and the estimate."""
    size, parts, model, start, times = CASES[name]
    domain = Domain.rectangle((size, size), cells and (cells, cells), walls=parts)
    simulation = Simulation(domain, model, start, scheme=Implicit(tolerance=1e-4), adapt=adapt)
    rows = []
    for state in simulation.run(times[-1], times):
        if state.is_output and state.step:
            domain, along = state.domain, forms.surface_gradient(state.domain, state.psi)
            bulk = model.epsilon * ufl.grad(state.phi) ** 2 * domain.dx
            wall = domain.constant(model.epsilon * model.kappa) * along**2 * domain.ds
            rows.append((state.energy, domain.integral(bulk) + domain.integral(wall)))
    return *np.transpose(rows), simulation.space_error


@pytest.mark.parametrize("name", CASES)
def test_the_estimate_is_within_a_factor_of_two_on_a_grid_and_on_an_adapted_mesh(name):
    """The exact energy is by Richardson's extrapolation from two finer grids."""
    cells = round(CASES[name][0] / CASES[name][2].epsilon * 1.25)
    coarse, fine = (solved(name, factor * cells)[0] for factor in (2, 3))
    exact = fine + (fine - coarse) / 1.25
    for energies, scales, estimate in (solved(name, cells), solved(name, None, Adapt(5e-3))):
        error = (np.abs(energies - exact) / scales).max()
        print(f"{name}: {error:.2%} true, {estimate:.2%} estimated")
        assert 0.5 < estimate / error < 2


def test_the_estimate_of_a_flat_interface_is_the_one_that_theory_gives():
    h, epsilon = 0.01, 0.02
    domain, start = Domain.interval(1, h=h, walls=[]), "tanh((x - 0.5) / (sqrt(2) * epsilon))"
    simulation = Simulation(domain, Model(epsilon), start)
    tension = 2 * math.sqrt(2) / 3
    error = 1 - last(simulation.run(1.0)).energy / tension
    assert simulation.space_error == pytest.approx((h / epsilon) ** 2 / 60, rel=0.03)
    assert simulation.space_error == pytest.approx(error, rel=0.03)


def test_the_error_follows_the_tolerance_over_two_decades():
    """A round droplet, whose exact energy a very fine mesh in the radius gives."""
    model, start = Model(0.04), "tanh((0.2 - sqrt(x^2 + y^2)) / (sqrt(2) * epsilon))"
    scheme, end = Implicit(tolerance=1e-4), 1e-3
    radial = Domain.interval(0.4, 4000, symmetry="axial", walls=[])
    exact = last(Simulation(radial, model, start, scheme=scheme).run(end)).energy
    for tolerance in (2e-2, 2e-3, 2e-4):
        simulation = Simulation(
            Domain.disk(0.4, h=0.2, walls=[]), model, start, scheme=scheme, adapt=Adapt(tolerance)
        )
        error = abs(last(simulation.run(end)).energy / exact - 1)
        print(f"{tolerance}: {error:.2e} true, {simulation.space_error:.2e} estimated")
        assert tolerance / 5 < error < tolerance
        assert simulation.space_error < tolerance


def test_a_field_with_no_gradient_counts_by_its_own_slopes_until_it_is_uniform():
    wave = Equations([Field("b", initial="300 + cos(pi*x)", diffusion=1)])
    simulation = Simulation(Domain.rectangle(cells=(10, 3)), wave)
    last(simulation.run(0.1))
    assert simulation.space_error == pytest.approx((math.pi / 10) ** 2 / 24, rel=0.25)
    faded = Simulation(Domain.rectangle(cells=(10, 3)), wave)
    last(faded.run(100))
    assert faded.space_error == 0


def test_the_greatest_error_over_the_saved_times_stands_but_not_that_of_the_start():
    rough = Equations([Field("b", initial="cos(pi*x) + cos(8*pi*x)", diffusion=1)])
    errors = []
    for times in ([], [1e-4]):
        simulation = Simulation(Domain.interval(1, 40), rough)
        last(simulation.run(0.1, times))
        errors.append(simulation.space_error)
    assert errors == pytest.approx([(k * math.pi / 40) ** 2 / 24 for k in (1, 8)], rel=0.1)


def test_every_run_reports_its_error_and_the_cure_works(liuwu):
    case = [small_case(), *sets('initial.phi="tanh((x - 0.4) / (sqrt(2) * epsilon))"')]
    said = succeeds(liuwu("run", *case, "-o", "coarse"))
    first = json.loads(Path("coarse/run.json").read_text())
    assert first["space_error"] > 2e-3
    assert f"about {100 * first['space_error']:.2g}%" in said
    cure = re.search(r"cells of h = (\S+)", said)[1]
    assert float(cure) == pytest.approx(first["space_error_cure"], rel=0.05)

    said = succeeds(liuwu("run", *case, *sets(f"domain.h={cure}"), "-o", "cured"))
    second = json.loads(Path("cured/run.json").read_text())
    assert 5e-4 < second["space_error"] < 2e-3
    assert second["space_error_cure"] is None and "cells of" not in said


def sliding_wall(domain, **options):
    """Stokes's first problem: the share of its kinetic energy that a run has at t = 0.1."""
    flow = terms.Flow(1, 1e-3, boundary={"bottom": {"velocity": [1, 0]}})
    simulation = Simulation(domain, Equations([Field("c", diffusion=1)], [flow]), **options)
    exact = 0.125 * (2 - math.sqrt(2)) * math.sqrt(1e-4 / math.pi)
    return last(simulation.run(0.1)).energy_kinetic / exact, simulation.space_error


def test_the_estimate_and_the_mesh_count_the_velocity():
    domain = Domain.rectangle((0.125, 1), (2, 16), periodic=["x"], walls=[])
    share, error = sliding_wall(domain)
    assert share > 1.4 and error > 0.02
    share, error = sliding_wall(domain, adapt=Adapt())
    assert share == pytest.approx(1, abs=5e-3) and error < 2e-3


def test_the_nodes_at_an_interface_all_weigh_the_same():
    start = "tanh((y - 0.5)/(sqrt(2)*epsilon))"
    domain = Domain.rectangle(cells=(4, 4), walls=[])
    mesh = Simulation(domain, Model(0.05), start, adapt=Adapt(h=0.025)).state.domain.mesh
    x, y, _ = mesh.geometry.x.T
    cells_at = np.bincount(mesh.geometry.dofmaps[0].ravel())
    inner = cells_at[(np.abs(y - 0.5) < 0.1) & (np.abs(x - 0.5) < 0.4)]
    assert len(inner) > 200 and set(inner) == {6}
