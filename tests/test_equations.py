"""Fixed values, constraints, cross diffusion and gradients, beside every other feature."""

import json
import re
import sys
from html import unescape
from pathlib import Path

import numpy as np
import pytest
from equation_cases import (
    BARE,
    CASES,
    EXPLICIT,
    SQUARE,
    case_text,
    gap_between,
    history,
    simulation,
)
from support import last, python, refused, sets, succeeds

from liuwu_fem import InputError, RunError, load
from liuwu_fem._explicit.kernel import Assembled, stages_for
from liuwu_fem._simulation.simulation import loop_of

FIXED_STEPS = {"time__dt": 0.01, "time__end": 0.05}


def unexplained(run):
    """How far the conserved sums are from their starts, once all supplies are taken off."""
    h, gaps = run.history, [0.0]
    for _, weights in loop_of(run).problem.conservation.report.combinations:
        total = 0.0
        for column, weight in weights.items():
            name = column.replace("mass_bulk", "phi").removeprefix("mass_")
            total += weight * (
                h[column] - sum(h[c] for c in h if c.startswith(f"supplied_{name}_"))
            )
        gaps.append(np.ptp(total))
    return max(gaps)


@pytest.mark.parametrize("name", CASES)
def test_schemes_and_solvers_agree_and_the_accounts_close(name):
    variants = [{"time__scheme": "implicit", "time__tolerance": 1e-4}, {}]
    variants += [{"solver__method": "iterative", "time__scheme": "implicit"}]
    variants += [{"time__scheme": "chebyshev"}] * (name in EXPLICIT)
    runs = [simulation(name, **changes) for changes in variants]
    for run in runs:
        last(run.run())
        assert gap_between(runs[0].history, run.history)[0] < 2e-3
        assert name == "a constant current" or unexplained(run) < 1e-13


def test_the_conserved_sums_are_found():
    expected = {
        "fixed": ["c + b"],
        "a mean": ["c"],
        "a pool": ["pool + 0.5 s"],
        "latent heat": ["T - 0.5 c"],
        "a constant current": ["c"],
        "ions": ["p", "m"],
        "a multiplier": [],
    }
    for name, sums in expected.items():
        report = loop_of(simulation(name)).problem.conservation.report
        assert [found for found, _ in report.combinations] == sums


@pytest.mark.parametrize("name", EXPLICIT)
def test_the_kernel_serves_and_gives_the_problems_own_rate(name):
    loop = loop_of(simulation(name))
    problem, state = loop.problem, loop.current
    kernel = stages_for(problem, state.x, 0.0, 1e-12)
    assert kernel.is_compiled
    found = []
    for stages in (kernel, Assembled(problem)):
        stages.begin(state.x, state.rate, state.u + 1e-4 * state.rate)
        u = stages.advance([(0.01, 1.0, 0.0, 1e-4, 0.0), (0.02, 1.2, -0.2, 1e-4, -2e-5)])
        found.append(np.concatenate(stages.evaluate(u, 0.03)))
    assert found[0] == pytest.approx(found[1], abs=1e-10 * np.abs(found[1]).max())


def ends_of_runs(solver):
    found = {}
    for name in CASES:
        variants = {solver: {"time__dt": 0.01, "time__end": 0.01, "solver__method": solver}}
        if name in EXPLICIT and solver == "direct":
            variants["explicit"] = {
                "time__scheme": "chebyshev",
                "time__dt": 0.002,
                "time__end": 0.004,
            }
        for variant, changes in variants.items():
            found[f"{name}, {variant}"] = {k: [*v] for k, v in history(name, **changes).items()}
    return found


@pytest.mark.parametrize(("ranks", "solver"), [(2, "iterative"), (3, "direct")])
def test_any_number_of_ranks_gives_the_same(ranks, solver):
    succeeds(python(ranks, __file__, solver))
    theirs = json.loads(Path("found.json").read_text())
    for name, own in ends_of_runs(solver).items():
        assert gap_between(own, theirs[name])[0] < 1e-7, name


