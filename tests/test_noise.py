"""Thermal noise: its covariance, equipartition, the spectrum, and what a seed fixes."""

import itertools

import numpy as np
import pytest
from carried_cases import channel, noisy
from support import WALLS, gap, last, slope

from liuwu_fem import (
    Domain,
    Equations,
    Field,
    Implicit,
    Model,
    Simulation,
    Solver,
    potentials,
    terms,
)
from liuwu_fem._base.errors import SolveFailure
from liuwu_fem._simulation.simulation import loop_of
from liuwu_fem._solvers.newton import Newton
from liuwu_fem._symbolic import random

KT = 1e-3


def heated(model, fields=(), more=(), temperature=KT, seed=1):
    return Equations(fields, [*more, terms.Noise(temperature, seed=seed)], model=model)


def covariance_gap(simulation, monkeypatch, t=0.7):
    """The kick is linear in the numbers drawn, so each set to 1 in turn gives its covariance."""
    system = loop_of(simulation).problem
    calls, sizes, chosen = itertools.count(), [], -1

    def one(keys, seed, stream):
        values = np.zeros(keys.size)
        if chosen < 0:
            sizes.append(keys.size)
        elif 0 <= (place := chosen - sum(sizes[: next(calls) % len(sizes)])) < keys.size:
            values[place] = 1.0
        return values.reshape(keys.shape)

    monkeypatch.setattr(random, "normal", one)
    system.kick(t, "")
    kicks = []
    for chosen in range(sum(sizes)):  # noqa: B007
        kicks.append(system.kick(t, ""))
    unknowns = system.unknowns
    D = np.array([system.dissipative_loss(x, t)[0] for x in np.eye(unknowns.size)[unknowns.y]])
    return np.abs(np.transpose(kicks) @ kicks - 2 * KT * D).max() / (2 * KT * np.abs(D).max())


DOMAINS = {
    "interval": lambda: Domain.interval(cells=5),
    "periodic": lambda: Domain.rectangle((1, 0.7), (4, 3), periodic=["x"]),
    "annulus": lambda: Domain.annulus((0.5, 1), h=0.45),
    "ball": lambda: Domain.ball(h=0.9),
}


@pytest.mark.parametrize("law", WALLS)
def test_the_covariance_is_twice_kt_times_the_dissipation(law, monkeypatch):
    model = Model(1, wall=WALLS[law], mobility="2 + x*t", wall_mobility=3)
    simulation = Simulation(DOMAINS["annulus"](), heated(model), 0, scheme=Implicit(1))
    assert covariance_gap(simulation, monkeypatch) < 1e-12


@pytest.mark.parametrize("shape", ["interval", "periodic", "ball"])
def test_so_it_is_for_named_fields_in_any_dimension(shape, monkeypatch):
    assert covariance_gap(noisy(DOMAINS[shape]()), monkeypatch) < 1e-12


def test_so_it_is_for_a_form_of_the_users(monkeypatch):
    def form(domain, u, v):
        along = (u["mu_b"].dx(0) + 2 * u["mu_b"].dx(1)) * (v["b"].dx(0) + 2 * v["b"].dx(1))
        return (along + u["mu_b"] * v["b"]) * domain.dx

    equations = heated(None, [Field("b", gradient=1)], [terms.DissipationForm(form)])
    simulation = Simulation(DOMAINS["periodic"](), equations, scheme=Implicit(1))
    assert covariance_gap(simulation, monkeypatch) < 1e-12


def test_the_numbers_drawn_are_independent_and_normal():
    keys = random.keys(np.arange(20_000)[:, None] + [0, 1, 7], ["a", "b"])
    draws = np.vstack([random.normal(keys, *given) for given in ((0, "1"), (0, "2"), (1, "1"))])
    draws = np.vstack([draws, np.roll(draws[0], 1)])
    assert np.abs(draws @ draws.T / 20_000 - np.eye(7)).max() < 0.03
    assert np.mean(draws**4) == pytest.approx(3, abs=0.1)


@pytest.mark.parametrize("law", WALLS)
def test_the_mean_energy_is_that_of_equipartition(law):
    """Half of the nodes are on the wall. The step is far longer than the shortest waves last."""
    domain = Domain.rectangle((150, 1.5), (300, 3), periodic=["x"])
    model = Model(1, potential="8*phi^2", wall=WALLS[law])
    simulation = Simulation(domain, heated(model), 0, scheme=Implicit(0.02))
    energies = [state.energy for state in simulation.run(5)]
    free = 1200 - {"liu-wu": 3}.get(law, 1)
    assert np.mean(energies[50:]) == pytest.approx(free * KT / 2, rel=0.02)
    assert max(simulation.drift.values()) < 1e-15 and max(simulation.corrections.values()) < 1e-13


