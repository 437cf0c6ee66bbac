"""What a script changes between steps takes effect or is refused; traces; Gauss rules on a wall."""

import math

import changed_runs
import pytest
import ufl
from changed_runs import decaying, fed
from dolfinx import fem
from support import last, python, succeeds

from liuwu_fem import (
    Auto,
    Chebyshev,
    Domain,
    Equations,
    Field,
    Implicit,
    InputError,
    Model,
    Simulation,
    Stabilized,
    Writer,
    terms,
    walls,
)


@pytest.fixture
def line():
    return Domain.interval(cells=10, walls=[])


@pytest.mark.parametrize("scheme", [Auto(), Chebyshev(), Implicit(), Implicit(dt=0.005)], ids=repr)
def test_a_changed_mobility_takes_effect(scheme):
    changed_runs.check_mobility(scheme)


@pytest.mark.parametrize("scheme", [Auto(), Chebyshev(dt=0.1), Implicit(dt=0.1)], ids=repr)
def test_a_changed_function_wakes_a_state_at_rest(scheme):
    changed_runs.check_function(scheme)


def test_on_two_ranks():
    succeeds(python(2, changed_runs.__file__))


def test_a_change_reaches_a_mesh_that_adapts():
    domain = Domain.interval(walls=[])
    simulation = decaying(domain, mobility := domain.constant(1))
    last(simulation.run(0.05))
    mobility.value = 4
    assert last(simulation.run(0.1)).c_max == pytest.approx(math.exp(-(math.pi**2) / 4), rel=1e-2)


def test_a_changed_energy_shows_at_once_and_moves_the_equilibrium(line):
    well = line.constant(1)
    energy = terms.EnergyForm(lambda domain, u: (u["c"] - well) ** 2 / 2 * domain.dx)
    simulation = Simulation(line, Equations([Field("c", relaxation=1)], [energy]))
    for state in simulation.run(1e3, steady=1e-6):
        if simulation.is_steady and well.value == 1:
            well.value = 3
            assert (state.energy, simulation.state.energy) == pytest.approx((0, 2), abs=1e-5)
    assert simulation.is_steady and state.c_max == pytest.approx(3, abs=1e-5)


class Gate(walls.Wall):
    conserves = "bulk"

    def __init__(self, opening):
        self.opening = opening

    def dissipation(self, domain, mobility, w, v):
        return self.opening * mobility * w[1] * v[1] * domain.ds


@pytest.mark.parametrize("scheme", [Stabilized(1e-3), Implicit(dt=1e-3)], ids=repr)
def test_a_wall_that_opens_is_no_longer_conserved(scheme):
    domain = Domain.interval(cells=20)
    model = Model(0.1, wall=Gate(opening := domain.constant(0)))
    simulation = Simulation(domain, model, phi="0.5 + 0.2*x", scheme=scheme)
    state = last(simulation.run(0.01))
    assert state.mass_wall == pytest.approx(1.2, abs=1e-12)
    opening.value = 50
    anew = last(Simulation(domain, model, phi=state.phi, scheme=scheme).run(0.01))
    state = last(simulation.run(0.02))
    assert state.mass_wall > 1.3 and state.mass_wall == pytest.approx(anew.mass_wall, abs=1e-2)


def test_a_run_resumes_with_the_constants_that_it_is_given(line):
    scheme = Implicit(dt=0.1)
    with Writer(simulation := fed(line, line.constant(1), scheme=scheme), "out") as writer:
        for state in simulation.run(1):
            writer.write(state)
    with Writer(simulation := fed(line, line.constant(-1), scheme=scheme), "out", resume=True):
        assert last(simulation.run(2)).mass_c == pytest.approx(1, abs=1e-12)


def test_a_value_with_no_meaning_is_refused_until_it_is_mended(line):
    simulation = decaying(line, mobility := line.constant(1))
    last(simulation.run(0.01))
    mobility.value = -1
    with pytest.raises(InputError, match=r"changed at t = 0\.01, but DissipationForm.*negative"):
        last(simulation.run(0.02))
    mobility.value = 1
    assert last(simulation.run(0.02)).time == 0.02


def test_a_constant_that_the_term_makes_anew_cannot_be_changed(line):
    made = []

    def feed(domain, u, v):
        made.append(domain.constant(1))
        return -made[-1] * v["c"] * domain.dx

    simulation = Simulation(line, Equations([Field("c")], [terms.ResidualForm(feed)]))
    made[-1].value = 2
    with pytest.raises(InputError, match="outside the term's function"):
        last(simulation.run(1))


def test_moved_points_are_refused():
    changed_runs.check_moved_points()


def test_other_changes_that_a_run_would_ignore_are_refused(line):
    equations = Equations([Field("c", initial="x", diffusion="k")], parameters={"k": 1})
    simulation = Simulation(line, equations)
    with pytest.raises(InputError, match="keeps its scheme"):
        simulation.scheme = Implicit()
    state = last(simulation.run(0.01))
    state["c"].x.array[:] = 0
    with pytest.raises(InputError, match=r"values of state\['c'\] were changed"):
        last(simulation.run(0.02))
    equations.parameters["k"] = 2
    with pytest.raises(InputError, match="the parameter 'k' was changed"):
        last(simulation.run(0.02))


def test_traces_and_gauss_rules():
    changed_runs.check_traces(Domain.interval(cells=3))
    for domain in (
        Domain.rectangle(cells=(2, 3), walls=["top"]),
        Domain.box(cells=(2, 2, 1), walls=["top"]),
    ):
        changed_runs.check_traces(domain)
        changed_runs.check_gauss_rule(domain)


def test_a_gauss_rule_has_the_weight_of_a_symmetry_and_serves_parts_and_gradients():
    domain = Domain.rectangle(cells=(2, 3), walls=["top", "right"], symmetry="axial")
    f, top = fem.Function(domain.bulk_space), domain.ds("top", degree=3)
    f.interpolate(lambda x: x[0])
    psi = domain.trace(f)
    for integrand in (domain.x[0] ** 2, psi**2, psi**2 * ufl.grad(psi)[0]):
        assert domain.integral(integrand * top) == pytest.approx(math.pi / 2)


def test_bad_traces_and_rules_are_refused(line):
    other = fem.Function(Domain.interval(cells=10).bulk_space)
    psi = fem.Function(line.wall_space)
    for use, phrase in [
        (lambda: line.trace(other), "another mesh"),
        (lambda: line.trace(line.x[0]), "takes a DOLFINx function"),
        (lambda: line.ds(degree=2.5), "whole number"),
        (lambda: line.integral(psi * ufl.ds(domain=line.mesh)), "Use domain.ds"),
        (lambda: line.ds(metadata={}), "takes no metadata"),
    ]:
        with pytest.raises(InputError, match=phrase):
            use()
