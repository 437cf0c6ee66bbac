"""Data that jumps, or is narrower than a cell, is integrated. Smooth data stays at the nodes."""

import math
from pathlib import Path

import numpy as np
import pytest
from support import last, launch, refused, succeeds

import liuwu_fem as lw
from liuwu_fem import Chebyshev, Domain, Equations, Field, Implicit, Simulation
from liuwu_fem.terms import Energy, Reaction

ROOT_PI = math.sqrt(math.pi)
DOMAINS = {
    "line": lambda: Domain.interval(1, 7),
    "square": lambda: Domain.rectangle(cells=(5, 4)),
    "ring": lambda: Domain.rectangle(cells=(5, 4), periodic=["x"]),
    "disk": lambda: Domain.disk(1, h=0.4),
    "cube": lambda: Domain.box(cells=(3, 3, 3)),
    "axial": lambda: Domain.rectangle(cells=(5, 4), symmetry="axial"),
    "spherical": lambda: Domain.interval(1, 7, symmetry="spherical"),
}
BALL = "(x - 0.41)^2 + (y - 0.52)^2 + (z - 0.47)^2"
RADIUS = "sqrt((x - 0.41)^2 + (y - 0.52)^2)"
AMOUNTS = [
    ("line", "exp(-((x - 0.31)/1e-7)^2)", 1e-7 * ROOT_PI),
    ("line", "exp(-x/1e-5)", 1e-5),
    ("line", "1/(1 + ((x - 0.5)/1e-5)^2)", 1e-5 * math.pi),
    ("line", "max(0, 1 - abs(x - 0.6)/1e-3)", 1e-3),
    ("line", "x <= 3/7", 3 / 7),
    ("line", "x % 0.01 < 0.003", 0.3),
    ("line", "sin(50*pi*x) > 0.5", 1 / 3),
    ("spherical", "x < 0.01", 4e-6 * math.pi / 3),
    ("square", "(0.2 <= x <= 0.4) and (0.25 <= y <= 0.5)", 0.05),
    ("square", "max(abs(x - 0.33), abs(y - 0.6)) < 1e-4", 4e-8),
    ("square", f"{RADIUS} < 0.3", 0.09 * math.pi),
    ("square", f"{RADIUS} < 1e-4", 1e-8 * math.pi),
    ("square", f"abs({RADIUS} - 0.3) < 1e-6", 1.2e-6 * math.pi),
    ("square", f"where({RADIUS} > 0.3, 0, sqrt(0.09 - {RADIUS}^2))", 0.018 * math.pi),
    ("square", f"exp(-({RADIUS}/1e-4)^2)", 1e-8 * math.pi),
    ("square", f"exp(-(({RADIUS} - 0.3)/3e-3)^2)", 1.8e-3 * math.pi * ROOT_PI),
    ("square", "exp(-y/1e-7)*(1 + x^2)", 4e-7 / 3),
    ("square", "exp(-((x + y - 0.7)/1e-6)^2)", 0.7e-6 * ROOT_PI),
    ("ring", "x < 0.1", 0.1),
    ("disk", "exp(-((x - 0.1)/1e-6)^2)*(abs(y) < 0.5)", 1e-6 * ROOT_PI),
    ("axial", "exp(-(x^2 + (y - 0.6)^2)/1e-6)", 1e-9 * ROOT_PI**3),
    ("cube", f"{BALL} < 1e-4", 4e-6 * math.pi / 3),
    ("cube", f"exp(-({BALL})/1e-4)", 1e-6 * ROOT_PI**3),
    ("cube", "exp(-((z - 0.4)/1e-6)^2)", 1e-6 * ROOT_PI),
    ("cube", "exp(-((x + y + z - 0.9)/1e-6)^2)", 0.405e-6 * ROOT_PI),
    ("cube", "(0.1 < x < 0.2) and (y < 1/3) and (z > 0.99)", 1e-3 / 3),
]


def fed(domain, rate, start=0, on="bulk", **options):
    field = Field("c", initial=start, on="bulk" if on == "bulk" else "wall")
    return Simulation(domain, Equations([field], [Reaction(rate, {"c": 1}, on=on)]), **options)


