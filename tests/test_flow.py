"""The momentum balance and its boundary, against exact solutions."""

import math

import numpy as np
import pytest
import ufl
from support import last, slope

from liuwu_fem import Domain, Equations, Field, Implicit, Model, Simulation, Solver, forms, terms

TINT = Field("c", diffusion=0.1, initial=1)


def one_fluid(domain, *arguments, scheme=None, solver=None, field=TINT, **keys):
    equations = Equations([field], [terms.Flow(*arguments, **keys)])
    return Simulation(domain, equations, scheme=scheme, solver=solver)


def error(function, exact):
    """The greatest difference at the nodes of a function, from a function of x, y and z."""
    wanted = np.array(exact(*function.function_space.tabulate_dof_coordinates().T)).T
    return np.abs(function.x.array.reshape(wanted.shape) - wanted).max()


def manufactured(cells, scheme, end):
    """φ = a sin x, μ = c cos y and v = b (sin y, sin x), with unequal densities and viscosities."""
    a, a_t, b, b_t, c = "0.6*cos(2*t)", "-1.2*sin(2*t)", "(1 + sin(3*t))", "3*cos(3*t)", "cos(t)"
    phi, m, scale = f"({a}*sin(x))", 0.3, 1.5
    rho, eta = f"(2 + {phi})", f"(0.3 + 0.2*{phi})"
    source = f"({a_t}*sin(x) + {a}*{b}*sin(y)*cos(x) + {m}*{c}*cos(y))"
    gain = f"({b_t} + {eta}*{b}/{rho})"
    gravity = [
        f"{gain}*sin(y) + ({b}*sin(x) + {m}*{c}*sin(y)/{rho})*{b}*cos(y)",
        f"{gain}*sin(x) + {b}^2*sin(y)*cos(x)"
        f" - (0.2*{a}*cos(x)*{b}*(cos(x) + cos(y)) + {scale}*{phi}*{c}*sin(y))/{rho}",
    ]
    flow = terms.Flow(
        [1, 3],
        [0.1, 0.5],
        tension=scale * math.sqrt(8) / 3,
        gravity=gravity,
        initial=["sin(y)", "sin(x)"],
    )
    simulation = Simulation(
        Domain.rectangle([2 * math.pi] * 2, cells=[cells] * 2, periodic=["x", "y"]),
        Equations([], [flow], model=Model(epsilon=1, mobility=m)),
        "0.6*sin(x)",
        sources={"phi": source, "mu": f"{c}*cos(y) - {phi}^3"},
        scheme=scheme,
    )
    return last(simulation.run(end))


def test_the_error_in_space_is_of_second_order():
    a, b, errors = 0.6 * math.cos(0.6), 1 + math.sin(0.9), []
    for cells in (8, 12, 18):
        state = manufactured(cells, Implicit(0.1), 0.3)
        in_phi = error(state.phi, lambda x, y, z: a * np.sin(x))
        errors.append([in_phi, error(state.velocity, lambda x, y, z: b * np.sin([y, x]))])
    assert (slope([1 / 8, 1 / 12, 1 / 18], errors) > 1.8).all()
    assert max(errors[-1]) < 0.03


def test_the_error_in_time_is_of_fourth_order():
    *states, finest = (manufactured(6, Implicit(dt), 0.4) for dt in (0.2, 0.1, 0.05, 0.4 / 24))
    for name in ("phi", "velocity"):
        gaps = [np.abs(state[name].x.array - finest[name].x.array).max() for state in states]
        assert slope([4, 2, 1], gaps) > 3.5


def test_the_tolerance_controls_the_error_of_a_velocity_that_carries_nothing():
    """A slow shear wave dies away. Nothing else would forbid a single step."""
    domain, gaps = Domain.rectangle([0.2, 1], cells=[3, 32], periodic=["x"], walls=[]), []
    for tolerance in (1e-2, 1e-5):
        keys = {"initial": ["1e-4*sin(pi*y)", 0], "scheme": Implicit(tolerance=tolerance)}
        state = last(one_fluid(domain, 1, 1, **keys).run(2 / math.pi**2))
        state.velocity.x.array[:] *= 1e4
        gaps.append(error(state.velocity, lambda x, y, z: [np.sin(np.pi * y) / math.e**2, 0 * y]))
    assert gaps[0] < 1e-3 and gaps[1] < gaps[0] / 30


@pytest.mark.parametrize("density", [0, 2])
def test_a_pressure_drives_poiseuille_flow_between_walls_that_slip(density):
    sides = {"left": {"pressure": 7}, "right": {"pressure": 1}}
    boundary = sides | {part: {"slip": 0.1} for part in ("bottom", "top")}
    domain = Domain.rectangle([2, 1], cells=[5, 4], walls=[])
    state = last(one_fluid(domain, density, 1.5, boundary=boundary).run(12))
    assert error(state.velocity, lambda x, y, z: [y * (1 - y) + 0.1, 0 * y]) < 1e-5
    assert error(state.pressure, lambda x, y, z: 7 - 3 * x) < 1e-4
    assert error(state.c, lambda x, y, z: 1 + 0 * x) < 1e-9
    assert state.inflow_c == pytest.approx(state.outflow_c, rel=1e-9) and state.inflow_c > 2


