"""A given velocity: its order, its invariants, and the account of an inlet."""

import math

import numpy as np
import pytest
import ufl
from carried_cases import POISEUILLE, VORTEX, channel
from support import WALLS, gap, last, slope

from liuwu_fem import (
    Adapt,
    Auto,
    Chebyshev,
    Domain,
    Equations,
    Field,
    Implicit,
    Model,
    Simulation,
    Solver,
    Stabilized,
    terms,
    walls,
)


def carried(model, velocity, fields=(), **options):
    return Equations(fields, [terms.Convection(velocity, **options)], model=model)


def distance(domain, function, exact):
    return math.sqrt(domain.integral((function - exact) ** 2 * domain.dx(degree=4)))


@pytest.mark.parametrize("law", ["liu-wu", "allen-cahn"])
def test_order_two_against_a_manufactured_solution(law):
    """With F = G = 0, φ = cos(2πx − t) cos(πy) has μ = 5π²εφ and μΓ = 4π²δκψ."""
    epsilon, wave, slant = 0.02, "cos(2*pi*x - t)*cos(pi*y)", "sin(2*pi*x - t)*cos(pi*y)"
    on_wall = "16*pi^4" if law == "liu-wu" else "4*pi^2"
    sources = {
        "phi": f"(1 - 2*pi*(1 + 2*y))*{slant} + 0.1*25*pi^4*epsilon*{wave}",
        "psi": f"(1 - 2*pi*(3 - y))*{slant} + 0.1*{on_wall}*epsilon*{wave}",
    }
    model = Model(epsilon, potential="zero", wall=WALLS[law], mobility=0.1, wall_mobility=0.1)
    equations, errors = carried(model, ["1 + 2*y", 0], wall_velocity=["3 - y", 5]), []
    for n in (sizes := [12, 24, 48]):
        domain = Domain.rectangle(cells=(n, n), periodic=["x"])
        start, scheme = "cos(2*pi*x)*cos(pi*y)", Implicit(0.025)
        state = last(Simulation(domain, equations, start, sources=sources, scheme=scheme).run(0.1))
        x, y = domain.x
        errors.append(
            distance(domain, state.phi, ufl.cos(2 * np.pi * x - 0.1) * ufl.cos(np.pi * y))
        )
    assert slope(sizes, errors) == pytest.approx(-2, abs=0.1)


def test_order_two_between_an_inlet_and_an_outlet():
    """For b = 2 + cos(πx) cos(πy) e⁻ᵗ, which has no slope at either."""
    b, errors = "cos(pi*x)*cos(pi*y)*exp(-t)", []
    source = f"(0.2*pi^2 - 1)*{b} - pi*(1 + y*y)*sin(pi*x)*cos(pi*y)*exp(-t)"
    field = Field("b", diffusion=0.1, initial="2 + cos(pi*x)*cos(pi*y)")
    equations = carried(None, ["1 + y*y", 0], [field], inflow={"left": {"b": f"2 + {b}"}})
    for n in (sizes := [10, 20, 40]):
        domain = Domain.rectangle(cells=(n, n), walls=[])
        simulation = Simulation(domain, equations, sources={"b": source}, scheme=Implicit(0.05))
        exact = 2 + ufl.cos(np.pi * domain.x[0]) * ufl.cos(np.pi * domain.x[1]) * math.exp(-0.3)
        errors.append(distance(domain, last(simulation.run(0.3)).b, exact))
    assert slope(sizes, errors) == pytest.approx(-2, abs=0.1)


@pytest.mark.parametrize("law", WALLS)
def test_a_disk_in_rigid_rotation_gives_the_still_solution_rotated(law, caplog):
    model = Model(0.25, wall=WALLS[law], mobility=0.05, wall_mobility=0.05)
    gaps = []
    for h in (0.12, 0.06):
        domain, scheme = Domain.disk(h=h), Implicit(0.125)
        turning = Simulation(domain, carried(model, ["-pi*y", "pi*x"]), "x + y^2/2", scheme=scheme)
        still = last(Simulation(domain, model, "y + x^2/2", scheme=scheme).run(0.5))
        gaps.append(distance(domain, last(turning.run(0.5)).phi, still.phi))
        assert max(turning.drift.values()) < 1e-13
    assert gaps[1] < 0.01 and gaps[1] < gaps[0] / 3
    assert "divergence" not in caplog.text


