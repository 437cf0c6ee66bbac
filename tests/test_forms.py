"""The quick path against the UFL forms, and the toolkit against the traps of submeshes."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from support import WALLS, gap, last

from liuwu_fem import Domain, InputError, Model, Simulation, Stabilized, forms, potentials, walls
from liuwu_fem._fem.assembly import assemble_vector
from liuwu_fem._fem.layout import Entry, Layout


def traced(domain, form):
    """A linear form over bulk functions, whose wall function is their trace."""
    layout = Layout([Entry("bulk", domain._nodes), Entry("wall", domain._nodes, 1, "bulk")])
    return assemble_vector(domain._compiled(form), layout)


MODELS = {
    "double well": Model(0.3, delta=0.2, kappa=0.7, mobility=2, wall_mobility=0.5),
    "named": Model(0.3, potential="truncated", wall_potential=potentials.contact_line(0.5)),
    "formulas": Model(
        0.3,
        potential="(1 + x) * cosh(phi) + abs(phi)^3",
        wall_potential="y * psi^3",
        mobility="1 - phi^2",
        wall_mobility="2 + x * psi",
    ),
    "parts": Model(
        0.3,
        potential=potentials.flory_huggins(0.5),
        part_potentials={"top": potentials.wetting("60 + 10*x")},
        wall=WALLS["reaction"],
    ),
}


@pytest.mark.parametrize(
    ("name", "cells"), [*((name, (6, 4)) for name in MODELS), ("double well", (3, 2, 2))]
)
def test_quick_path_solves_the_assembled_forms(name, cells):
    make = Domain.rectangle if len(cells) == 2 else Domain.box
    domain, model = make((2, 1, 0.7)[: len(cells)], cells, walls=["top", "left"]), MODELS[name]
    dt, s1, s2 = 0.01, 30.0, 40.0
    simulation = Simulation(domain, model, "uniform(-0.8, 0.8)", scheme=Stabilized(dt, s1, s2))
    old, new = simulation.run(dt)
    u, w, change = (old.phi, old.psi), (new.mu, new.mu_wall), (new.phi - old.phi, new.psi - old.psi)
    assert old.energy_bulk == pytest.approx(
        domain.integral(forms.bulk_energy(domain, model, old.phi)), 1e-12
    )
    assert old.energy_wall == pytest.approx(
        domain.integral(forms.wall_energy(domain, model, old.psi)), 1e-12
    )
    assert old.mass_bulk == pytest.approx(domain.integral(old.phi * domain.dx), 1e-12)
    assert old.mass_wall == pytest.approx(domain.integral(old.psi * domain.ds), 1e-12)
    assert new.dissipation == pytest.approx(
        domain.integral(forms.dissipation(domain, model, w, w, u)), 1e-11
    )

    v = ufl.TestFunctions(domain.space)
    energy, constant = forms.energy(domain, model, u), domain.constant
    force = ufl.derivative(energy, u[0], v[0]) + ufl.derivative(energy, u[1], v[1])
    damping = (constant(s1) * change[0], constant(s2) * change[1])
    step = force + forms.stiffness(domain, model, change, v) + forms.pairing(domain, damping, v)
    assert np.abs(traced(domain, step - forms.pairing(domain, w, v))).max() < 1e-11
    flow = forms.dissipation(domain, model, w, v, u)
    assert domain.vector(forms.pairing(domain, change, v) + constant(dt) * flow).norm() < 1e-13

    # At the start, w solves the same two equations, with a rate that is a trace.
    start = (old.mu, old.mu_wall)
    assert np.abs(traced(domain, force - forms.pairing(domain, start, v))).max() < 1e-11
    flux = domain.vector(forms.dissipation(domain, model, start, v, u))
    weights = domain.vector(forms.pairing(domain, (constant(1), constant(1)), v))
    bulk_rate, wall_rate = domain.functions(flux / weights)
    assert domain.trace(bulk_rate).x.array == pytest.approx(wall_rate.x.array, rel=1e-9, abs=1e-9)


@pytest.fixture(scope="module")
def oblong():
    domain = Domain.rectangle((2, 1), (6, 5))
    phi = fem.Function(domain.bulk_space)
    phi.interpolate(lambda x: x[0] + 3 * x[1])
    return domain, phi, domain.trace(phi)


def test_wall_stiffness_on_a_shape_that_is_no_square(oblong):
    domain, phi, psi = oblong
    for f in (phi, psi):
        assert domain.integral(forms.surface_gradient(domain, f) ** 2 * domain.ds) == pytest.approx(
            22
        )
    assert domain.integral(ufl.grad(psi) ** 2 * domain.ds("top", "left")) == pytest.approx(2 + 9)
    state = Simulation(domain, Model(1, delta=2, wall_potential="zero"), phi).state
    assert state.energy_wall == pytest.approx(22)


def test_wall_stiffness_on_a_ball():
    domain = Domain.ball(h=0.25)
    state = Simulation(domain, Model(1, delta=2, wall_potential="zero"), "x + 2*z").state
    assert state.energy_wall == pytest.approx(5 * 8 * np.pi / 3, rel=0.02)


def test_position_is_right_from_either_mesh(oblong):
    domain, _, psi = oblong
    for x in (domain.x, ufl.SpatialCoordinate(domain.wall_mesh)):
        assert domain.integral(x[0] * psi * domain.ds("right")) == pytest.approx(7)
        gradient = forms.surface_gradient(domain, psi - ufl.SpatialCoordinate(domain.wall_mesh)[0])
        assert domain.integral(gradient**2 * domain.ds) == pytest.approx(18)
        weighted = domain.constant(2) * x[1] * ufl.grad(psi) ** 2
        assert domain.integral(weighted * domain.ds) == pytest.approx(2 * (2 + 9))


def test_a_wall_gradient_beside_a_bulk_function_is_refused(oblong):
    domain, phi, psi = oblong
    with pytest.raises(InputError, match="separate integrals"):
        phi * ufl.grad(psi) ** 2 * domain.ds


def test_ds_covers_the_wall_and_no_more():
    domain = Domain.rectangle((2, 1), (4, 4), walls=["bottom"])
    assert domain.integral(domain.constant(1) * domain.ds) == pytest.approx(2)
    with pytest.raises(InputError, match="Add it to walls"):
        domain.ds("top")


def test_any_dolfinx_mesh_and_any_kind_of_initial_data():
    square = mesh.create_unit_square(MPI.COMM_WORLD, 6, 6)
    own = Domain(square, {"floor": lambda x: np.isclose(x[1], 0)}, walls=["floor"])
    quadratic = fem.Function(fem.functionspace(square, ("Lagrange", 2)))
    quadratic.interpolate(lambda x: x[0] ** 2 - x[1])
    finals = [
        last(Simulation(own, Model(0.2), phi, scheme=Stabilized(0.01)).run(0.03))
        for phi in ("x^2 - y", lambda x: x[0] ** 2 - x[1], quadratic)
    ]
    assert max(gap(finals[0], other) for other in finals) < 1e-13
    built_in = Domain.rectangle(cells=(6, 6), walls=["bottom"])
    same = last(Simulation(built_in, Model(0.2), "x^2 - y", scheme=Stabilized(0.01)).run(0.03))
    assert same.energy == pytest.approx(finals[0].energy, rel=1e-12)
    with pytest.raises(InputError, match="triangles"):
        Domain(mesh.create_unit_square(MPI.COMM_WORLD, 2, 2, mesh.CellType.quadrilateral))


def test_a_wall_that_misstates_what_it_conserves_is_refused():
    class Boaster(walls.AllenCahn):
        conserves = "each"

    with pytest.raises(InputError, match="does not conserve"):
        Simulation(Domain.rectangle(cells=(4, 4)), Model(0.3, wall=Boaster()), 0)


def test_new_values_compile_nothing(monkeypatch):
    def run(value):
        model = Model(
            value,
            kappa=value,
            potential=f"{value} * phi^4",
            mobility=value,
            wall=walls.Reaction(value, value),
        )
        domain = Domain.rectangle((value, 1), (4, 4))
        return last(Simulation(domain, model, f"{value} * x", sources={"phi": value}).run(1e-3))

    run(0.5)
    monkeypatch.setattr("ffcx.codegeneration.jit._compile_objects", None)
    assert run(1 + np.random.default_rng().random()).time == 1e-3


def test_convection_has_a_share_along_the_wall():
    """On the bottom of the unit square, (ψ a, ∇Γ v) with ψ = v = x and a = (3, 0) is 3/2."""
    domain = Domain.rectangle(cells=(4, 4), walls=["bottom"])
    state = Simulation(domain, model := Model(0.3), "x").state
    fields, velocities = (state.phi, state.psi), [ufl.as_vector([a, 0.0]) for a in (1.0, 3.0)]
    whole = domain.integral(forms.convection(domain, model, velocities, fields, fields))
    assert whole == pytest.approx(0.5 + 1.5)
