"""Runs on a mesh that adapts, against what the mathematics says of them."""

import itertools
import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import WALLS, last

from liuwu_fem import (
    Adapt,
    Chebyshev,
    Domain,
    Equations,
    Field,
    Implicit,
    InputError,
    Model,
    Simulation,
    Solver,
    Stabilized,
    potentials,
    terms,
    walls,
)
from liuwu_fem._mesh.facets import plain_sizes
from liuwu_fem._simulation.simulation import loop_of

COARSE = Adapt(0.02)


def profile(distance):
    return f"tanh(({distance}) / (sqrt(2) * epsilon))"


def cells_of(state):
    """The middle and the size of each cell."""
    geometry = state.domain.mesh.geometry
    corners = geometry.x[geometry.dofmaps[0]]
    return corners.mean(axis=1), plain_sizes(corners[..., : geometry.dim])


def record(simulation):
    return loop_of(simulation).remeshing.record


def front(speed, domain, **options):
    """A front of the Nagumo equation, which keeps its shape and its speed."""
    width = 0.01
    start = f"1 / (1 + exp((x - 0.2) / (sqrt(2) * {width})))"
    threshold = 0.5 - speed / (math.sqrt(2) * width)
    fields = [Field("b", initial=start, diffusion=width**2)]
    reaction = terms.Reaction(f"b * (1 - b) * (b - {threshold})", {"b": 1})
    return Simulation(domain, Equations(fields, [reaction]), **options)


@pytest.mark.parametrize("scheme", [None, Implicit(), Chebyshev(), Implicit(2.0)], ids=repr)
def test_the_fine_cells_go_with_a_front_and_the_mesh_coarsens_behind_it(scheme):
    simulation = front(0.003, Domain.rectangle((1, 0.05)), scheme=scheme)
    first = simulation.state
    for state in simulation.run(200):
        middles, sizes = cells_of(state)
        place = state.mass_b / 0.05
        assert sizes[np.abs(middles[:, 0] - place) < 0.02].max() < 0.0085
    assert place == pytest.approx(0.2 + 0.003 * 200, rel=0.01)
    assert sizes[middles[:, 0] < 0.4].min() > 2 * sizes.min()
    assert record(simulation).count > 1 and state.nodes < 2 * first.nodes


def test_a_step_that_leaves_the_fine_cells_is_taken_again():
    """The source moves the interface by many widths in each step that the scheme would take."""
    model = Equations(
        [Field("b", diffusion=1.0)], [terms.Reaction("1e7*(tanh(100*(x - t)) - b)", {"b": 1})]
    )
    start, scheme = {"b": "tanh(100*x)"}, Implicit(0.25)
    simulation = Simulation(Domain.interval(1), model, initial=start, scheme=scheme)
    for state in itertools.islice(simulation.run(0.75), 1, None):
        middles, sizes = cells_of(state)
        assert sizes[np.abs(middles[:, 0] - state.time) < 0.01].max() < 0.003
    assert record(simulation).retaken_steps >= 3


@pytest.mark.parametrize("wall", WALLS)
def test_new_meshes_keep_every_mass_and_account_for_the_energy(wall):
    model = Model(0.06, kappa=0.1, wall=WALLS[wall], wall_mobility=30)
    start = "tanh((0.2 - sqrt(((x - 0.7) / 2)^2 + (y + 0.5)^2)) / 0.25)"  # it will sharpen
    simulation = Simulation(Domain.annulus((0.3, 1)), model, start, adapt=COARSE)
    states = list(simulation.run(0.05))
    assert record(simulation).count >= 1
    weights = {"liu-wu": [(1, 0), (0, 1)], "reaction": [(2, 1)], "gms": [(2, 1)]}
    masses = np.array([(state.mass_bulk, state.mass_wall) for state in states])
    for combination in weights.get(wall, [(1, 0)]):
        assert np.ptp(masses @ combination) < 1e-12
    assert (np.diff([state.energy - state.energy_remeshed for state in states]) < 0).all()
    assert 0 < abs(states[-1].energy_remeshed) < 0.02 * states[-1].energy