UNIFORM = {
    "vortex": (lambda: Domain.rectangle(h=0.15), VORTEX, {}),
    "changing vortex": (
        lambda: Domain.rectangle(h=0.15),
        [
            f"{VORTEX[0]} + t*sin(2*pi*x)^2*sin(2*pi*y)",
            f"{VORTEX[1]} - 2*t*sin(4*pi*x)*sin(pi*y)^2",
        ],
        {},
    ),
    "sliding walls": (lambda: Domain.rectangle(cells=(6, 6), periodic=["x"]), ["exp(y)", 0], {}),
    "ball": (lambda: Domain.ball(h=0.4), ["z - y", "x", "-x"], {}),
    "channel": (
        lambda: Domain.rectangle((1, 0.5), h=0.1, walls=["bottom", "top"]),
        POISEUILLE,
        {"left": {"phi": 0.8}},
    ),
    "pipe": (
        lambda: Domain.rectangle(cells=(5, 6), symmetry="axial", walls=["right"]),
        [0, "1 - x^2"],
        {"bottom": {"phi": 0.8}},
    ),
    "round pipe": (
        lambda: Domain.cylinder(h=0.5, walls=["side"]),
        [0, 0, "1 - x^2 - y^2"],
        {"bottom": {"phi": 0.8}},
    ),
    "axial vortex": (
        lambda: Domain.rectangle(cells=(6, 6), symmetry="axial", walls=[]),
        ["-pi*x*(1 - x)*cos(pi*y)", "(2 - 3*x)*sin(pi*y)"],
        {},
    ),
    "interval": (lambda: Domain.interval(cells=9, walls=[]), [-2], {"right": {"phi": 0.8}}),
}


@pytest.mark.parametrize("name", UNIFORM)
def test_a_uniform_field_stays_uniform_in_a_flow_with_no_divergence(name, caplog):
    make, velocity, inflow = UNIFORM[name]
    domain = make()
    model = Model(0.5, potential="zero", mobility=1e-3, wall_mobility=1e-3)
    equations = carried(model, velocity, inflow=inflow)
    state = last(Simulation(domain, equations, 0.8, scheme=Implicit(0.1)).run(0.2))
    assert (state.phi_min, state.phi_max) == pytest.approx((0.8, 0.8), abs=1e-11)
    assert "divergence" not in caplog.text


@pytest.mark.parametrize(("law", "gathers"), [("liu-wu", True), ("allen-cahn", False)])
def test_psi_gathers_only_where_it_is_a_density(law, gathers, caplog):
    model = Model(0.5, potential="zero", wall=WALLS[law], wall_mobility=1e-3, mobility=1e-3)
    equations = carried(model, [0, 0], wall_velocity=["sin(2*pi*x)", 0])
    domain = Domain.rectangle(cells=(8, 4), periodic=["x"])
    state = last(Simulation(domain, equations, 0.8, scheme=Implicit(0.01)).run(0.02))
    assert (state.phi_max - state.phi_min > (0.01 if gathers else 1e-12)) == gathers
    assert ("wall_velocity has a divergence along the wall" in caplog.text) == gathers


def test_a_named_field_on_the_wall_moves_with_the_wall_velocity():
    field = Field("a", on="wall", diffusion=0.05, initial="x")
    equations = carried(None, [0, 0], [field], wall_velocity=["-y + 3*x", "x + 3*y"])
    domain = Domain.disk(h=0.1)
    state = last(Simulation(domain, equations).run(math.pi / 2))
    y = domain.wall_space.tabulate_dof_coordinates()[:, 1]
    assert state.a.x.array == pytest.approx(y * math.exp(-0.05 * math.pi / 2), abs=5e-3)


@pytest.mark.parametrize(
    ("scheme", "method"),
    [(None, "auto"), (Chebyshev(), "auto"), (Implicit(), "direct"), (Implicit(0.05), "iterative")],
    ids=["auto", "chebyshev", "implicit", "iterative"],
)
@pytest.mark.parametrize("pace", ["1", "(t > 0.01)", "(1 + t*y)"])
def test_the_mass_account_closes(scheme, method, pace):
    velocity, end = [f"{POISEUILLE[0]}*{pace}", 0], 0.02 if scheme == Chebyshev() else 0.3
    simulation = channel(scheme, Solver(method), velocity)
    first, *states = simulation.run(end)
    for state in states:
        gain = state.mass_bulk - first.mass_bulk + (state.mass_wall - first.mass_wall) / 2
        assert gain == pytest.approx(state.inflow_phi - state.outflow_phi, abs=1e-13)
        assert state.mass_b == pytest.approx(state.inflow_b - state.outflow_b, abs=1e-13)
    volume = {"1": end, "(t > 0.01)": end - 0.01, "(1 + t*y)": end + end**2 / 8}
    assert state.inflow_b == pytest.approx(volume[pace] / 3, rel=1e-9)
    assert set(simulation.drift) == {"total mass", "b"} and max(simulation.drift.values()) < 1e-13
    # The account is the true flux, and not whatever makes it close.
    assert max(simulation.corrections.values()) < (1e-12 if scheme == Chebyshev() else 1e-3)