@pytest.mark.parametrize(
    "name", ["fixed", "a reservoir", "a floating potential", "a mean", "viscous"]
)
def test_a_run_resumes_as_if_it_had_never_stopped(name, liuwu):
    Path("case.toml").write_text(case_text(name))
    steps = sets("time.dt=0.01")
    succeeds(liuwu("run", "case.toml", "-o", "whole", *steps))
    succeeds(liuwu("run", "case.toml", "-o", "parts", *steps, *sets("time.end=0.04")))
    succeeds(liuwu("run", "case.toml", "-o", "parts", *steps, "--resume"))
    assert gap_between(dict(load("whole").history), dict(load("parts").history))[0] < 1e-8


@pytest.mark.parametrize(
    "name", ["a reservoir", "a floating potential", "a constant current", "a mean"]
)
def test_an_adapting_mesh_keeps_the_accounts_and_nears_a_fine_one(name):
    run = simulation(name, adapt__tolerance=0.004)
    state, fine = last(run.run()), history(name, domain__cells=[48, 48])
    assert state.nodes != 99
    assert name == "a constant current" or unexplained(run) < 1e-13
    for column in fine.keys() & {"energy", "voltage", "mass_c", "mass_bulk"}:
        assert getattr(state, column) == pytest.approx(fine[column][-1], 0.02)


def test_a_periodic_side_is_like_any_other_place():
    text = (
        BARE
        + """periodic = ["x"]
    [parameters]
    shift = 0
    [field.V]
    capacity = 0
    diffusion = 0.1
    [field.p]
    initial = "1 + 0.5*cos(2*pi*(x - shift))*y"
    diffusion = { p = "1 + sin(2*pi*(x - shift))/2", V = "p" }
    [field.c]
    gradient = 0.1
    anisotropy = "1 + 0.2*cos(2*theta - 1)"
    relaxation = 1
    initial = "sin(2*pi*(x - shift) + y)"
    [reaction.charge]
    rate = "p - mean(p) + dx(c)/9 - mean(dx(c))/9"
    changes = { V = 1 }
    """
    )
    first, second = (history(text, parameters__shift=s, **FIXED_STEPS) for s in (0, 0.3))
    assert first["V_max"][-1] > 0.01
    assert gap_between(first, second)[0] < 1e-8


def test_a_steady_flux_goes_on_being_counted_at_rest():
    ends = "[boundary.left]\nvalue = { c = 3 }\n[boundary.right]\nvalue = { c = 1 }"
    h = history(f"{BARE}[field.c]\ndiffusion = 2\n{ends}", time__end=1e12)
    assert len(h["time"]) < 200
    assert h["supplied_c_left"][-1] == pytest.approx(4e12, 1e-6)


def test_a_mobility_of_zero_freezes_its_field():
    text = f'{SQUARE}[model]\nepsilon = 0.2\n[initial]\nphi = "cos(3*x)*y"\n'
    frozen = simulation(text, model__wall_mobility=0)
    start, end = frozen.state, last(frozen.run())
    assert end.psi.x.array == pytest.approx(start.psi.x.array, abs=1e-6)
    assert end.energy_bulk < 0.99 * start.energy_bulk
    # With no mobility, a reaction makes Allen and Cahn's equation of it.
    text += '[reaction.r]\nrate = "mu"\nchanges = { phi = -1 }'
    named = f'{BARE}[field.c]\ngradient = 0.2\nrelaxation = 1\ninitial = "cos(3*x)*y"\n'
    plain = {"model__wall": "static", "model__kappa": 0, "model__wall_potential": "zero"}
    ours = history(text, model__mobility=0, **plain, **FIXED_STEPS)
    theirs = history(named + '[energy]\nbulk = "(c^2 - 1)^2/0.8"', **FIXED_STEPS)
    assert ours["energy"] == pytest.approx(theirs["energy"], 1e-8)