def test_named_fields_reach_equipartition_too():
    fields = [Field("b", gradient=1, mobility=1), Field("a", on="wall", gradient=1, relaxation=5)]
    equations = heated(None, fields, [terms.Energy("8*b^2", "4*a^2 + a*b + b^2")])
    domain = Domain.rectangle((150, 1), (300, 2), periodic=["x"])
    states = list(Simulation(domain, equations, scheme=Implicit(0.02)).run(5))
    assert np.mean([s.energy for s in states[50:]]) == pytest.approx(1499 * KT / 2, rel=0.02)


def test_the_spectrum_is_right_up_to_the_shortest_waves():
    """About φ = 1, where F″ = 2. For the shortest waves, λτ is 16."""
    n, epsilon, temperature = 32, 0.05, 1e-6
    domain = Domain.rectangle(cells=(n, n), periodic=["x", "y"])
    i, j = np.round(n * domain.bulk_space.tabulate_dof_coordinates().T[:2]).astype(int) % n
    along = 4 * n**2 * np.sin(np.pi * np.arange(n) / n) ** 2
    k2 = along[:, None] + along
    stiffness = epsilon * k2 + 2 / epsilon
    dt = 16 / (k2 * stiffness).max()
    simulation = Simulation(
        domain, heated(Model(epsilon), temperature=temperature), 1, scheme=Implicit(dt)
    )
    grid, powers = np.zeros((n, n)), []
    for state in simulation.run(500 * dt):
        grid[i, j] = state.phi.x.array - 1
        powers.append(np.abs(np.fft.fft2(grid) / n**2) ** 2)
    ratios = np.mean(powers[50:], axis=0) * stiffness / temperature
    for low, high in itertools.pairwise([0.08, 0.25, 0.45, 0.65, 0.85, 1.01]):
        band = (low * k2.max() <= k2) & (k2 < high * k2.max())
        assert ratios[band].mean() == pytest.approx(1, abs=0.04)


def test_a_seed_fixes_the_run_and_another_changes_it():
    domain = DOMAINS["periodic"]()
    one, again, other = (last(noisy(domain, seed).run(3e-4)) for seed in (3, 3, 4))
    assert gap(one, again) == 0 and gap(one, other) > 1e-3


def test_both_solvers_meet_the_same_noise():
    domain, equations = Domain.disk(h=0.3), heated(Model(0.3, wall=WALLS["reaction"]))
    direct, iterative = (
        last(Simulation(domain, equations, 0, scheme=Implicit(1e-4), solver=Solver(way)).run(3e-4))
        for way in ("direct", "iterative")
    )
    assert gap(direct, iterative) < 1e-8 * direct.phi_max


def test_with_no_temperature_the_steps_are_of_order_two():
    domain, model = Domain.interval(cells=8, walls=[]), Model(0.3, mobility="0.01*(1 + t)")
    sources, start = {"phi": "x*cos(t)"}, "0.5*cos(pi*x)"

    def end(equations, dt):
        return last(
            Simulation(domain, equations, start, scheme=Implicit(dt), sources=sources).run(1)
        )

    exact, steps = end(model, 0.02), [0.1, 0.05, 0.025]
    errors = [gap(exact, end(heated(model, temperature=0), dt)) for dt in steps]
    assert slope(steps, errors) == pytest.approx(2, abs=0.1)


def test_the_account_of_an_inlet_closes_under_noise(caplog):
    first, *_, state = channel(Implicit(1e-3), more=[terms.Noise(1e-4)]).run(0.02)
    gain = state.mass_bulk - first.mass_bulk + (state.mass_wall - first.mass_wall) / 2
    assert gain == pytest.approx(state.inflow_phi - state.outflow_phi, abs=1e-14)
    assert "carries noise, and not field.b.diffusion" in caplog.text


def test_a_step_that_fails_is_split_and_keeps_its_noise(monkeypatch, caplog):
    """With almost no energy, a step's result is the sum of its kicks, however it is divided."""

    def end():
        equations = heated(None, [Field("phi", relaxation=1)], [terms.Energy("1e-9*phi^2")])
        return last(Simulation(domain, equations, scheme=Implicit(1)).run(2))

    def solve(self, stage, *rest):
        if stage.tau > 0.2:
            raise SolveFailure("it was too long")
        return whole(self, stage, *rest)

    domain, whole = Domain.interval(cells=5), Newton.solve
    plain = end()
    monkeypatch.setattr(Newton, "solve", solve)
    split = end()
    assert (split.step, split.dt) == (2, 1) and gap(plain, split) < 1e-8 < plain.phi_max / 1e6
    assert caplog.text.count("is split, because it was too long") == 1


def test_noise_keeps_a_field_inside_its_logarithms():
    model = Model(0.1, potential=potentials.flory_huggins(0.3, 1))
    domain = Domain.rectangle(cells=(8, 8))
    simulation = Simulation(domain, heated(model, temperature=3e-3), 0.95, scheme=Implicit(1e-5))
    assert 0.99 < max(state.phi_max for state in simulation.run(3e-4)) < 1
    assert max(simulation.drift.values()) < 1e-14
