"""Tables as functions of the time, the position and the fields."""

import json
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from mpi4py import MPI
from scipy.integrate import solve_ivp
from support import last, launch, line, refused, sets, succeeds

import liuwu_fem
from liuwu_fem import (
    BDF2,
    SAV,
    Adapt,
    Auto,
    Chebyshev,
    Domain,
    Equations,
    Field,
    Implicit,
    InputError,
    Model,
    RunError,
    Simulation,
    Stabilized,
    Table,
    forms,
    terms,
)
from liuwu_fem._kernel.loop import Loop
from liuwu_fem._kernel.store import Buffer, given, scalar
from liuwu_fem._simulation.simulation import loop_of
from liuwu_fem._symbolic.curve import Curve
from liuwu_fem._symbolic.expression import apply
from liuwu_fem.potentials import wetting

PULSE = [0, 0.4, 0.4002, 0.401, 1], [0, 0, 3000, 0, 0]  # which brings 1.5
DENSE = np.linspace(0, 1, 100_001)
PHASES = np.linspace(-1.5, 1.5, 301)
WELL = Table((PHASES, (PHASES**2 - 1) ** 2 / 4))


def fed(source, table, scheme=None, cells=4, **options):
    equations = Equations([Field("c", diffusion=1)], parameters={"feed": Table(table)})
    return Simulation(line(cells), equations, sources={"c": source}, scheme=scheme, **options)


def uneven(rng, count):
    return np.cumsum(rng.exponential(size=count) ** 3 + 1e-3), rng.normal(size=count)


@pytest.mark.parametrize("count", [2, 3, 7, 90])
def test_values_and_bounds_of_a_table_and_its_spline(count):
    rng = np.random.default_rng(count)
    x, y = uneven(rng, count)
    table, places = Curve(x, y), np.sort([*x, *rng.uniform(x[0] - 1, x[-1] + 1, 3000)])
    for some in (places, places[::9]):  # many values are looked up in another way
        assert table(some) == pytest.approx(np.interp(some, x, y), abs=1e-12)
    spline = table.spline()
    assert spline(x) == pytest.approx(y, abs=1e-7)
    for curve in (spline, spline.derivative(), spline.derivative().derivative()):
        size = np.abs(curve(places)).max() + 1
        assert curve(np.nextafter(x, -np.inf)) == pytest.approx(curve(x), abs=1e-8 * size)
    first, final = np.sort(rng.integers(len(places), size=(2, 200)), axis=0)
    for curve in (table, table.derivative(), spline, spline.derivative()):
        values, (low, high) = curve(places), curve.pieces.bounds(places[first], places[final])
        seen = [values[i : j + 1] for i, j in zip(first, final, strict=True)]
        least, most = (np.array([*map(extreme, seen)]) for extreme in (min, max))
        slack = 1e-12 * np.abs(values).max()
        assert (low <= least + slack).all() and (high >= most - slack).all()
        if curve is table:
            assert np.array([low, high]) == pytest.approx(np.array([least, most]))
        assert np.isnan(curve(np.full(2000, np.nan))).all() and np.isnan(curve(np.nan))


@pytest.mark.parametrize(("rows", "digits"), [(301, ".4f"), (20_000, ".4f"), (20_000, "g")])
def test_rounding_does_not_give_a_dense_energy_a_false_curvature(rows, digits):
    x = np.linspace(-1.5, 1.5, rows)
    y = np.array([float(format(value, digits)) for value in (x**2 - 1) ** 2 / 4])
    bend, inner = Curve(x, y).spline().derivative().derivative(), np.linspace(-1.2, 1.2, 999)
    assert bend(inner) == pytest.approx(3 * inner**2 - 1, abs=0.1)


def test_the_spline_of_a_dense_table_keeps_a_narrow_dip():
    dipped = DENSE**2 - 1e-3 * np.exp(-(((DENSE - 0.3001) / 1e-4) ** 2))
    assert np.abs(Curve(DENSE, dipped).spline()(DENSE) - dipped).max() < 1e-7