def test_fields_keep_their_range_and_their_sum_through_new_meshes():
    fields = [
        Field("b", initial="1e-6 + 0.9 * exp(-200 * ((x - 0.3)^2 + y^2))", mobility="b * (1 - b)"),
        Field("a", on="wall", initial=1e-6, diffusion=0.01),
    ]
    given = [
        terms.Energy("b*log(b) + (1 - b)*log(1 - b)"),
        terms.Reaction("20 * b * (1 - a) - a", {"b": -1, "a": 1}, on="wall"),
    ]
    domain = Domain.rectangle((1, 0.5), walls=["bottom"], periodic=["x"])
    simulation = Simulation(domain, Equations(fields, given), adapt=COARSE)
    states = list(simulation.run(0.02))
    assert record(simulation).count >= 2
    assert np.ptp([state.mass_a + state.mass_b for state in states]) < 1e-14
    assert all(0 < s.b_min < s.b_max < 1 and 0 < s.a_min <= s.a_max < 1 for s in states)


def test_a_faint_pattern_on_a_disk_is_not_bent_as_the_area_changes():
    """The mesh of the other field gains and loses area along the rim."""
    sharp = Field("c", initial="tanh(200 * x)", diffusion=1e-3)
    equations = Equations([Field("b", initial="1 + 1e-7 * x", diffusion=1e-9), sharp])
    states = list(Simulation(Domain.disk(), equations, adapt=COARSE).run(10))
    assert np.ptp([state.mass_b for state in states]) < 1e-13
    assert abs(states[-1].b_max - states[0].b_max) > 1e-6
    assert states[-1].b_max - states[-1].b_min == pytest.approx(2e-7, rel=0.01)


def test_a_deep_logarithmic_quench_stays_inside_its_singularities():
    model = Model(0.04, potential=potentials.flory_huggins(0.25))
    start = "0.999 * " + profile("0.3 - abs(x - 0.5) - 0.25 * cos(2*pi*y)")
    domain = Domain.rectangle((1, 0.5), walls=[])
    simulation = Simulation(domain, model, start, adapt=Adapt())
    states = list(simulation.run(0.2))
    assert record(simulation).count >= 1
    assert all(-1 < state.phi_min < state.phi_max < 1 for state in states)
    assert np.ptp([state.mass_bulk for state in states]) < 1e-13


def test_an_unstable_mixture_is_resolved_before_it_separates():
    """A wave as long as the domain shows nothing of the short ones that will grow out of it."""
    model, start = Model(0.01), "0.3 + 0.01 * cos(pi*x)"
    adapting = Simulation(Domain.interval(1, 4, walls=[]), model, start, adapt=Adapt())
    assert cells_of(adapting.state)[1].max() < 0.005
    stable = Simulation(
        Domain.interval(1, 4, walls=[]), model, "0.8 + 0.01 * cos(pi*x)", adapt=Adapt()
    )
    assert cells_of(stable.state)[1].min() > 0.02


def test_a_quench_refines_the_mesh_when_it_comes():
    model = Model(0.01, potential="phi^4/4 + where(t < 1e-4, 1, -1) * phi^2/2")
    simulation = Simulation(Domain.interval(1, walls=[]), model, "0.1 * cos(pi*x)")
    sizes = {s.time: cells_of(s)[1].max() for s in simulation.run(1.1e-4)}
    assert min(size for time, size in sizes.items() if time < 1e-4) > 0.01
    assert max(size for time, size in sizes.items() if time > 1e-4) < 0.005


def test_a_random_start_is_the_same_at_any_tolerance():
    def energies(tolerance):
        domain = Domain.rectangle((0.5, 0.25), walls=[])
        simulation = Simulation(domain, Model(0.03), "uniform(-0.1, 0.1)", adapt=Adapt(tolerance))
        state = last(simulation.run(1e-3))
        return state.energy, state.domain.integral(state.phi * state.domain.x[0] * state.domain.dx)

    (energy, moment), finer = energies(4e-3), energies(1e-3)
    assert energy < 0.8 * 0.125 / (4 * 0.03)  # it has separated
    assert (energy, moment) == pytest.approx(finer, rel=0.03)