def gained(domain, rate, start=0, on="bulk"):
    return last(fed(domain, rate, start, on, scheme=Implicit()).run(1))


@pytest.mark.parametrize(("domain", "source", "amount"), AMOUNTS)
def test_a_source_brings_its_amount(domain, source, amount):
    assert gained(DOMAINS[domain](), source).mass_c == pytest.approx(amount, rel=5e-3, abs=0)


def test_a_narrow_source_brings_its_amount_to_its_place_wherever_it_lies():
    domain, rng = Domain.interval(1, 10), np.random.default_rng(1)
    for centre, width in zip(rng.uniform(0.4, 0.6, 8), np.geomspace(1e-3, 0.12, 8), strict=True):
        state = gained(domain, f"exp(-((x - {centre})/{width})^2)/{width * ROOT_PI}")
        assert state.mass_c == pytest.approx(1, rel=5e-3)
        moment = domain.integral(state["c"] * domain.x[0] * domain.dx)
        assert moment == pytest.approx(centre, rel=5e-3)


@pytest.mark.parametrize(
    ("domain", "on", "source", "amount"),
    [
        ("square", "wall", "0.2 <= x <= 0.31", 0.22),
        ("square", ["top"], "exp(-((x - 0.3)/1e-5)^2)", 1e-5 * ROOT_PI),
        ("square", "wall", "x >= 1", 1),
        ("cube", ["left"], "(y - 0.4)^2 + (z - 0.5)^2 < 0.01", 0.01 * math.pi),
    ],
)
def test_on_the_wall(domain, on, source, amount):
    state = gained(DOMAINS[domain](), source, on=on)
    assert state.mass_c == pytest.approx(amount, rel=5e-3)


@pytest.mark.parametrize(
    "source",
    ["cos(2*pi*x)*cos(pi*y)", "exp(-10*(x - 0.3)^2)", "where(x < 0.5, x, 1 - x)", "y^3"],
)
def test_smooth_data_stays_at_the_nodes(source):
    domain = Domain.rectangle(cells=(8, 8))
    sampled = fed(domain, "0*t", source).state["c"].x.array
    assert gained(domain, source)["c"].x.array == pytest.approx(sampled, abs=1e-12)


@pytest.mark.parametrize("scheme", [Implicit, Chebyshev])
@pytest.mark.parametrize(
    "rate",
    [
        "-(0.3 < x < 0.31)*c*100",
        "where((0.3 < x < 0.31) and (t < 9), -100*c, 0)",
        "1 - exp(log(1 + 100*c*(0.3 < x < 0.31)))",
    ],
    ids=["factor", "branch", "inseparable"],
)
def test_a_narrow_sink_in_a_well_mixed_field(rate, scheme):
    equations = Equations([Field("c", initial=1, diffusion=300)], [Reaction(rate, {"c": 1})])
    simulation = Simulation(Domain.interval(1, 4), equations, scheme=scheme())
    assert last(simulation.run(0.1)).mass_c == pytest.approx(math.exp(-0.1), rel=1e-3)


@pytest.mark.parametrize(
    ("source", "amount"),
    [
        ("exp(-((x - 0.3)/1e-4)^2)*exp(-((t - 0.6)/1e-4)^2)", 1e-8 * math.pi),
        ("exp(-((x - 0.3)^2 + (t - 0.6)^2)/1e-8)", 1e-8 * math.pi),
        ("exp(-((x - 0.2 - t/2)/1e-3)^2)", 1e-3 * ROOT_PI),
        ("abs(x - 100*(t - 0.5)) < 0.01", 2e-4),
    ],
    ids=["pulse", "inseparable pulse", "moving", "passing"],
)
def test_a_narrow_source_that_changes_with_time(source, amount):
    state = last(fed(Domain.interval(1, 4), source).run(1))
    assert state.mass_c == pytest.approx(amount, rel=5e-3, abs=0)


def drop(domain, diffusion):
    """The steady difference that drives a unit flux from left to right."""
    fluxes = [Reaction(1, {"c": 1}, on=["left"]), Reaction(1, {"c": -1}, on=["right"])]
    equations = Equations([Field("c", diffusion=diffusion)], fluxes)
    state = last(Simulation(domain, equations, scheme=Implicit()).run(1e5))
    return state.c_max - state.c_min