@pytest.mark.parametrize("scheme", [Auto(), Implicit(0.1), Chebyshev(0.1)])
def test_a_pulse_of_a_thousandth_of_the_run_brings_its_amount(scheme):
    assert last(fed("feed(t)", PULSE, scheme).run(1)).mass_c == pytest.approx(1.5, rel=1e-9)
    assert last(fed("feed(t % 1)", PULSE, scheme).run(2.5)).mass_c == pytest.approx(4.5, rel=1e-9)
    bell = DENSE, 5 + 1000 * np.exp(-(((DENSE - 0.37) / 2e-4) ** 2))
    amount = last(fed("feed(t) - 5", bell, scheme).run(1)).mass_c
    assert amount == pytest.approx(0.2 * np.sqrt(np.pi), rel=1e-4)


@pytest.mark.parametrize("scheme", [Stabilized(0.05), BDF2(0.05), SAV(0.05)])
def test_schemes_whose_uneven_steps_are_of_first_order_divide_a_pulse(scheme):
    model = Model(1.0, potential="phi^2", parameters={"feed": Table(PULSE)})
    simulation = Simulation(line(2), model, 0.0, sources={"phi": "feed(t)"}, scheme=scheme)
    assert last(simulation.run(1)).mass_bulk == pytest.approx(1.5, rel=1e-3)


def test_a_short_step_after_steps_of_second_order_takes_their_drift_for_no_leak():
    sources = {"phi": "sin(20 * t)"}
    simulation = Simulation(line(2), Model(1.0), 0.0, sources=sources, scheme=BDF2(0.01))
    exact = (1 - np.cos(19.9)) / 20
    assert last(simulation.run(0.995)).mass_bulk == pytest.approx(exact, abs=2e-3)


@pytest.mark.parametrize("scheme", [Implicit(), Chebyshev()])
def test_a_pulse_is_found_even_if_it_is_too_small_to_have_corners(scheme):
    x, y = [*PULSE[0], 2], [*PULSE[1], 1e9]
    assert last(fed("feed(t)", (x, y), scheme).run(1)).mass_c == pytest.approx(1.5, rel=2e-3)


def test_a_dense_smooth_table_takes_the_steps_of_its_formula():
    table = DENSE, np.sin(20 * DENSE)
    by_table, by_formula = (
        last(fed(f"{own} * cos(pi * x)", table, cells=20).run(1))
        for own in ("feed(t)", "sin(20*t)")
    )
    assert by_table.step <= 1.2 * by_formula.step
    assert by_table.c_max == pytest.approx(by_formula.c_max, rel=2e-3)


def test_a_pulse_in_a_fixed_value_and_in_a_rate():
    fields = [Field("c", diffusion=1), Field("a", on="global", initial=1)]
    stated = [terms.Reaction("feed(t) * a", {"a": -1}, on="global")]
    stated += [terms.BoundaryValue("left", {"c": "feed(t)"})]
    equations = Equations(fields, stated, parameters={"feed": Table(PULSE)})
    state = last(Simulation(line(400), equations).run(1))
    assert state.a == pytest.approx(np.exp(-1.5), rel=2e-3)
    slowest = 2 * 1.5 * np.exp(-(np.pi**2) / 4 * 0.5996)
    assert state.mass_c == pytest.approx(slowest, rel=3e-3)


@pytest.mark.parametrize("domain", ["line", "square"])
def test_a_profile_that_is_narrower_than_a_cell_keeps_its_amount(domain):
    domain = line(7) if domain == "line" else Domain.rectangle(size=(1, 1), cells=(7, 3), walls=[])
    equations = Equations([Field("c", diffusion=1)], parameters={"profile": Table(PULSE)})
    for source, amount in [("profile(x)", 1.5), ("profile(x) > 1500", 5e-4)]:
        simulation = Simulation(domain, equations, sources={"c": source})
        assert last(simulation.run(1)).mass_c == pytest.approx(amount, rel=2e-3)