def test_a_droplet_inside_one_coarse_cell_is_found():
    radius, domain = 0.02, Domain.rectangle(cells=(3, 3), walls=[])
    start = profile(f"{radius} - sqrt((x - 0.45)^2 + (y - 0.52)^2)")
    state = Simulation(domain, Model(0.002), start, adapt=COARSE).state
    assert state.energy == pytest.approx(2 * math.pi * radius * 2 * math.sqrt(2) / 3, rel=0.02)


def test_a_source_inside_one_coarse_cell_is_found():
    source = "where(t > 0.1, 1, 0) * exp(-((x - 0.45)^2 + (y - 0.52)^2) / 1e-4) / (pi * 1e-4)"
    heat = Equations([Field("b", diffusion=0.01)])
    domain = Domain.rectangle(cells=(3, 3))
    simulation = Simulation(domain, heat, sources={"b": source}, adapt=COARSE)
    assert last(simulation.run(0.3)).mass_b == pytest.approx(0.2, rel=0.02)


def test_a_jump_and_a_sudden_flux_are_resolved_when_they_are_saved_and_at_a_fair_price():
    step = Equations([Field("b", initial="where(x > 1/3, 1, 0)", diffusion=1)])
    simulation = Simulation(Domain.interval(1), step)
    state = last(simulation.run(1e-3))
    slopes = state.domain.integral(ufl.grad(state.b) ** 2 * state.domain.dx)
    assert slopes == pytest.approx(1 / math.sqrt(8 * math.pi * 1e-3), rel=5e-3)
    assert simulation.space_error < 2e-3

    flux = Equations([Field("b", diffusion=1)], [terms.Reaction(1, {"b": 1}, on=["left"])])
    simulation = Simulation(Domain.rectangle((1, 0.1)), flux)
    assert last(simulation.run(1e-4)).b_max == pytest.approx(
        2 * math.sqrt(1e-4 / math.pi), rel=0.01
    )
    assert simulation.space_error < 2e-3 and record(simulation).most_nodes < 5000


def test_a_contact_line_gets_the_walls_own_length_only_if_the_wall_has_two_wells():
    def finest(start, **wall):
        domain = Domain.rectangle((0.5, 0.3), walls=["bottom"])
        model = Model(0.04, delta=0.1, kappa=0, wall=walls.AllenCahn(), **wall)
        simulation = Simulation(domain, model, start, adapt=Adapt(0.01))
        return cells_of(simulation.state)[1].min()

    assert finest(smooth := profile("0.25 - x")) < 0.04 * 0.1
    assert finest("where(x < 0.26, 1, -1)") < 0.04 * 0.1
    assert finest(smooth, wall_potential=potentials.wetting(60)) > 0.01


@pytest.mark.parametrize(
    "make",
    [
        lambda: Domain.rectangle((1, 0.5), (10, 5), walls=[]),
        lambda: Domain.box((1, 0.2, 0.2), (5, 1, 1), walls=[]),
    ],
)
def test_with_h_refinement_stops_on_reaching_it(make):
    state = Simulation(make(), Model(0.04), profile("x - 0.5"), adapt=Adapt(h=0.0249)).state
    middles, sizes = cells_of(state)
    assert sizes[np.abs(middles[:, 0] - 0.5) < 0.08] == pytest.approx(0.025)
    assert sizes.min() == pytest.approx(0.025) and sizes.max() > 0.04


def test_halving_epsilon_at_most_triples_the_nodes():
    start = profile("0.25 - sqrt((x - 0.5)^2 + y^2)")
    counts = [
        Simulation(Domain.rectangle((1, 0.5), walls=[]), Model(epsilon), start).state.nodes
        for epsilon in (0.02, 0.01, 0.005)
    ]
    assert 1.5 < counts[1] / counts[0] < 3 and 1.5 < counts[2] / counts[1] < 3