def test_an_inlet_feeds_a_round_pipe():
    domain = Domain.rectangle([1, 2], cells=[4, 6], walls=[], symmetry="axial")
    inlet = {"velocity": [0, "(1 - x^2)*(1 + t)"], "inflow": {"c": 3}}
    simulation = one_fluid(domain, 0, 0.5, boundary={"bottom": inlet, "top": {"pressure": 0}})
    first, *_, state = simulation.run(1)
    assert error(state.velocity, lambda x, y, z: [0 * x, 2 * (1 - x**2)]) < 1e-9
    assert error(state.pressure, lambda x, y, z: 4 * (2 - y)) < 1e-8
    assert state.inflow_c == pytest.approx(3 * 1.5 * math.pi / 2, rel=1e-9)
    assert state.mass_c - first.mass_c == pytest.approx(state.inflow_c - state.outflow_c, rel=1e-12)


def test_a_stagnation_flow_has_its_hoop_stress():
    """v = (r, −2z) solves Stokes's equations with one pressure, but only with the hoop term."""
    domain = Domain.rectangle([1, 1], cells=[4, 4], walls=[], symmetry="axial")
    given = {"velocity": ["x", "-2*y"]}
    boundary = {"bottom": {"slip": math.inf}, "right": given, "top": given | {"inflow": {"c": 1}}}
    state = one_fluid(domain, 0, 1, boundary=boundary).state
    assert error(state.velocity, lambda x, y, z: [x, -2 * y]) < 1e-9
    assert np.abs(state.pressure.x.array).max() < 1e-8


def test_a_disk_that_slips_turns_as_a_solid():
    domain, turning = Domain.disk(h=0.25, walls=[]), ["-y", "x"]
    dragged = one_fluid(domain, 0, 1, boundary={"outer": {"slip": 0.3, "velocity": turning}})
    assert error(dragged.state.velocity, lambda x, y, z: [-y, x]) < 1e-8
    free = one_fluid(domain, 1, 1, boundary={"outer": {"slip": "inf"}}, initial=turning)
    first, *_, state = free.run(2)
    assert state.energy_kinetic == pytest.approx(first.energy_kinetic, rel=1e-3)
    assert first.energy_kinetic == pytest.approx(math.pi / 4, rel=0.03)
    assert np.ptp(state.pressure.x.array) == pytest.approx(0.5, rel=0.05)


def test_a_heavy_fluid_rests_in_a_round_vessel():
    boundary = {"outer": {"slip": math.inf}}
    simulation = one_fluid(
        Domain.disk(h=0.3, walls=[]), 3, 1e-2, gravity=[0, -2], boundary=boundary
    )
    state = last(simulation.run(10))
    assert np.abs(state.velocity.x.array).max() < 1e-10
    assert error(state.pressure, lambda x, y, z: -6 * y) < 1e-3


def test_the_iterative_solver_finds_the_flow_between_plates_in_3d():
    domain = Domain.box([1, 1, 1], cells=[3, 3, 4], periodic=["x", "y"], walls=[])
    boundary = {"top": {"velocity": [0, 1, 0]}, "bottom": {"slip": 1}}
    simulation = one_fluid(
        domain, 1, 2, gravity=[8, 0, 0], boundary=boundary, solver=Solver("iterative")
    )
    state = last(simulation.run(8))
    exact = lambda x, y, z: [(1 - z) * (1 + 2 * z), (1 + z) / 2, 0 * z]  # noqa: E731
    assert error(state.velocity, exact) < 1e-4


def test_the_public_forms_exchange_energy_exactly():
    """The viscous loss of Stokes flow is the work that the fields' force does."""
    domain, model = Domain.rectangle([1, 1], cells=[8, 8], walls=[]), Model(epsilon=0.1)
    start = "tanh((0.3 - sqrt((x - 0.5)^2 + 3*(y - 0.5)^2)) / 0.14)"
    state = Simulation(domain, Equations([], [terms.Flow(0, 2)], model=model), start).state
    v, constant = state.velocity, domain.constant(2.0)
    loss = domain.integral(forms.viscous_stress(domain, constant, v, v))
    work = domain.integral(forms.convection(domain, model, [v], [state.phi], [state.mu]))
    assert loss == pytest.approx(-work, rel=1e-7) and loss > 1e-3
    assert abs(domain.integral(forms.pressure_gradient(domain, state.pressure, v))) < 1e-9 * loss
    carried = forms.inertia(domain, constant, domain.constant(0), constant * v, v, v, v)
    energy = forms.kinetic_energy(domain, constant, v)
    assert domain.integral(carried) == pytest.approx(2 * domain.integral(energy), rel=1e-12)
    assert domain.integral(energy) == pytest.approx(domain.integral(ufl.dot(v, v) * domain.dx))