def test_no_new_name_is_reserved():
    text = (
        BARE
        + """
    [parameters]
    dx = 2
    theta = 3
    mean = 4
    [field.dt]
    diffusion = "dx*theta"
    [field.nx]
    relaxation = "1 + dt + 0*theta"
    gradient = 1
    [reaction.r]
    rate = "mean - dx*theta + nx"
    changes = { dt = 1 }
    """
    )
    assert history(text)["mass_dt"][-1] == pytest.approx(-0.2)


def test_the_report_prints_the_equations(liuwu):
    expected = {
        "ions": ["0 = ∇·(0.05 ∇V) + (p - m)", "∂m/∂t = ∇·(2 ∇m + (-2*m) ∇V)", "V = 1 + y"],
        "latent heat": ["∂T/∂t = ∇·(∇T) + 0.5 (dt(c))", "mu_c = δE/δc + 5 (T*(1 - c^2)^2)"],
        "a pool": ["2 dpool/dt = -∫Γ (pool*"],
        "viscous": ["F′(φ)/ε + (0.05*dt(phi))", "∂ₙφ + (0.02*dt(psi))"],
    }
    for name, phrases in expected.items():
        Path("case.toml").write_text(case_text(name))
        succeeds(
            liuwu("run", "case.toml", "-o", "runs/case", "--overwrite", *sets("time.end=0.01"))
        )
        succeeds(liuwu("plot", "runs/case", "--only", "mass,report"))
        page = unescape(re.sub("<.*?>", " ", Path("runs/case/report.html").read_text()))
        assert not [phrase for phrase in phrases if phrase not in page]


C = '[field.c]\ndiffusion = 1\ninitial = "x"\n'
POISSON = "[field.V]\ncapacity = 0\ndiffusion = 1\n"
PHASE = "[field.c]\ngradient = 1\nrelaxation = 1\n"
GLOBAL = '[field.g]\non = "global"\n'


def rate(text, changes="c = 1", on="bulk"):
    return f'[reaction.r]\non = "{on}"\nrate = "{text}"\nchanges = {{ {changes} }}\n'


