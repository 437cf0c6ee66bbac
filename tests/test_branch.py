"""Branches of steady states and their events, against known values."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from scipy.optimize import brentq
from support import WALLS, line, python, succeeds

from liuwu_fem import (
    Domain,
    Equations,
    Field,
    InputError,
    Model,
    RunError,
    Simulation,
    follow,
    potentials,
    terms,
    walls,
)


def kinetics(domain, rates, starts, diffusion=10.0, **options):
    """Fields that react and diffuse, with a parameter p."""
    spread = diffusion if isinstance(diffusion, dict) else dict.fromkeys(rates, diffusion)
    fields = [Field(name, diffusion=spread[name], initial=starts[name]) for name in rates]
    given = [terms.Reaction(rate, {name: 1}) for name, rate in rates.items()]
    given += options.pop("more", [])
    return Simulation(domain, Equations(fields, given, parameters={"p": 1}), **options)


def scalar(rate, start):
    return kinetics(line(2), {"c": rate}, {"c": start}, 1000.0)


def events(diagram, branch=None):
    return [(e.kind, e.value) for e in diagram.events if branch in (None, e.branch)]


def close(*expected, rel=1e-6, abs=1e-7):
    return [(kind, pytest.approx(value, rel=rel, abs=abs)) for kind, value in expected]


@pytest.mark.parametrize(
    ("mu", "thick", "both", "thin"),
    [(-0.05, 0.447143, 0.638862, 0.776996), (-0.2, 0.892057, 0.938989, 0.979384)],
)
@pytest.mark.parametrize("mesh", [{"cells": [500]}, {}], ids=["fixed", "adapting"])
def test_the_prewetting_loop_has_cahns_folds_and_coexistence(mu, thick, both, thin, mesh):
    changes = {"parameters.mu": mu, "domain.size": [14], "domain.cells": [500 if mesh else 28]}
    changes |= {} if mesh else {"adapt": {}}
    diagram = follow("prewetting", "parameters.h", 0.3, 1.1, changes=changes)
    expected = ("coexistence", both), ("fold", thin), ("fold", thick)
    assert events(diagram) == close(*expected, rel=1e-3)
    first, second = diagram.events[0].states
    assert first.energy == pytest.approx(second.energy, abs=1e-6) and first.phi_max < second.phi_max
    table, (_, up, down) = diagram.table, np.flatnonzero(diagram.table["event"] != "")
    assert table["parameters.h"][[0, -1]].tolist() == [0.3, 1.1]
    assert table["unstable"].tolist() == [up < i < down for i in range(len(table["event"]))]
    assert ((table["growth"] > 0) == (table["unstable"] > 0)).all()
    turns = np.flatnonzero(np.diff(np.sign(np.diff(table["parameters.h"])))) + 1
    assert turns.tolist() == [up, down] and 0 < diagram.space_error < 3e-4


@pytest.mark.parametrize("depth", [1.0, 0.01])
@pytest.mark.parametrize("ends", [(-1, 1.3), (1, -0.7)])
def test_a_loop_is_located_to_six_digits_however_narrow_it_is(depth, ends):
    energy = terms.Energy(f"c^4/4 - {depth}*c^2/2 - (p - 0.1)*c")
    field = Field("c", gradient=100, relaxation=1, initial=0)
    diagram = follow(
        Simulation(line(2), Equations([field], [energy], parameters={"p": 0})), "p", *ends
    )
    edge = np.sign(ends[1]) * 2 * (depth / 3) ** 1.5
    assert events(diagram) == close(
        ("coexistence", 0.1), ("fold", 0.1 + edge), ("fold", 0.1 - edge)
    )


def test_bratus_problem_turns_once_and_runs_off_along_the_end_of_its_range():
    ends = [terms.BoundaryValue(side, {"c": 0}) for side in ("left", "right")]
    diagram = follow(kinetics(line(200), {"c": "p*exp(c)"}, {"c": 0}, 1.0, more=ends), "p", 0, 4)
    assert events(diagram) == close(("fold", 3.513830719), rel=1e-4)
    assert diagram.table["p"][-1] < 1e-3 and diagram.table["c_max"][-1] > 10


def test_a_fixed_value_can_be_followed():
    ends = [terms.BoundaryValue(side, {"c": "p"}) for side in ("left", "right")]
    diagram = follow(kinetics(line(200), {"c": "exp(c)"}, {"c": 0}, 1.0, more=ends), "p", 0, 2)
    assert events(diagram) == close(("fold", math.log(3.513830719)), rel=1e-4)
    assert diagram.table["c_min"] == pytest.approx(diagram.table["p"], abs=1e-9)


def brusselator(domain, diffusion):
    rates = {"a": "2 - (p + 1)*a + a^2*b", "b": "p*a - a^2*b"}
    return kinetics(domain, rates, {"a": 2, "b": 1}, diffusion)


def test_the_brusselator_has_its_hopf_points():
    diagram = follow(brusselator(line(30), 0.05), "p", 2, 7)
    k2 = (60 * math.sin(math.pi / 60)) ** 2
    assert events(diagram) == close(("hopf", 5), ("hopf", 5 + 0.1 * k2))
    assert diagram.table["unstable"][-1] == 4
    assert diagram.events[0].states[0].eigenvalues[0] == pytest.approx(2j, abs=1e-6)


def test_turing_modes_that_cross_together_are_told_apart():
    diagram = follow(brusselator(line(60, 12), {"a": 1, "b": 8}), "p", 2, 3.2)
    k2 = (10 * np.sin(np.pi * np.arange(1, 9) / 120)) ** 2
    onsets = np.sort((1 + k2) * (1 + 4 / (8 * k2)))
    assert events(diagram) == close(*(("branch", p) for p in onsets[onsets < 3.2]))


def test_a_narrow_window_of_instability_is_not_stepped_over():
    diagram = follow(scalar("(1e-4 - (p - 0.4)^2)*(c - 1) - (c - 1)^3", 1), "p", 0, 1, switch=True)
    assert events(diagram) == close(("branch", 0.39), ("branch", 0.41))
    for branch in (1, 2):  # the two halves of a circle
        p, c = (diagram.table[name][diagram.table["branch"] == branch] for name in ("p", "c_max"))
        assert np.hypot(p - 0.4, c - 1) == pytest.approx(0.01, abs=1e-6)
        assert p[[0, -1]] == pytest.approx([0.39, 0.41])
    assert diagram.table["branch"].max() == 2


def test_both_halves_of_a_transcritical_branch_are_followed():
    diagram = follow(scalar("(c - exp(p))*(p - 0.5 - c + exp(p))", 1), "p", 0, 1, switch=True)
    assert events(diagram) == close(("branch", 0.5))
    table = diagram.table
    p, c, unstable = (table[name][table["branch"] > 0] for name in ("p", "c_max", "unstable"))
    assert c == pytest.approx(np.exp(p) + p - 0.5, abs=1e-6) and (p.min(), p.max()) == (0, 1)
    assert (unstable == (p < 0.499)).all()


@pytest.mark.parametrize("flaw", [1e-2, 1e-4])
def test_a_pitchfork_that_the_model_opens_is_no_branch_point(flaw):
    diagram = follow(scalar(f"{flaw} + p*(c - 1) - (c - 1)^3", 1), "p", -1, 1)
    assert events(diagram) == [] and diagram.table["c_max"][-1] == pytest.approx(2, abs=0.01)


def test_the_tip_of_a_pitchfork_is_a_branch_point_and_no_fold():
    diagram = follow(scalar("(p - 0.2)*c - c^3", 1), "p", 1, -1, switch=True)
    assert events(diagram) == close(("branch", 0.2))
    table = diagram.table
    assert table["c_max"][table["branch"] == 0][-1] == pytest.approx(-(0.8**0.5))
    assert sorted(table["p"][(table["branch"] > 0) & (abs(table["p"]) == 1)]) == [-1, 1]


@pytest.mark.parametrize(
    ("domain", "onsets", "branches"),
    [
        (lambda: Domain.disk(h=0.15, walls=[]), [(3.38996, 2)], 1),
        (lambda: Domain.rectangle((2, 2), (10, 10), walls=[]), [(2.4674, 2)], 2),
        (lambda: Domain.rectangle((2, 1.96), (16, 16), walls=[]), [(2.4674, 1), (2.5691, 2)], 2),
        (lambda: line(24, 4, periodic=["x"]), [(2.4674, 2)], 1),
    ],
    ids=["disk", "square", "oblong", "ring"],
)
def test_modes_make_one_event_if_only_the_mesh_splits_them(domain, onsets, branches):
    field = Field("c", gradient=1, mobility=1, initial=0)
    equations = Equations([field], [terms.Energy("c^4/4 - p*c^2/2")], parameters={"p": 1})
    diagram = follow(Simulation(domain(), equations), "p", 1.5, 4, switch=True)
    assert events(diagram, 0) == close(*(("branch", p) for p, _ in onsets), rel=0.012)
    table = diagram.table
    assert {*table["unstable"][table["branch"] == 0]} == {0, *(count for _, count in onsets)}
    assert table["branch"].max() == branches and len(diagram.events) == len(onsets)
    assert (table["energy"][table["p"] == 4][1:] < -0.01).all()


def polarity(domain):
    fields = [Field("b", diffusion=0.5, initial="p"), Field("a", on="wall", diffusion=0.005)]
    rate = terms.Reaction("b*(0.1 + a^2/(0.09 + a^2)) - a", {"b": -1, "a": 1}, on="wall")
    return Simulation(domain, Equations(fields, [rate], parameters={"p": 1}))


def test_a_cell_polarises_where_the_first_harmonic_branches_off():
    half_disk = Domain.disk(h=0.04, symmetry="axial")
    diagram = follow(polarity(half_disk), "p", 0.7, 1.3)
    found = events(diagram)
    assert [found[0], found[-1]] == close(("branch", 0.877482), ("branch", 1.137254), rel=1e-3)
    total = (diagram.table["mass_b"] + diagram.table["mass_a"]) / diagram.table["p"]
    assert np.ptp(total) < 1e-11


def test_on_a_whole_ball_that_harmonic_is_threefold():
    diagram = follow(polarity(Domain.ball(h=0.25)), "p", 0.85, 0.885)
    assert events(diagram) == close(("branch", 0.877482), rel=0.01)
    assert {*diagram.table["unstable"]} == {0, 3}


@pytest.mark.parametrize(("radius", "onset"), [(10, 1.00682), (20, 1.00166)])
def test_a_thread_breaks_up_near_plateaus_limit_though_the_mesh_is_lopsided(radius, onset):
    length = math.pi * radius / onset

    def found(fineness):
        cells = fineness * (radius + 8), 16
        domain = Domain.rectangle((radius + 8, length), cells, symmetry="axial", walls=[])
        thread = Simulation(domain, Model(1.0, parameters={"r": 1}), "tanh((r - x)/sqrt(2))")
        (event,) = follow(thread, "r", radius + 3, radius - 1).events
        assert event.kind == "branch"
        phi, points = event.states[0].phi.x.array, domain.bulk_space.tabulate_dof_coordinates()
        (across,) = np.nonzero(np.isclose(points[:, 1], length / 2) & (np.abs(phi) < 0.9))
        across = across[np.argsort(phi[across])]
        return np.interp(0, phi[across], points[across, 0]) * 32 / length * math.sin(math.pi / 32)

    assert (16 * found(4) - 9 * found(3)) / 7 == pytest.approx(onset, rel=1e-3)


def test_a_start_with_a_sharp_edge_gives_amounts_that_change_smoothly():
    model = Model(0.05, parameters={"r": 1})
    diagram = follow(Simulation(line(60), model, "where(x < r, 1, -1)"), "r", 0.3, 0.7)
    assert events(diagram) == []
    assert diagram.table["mass_bulk"] == pytest.approx(2 * diagram.table["r"] - 1, abs=0.01)


@pytest.mark.parametrize("law", WALLS)
def test_each_point_is_the_steady_state_of_its_value_under_each_wall_law(law):
    def droplet(angle):
        wall = potentials.wetting("angle")
        model = Model(0.1, wall=WALLS[law], wall_potential=wall, parameters={"angle": angle})
        domain = Domain.rectangle((1, 0.6), (14, 8), walls=["bottom"])
        return Simulation(domain, model, "tanh((0.5 - x)/0.14)", history={"twice": "2*angle"})

    table = follow(droplet(1), "angle", 90, 80).table
    assert table["energy"][-1] == pytest.approx(droplet(80).steady(modes=1).energy, rel=1e-8)
    assert (table["twice"] == 2 * table["angle"]).all()


def test_the_weights_of_a_conserved_sum_and_a_capacity_may_vary():
    def both(p):
        held = Field("c", diffusion=1, capacity=f"1 + {p}*x", initial="x")
        return Equations([held], model=Model(0.2, wall=walls.GMS(beta=p)))

    first, last = (Simulation(line(20, walls=["left"]), both(p), "cos(3*x)") for p in (1, 2))
    table, state = follow(first, both, 1, 2).table, last.steady(modes=1)
    assert [table["energy"][-1], table["c_max"][-1]] == pytest.approx([state.energy, state.c_max])


def test_a_models_own_argument_is_followed_to_where_its_phases_mix():
    diagram = follow(
        Simulation(line(40), Model(0.2), "cos(pi*x)"), lambda epsilon: Model(epsilon), 0.2, 0.5
    )
    assert events(diagram) == close(("branch", 1 / (80 * math.sin(math.pi / 80))))


def test_an_integral_that_starts_at_zero_does_not_set_the_steps():
    field = Field("c", gradient=0.01, relaxation=1, initial="tanh(10*(x - 0.5))")
    given = [terms.Energy("(c^2 - 1)^2/4"), terms.Reaction("5*(p - mean(c))", {"c": 1})]
    table = follow(
        Simulation(line(60), Equations([field], given, parameters={"p": 0})), "p", 0, 0.3
    ).table
    assert table["mass_c"] == pytest.approx(table["p"], abs=1e-3) and len(table["p"]) < 40


def test_twins_on_a_round_but_uneven_state_are_not_taken_for_a_turn_of_it():
    changes = {"domain.shape": "disk", "domain.h": 0.15, "reaction.supply.rate": "1.8*gamma"}
    diagram = follow("turing-ball", "parameters.gamma", 1, 13, changes=changes)
    assert [kind for kind, _ in events(diagram)] == ["branch"] * 3
    assert {*diagram.table["unstable"]} == {0, 2, 4, 6}


def test_a_saddle_is_followed_with_its_barrier():
    field = Field("phi", gradient=1, relaxation=1, initial="tanh(4 - x)")
    energy = terms.Energy("(phi^2 - 1)^2/4 - mu*phi")
    ball = line(250, 20, symmetry="spherical")
    nucleus = Simulation(ball, Equations([field], [energy], parameters={"mu": 1}))
    table = follow(nucleus, "mu", 0.2, 0.1, unstable=1).table
    low = brentq(lambda phi: phi**3 - phi - 0.1, -1, -0.6)
    uniform = ((low**2 - 1) ** 2 / 4 - 0.1 * low) * 4 / 3 * math.pi * 20**3
    assert table["energy"][-1] - uniform == pytest.approx(332.300, rel=2e-3)
    assert table["growth"][[0, -1]] == pytest.approx([0.102444, 0.023146], rel=2e-3)


def test_a_bounded_potential_is_followed_to_its_spinodal():
    model = Model(0.1, potential=potentials.flory_huggins(0.5), parameters={"m": 0})
    diagram = follow(Simulation(line(20), model, "m"), "m", -0.99, -0.6)
    assert [kind for kind, _ in events(diagram)] == ["branch"]


def test_a_name_that_the_table_uses_hides_no_column():
    def model(growth):
        return Equations([Field("c", diffusion=1)], [terms.Reaction(f"{growth} - c", {"c": 1})])

    table = follow(Simulation(line(2), model(0), history={"branch": "7"}), model, 1, 2).table
    assert table["parameters.growth"] == pytest.approx(table["c_max"])
    assert table["growth"] == pytest.approx(-1)
    assert ({*table["branch"]}, {*table["history.branch"]}) == ({0}, {7})


def test_the_units_do_not_matter():
    def found(size, time, value):
        rate = f"{size / time}*(p/{value} + c/{size} - (c/{size})^3)"
        simulation = kinetics(line(2, 1e-6), {"c": rate}, {"c": -size}, 1e-10 / time)
        return [p / value for _, p in events(follow(simulation, "p", -value, value))]

    assert found(1e-9, 1e7, 1e-12) == pytest.approx(found(1e8, 1e-9, 1e6), rel=1e-6)
    assert found(1, 1, 1) == pytest.approx([2 / 27**0.5, -2 / 27**0.5], rel=1e-6)


def test_a_branch_that_ends_within_its_range_is_a_failure():
    with pytest.raises(RunError, match=r"branch 0 could not be followed beyond p = (1|0\.999)"):
        follow(scalar("1 - p - sqrt(c)", 1), "p", 0, 2)


@pytest.mark.parametrize(
    ("make", "arguments", "phrase"),
    [
        (lambda: scalar("p - c", 0), ("q", 0, 1), "not a known parameter"),
        (lambda: scalar("p - c", 0), ("p", 1, 1), "is empty"),
        (lambda: scalar("1 - c", "p"), ("p", 0, 1), "changes neither"),
        (lambda: scalar("-p*c", 1), ("p", 1, 0), "other unknowns or conserved amounts"),
        (lambda: "wall-reaction", ("model.wall.L", 1, 0), "other unknowns"),
        (lambda: "prewetting", ("time.end", 1, 2), "no number of the model"),
        (lambda: "prewetting", ("field.phi.gradient", 1, -1), "with field.phi.gradient = -1"),
        (lambda: "nucleation", ("noise.temperature", 1, 2), "lets no state be steady"),
    ],
)
def test_what_cannot_be_followed_is_refused(make, arguments, phrase):
    with pytest.raises(InputError, match=phrase):
        follow(make(), *arguments)


def on_ranks():
    films = follow("prewetting", "parameters.h", 0.3, 1.1, changes={"domain.cells": [100]})
    cell = follow(polarity(Domain.disk(h=0.25)), "p", 0.74, 0.755, switch=True)
    return [value for diagram in (films, cell) for _, value in events(diagram)]


def test_three_ranks_find_the_same_events():
    succeeds(python(3, __file__))
    theirs = json.loads(Path("found.json").read_text())
    assert len(theirs) > 3 and theirs == pytest.approx(on_ranks(), rel=1e-5)


if __name__ == "__main__":
    result = on_ranks()
    if MPI.COMM_WORLD.rank == 0:
        Path("found.json").write_text(json.dumps(result))
