"""Anything that depends on t is followed to the tolerance, and steps land on its switches."""

import math

import numpy as np
import pytest
import ufl
from support import gap, last, sets, small_case, succeeds

import liuwu_fem
from liuwu_fem import (
    Chebyshev,
    Domain,
    Equations,
    Field,
    Implicit,
    Model,
    Simulation,
    Stabilized,
    terms,
)
from liuwu_fem._symbolic.expression import ELEMENTARY, INVERSES
from liuwu_fem._symbolic.intervals import Interval, enclosure
from liuwu_fem._symbolic.parser import parse
from liuwu_fem._symbolic.program import Program

DROP = "tanh((0.3 - sqrt((x - 0.5)^2 + (y - 0.5)^2))/0.14)"


def square(cells=10, **options):
    return Domain.rectangle(cells=(cells, cells), **options)


def gain(source, end=100, phi=DROP, **options):
    states = list(
        Simulation(square(), Model(0.1), phi, sources={"phi": source}, **options).run(end)
    )
    return states[-1].mass_bulk - states[0].mass_bulk, [state.time for state in states]


@pytest.mark.parametrize("phi", [DROP, 1], ids=["droplet", "at rest"])
@pytest.mark.parametrize(
    ("source", "integral"),
    [
        ("0.1/sqrt(pi)*exp(-((t - 60)/2)^2)", 0.2),
        ("1e4/sqrt(pi)*exp(-((t - 61.3)/1e-5)^2)", 0.1),
        ("1e-3*(1 + 1e4/cosh((t - 37)*1e3)^2)", 0.12),
        ("10/(1 + ((t - 50)/1e-3)^2)", 0.02 * math.atan(5e4)),
        ("50*max(0, 1 - abs(t - 70)/1e-3)", 0.05),
        ("50*(tanh((t - 70)*1e4) - tanh((t - 70.001)*1e4))", 0.1),
        ("0.002*sin(pi*t/5)^2", 0.1),
        ("x*exp(-t/1e3)*exp(-((t - 20)*10)^2)", math.exp(-0.02) * math.sqrt(math.pi) / 20),
        ("exp(-((t - 40 - x)*10)^2)", math.sqrt(math.pi) / 10),
    ],
)
def test_pulses_and_waves_bring_their_integral(source, integral, phi):
    found, times = gain(source, phi=phi)
    assert found == pytest.approx(integral, rel=2e-4) and len(times) < 400


@pytest.mark.parametrize("scheme", [Implicit(), Chebyshev()], ids=repr)
@pytest.mark.parametrize(
    ("source", "integral"),
    [
        ("1e3*x*exp(-((t - 0.6)/1e-4)^2)", math.sqrt(math.pi) / 20),
        ("0.2*sin(pi*t/0.5)^2", 0.1),
        ("where(0.3 < t < 0.3001, 1e3*x, 0)", 0.05),
    ],
)
def test_each_kind_of_step_follows_a_source(source, integral, scheme):
    assert gain(source, 1, scheme=scheme)[0] == pytest.approx(integral, rel=2e-4)


def test_a_periodic_source_is_not_aliased():
    sources, times = {"phi": "0.05*cos(2*pi*t)"}, [20.25, 40]
    states = Simulation(square(4), Model(0.3), 1, sources=sources).run(40, times)
    masses = [state.mass_bulk - 1 for state in states if state.is_output]
    assert masses == pytest.approx([0, 0.05 / (2 * math.pi), 0], abs=2e-6)


@pytest.mark.parametrize("scheme", [None, Implicit(), Implicit(7.0), Stabilized(7.0)], ids=repr)
@pytest.mark.parametrize(
    ("source", "switches", "integral"),
    [
        ("where(60 < t <= 60.001, 100, 0)", [60, 60.001], 0.1),
        ("0.01*(t >= 13.7)*(t < 20)", [13.7, 20], 0.063),
        ("0.01*x*(t % 30 < 2)", [2, 30, 32, 60, 62, 90, 92], 0.04),
        ("0.01*(where(y < 0.45, 3, 5.5) < t < 6)", [3, 5.5, 6], 0.01625),
        ("1e-3*sign(sin(pi*t/40))", [40, 80], 0.02),
        ("1e-3*(t > 0)*(t^2 < 2)", [math.sqrt(2)], 1e-3 * math.sqrt(2)),
    ],
)
def test_steps_land_on_switches(source, switches, integral, scheme):
    found, times = gain(source, scheme=scheme, phi=1)
    assert found == pytest.approx(integral, rel=1e-9)
    assert all(np.isclose(times, switch, rtol=1e-12, atol=0).any() for switch in switches)