@pytest.mark.parametrize("is_even", [False, True])
def test_the_compiled_lookup_gives_the_values_of_numpy(is_even):
    rng = np.random.default_rng(2)
    x, y = uneven(rng, 60)
    x = np.linspace(-1, 3, 60) if is_even else x
    table, places = Curve(x, y), np.array([*x, np.nan, *rng.uniform(x[0] - 1, x[-1] + 1, 1500)])
    assert is_even == (not table.pieces.guide.strides)
    for curve in (table, table.derivative(), table.spline(), table.spline().derivative()):
        result, first = given(0 * places), scalar(Buffer([x[3]]), 0)
        formula = apply(curve, given(places)) * apply(table, first + 0.01 * apply(table, first))
        Loop(MPI.COMM_SELF, len(places), [(result, formula)]).run()
        expected = np.array([*map(curve, places)]) * table(x[3] + 0.01 * y[3])
        assert result.buffer.array == pytest.approx(expected, rel=1e-9, abs=1e-11, nan_ok=True)
        assert curve(places) == pytest.approx(
            np.array([*map(curve, places)]), abs=1e-11, nan_ok=True
        )


def test_a_table_of_a_field_runs_in_the_compiled_kernel():
    x, _ = uneven(np.random.default_rng(1), 40)
    x = 1.2 * (x - x[0]) / np.ptp(x)
    y = x * (2 + np.sin(9 * x)) / 3
    equations = Equations(
        [Field("c", initial="1 - x / 2")],
        [terms.Reaction("loss(c) * clock(t)", {"c": -1})],
        parameters={"loss": Table((x, y)), "clock": Table(([0, 1], [1, 2]))},
    )
    simulation = Simulation(line(60), equations, scheme=Chebyshev(tolerance=1e-5))
    state = last(simulation.run(1))
    assert not loop_of(simulation).problem.spec(np.zeros(61)).remainder
    exact = solve_ivp(
        lambda t, c: -np.interp(c, x, y) * (1 + t), (0, 1), [1, 0.5], rtol=1e-10, atol=1e-12
    )
    assert [state.c_max, state.c_min] == pytest.approx(exact.y[:, -1], abs=1e-4)


@pytest.mark.parametrize("scheme", [Implicit(), Chebyshev(), SAV(1e-4)])
def test_a_tabulated_potential_gives_the_run_of_its_formula(scheme):
    domain, start = Domain.rectangle(size=(1, 0.5), cells=(24, 12), walls=["bottom"]), "cos(3 * x)"
    energies = []
    for potential in ("double-well", "well(phi)"):
        model = Model(
            0.06, potential=potential, wall_potential=wetting(60), parameters={"well": WELL}
        )
        state = last(Simulation(domain, model, start, scheme=scheme).run(0.003))
        energies += [
            state.energy,
            domain.integral(forms.energy(domain, model, (state.phi, state.psi))),
        ]
    assert energies == pytest.approx([energies[0]] * 4, rel=2e-5)


def test_a_table_of_the_time_stays_linear_in_an_energy():
    steep = Table(([0, 0.5, 0.501, 1], [0, 0, 1, 1]))  # whose spline would swing to −50
    equations = Equations(
        [Field("c", relaxation=1)], [terms.Energy("-on(t) * c")], parameters={"on": steep}
    )
    assert last(Simulation(line(2), equations).run(1)).mass_c == pytest.approx(0.4995, rel=1e-6)


def test_tables_in_coefficients_velocities_regions_and_an_adapting_mesh():
    def result(double, ramp, **options):
        fields = [
            Field(
                "c",
                initial=f"exp(-{double.format('50 * (x - 0.3)^2')})",
                diffusion=f"0.01 + {double.format('c')} / 100",
            )
        ]
        stated = [terms.Convection([f"{ramp} * {double.format('x')} * (1 - x)"])]
        tables = {"twice": Table(([0, 100], [0, 200])), "ramp": Table(([0, 0.5], [0, 0.5]))}
        history = {"moment": f"{double.format('integral(c * x)')} + maximum({double.format('c')})"}
        simulation = Simulation(
            line(60), Equations(fields, stated, parameters=tables), history=history, **options
        )
        return last(simulation.run(1)).moment

    for options in ({}, {"adapt": Adapt()}):
        expected = result("(2 * ({}))", "min(t, 0.5)", **options)
        assert result("twice({})", "ramp(t)", **options) == pytest.approx(expected, rel=1e-3)