@pytest.mark.parametrize(
    ("domain", "diffusion", "resistance"),
    [
        ("line", "where(x <= 3/7, 1, 0.001)", 4003 / 7),
        ("line", "where(0.5 < x < 0.5001, 1e-6, 1)", 100.9999),
        ("line", "1/(1 + 1e4*exp(-((x - 0.5)/1e-3)^2))", 1 + 10 * ROOT_PI),
        ("line", "where(x < 0.5, 1, 0.01)*(1 + 1e-9*c^2)", 50.5),
        ("square", "where(x < 0.4, 1, 0.001)", 600.4),
        ("square", "where(x <= 0.4, 1, 1.01)", 0.4 + 0.6 / 1.01),
        ("cube", "where(x <= 1/3, 1, 0.01)", 67),
    ],
)
def test_layers_have_their_resistance(domain, diffusion, resistance):
    assert drop(DOMAINS[domain](), diffusion) == pytest.approx(resistance, rel=1e-4)


def test_a_thin_barrier_across_a_square_is_not_lost():
    assert 80 < drop(DOMAINS["square"](), "where(0.5 < x < 0.5001, 1e-6, 1)") < 120


def test_a_jump_of_the_energy_divides_a_solute_on_a_mesh_that_adapts():
    field = Field("c", initial=1, mobility="c")
    equations = Equations([field], [Energy("c*log(c/where(x < 1, 2, 1)) - c")])
    simulation = Simulation(Domain.interval(2, 8), equations, adapt=lw.Adapt())
    state = last(simulation.run(20))
    assert (state.c_max, state.c_min) == pytest.approx((4 / 3, 2 / 3), rel=1e-3)


def test_stripes_of_two_angles_average_to_neutral():
    angle = lw.potentials.wetting("where(x % 0.25 < 0.125, 30, 150)")
    domain = Domain.rectangle(cells=(16, 2), periodic=["x"], walls=["bottom"])
    assert abs(Simulation(domain, lw.Model(0.2, wall_potential=angle), 1).state.energy_wall) < 1e-12


CASE = """
[domain]
shape = "rectangle"
cells = [6, 5]
periodic = ["y"]
[field.c]
diffusion = "where((x - 0.5)^2 + y^2 < 0.1, 0.01, 1)*(1 + c^2)"
[field.m]
on = "wall"
diffusion = "1 + (y > 0.33)"
[source]
c = "1e3*exp(-((x - 0.1)^2 + (y - 0.2 - t)^2)/1e-3)"
m = "0.1 < y < 0.15"
[reaction.sink]
rate = "tanh(c*(x > 0.9))"
changes = { c = -1 }
[time]
end = 0.02
dt = 0.01
"""


def test_ranks_agree(liuwu):
    Path("case.toml").write_text(CASE)
    succeeds(liuwu("run", "case.toml", "-o", "1"))
    succeeds(launch(3, "run", "case.toml", "-o", "3"))
    one, three = lw.load("1"), lw.load("3")
    assert one.history["mass_c"][-1] == pytest.approx(0.02 * math.pi, rel=5e-3)
    assert np.abs(one.bulk()["c"] - three.bulk()["c"]).max() < 1e-9
    assert np.abs(one.wall()["m"] - three.wall()["m"]).max() < 1e-12


def test_features_beyond_counting_are_refused(liuwu):
    Path("case.toml").write_text(CASE)
    stripes = "--set=source.m='y % 1e-9 < 3e-10'"
    refused(liuwu("run", "case.toml", stripes), "source.m", "too fine or too many")


def test_data_that_is_finer_than_the_mesh_is_averaged():
    stripes = np.tile([1.0, 0, 0, 0], 20)
    domain = Domain.rectangle(cells=(4, 4))
    data = lw.Data(np.outer(np.append(stripes, 1), np.ones(2)), domain)
    equations = Equations([Field("c")], [Reaction("mask", {"c": 1})], parameters={"mask": data})
    assert last(Simulation(domain, equations).run(1)).mass_c == pytest.approx(0.25, rel=5e-3)