@pytest.mark.parametrize("ramp", ["min(t, 25)", "max(t - 25, 0)"])
def test_steps_land_on_the_kink_of_a_ramp(ramp):
    assert np.isclose(gain(f"1e-5 * {ramp}", phi=1)[1], 25, rtol=1e-12, atol=0).any()


def test_a_front_that_switches_node_by_node():
    found, times = gain("0.02*(0 < (t - 50)/3 - x - y/pi < 0.5)")
    assert found == pytest.approx(0.03, rel=2e-4) and len(times) < 400


@pytest.mark.parametrize("scheme", [Implicit(0.5), Stabilized(0.5)], ids=repr)
def test_a_fixed_step_that_misses_a_pulse_is_warned_of(scheme, caplog):
    gain("0.01*exp(-((t - 3)/2)^2)", 6, 1, scheme=scheme)
    gain("0.01*(t > 2.2)", 6, 1, scheme=scheme)
    assert "too long to follow" not in caplog.text
    gain("0.01*exp(-((t - 3.2)/0.01)^2)", 6, 1, scheme=scheme)
    assert caplog.text.count("too long to follow how source.phi") == 1
    gain("0.01*(3.1 < t - x/9 - y/31 < 3.2)", 6, 1, scheme=scheme)
    assert caplog.text.count("too long to follow how source.phi") == 2


@pytest.mark.parametrize("source", ["where(t > 5, 0.04, 0)", "0.2/sqrt(pi)*exp(-((t - 8)*5)^2)*5"])
@pytest.mark.parametrize("scheme", [Implicit(), Stabilized(0.02)], ids=repr)
def test_steady_waits_for_what_is_still_to_come(scheme, source):
    simulation = Simulation(square(), Model(0.1), 1, sources={"phi": source}, scheme=scheme)
    assert last(simulation.run(10, steady=1e-6)).mass_bulk == pytest.approx(1.2, rel=1e-4)


@pytest.mark.parametrize(("scheme", "latest"), [(Implicit(), 100), (None, 1e3)], ids=repr)
def test_steady_ends_a_run_once_the_source_has_passed(scheme, latest):
    sources = {"phi": "0.1*x*(5 < t < 6)"}
    simulation = Simulation(square(), Model(0.1), 1, sources=sources, scheme=scheme)
    final = last(simulation.run(1e6, steady=1e-8))
    assert simulation.is_steady and 6 <= final.time < latest
    assert final.mass_bulk == pytest.approx(1.05)


WINDOW = "exp(-((t - 70)*100)^2)*100/sqrt(pi)"  # its integral is 1


def box_in_ufl(domain, u, v):
    return ufl.conditional(abs(u["t"] - 70) < 0.005, 100, 0) * u["c"] * v["c"] * domain.dx_vertex


@pytest.mark.parametrize(
    ("coefficients", "given", "rate"),
    [
        ({"diffusion": f"0.1*{WINDOW}"}, [], 0.1),
        ({"diffusion": "10*(70 < t < 70.01)"}, [], 0.1),
        ({"mobility": f"0.1*{WINDOW}"}, [terms.Energy("c^2/2")], 0.1),
        ({"mobility": 1}, [terms.Energy(f"0.1*{WINDOW}*c^2/2")], 0.1),
        ({"relaxation": WINDOW}, [terms.Energy("c^2/2")], None),
        ({}, [terms.Reaction(f"c*{WINDOW}", {"c": -1})], None),
        ({}, [terms.ResidualForm(box_in_ufl)], None),
    ],
)
def test_a_pulse_in_any_coefficient(coefficients, given, rate):
    """A wave decays by a known factor during the pulse, and not at all otherwise."""
    domain = Domain.rectangle((1, 0.1), (40, 1), periodic=["y"], walls=[])
    equations = Equations([Field("c", initial="cos(pi*x)", **coefficients)], given)
    k2 = (80 * math.sin(math.pi / 80)) ** 2
    final = last(Simulation(domain, equations).run(100))
    assert final.c_max == pytest.approx(math.exp(-rate * k2 if rate else -1), rel=1e-3)


