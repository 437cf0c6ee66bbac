"""Whether the right things happen at the right times."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import mesh
from mpi4py import MPI
from support import gap, last, sets, succeeds

import liuwu_fem
from liuwu_fem import (
    Chebyshev,
    Domain,
    Implicit,
    Model,
    RunError,
    Simulation,
    Stabilized,
    Writer,
    measures,
    walls,
)
from liuwu_fem._base.errors import SolveFailure
from liuwu_fem._solvers.newton import Newton
from liuwu_fem.potentials import flory_huggins, wetting


@pytest.mark.parametrize(
    ("case", "start", "end"),
    [
        ("step", 240, 4.890830),
        ("coated-wall", 16.211250, 2.322163),
        ("droplet", 14.08, 3.142418),
        ("contact-line-60", -21.039637, -39.973643),
    ],
)
def test_energies_of_an_independent_solver(liuwu, case, start, end):
    succeeds(liuwu("run", case))
    history = liuwu_fem.load(f"runs/{case}").history
    assert history["energy"][[0, -1]] == pytest.approx([start, end], abs=6e-7)
    assert np.diff(history["energy"]).max() < 1e-12
    assert np.ptp(history["mass_bulk"]) < 1e-12 and np.ptp(history["mass_wall"]) < 4e-12


def test_default_droplet_is_accurate(liuwu):
    default = sets("time={end=0.002}")
    succeeds(liuwu("run", "droplet", *default, "-o", "default"))
    succeeds(liuwu("run", "droplet", *default, *sets("time.tolerance=1e-7"), "-o", "converged"))
    ours, converged = liuwu_fem.load("default"), liuwu_fem.load("converged")
    assert converged.history["energy"][-1] == pytest.approx(3.168826, abs=1e-6)
    error = measures.l2_distance(ours, converged) / np.sqrt(np.mean(converged.bulk()["phi"] ** 2))
    print(f"\ndroplet: error {error:.1e} in {len(ours.history['step']) - 1} steps")
    assert error < 2e-4


def test_pfhub_1b_has_the_energies_of_the_continuum(liuwu):
    succeeds(liuwu("run", "pfhub-1b"))
    run = liuwu_fem.load("runs/pfhub-1b")
    energies = run.history["energy"][np.isin(run.history["time"], run.times)]
    assert energies[0] == pytest.approx(319.0433, abs=1e-3)
    continuum = [209.42, 129.89, 111.45, 92.21, 73.99]  # at t = 20, 100, 200, 500 and 1000
    error = np.abs(energies[[2, 4, 5, 6, 7]] / continuum - 1).max()
    print(f"\nPFHub 1b: {energies[1:].round(2).tolist()}, at most {error:.3%} off")
    assert error < 1e-3


def test_a_wave_on_a_periodic_slab_grows_at_the_rate_of_linear_stability():
    """With ψ = 0 neutral on a static wall, cos kx is an eigenmode that does not feel the walls."""
    epsilon, k, end = 0.05, 4 * np.pi, 0.002
    domain = Domain.rectangle((1, 0.25), (256, 4), periodic=["x"])
    model = Model(epsilon, kappa=0, wall=walls.Static(), wall_potential="zero")
    first, *_, final = Simulation(domain, model, f"1e-6 * cos({k} * x)").run(end)
    rate, theory = (
        np.log(final.phi_max / first.phi_max) / end,
        k**2 * (1 / epsilon - epsilon * k**2),
    )
    print(f"\ngrowth rate {rate:.1f}, theory {theory:.1f}")
    assert rate == pytest.approx(theory, rel=1e-3)


@pytest.mark.parametrize("scheme", [Stabilized(1e-3), Implicit(1e-3)], ids=repr)
@pytest.mark.parametrize("cells", [(12, 6), (6, 4, 3)], ids=["2D", "3D"])
def test_shifting_a_periodic_start_shifts_the_result(cells, scheme):
    make = Domain.rectangle if len(cells) == 2 else Domain.box
    domain = make(cells=cells, periodic=list("xy"[: len(cells) - 1]))
    points = domain.bulk_space.tabulate_dof_coordinates()[:, : len(cells)]
    index = tuple(np.rint(points * cells).astype(int).T)

    def final(shift):
        phi = f"sin(2*pi*(x - {shift / cells[0]}))^3 * (0.5 + cos(2*pi*y)/4) + 0.1 + z/9"
        grid = np.zeros(np.add(cells, 1))
        grid[index] = last(
            Simulation(domain, Model(0.2), phi, scheme=scheme).run(0.005)
        ).phi.x.array
        assert np.array_equal(grid[0], grid[-1])
        return grid[:-1]

    assert np.abs(np.roll(final(0), 2, axis=0) - final(2)).max() < 1e-9
    assert np.abs(final(0) - final(2)).max() > 0.01


@pytest.mark.parametrize(
    "cover",
    ["0", "0.01 * cos(14*pi*x)", "1e-3 * cos(14*pi*x) * cos(6*pi*y)"],
    ids=["bare", "loud", "soft"],
)
@pytest.mark.parametrize("scheme", [None, Implicit(), Chebyshev()], ids=repr)
def test_a_nearly_uniform_mixture_separates_at_the_right_time(cover, scheme):
    """The growing wave is a millionth of a decaying one that covers it."""
    domain, seed = Domain.rectangle(cells=(42, 18), periodic=["x", "y"]), 1e-9
    epsilon, k2 = 0.06, (2 * 42 * np.sin(4 * np.pi / 84)) ** 2
    end = np.log(1e-3 / seed) / (k2 * (1 / epsilon - epsilon * k2))
    simulation = Simulation(
        domain, Model(epsilon), f"{seed} * cos(4*pi*x) + {cover}", scheme=scheme
    )
    final = last(simulation.run(end))
    x = domain.bulk_space.tabulate_dof_coordinates()[:, 0]
    wave = np.cos(4 * np.pi * x)
    assert final.phi.x.array @ wave / (wave @ wave) == pytest.approx(1e-3, rel=0.1)


@pytest.mark.parametrize("scheme", [None, Implicit(), Chebyshev()], ids=repr)
def test_an_instability_is_found_beside_a_large_quiet_field(scheme):
    """Two separate strips at rest, at 1 and near 0: no error estimate can see the seed."""
    points = np.array([[i / 30, y] for y in (0, 0.1, 1, 1.1) for i in range(31)])
    corners = [j * 31 + i for j in (0, 2) for i in range(30)]
    cells = np.array([[c, c + k, c + 32] for c in corners for k in (1, 31)])
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    domain = Domain(mesh.create_mesh(MPI.COMM_WORLD, cells, element, points), walls=[])
    epsilon, k2 = 0.06, (60 * np.sin(3 * np.pi / 60)) ** 2
    end = np.log(1e8) / (k2 * (1 / epsilon - epsilon * k2))
    final = last(
        Simulation(
            domain, Model(epsilon), "where(y > 0.5, 1, 1e-11*cos(3*pi*x))", scheme=scheme
        ).run(end)
    )
    assert final.phi_min == pytest.approx(-1e-3, rel=0.1)


@pytest.mark.parametrize("scheme", [Implicit(), Stabilized(2e-3)], ids=repr)
def test_steady_waits_for_a_start_that_only_looks_still(scheme):
    domain = Domain.rectangle((1, 0.25), (24, 6), walls=[])
    simulation = Simulation(domain, Model(0.08), "1e-12 * cos(pi*x)", scheme=scheme)
    final = last(simulation.run(1e3, steady=1e-6))
    assert simulation.is_steady and final.is_output and final.time < 100
    assert final.phi_max > 0.95


def test_steady_stops_a_stable_start_at_once():
    simulation = Simulation(Domain.rectangle(cells=(8, 8)), Model(0.2), 0.9, scheme=Stabilized(0.1))
    assert last(simulation.run(1e6, steady=1e-8)).step == 1


def test_an_exactly_uniform_state_reaches_a_distant_end():
    final = last(Simulation(Domain.rectangle(cells=(8, 8)), Model(0.1), 0).run(1e9))
    assert final.step < 30 and final.phi_max == 0


def test_steps_land_on_output_times():
    domain, times = Domain.rectangle(cells=(8, 8)), [1e-7, 0.1 + 0.2, 0.3, 0.37]
    states = Simulation(domain, Model(0.2), "x > 0.5").run(0.5, times)
    assert [s.time for s in states if s.is_output] == [0, 1e-7, 0.1 + 0.2, 0.37, 0.5]
    states = list(
        Simulation(domain, Model(0.2), "x", scheme=Stabilized(0.1)).run(0.45, [0.14, 0.26])
    )
    assert [s.time for s in states if s.is_output] == pytest.approx([0, 0.1, 0.3, 0.45])
    assert [s.dt for s in states] == pytest.approx([0, 0.1, 0.1, 0.1, 0.1, 0.05])


def test_a_run_can_be_continued_and_its_states_stay_valid():
    def make():
        return Simulation(Domain.rectangle(cells=(6, 6)), Model(0.2), "x", scheme=Stabilized(0.01))

    twice = make()
    half, whole = last(twice.run(0.05)), last(twice.run(0.1))
    assert gap(whole, last(make().run(0.1))) == 0 < gap(whole, half)


@pytest.mark.parametrize("dt", ["auto", 0.01])
def test_a_failed_solve_shrinks_the_step(dt, monkeypatch):
    solve = Newton.solve

    def fussy(self, stage, *arguments):
        if stage.tau > 0.001:
            raise SolveFailure("too long")
        return solve(self, stage, *arguments)

    def run():
        return list(
            Simulation(Domain.rectangle(cells=(6, 6)), Model(0.3), "x", scheme=Implicit(dt)).run(
                0.1
            )
        )

    free = run()
    monkeypatch.setattr(Newton, "solve", fussy)
    held = run()
    assert max(state.dt for state in held) <= 0.004 < max(state.dt for state in free)
    assert gap(held[-1], free[-1]) < 1e-3


def test_a_collapsing_step_ends_the_run_with_its_last_state_saved():
    model = Model(0.2, potential="-phi^4")  # blows up in finite time
    simulation = Simulation(Domain.rectangle(cells=(6, 6), walls=[]), model, "2 * cos(pi*x)")
    with pytest.raises(RunError, match="collapsed"), Writer(simulation, "out") as writer:
        for state in simulation.run(1):
            writer.write(state)
    run = liuwu_fem.load("out")
    assert run.info["status"] == "failed" and run.times[-1] == run.history["time"][-1] > 0
    assert np.isfinite(run.bulk()["phi"]).all()


def settled_angle(angle, **options):
    domain = Domain.rectangle((0.8, 0.6), (64, 48), walls=["bottom"])  # half of a droplet
    model = Model(0.02, kappa=0, wall_potential=wetting(angle), **options)
    simulation = Simulation(domain, model, "0.95 * tanh((0.36 - sqrt(x^2 + y^2)) / 0.03)")
    with Writer(simulation, "out") as writer:
        for state in simulation.run(1e4, steady=1e-5):
            writer.write(state)
    run = liuwu_fem.load("out")
    found = measures.contact_angle(run.bulk(), run.wall())
    print(f"\nangle {angle}, {options}: {found:.2f}")
    assert simulation.is_steady
    return found


@pytest.mark.parametrize("angle", [45, 80, 120])
@pytest.mark.parametrize("delta", [0.02, 0.3])
@pytest.mark.parametrize("wall", [walls.AllenCahn(), walls.Static()], ids=repr)
def test_a_droplet_settles_at_the_wetting_angle(wall, delta, angle):
    assert settled_angle(angle, wall=wall, delta=delta) == pytest.approx(angle, abs=1)


def test_wetting_follows_the_wells_of_the_bulk():
    found = settled_angle(70, wall=walls.Static(), potential=flory_huggins(1.2, 2.0))
    assert found == pytest.approx(70, abs=2)


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"epsilon": 0.02}, "too coarse for epsilon"),
        ({"epsilon": 0.1, "kappa": 0}, "wall's own length"),
        ({"epsilon": 0.1, "kappa": 1, "wall_potential": wetting(60)}, "will not reach the wetting"),
        ({"epsilon": 0.1}, None),
    ],
)
def test_cautions(options, phrase, caplog):
    Simulation(Domain.rectangle(cells=(10, 10)), Model(**options), 0)
    assert phrase in caplog.text if phrase else not caplog.text