def test_a_run_stops_when_a_field_is_well_beyond_its_table():
    def run(rate, start=0.5, end=5, **options):
        parameters = {"gain": Table(([0, 1], [1, 1]))}
        equations = Equations(
            [Field("c", initial=start)], [terms.Reaction(rate, {"c": 1})], parameters=parameters
        )
        return last(Simulation(line(2), equations, **options).run(end, every=0.05))

    assert run("gain(c)", end=0.55).c_max == pytest.approx(1.05)
    assert run("where(c < 1, gain(c), 1) * gain(t)").c_max == pytest.approx(5.5)
    with pytest.raises(RunError, match=r"reaction.1 needs gain\(1.1\d*\).* from 0 to 1"):
        run("gain(c)")
    with pytest.raises(InputError, match=r"needs gain\(-3\) at t = 0"):
        run("gain(c)", start=-3)
    for column in ("gain(mean(c))", "integral(gain(c))"):
        with pytest.raises(RunError, match=r"a column needs gain\(1.1"):
            run("1", history={"own": column})


@pytest.mark.parametrize(
    ("source", "phrase"),
    [("feed", r"as in feed\(t\)"), ("feed(t, x)", "takes one value"), ("fed(t)", "mean 'feed'")],
)
def test_a_misused_table_is_explained(source, phrase):
    with pytest.raises(InputError, match=phrase):
        fed(source, PULSE)
    with pytest.raises(InputError, match="'well' is a table"):
        Model(0.1, potential="well", parameters={"well": WELL})


CASE = """\
[data.feed]
file = "pulse.csv"
columns = ["time", "flux"]

[data.well]
file = "well.txt"

[domain]
shape = "rectangle"
size = [1.0, 0.5]
cells = [16, 8]

[model]
epsilon = 0.1
potential = "well(phi)"

[initial]
phi = "0.5 * cos(pi * x)"

[source]
phi = "feed(100 * t) * 10"

[time]
end = 0.01
scheme = "chebyshev"
"""


def test_a_case_with_tables_on_several_ranks_with_its_copies_and_a_restart():
    Path("case.toml").write_text(CASE)
    rows = (f"7;{y};{x}".replace(".", ",") for x, y in zip(*PULSE, strict=True))
    Path("pulse.csv").write_text("\n".join(["A pulse", "", "Lot;Flux;Time", *rows]))
    np.savetxt("well.txt", np.c_[PHASES, WELL(PHASES)], header="phi energy")
    assert "warning" not in succeeds(launch(1, "run", "case.toml", "-o", "one"))
    succeeds(launch(2, "run", "case.toml", "-o", "two", *sets("time.end=0.005")))
    Path("pulse.csv").write_text("time,flux\n0,0\n1,1\n")
    refused(launch(1, "run", "case.toml", "-o", "two", "--resume"), "data.feed has other values")
    succeeds(launch(3, "run", "one/case.toml", "-o", "two", "--resume"))
    one, two = (liuwu_fem.load(name).history for name in ("one", "two"))
    assert one["mass_bulk"][-1] - one["mass_bulk"][0] == pytest.approx(0.075, rel=1e-9)
    assert two["energy"][-1] == pytest.approx(one["energy"][-1], rel=1e-4)
    Path("pulse.csv").write_text("time,flux\n0,0\n1,x\n2,0\n")
    result = launch(2, "check", "case.toml")
    refused(result, "data.feed: pulse.csv: row 3 has 'x'")
    assert "mistakes" not in result[1]


