"""Steady states, their modes and their barriers, against known values."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from region_cases import CASES, loaded
from scipy.optimize import brentq
from scipy.special import jnp_zeros
from support import WALLS, last, launch, line, python, refused, sets, succeeds

from liuwu_fem import (
    Domain,
    Equations,
    Field,
    Implicit,
    Model,
    RunError,
    Simulation,
    load,
    potentials,
    terms,
)


def tilted(mu, start, wall=0):
    """Allen-Cahn's equation, in which the phase 1 is the stable one if mu > 0."""
    field = Field("phi", gradient=1, relaxation=1, initial=start)
    return Equations([field], [terms.Energy(f"(phi^2 - 1)^2/4 - {mu}*phi", wall)])


@pytest.mark.parametrize("radius", [0.6, 1.5], ids=["small", "large"])
@pytest.mark.parametrize(
    ("symmetry", "mu", "barrier", "size", "rate"),
    [
        ("axial", 0.2, 5.35757, 2.4843, 0.238543),
        ("spherical", 0.1, 332.300, 9.3342, 0.023146),
        ("spherical", 0.2, 68.5367, 4.5129, 0.102444),
    ],
)
def test_a_critical_nucleus_is_found_from_a_rough_guess(symmetry, mu, barrier, size, rate, radius):
    domain = line(250, 10 + size, symmetry=symmetry)
    state = Simulation(domain, tilted(mu, f"tanh({radius * size} - x)")).steady(1, modes=2)
    assert state.unstable == 1 and state.eigenvalues[0] == pytest.approx(rate, rel=1e-3)
    assert state.barriers[0] == pytest.approx(barrier, rel=1e-3)
    low, _, high = np.sort(np.roots([1, 0, -1, -mu]))
    drop = (low**2 - 1) ** 2 / 4 - (high**2 - 1) ** 2 / 4 + mu * (high - low)
    volume = domain.integral(domain.constant(1) * domain.dx)
    assert state.barriers[1] - state.barriers[0] == pytest.approx(drop * volume, rel=1e-9)


def test_a_nucleus_may_shift_and_a_neutral_wall_halves_its_barrier():
    start = "tanh(3.5 - sqrt((x - 8.1)^2 + (y - {})^2))"
    plane = Domain.rectangle((16, 16), (40, 40), periodic=["x", "y"])
    free = Simulation(plane, tilted(0.2, start.format(8))).steady(1, modes=5)
    assert np.abs(free.eigenvalues[1:3]).max() < 1e-4
    assert free.eigenvalues[3] == pytest.approx(free.eigenvalues[4], rel=0.02)  # the two ellipses
    half = Domain.rectangle((16, 8), (40, 20), periodic=["x"], walls=[])
    held = Simulation(half, tilted(0.2, start.format(0))).steady(1, modes=1)
    assert held.barriers[0] == pytest.approx(free.barriers[0] / 2, rel=3e-3)
    assert free.barriers[0] == pytest.approx(5.35757, rel=0.01)


@pytest.mark.parametrize("symmetry", [None, "axial"])
def test_a_barrier_on_a_wall_approaches_the_factor_of_classical_theory(symmetry):
    cos, tension = 0.5, 2 * math.sqrt(2) / 3
    factor = (2 + cos) * (1 - cos) ** 2 / 4 if symmetry else 1 / 3 - math.sqrt(3) / 4 / math.pi

    def share(mu):
        radius = (1 + bool(symmetry)) * tension / (2 * mu)
        size = radius + 7, radius / 2 + 7
        side = Domain.rectangle(
            size, [int(2 * s) for s in size], symmetry=symmetry, walls=["bottom"]
        )
        start = f"tanh({radius} - sqrt(x^2 + (y + {radius * cos})^2))"
        on_wall = Simulation(side, tilted(mu, start, f"-{tension * cos}*(3*phi - phi^3)/4"))
        ball = line(int(2 * size[0]), size[0], symmetry="spherical" if symmetry else "axial")
        free = Simulation(ball, tilted(mu, f"tanh({radius} - x)"))
        barriers = [own.steady(1, modes=1).barriers[0] for own in (on_wall, free)]
        return barriers[0] / barriers[1] * (1 if symmetry else 2) / factor - 1

    errors = np.abs([share(mu * (1 + bool(symmetry))) for mu in (0.06, 0.03)])
    assert errors[1] < min(0.4 * errors[0], 0.05)