@pytest.mark.parametrize("scheme", [Implicit(tolerance=1e-6), Stabilized(1e-3, 30, 30)], ids=repr)
def test_a_quench_is_two_runs_in_a_row(scheme):
    def run(potential, mobility, phi, end):
        model = Model(0.1, potential=potential, mobility=mobility)
        return last(Simulation(domain, model, phi, scheme=scheme).run(end))

    domain = square()
    hot = run("phi^4/4 + phi^2/2", 0.01, DROP, 0.02)
    cold = run("phi^4/4 - phi^2/2", 1, hot.phi, 0.03)
    both = run("phi^4/4 + sign(0.02 - t)*phi^2/2", "where(t < 0.02, 0.01, 1)", DROP, 0.05)
    assert gap(both, cold) < 1e-5 < gap(both, hot) / 1e3
    assert both.energy == pytest.approx(cold.energy, rel=1e-5)


@pytest.mark.parametrize("scheme", [None, Implicit()], ids=repr)
def test_a_late_quench_finds_the_instability_of_a_quiet_mixture(scheme):
    """A steady source keeps a wave of 1e-10 alive until the quench."""
    k2, domain = (
        (40 * math.sin(math.pi / 20)) ** 2,
        Domain.rectangle((1, 0.1), (20, 1), walls=[], periodic=["y"]),
    )
    model = Model(0.1, potential="phi^4/4 + where(t < 1e3, 1, -1)*phi^2/2")
    decay, growth = k2 * (10 + 0.1 * k2), k2 * (10 - 0.1 * k2)
    sources = {"phi": f"{1e-10 * decay}*cos(2*pi*x)*(t < 1e3)"}
    final = last(
        Simulation(domain, model, 0, sources=sources, scheme=scheme).run(
            1e3 + math.log(1e7) / growth
        )
    )
    assert final.phi_max == pytest.approx(1e-3, rel=0.05)


def test_default_stabilisers_follow_a_quench(caplog):
    model = Model(0.1, potential="(1 + 500*t)*(phi^2 - 1)^2/4", wall_potential="zero")
    states = list(Simulation(square(), model, DROP, scheme=Stabilized(1e-3)).run(0.05))
    assert "energy law" not in caplog.text and states[-1].phi_max < 1.1


@pytest.mark.parametrize("source", ["1e-12", "x", "0.1*sin(100*t)"])
def test_a_source_does_not_hide_the_slow_clock(source, liuwu):
    smooth = [small_case(), *sets("initial.phi=cos(pi*x)/5", "domain.walls=[]"), "--overwrite"]
    smooth += sets(f"source.phi={source}", "source.mu=y*t")
    assert "too large" in succeeds(liuwu("run", *smooth, *sets("time.dt=0.005")))
    assert "too large" not in succeeds(liuwu("run", *smooth, *sets("time.dt=1e-5")))
    assert liuwu_fem.load("runs/small").info["dissipated_share"] == pytest.approx(1, abs=0.01)


def test_an_accurate_part_of_a_run_does_not_hide_the_slow_clock_of_another(liuwu):
    assert "too large" not in succeeds(liuwu("run", small_case(), *sets("time={end=0.01}")))
    slow = sets("time.end=0.05", "time.dt=0.01")
    assert "too large" in succeeds(liuwu("run", "small.toml", *slow, "--resume"))
    assert "too large" in succeeds(liuwu("run", "small.toml", *sets("time={end=0.1}"), "--resume"))


def test_an_enclosure_holds_every_value():
    others = ["t^2", "t^3", "t^-2", "t^-1", "t^0.3", "2^t", "t % 0.7", "1/t", "t*(1 - t)", "t == 0"]
    others += ["atan2(t, -1)", "atan2(1, t)", "where(t, 1, 2)", "min(t, -t)", "t < 1 and t >= -1"]
    chance = np.random.default_rng(3)
    for text in [f"{name}(t)" for name in ELEMENTARY + INVERSES] + others:
        formula, low = parse(text, "t"), chance.normal(0, 2, 400)
        high = low + 10 ** chance.uniform(-3, 1, 400)
        bounds = enclosure(formula, {"t": Interval(low, high)}, rounding=True)
        values = Program([formula], "t")(np.linspace(low, high, 50))[0]
        assert not ((values < bounds.low) | (values > bounds.high)).any(), text
        assert not (np.isfinite(values) & np.isnan(bounds).any(axis=0)).any(), text
        is_narrow = (high - low < 3e-3) & np.isfinite(values).all(axis=0)
        assert np.median((bounds.high - bounds.low)[is_narrow]) < 0.05, text