def value(text, part="left"):
    return f"[boundary.{part}]\nvalue = {{ {text} }}\n"


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        (POISSON + "[source]\nV = 1", "has no solution"),
        (POISSON + '[source]\nV = "cos(pi*x) + 0.2"', "has no solution"),
        (C + "[field.V]\ncapacity = 0", "no equation determines V"),
        (C + GLOBAL + "capacity = 0\n" + rate("c", "g = 1"), "no equation determines g"),
        (
            "[field.V]\ncapacity = 0\ninitial = 1\n" + rate("1 + V^2", "V = 1"),
            "no solution was found for V",
        ),
        ('[field.c]\ncapacity = "x - 0.5"', "below 0"),
        ('[field.c]\ncapacity = "c"', "may use only x, y and z"),
        ("[field.c]\ndiffusion = [1, 2, 3]", "tensor for 3 axes"),
        ("[field.c]\ndiffusion = [[1, 2], [3]]", "is no tensor"),
        ("[field.c]\ndiffusion = [[1, 2], [2, 1]]", "negative along some direction"),
        ('[field.c]\ndiffusion = [[1, "3*x"], ["3*x", 1]]', "ill-posed"),
        ("[field.c]\ngradient = [[1, 0.1], [0.2, 1]]\nmobility = 1", "not symmetric"),
        (
            "[field.a]\ndiffusion = {a = 1, b = 1.01}\n[field.b]\ndiffusion = {b = 1, a = 1.01}",
            "ill-posed",
        ),
        ("[field.c]\n[field.v]\ndiffusion = { c = -1 }\n" + rate("v"), "ill-posed"),
        ('[field.c]\ndiffusion = "1/(1 + 9*dx(c)^2)"\ninitial = "x"', "ill-posed"),
        (PHASE + 'anisotropy = "1 + 0.07*cos(4*theta)"', "not convex"),
        (PHASE + 'anisotropy = "1 - 0.1*abs(nx)"', "not convex"),
        (PHASE + 'anisotropy = "nx"', "above 0"),
        (C + 'anisotropy = "1 + nx^2/9"', "needs a gradient"),
        ('[field.c]\nrelaxation = 1\n[energy]\nbulk = "-dx(c)^2"', "concave in dx(c)"),
        ('[field.c]\nrelaxation = 1\n[energy]\nbulk = "sqrt(dx(c)^2)"', "not finite"),
        (PHASE + '[energy]\nbulk = "mean(c)^2"', "an energy cannot use mean"),
        (C + rate("dt(c)^2"), "only linearly"),
        (C + rate("dx(dx(c))"), "derivative of a derivative"),
        (C + rate("dt(mu_c)"), "dt takes fields"),
        (C + POISSON + rate("dt(V)"), "has no rate"),
        (PHASE + rate("mu_c", "mu_c = 1"), "cannot use the potential"),
        ('[field.c]\ndiffusion = "dt(c)"', "only a reaction's rate"),
        (C + GLOBAL + rate("c", "g = 1", "global"), "as in mean(c)"),
        (GLOBAL + "diffusion = 1", "the same everywhere"),
        (GLOBAL + 'initial = "x"', "one number"),
        ('[field.energy]\non = "global"', "its own use"),
        (GLOBAL + value("g = 1"), "is global"),
        (C + value("d = 1"), "not a known field"),
        (C + value("c = 1", "lefft"), "'left'"),
        (C + value('c = "c"'), "may use only x, y, z and t"),
        (C + value('c = "log(y)"'), "not finite"),
        (C + value("mu_c = 1"), "nothing follows it"),
        (
            C + value("c = 1") + "[noise]\ntemperature = 1",
            "noise cannot go with boundary.left.value",
        ),
        (
            C + POISSON + "[flow]\ndensity = 1\nviscosity = 1",
            "flow cannot go with field.V.capacity",
        ),
        ('[field.c]\ncapacity = "1 + x"\n[convection]\nvelocity = [0, 0]', "cannot carry c"),
        ("[parameters]\ndx = 1\n" + C + rate("dx(c)"), "hides the function"),
    ],
)
def test_a_case_with_no_meaning_is_refused_with_its_cause(text, phrase):
    with pytest.raises(InputError, match=re.escape(phrase)):
        simulation(BARE + text)


@pytest.mark.parametrize(
    ("name", "scheme", "phrase"),
    [
        ("ions", "chebyshev", "field.V, which has no capacity"),
        ("viscous", "chebyshev", "dt(phi) in reaction.viscosity"),
        ("a wave", "chebyshev", "as in a wave"),
        ("a reservoir", "chebyshev", "the fixed value of mu on left"),
        ("a reservoir", "stabilized", "boundary.left.value"),
    ],
)
def test_a_scheme_refuses_by_name_what_it_cannot_take(name, scheme, phrase):
    with pytest.raises(InputError, match=re.escape(phrase)):
        simulation(name, time__scheme=scheme, time__dt=0.01)


def test_a_wave_is_refused_with_a_mesh_that_adapts():
    with pytest.raises(InputError, match="makes a wave, which cannot go with a mesh that adapts"):
        simulation("a wave", adapt__tolerance=0.004)


def test_a_run_stops_when_its_equations_lose_their_meaning():
    with pytest.raises(RunError, match="has no solution"):
        history(BARE + POISSON + '[source]\nV = "cos(pi*x) + 9*t"')
    growing = (
        '[field.a]\ndiffusion = { a = 1, b = "20*t" }\n[field.b]\ndiffusion = { b = 1, a = 1 }\n'
    )
    with pytest.raises(RunError, match="ill-posed"):
        history(BARE + growing + 'initial = "x"')


def test_a_refusal_reaches_every_rank():
    Path("case.toml").write_text(case_text(BARE + POISSON + "[source]\nV = 1"))
    refused(python(2, "-m", "liuwu_fem", "run", "case.toml"), "has no solution")


if __name__ == "__main__":
    from mpi4py import MPI

    results = ends_of_runs(sys.argv[1])
    if MPI.COMM_WORLD.rank == 0:
        Path("found.json").write_text(json.dumps(results))