def test_a_mesh_that_adapts_resolves_the_modes_of_a_uniform_state():
    run = Simulation(Domain.disk(walls=[]), Equations([Field("c", diffusion=1, initial="1 + x")]))
    zeros = [jnp_zeros(n, 1)[0] for n in (1, 1, 2, 2, 0, 3)]
    assert run.steady().eigenvalues == pytest.approx(-np.square(zeros), rel=5e-3)
    assert 2e-4 < run.space_error < 2e-3


def test_a_mesh_that_adapts_gives_the_same_nucleus():
    ball = Domain.interval(size=20, symmetry="spherical", walls=[])
    state = (run := Simulation(ball, tilted(0.2, "tanh(7 - x)"))).steady(1, modes=1)
    assert state.barriers[0] == pytest.approx(68.5367, rel=5e-3)
    assert state.eigenvalues[0] == pytest.approx(0.102444, rel=5e-3)
    assert 0 < run.space_error < 2e-3


def test_a_thick_film_coexists_with_a_thin_one_across_a_saddle_that_is_no_mere_shift():
    half = line(400, 20, walls=["left"])
    state = Simulation(half, tilted(-0.05, "tanh(1.5 - x)", "-0.638862*phi")).steady(1, modes=1)
    assert state.eigenvalues[0].real > 0
    assert state.barriers[0] == pytest.approx(state.barriers[1], abs=3e-4)
    assert state.barriers[0] > 0.05


def test_the_modes_of_a_disk_come_with_their_multiplicity_and_without_the_mass():
    heat = Equations([Field("c", diffusion=1, initial="1 + x")])
    state = Simulation(Domain.disk(h=0.06, walls=[]), heat).steady(modes=7)
    zeros = [jnp_zeros(n, 1)[0] for n in (1, 1, 2, 2, 0, 3, 3)]
    assert state.eigenvalues == pytest.approx(-np.square(zeros), rel=5e-3)
    assert state.c_min == pytest.approx(1, abs=1e-9) == state.c_max


def test_an_exactly_fourfold_rate_is_counted_four_times():
    torus = Domain.rectangle(cells=(12, 12), periodic=["x", "y"])
    state = Simulation(torus, Model(0.14), 0).steady(4, modes=5)
    k2 = (24 * math.sin(math.pi / 12)) ** 2
    assert state.eigenvalues[:4] == pytest.approx(k2 * (1 / 0.14 - 0.14 * k2), rel=1e-7)
    assert state.eigenvalues[4].real < 0 and state.barriers == []


def test_a_symmetric_start_is_left_for_a_stable_state():
    state = Simulation(line(100), Model(0.1), 0).steady()
    assert state.eigenvalues[0].real < 0 and abs(state.mass_bulk) < 1e-12
    assert state.energy == pytest.approx(2 * math.sqrt(2) / 3, rel=5e-3)


@pytest.mark.parametrize("start", [-3, -1.5, -1])
def test_the_way_down_ends_in_the_first_hollow_however_shallow(start):
    uniform = Simulation(line(4), tilted(0.38, start)).steady(modes=1)
    assert uniform.phi_max == pytest.approx(np.sort(np.roots([1, 0, -1, -0.38]))[0])
    film = Simulation(line(200, 20, walls=["left"]), tilted(-0.05, start, "-0.775*phi"))
    assert film.steady(modes=1).phi_max < 0.1


def test_a_droplet_does_not_stay_where_a_coarse_mesh_balances_it():
    strip = Domain.rectangle((1, 0.5), (20, 10), periodic=["x"], walls=[])
    starts = (f"tanh((0.25 - sqrt((x - {centre})^2 + y^2))/0.04)" for centre in (0.5, 0.525))
    states = [Simulation(strip, Model(0.025), start).steady(modes=1) for start in starts]
    assert max(state.eigenvalues[0].real for state in states) < 0