def test_expansions_exact_solutions_and_steady_states_take_tables():
    Path("case.toml").write_text(CASE.replace("[source]", "[exact]"))
    Path("pulse.csv").write_text("time,flux\n0,0\n1,0.05\n")
    np.savetxt("well.txt", np.c_[PHASES, WELL(PHASES)])
    Path("named.toml").write_text(succeeds(launch(1, "check", "case.toml", "--expand")))
    usual = liuwu_fem.load_case("case.toml", {"model.potential": "double-well"}).steady()
    assert liuwu_fem.load_case("named.toml").steady().energy == pytest.approx(
        usual.energy, rel=1e-6
    )
    changes = {"exact.phi": "0.3 * cos(pi * x) * (1 + feed(50 * t))", "time.scheme": "implicit"}
    study = liuwu_fem.converge(
        "case.toml", changes | {"time.dt": 0.002}, refine="space", levels=3, manufacture=True
    )
    assert study.orders["phi"]["l2"][-1] == pytest.approx(2, abs=0.15)


BOX = {"shape": "rectangle", "size": [1.0, 0.5], "cells": [12, 6], "walls": ["bottom"]}
DROP = "tanh((0.3 - sqrt((x - 0.5)^2 + y^2)) / 0.15)"
PAIRS = {  # each @(…) is a table that changes nothing
    "a flow": {
        "flow": {"density": 1, "viscosity": 1, "gravity": [0, "-@(10 * t)"]},
        "boundary.bottom": {"slip": "0.1 + @(phi) / 20", "velocity": ["@(x * (1 - x) * t)", 0]},
    },
    "an inflow": {
        "convection.velocity": ["@(y) * (1 + @(t))", 0],
        "boundary.left.inflow": {"phi": "@(y - t)"},
    },
    "a solid": {
        "elasticity": {"young": "2 + @(phi)", "poisson": 0.3, "misfit": "0.1 * @(phi)"},
        "boundary.top.traction": [0, "@(x * t)"],
        "boundary.bottom.displacement": [0, 0],
    },
    "anisotropy": {"model.anisotropy": "1 + 0.05 * @(nx)^2", "energy.bulk": "@(dx(phi) / 9)^2"},
    "noise": {"noise.temperature": 1e-4, "time.dt": 0.002, "model.mobility": "2 + @(x - t)"},
    "walls": {
        "model.wall_mobility": "2 + @(psi)",
        "model.wall": "allen-cahn",
        "model.wall_potential": {"kind": "wetting", "angle": "70 + @(x + t)"},
    },
    "regions and degree 2": {
        "domain.degree": 2,
        "region.west.where": "@(x) < 0.5",
        "region.east": {},
        "field.c": {"on": ["west"], "capacity": "1 + @(x)", "diffusion": "1 + @(c)"},
        "field.c.initial": "@(x)",
        "reaction.own": {"rate": "@(mean(c)) + dx(@(c)) * @(mu / 20)", "changes": {"c": 1}},
        "energy.bulk": "@(c) * phi",
    },
}


@pytest.mark.parametrize("feature", PAIRS)
def test_tables_go_with_each_feature(feature, liuwu):
    Path("same.csv").write_text("a,b\n-3,-3\n3,3\n")
    base = {
        "domain": BOX,
        "model": {"epsilon": 0.1},
        "initial": {"phi": DROP},
        "time": {"end": 0.01},
    }
    Path("case.toml").write_text(tomli_w.dumps(base | {"data": {"same": {"file": "same.csv"}}}))
    for name in ("", "same"):
        changes = json.loads(json.dumps(PAIRS[feature]).replace("@", name))
        simulation = liuwu_fem.load_case("case.toml", changes)
        with liuwu_fem.Writer(simulation, f"by-{name}") as writer:
            for state in simulation.run():
                writer.write(state)
    plain, own = (liuwu_fem.load(f"by-{name}").history for name in ("", "same"))
    for column in ("energy", "mass_bulk", "phi_max"):
        assert own[column][-1] == pytest.approx(plain[column][-1], rel=1e-3)
    if feature == "regions and degree 2":
        succeeds(liuwu("plot", "by-same", "--only", "report", "--movie", "none"))
        assert "same, from same.csv" in Path("by-same/report.html").read_text()
