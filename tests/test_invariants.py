"""The energy law and the conserved quantities."""

import itertools

import numpy as np
import pytest
from support import WALLS, last

from liuwu_fem import Domain, Implicit, Model, RunError, Simulation, Solver, Stabilized, walls
from liuwu_fem._simulation.simulation import loop_of
from liuwu_fem.potentials import flory_huggins

NOISE = "uniform(-0.8, 1)"


def assert_conserves(wall, states, volume, area):
    bulk, on_wall = (
        np.array([getattr(s, name) for s in states]) for name in ("mass_bulk", "mass_wall")
    )
    if wall.conserves == "sum":
        assert np.ptp(wall.beta * bulk + on_wall) < 1e-12 * (wall.beta * volume + area)
    else:
        assert np.ptp(bulk) < 1e-12 * volume
    assert (np.ptp(on_wall) < 1e-12 * area) == (wall.conserves == "each")


@pytest.mark.parametrize("dt", [1e-12, 1e-4, 1e3])
@pytest.mark.parametrize("kappa", [0, 1])
@pytest.mark.parametrize("wall", WALLS.values(), ids=WALLS)
def test_stabilized_keeps_the_energy_law_at_any_step(wall, kappa, dt, caplog):
    domain, model = Domain.rectangle((2, 1), (20, 12)), Model(0.1, kappa=kappa, wall=wall)
    states = list(Simulation(domain, model, NOISE, scheme=Stabilized(dt)).run(30 * dt))
    assert len(states) == 31
    for old, new in itertools.pairwise(states):
        assert new.energy - old.energy <= -dt * new.dissipation + 1e-13 * old.energy
    assert states[-1].energy < states[0].energy
    assert "energy law" not in caplog.text
    assert_conserves(wall, states, 2, 6)


@pytest.mark.parametrize("method", ["direct", "iterative"])
@pytest.mark.parametrize("cells", [(14, 14), (5, 5, 5)], ids=["2D", "3D"])
@pytest.mark.parametrize("wall", WALLS.values(), ids=WALLS)
def test_implicit_never_raises_the_energy(wall, cells, method):
    domain = (Domain.rectangle if len(cells) == 2 else Domain.box)(cells=cells)
    options = {"scheme": Implicit(), "solver": Solver(method)}
    states = list(Simulation(domain, Model(0.15, wall=wall), NOISE, **options).run(1e4))
    assert np.diff([state.energy for state in states]).max() < 1e-12
    assert states[-1].dt > 1e7 * states[1].dt
    assert_conserves(wall, states, 1, 2 * len(cells))


@pytest.mark.parametrize("scheme", [Stabilized(1e3), Stabilized(1e-3), Implicit()], ids=repr)
def test_each_piece_of_an_annulus_keeps_its_own_mass(scheme):
    domain = Domain.annulus((0.4, 1), h=0.12)
    simulation = Simulation(domain, Model(0.15), NOISE, psi="x + x^2 + y^2", scheme=scheme)
    first, *_, final = simulation.run(20 * (scheme._fixed_dt or 0.01))
    for part in ("inner", "outer"):
        assert abs(domain.integral((final.psi - first.psi) * domain.ds(part))) < 1e-12
        assert domain.integral((final.psi - first.psi) ** 2 * domain.ds(part)) > 1e-4


@pytest.mark.parametrize("scheme", [Stabilized(0.01), Implicit(0.01), Implicit()], ids=repr)
def test_sources_add_exactly_their_mass(scheme):
    simulation = Simulation(
        Domain.rectangle((2, 1), (8, 4)),
        Model(0.3),
        0,
        scheme=scheme,
        sources={"phi": "x", "psi": -1},
    )
    state = last(simulation.run(0.1))
    assert (state.mass_bulk, state.mass_wall) == pytest.approx((0.2, -0.6), abs=1e-13)


@pytest.mark.parametrize("method", ["direct", "iterative"])
@pytest.mark.parametrize("scheme", [Stabilized(2e-3), Implicit()], ids=repr)
def test_degenerate_mobilities(scheme, method):
    model = Model(0.06, mobility="1 - phi^2", wall_mobility="1 - psi^2")
    phi = "where(0.25 <= x <= 0.75 and y <= 0.5, 1, -1)"
    simulation = Simulation(
        Domain.rectangle(cells=(20, 20)), model, phi, scheme=scheme, solver=Solver(method)
    )
    states = list(simulation.run(0.06))
    energies = [state.energy for state in states]
    assert np.diff(energies).max() < 0 and energies[-1] < 0.9 * energies[0]
    assert_conserves(model.wall, states, 1, 4)


@pytest.mark.parametrize("method", ["direct", "iterative"])
@pytest.mark.parametrize("wall", [walls.LiuWu(), walls.Static()], ids=repr)
def test_flory_huggins_separates_and_stays_inside(wall, method):
    model = Model(0.05, potential=flory_huggins(0.3), wall=wall)
    domain = Domain.rectangle(cells=(24, 24))
    states = list(Simulation(domain, model, "uniform(-0.3, 0.3)", solver=Solver(method)).run(0.2))
    assert all(-1 < state.phi_min <= state.phi_max < 1 for state in states)
    assert states[-1].phi_max == pytest.approx(0.9974, abs=2e-3)  # the binodal
    assert np.diff([state.energy for state in states]).max() < 1e-12
    assert_conserves(wall, states, 1, 4)


def test_stabilized_stops_when_flory_huggins_leaves_its_range():
    model = Model(0.05, potential=flory_huggins(0.3))
    simulation = Simulation(
        Domain.rectangle(cells=(24, 24)), model, NOISE + "*0.9", scheme=Stabilized(0.01, 1, 1)
    )
    with pytest.raises(RunError, match="implicit"):
        for state in simulation.run(1):
            assert np.isfinite(state.energy)


def test_a_broken_energy_law_is_reported_with_its_cure(caplog):
    domain = Domain.rectangle(cells=(16, 16))
    last(Simulation(domain, Model(0.07), NOISE, scheme=Stabilized(0.1, 6, 6)).run(2))
    assert caplog.text.count("broke the energy law") == 1 and "raise s1 to" in caplog.text


@pytest.mark.parametrize(
    ("potential", "phi", "expected"),
    [
        ("truncated", 0, 1),
        ("double-well", 0, (3 * 1.2**2 - 1) / 2),
        ("-phi^2", 0, 0),
        ("zero", 1, 0),
    ],
)
def test_default_stabilisers_cover_the_wells(potential, phi, expected):
    model = Model(0.5, delta=0.25, potential=potential)
    simulation = Simulation(Domain.rectangle(cells=(4, 4)), model, phi, scheme=Stabilized(1))
    used = loop_of(simulation).stepper.settings["scheme"]
    assert (used["s1"], used["s2"]) == pytest.approx((expected / 0.5, expected / 0.25))