def test_a_run_goes_on_from_a_steady_state_with_its_own_scheme():
    state = (run := Simulation(line(40), Model(0.1), "cos(3*x)", scheme=Implicit())).steady()
    end = last(run.run(2 * state.time))
    assert end.energy == pytest.approx(state.energy, rel=1e-12) and not hasattr(end, "eigenvalues")


def spinning(damping):
    """A pair that turns a thousand times more quickly than a third field fades."""
    fields = [Field(name, diffusion=0.1 * damping**2, initial="x/100") for name in "ab"]
    rates = {"a": f"{-damping}*a - 1000*b", "b": f"1000*a - {damping}*b", "c": "-c"}
    reactions = [terms.Reaction(rate, {name: 1}) for name, rate in rates.items()]
    return Equations([*fields, Field("c", diffusion=0.01)], reactions)


def test_a_growing_pair_far_from_zero_is_found_behind_many_slow_modes():
    state = Simulation(line(40), spinning(-0.9)).steady(4, modes=7)
    second = 0.9 - 0.081 * (80 * math.sin(math.pi / 80)) ** 2
    expected = [0.9 + 1000j, 0.9 - 1000j, second + 1000j, second - 1000j, -1]
    assert state.eigenvalues[:5] == pytest.approx(expected, abs=1e-4)
    with pytest.raises(RunError, match="4 growing modes, and not 2"):
        Simulation(line(40), spinning(-0.9)).steady(2)


def test_with_no_energy_the_state_is_the_one_that_a_run_reaches():
    def switch(start):
        field = Field("c", diffusion=1, initial=start)
        return Equations([field], [terms.Reaction("c*(1 - c)*(c - 0.3)", {"c": 1})])

    ends = [Simulation(line(8), switch(start)).steady(modes=1) for start in (0.299, 0.301)]
    assert [state.c_max for state in ends] == pytest.approx([0, 1], abs=1e-9)
    assert [state.eigenvalues[0] for state in ends] == pytest.approx([-0.3, -0.7])
    assert Simulation(line(8), switch(0.4)).steady(1).c_max == pytest.approx(0.3)


def test_fixed_values_and_formulas_of_time_are_held_at_the_time_that_is_given():
    ends = [terms.BoundaryValue("left", {"c": "t"}), terms.BoundaryValue("right", {"c": 0})]
    run = Simulation(line(50), Equations([Field("c", diffusion="t/2")], ends), sources={"c": "4*t"})
    state = run.steady(time=2, modes=2)
    x = run.domain.bulk_space.tabulate_dof_coordinates()[:, 0]
    assert state["c"].x.array == pytest.approx(2 * (1 - x) + 4 * x * (1 - x), abs=1e-9)
    assert state.eigenvalues == pytest.approx([-(math.pi**2), -4 * math.pi**2], rel=2e-3)


def test_a_stream_has_its_slowest_mode_and_keeps_no_sum():
    given = [terms.Convection([4], inflow={"left": {"c": 1}})]
    state = Simulation(line(200), Equations([Field("c", diffusion=1)], given)).steady(modes=1)
    k = brentq(lambda k: math.tan(k) - 4 * k / (k * k - 4), 1.6, 1.99)  # after Danckwerts
    assert [state.c_min, state.c_max] == pytest.approx([1, 1], abs=1e-9)
    assert state.eigenvalues[0] == pytest.approx(-4 - k * k, rel=1e-3)


@pytest.mark.parametrize("law", WALLS)
def test_a_mode_fades_in_a_run_at_its_own_rate(law):
    model = Model(0.15, wall=WALLS[law], mobility="2 - phi^2", wall_mobility="1 + psi^2/2")
    domain = Domain.rectangle((1, 0.5), (16, 8), walls=["bottom"])
    search = Simulation(domain, model, "tanh((0.4 - x)/0.2)")
    state = search.steady(modes=1)
    assert max(search.drift.values()) < 1e-12
    start, rate = state.phi.copy(), state.eigenvalues[0].real
    start.x.array[:] += 1e-5 * state["mode1_phi"].x.array
    end = last(Simulation(domain, model, start, scheme=Implicit(-0.1 / rate)).run(-1 / rate))
    assert np.abs(end.phi.x.array - state.phi.x.array).max() == pytest.approx(1e-5 / math.e, 5e-3)