def test_all_schemes_agree_in_a_channel():
    model, domain = Model(0.08, mobility=0.05), Domain.rectangle((1, 0.5), (16, 8), walls=["top"])
    equations = carried(model, POISEUILLE, inflow={"left": {"phi": -1}})
    ends = {}
    schemes = Implicit(0.01), Chebyshev(tolerance=1e-5), Stabilized(2e-3), Stabilized(1e-3)
    for scheme in schemes:
        simulation = Simulation(domain, equations, "-cos(2*x)", scheme=scheme)
        first, ends[scheme] = simulation.state, (state := last(simulation.run(0.1)))
        gain = state.mass_bulk - first.mass_bulk
        assert gain == pytest.approx(state.inflow_phi - state.outflow_phi, abs=1e-13)
    exact, explicit, long, short = ends.values()
    assert gap(exact, explicit) < 1e-3
    assert explicit.outflow_phi == pytest.approx(exact.outflow_phi, abs=1e-5)
    assert gap(exact, long) / gap(exact, short) == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize("scheme", [Auto(), Implicit()], ids=["auto", "implicit"])
def test_a_flushed_channel_comes_to_rest_and_still_counts(scheme):
    equations = carried(None, [2], [Field("b", diffusion=0.1)], inflow={"left": {"b": 3}})
    simulation = Simulation(Domain.interval(cells=20, walls=[]), equations, scheme=scheme)
    state = last(simulation.run(1e6))
    assert state.step < 1000 and (state.b_min, state.b_max) == pytest.approx((3, 3), abs=1e-11)
    assert (state.inflow_b, state.outflow_b) == pytest.approx((6e6, 6e6 - 3), rel=1e-12)


def test_a_radial_flow_under_spherical_symmetry_thins_a_field(caplog):
    """With v = x, a uniform field decays as exp(−3t)."""
    equations = carried(None, ["x"], [Field("b", diffusion=1, initial=1)])
    domain = Domain.interval(cells=10, walls=[], symmetry="spherical")
    state = last(Simulation(domain, equations, scheme=Implicit(0.01)).run(0.2))
    assert (state.b_min, state.b_max) == pytest.approx([math.exp(-0.6)] * 2, rel=1e-7)
    assert state.outflow_b == pytest.approx(4 * math.pi / 3 * (1 - math.exp(-0.6)), rel=1e-7)
    assert "divergence in the bulk" in caplog.text


def test_a_velocity_that_turns_round_brings_the_field_back():
    equations = carried(Model(0.1, mobility=1e-9, wall_mobility=1e-9), ["y*cos(t)", 0])
    domain = Domain.rectangle(cells=(10, 6), periodic=["x"])
    simulation = Simulation(domain, equations, "sin(2*pi*x)", scheme=Implicit(tolerance=1e-5))
    first, middle = simulation.state, last(simulation.run(math.pi / 2))
    assert gap(first, middle) > 1 and gap(first, last(simulation.run(math.pi))) < 1e-3


def test_a_mesh_follows_a_front_from_the_inlet():
    model = Model(0.03, mobility=2e-3, kappa=0, wall=walls.Static(), wall_potential="zero")
    equations = carried(model, [1, 0], inflow={"left": {"phi": 1}})
    domain = Domain.rectangle((1, 0.1), (10, 1), walls=["bottom", "top"])
    simulation = Simulation(domain, equations, -1, adapt=Adapt(tolerance=0.01))
    states = list(simulation.run(0.4))
    state = states[-1]
    assert len({s.nodes for s in states}) > 2
    assert state.mass_bulk + 0.1 == pytest.approx(state.inflow_phi - state.outflow_phi, abs=1e-13)
    assert (state.inflow_phi, state.outflow_phi) == pytest.approx((0.04, -0.04), rel=5e-3)
    front = ufl.tanh((0.4 - state.domain.x[0]) / (0.03 * math.sqrt(2)))
    assert distance(state.domain, state.phi, front) < 0.02


def test_a_fixed_explicit_step_that_would_be_unstable_is_split(caplog):
    field = Field("b", diffusion=1e-3, initial="exp(-30*(x - 0.5)^2)")
    domain, equations = Domain.interval(cells=32, periodic=["x"]), carried(None, [1], [field])
    assert last(Simulation(domain, equations, scheme=Chebyshev(0.1)).run(2)).b_max < 1
    assert caplog.text.count("is split, because the fluid crosses more than a cell") == 1