def test_a_droplet_in_3d_matches_the_one_with_spherical_symmetry():
    model, start, end = Model(0.06), profile("0.35 - sqrt(x^2 + y^2 + z^2)"), 2e-4
    radial = Domain.interval(0.6, 600, symmetry="spherical", walls=[])
    exact = last(Simulation(radial, model, start).run(end)).energy
    octant = Domain.box((0.6, 0.6, 0.6), walls=[])
    simulation = Simulation(octant, model, start, adapt=Adapt(0.01), solver=Solver("iterative"))
    error = abs(8 * last(simulation.run(end)).energy / exact - 1)
    assert error < 0.01 and 0.5 < simulation.space_error / error < 2


@pytest.mark.parametrize("factor", [1e-9, 1e6])
def test_the_meshes_do_not_depend_on_the_units(factor):
    def counts(length, size):
        start = f"{size} * (5 + tanh((x / {length} - 0.3 - 0.1 * cos(6 * y / {length})) / 0.03))"
        field = Field("b", initial=start, diffusion=length**2)
        simulation = Simulation(
            Domain.rectangle((length, length / 2)), Equations([field]), adapt=COARSE
        )
        return [
            s.nodes for s in simulation.run(0.02, [0.002]) if s.is_output
        ], simulation.space_error

    (nodes, error), (expected, usual) = counts(factor, 1 / factor), counts(1.0, 1.0)
    assert nodes == pytest.approx(expected, rel=0.02) and nodes[0] > 1.5 * nodes[-1]
    assert error == pytest.approx(usual, rel=0.02)


def test_a_function_on_the_given_mesh_starts_a_run_with_its_mass():
    domain = Domain.rectangle((1, 0.25), (40, 10), walls=[])
    start = fem.Function(domain.bulk_space)
    start.interpolate(lambda x: np.tanh((x[0] - 0.4) / 0.04))
    state = Simulation(domain, Model(0.03), start, adapt=Adapt()).state
    assert 451 < state.nodes < 3000
    assert state.mass_bulk == pytest.approx(domain.integral(start * domain.dx), abs=1e-14)


def test_what_cannot_adapt_is_refused_by_name():
    domain, model = Domain.rectangle(), Model(0.1)
    with pytest.raises(InputError, match="stabilized scheme cannot run on a mesh that adapts"):
        Simulation(domain, model, 0, scheme=Stabilized(1e-3))
    with pytest.raises(InputError, match="adapt must be such as Adapt"):
        Simulation(domain, model, 0, adapt=1e-3)
    with pytest.raises(InputError, match="h takes the place of tolerance"):
        Adapt(1e-3, h=0.1)
    with pytest.raises(InputError, match=r"more than 300 nodes.*adapt\.max_nodes"):
        Simulation(domain, model, "x - 0.5", adapt=Adapt(max_nodes=300))
    with pytest.raises(InputError, match=r"limit of this memory\. Raise adapt\.h"):
        Simulation(domain, model, "x - 0.5", adapt=Adapt(h=1e-8))
    stale = terms.EnergyForm(lambda _, u: u["phi"] ** 2 * domain.dx)
    with pytest.raises(InputError, match="another mesh"):
        Simulation(domain, Equations([], [stale], model=model), "x - 0.5")


def test_a_start_keeps_a_feature_that_is_too_small_for_the_lattice():
    start = "exp(-20*(x - 0.2)^2) + exp(-((x - 0.7013)^2 + (y - 0.4507)^2)/4e-9)"
    equations = Equations([Field("c", initial=start, diffusion=1)])
    state = Simulation(Domain.rectangle(), equations, adapt=COARSE).state
    x = state["c"].function_space.tabulate_dof_coordinates()[:, 0]
    assert state["c"].x.array[x > 0.6].max() > 0.7