@pytest.mark.parametrize(
    "potential",
    [potentials.flory_huggins(0.5), potentials.double_obstacle()],
    ids=["log", "obstacle"],
)
def test_a_potential_with_bounds_comes_to_the_rest_of_a_run(potential):
    arguments = line(60), Model(0.08, potential=potential), "0.5*cos(pi*x) + 0.1"
    rest = last(Simulation(*arguments).run(5))
    assert Simulation(*arguments).steady(modes=1).energy == pytest.approx(rest.energy, rel=1e-7)


def test_the_units_do_not_matter():
    def found(length, time):
        model = Model(
            gradient=0.01 * length**2, potential="(phi^2 - 1)^2/4", mobility=length**2 / time
        )
        state = Simulation(line(60, length), model, f"cos(3*x/{length})").steady(modes=2)
        return [state.energy / length, *(state.eigenvalues * time)]

    assert found(1e-8, 1e-12) == pytest.approx(found(1, 1), rel=1e-6)


def rests(names):
    found = {
        name: loaded(CASES[name], model__epsilon=0.4)
        if name != "compartments"
        else loaded(CASES[name])
        for name in names
    }
    states = {name: run.steady(modes=2) for name, run in found.items()}
    states["saddle"] = Simulation(
        line(60, 12, symmetry="axial"), tilted(0.2, "tanh(3 - x)")
    ).steady(1)
    return {n: [s.energy, *s.eigenvalues.real, *s.barriers] for n, s in states.items()}


ON_RANKS = ["compartments", "a wall seen from inside", "a solid core"]


def test_three_ranks_give_the_same_with_regions_and_a_solid():
    succeeds(python(3, __file__))
    theirs = json.loads(Path("found.json").read_text())
    for name, own in rests(ON_RANKS).items():
        assert theirs[name] == pytest.approx(own, rel=1e-6), name


def test_the_command_saves_a_folder_that_can_be_drawn_and_started_from(liuwu):
    text = succeeds(
        launch(2, "steady", "critical-nucleus", "--unstable", "1", "--modes", "2", *COARSE)
    )
    run = load("runs/critical-nucleus-steady")
    assert "1 growing mode" in text and "the mesh's error" in text
    assert (run.info["status"], run.info["unstable"], len(run.info["barriers"])) == ("steady", 1, 2)
    assert run.info["eigenvalues"][0][0] > 0 and np.shape(run.info["eigenvalues"]) == (2, 2)
    assert run.bulk()["mode1_phi"].max() == 1
    succeeds(liuwu("plot", run.folder))
    succeeds(liuwu("plot", run.folder, "--only", "snapshots", "--field", "mode2_phi"))
    assert (run.folder / "modes.png").exists()
    again = sets(f"initial.from={run.folder}", "time.end=1")
    succeeds(liuwu("run", "critical-nucleus", *COARSE, *again))
    assert np.ptp(load("runs/critical-nucleus").history["energy"]) < 1e-9


COARSE = sets("domain.cells=[20, 16]")


@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        (["nucleation"], "lets no state be steady"),
        (["couette"], "cannot go with a search"),
        (["constant-current"], "change a conserved amount"),
        (["permeation", "--unstable", "-1"], "at least 0"),
        (["permeation", "--modes", "51"], "limit is 50"),
    ],
)
def test_what_has_no_steady_state_is_refused(arguments, phrase, liuwu):
    refused(liuwu("steady", *arguments), phrase)
    assert not Path("runs").exists()


def test_a_search_that_fails_says_so_and_reports_no_state(liuwu):
    result = liuwu("steady", "permeation", "--unstable", "1", *sets("domain.cells=[10]"))
    refused(result, "no steady state", status=1)
    record = json.loads(Path("runs/permeation-steady/run.json").read_text())
    assert record["status"] == "failed" and "eigenvalues" not in record


if __name__ == "__main__":
    result = rests(ON_RANKS)
    if MPI.COMM_WORLD.rank == 0:
        Path("found.json").write_text(json.dumps(result))
