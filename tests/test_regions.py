"""Regions and membranes, against exact solutions."""

import math
from pathlib import Path

import mpmath
import numpy as np
import pytest
from matplotlib.figure import Figure
from region_cases import CASES, history, loaded
from support import last, launch, refused, sets, slope, succeeds

from liuwu_fem import Domain, Equations, Field, Simulation, load, load_case, plot, terms

FIELDS = """
[field.a]
on = ["nucleus"]
diffusion = 0.5
initial = 1
[field.b]
on = ["cytosol"]
diffusion = 1
[reaction.pore]
on = ["envelope"]
rate = "2*b - a"
changes = { a = 1, b = -1 }
[time]
end = 1.5
"""
BY_FORMULA = """
[domain]
shape = "disk"
h = 0.05
[region.nucleus]
where = "x^2 + y^2 + z^2 < 0.25"
[region.cytosol]
[boundary.envelope]
between = ["nucleus", "cytosol"]
"""
SCRIPT = """
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1}; Disk(2) = {0, 0, 0, 0.5};
BooleanFragments{ Surface{1}; Delete; }{ Surface{2}; Delete; }
inner() = Curve In BoundingBox{-0.6, -0.6, -1, 0.6, 0.6, 1};
rim() = Curve{:}; rim() -= inner();
Physical Surface("nucleus") = {2}; Physical Surface("cytosol") = {3};
Physical Curve("envelope") = inner(); Physical Curve("outer") = rim();
"""


def from_file():
    Path("cell.geo").write_text(SCRIPT)
    return f"[domain]\nfile = '{Path('cell.geo').absolute()}'\nh = 0.05\n"


@pytest.mark.parametrize(
    ("mesh", "rate"),
    [
        (BY_FORMULA, 4.132943),
        (None, 4.132943),
        (BY_FORMULA.replace("h = 0.05", ""), 4.132943),
        (BY_FORMULA.replace("h = 0.05", 'h = 0.05\nsymmetry = "axial"'), 5.043205),
        (BY_FORMULA.replace('"disk"', '"interval"\nsymmetry = "spherical"'), 5.043205),
    ],
    ids=["formula", "file", "adapting", "axial", "spherical"],
)
def test_a_nucleus_fills_at_its_slowest_rate(mesh, rate):
    gap = "mean(a, nucleus) - 2*mean(b, cytosol)"
    found = history((mesh or from_file()) + FIELDS, history__gap=gap, output__times=[0.75])
    (middle,) = found["gap"][found["time"] == 0.75]
    assert math.log(middle / found["gap"][-1]) / 0.75 == pytest.approx(rate, rel=5e-3)
    assert np.ptp(found["mass_a"] + found["mass_b"]) < 1e-12 * found["mass_a"][0]


@pytest.mark.parametrize("source", ["formula", "file"])
def test_the_order_is_two_across_a_curved_membrane(source):
    exact = {"a": "x^2 - y^2", "b": "(x^2 - y^2)*(1 + 1/(32*(x^2 + y^2)^2))"}
    changes = {
        "boundary__outer__value": {"b": exact["b"]},
        "history__a_error": f"sqrt(integral((a - ({exact['a']}))^2, nucleus))",
        "history__b_error": f"sqrt(integral((b - {exact['b']})^2, cytosol))",
        "history__area_error": "abs(integral(1, envelope) - pi)",
        **{f"field__{name}__initial": own for name, own in exact.items()},
    }
    text, sizes = (BY_FORMULA if source == "formula" else from_file()) + FIELDS, [0.1, 0.05, 0.025]
    found = [history(text, domain__h=h, time__scheme="implicit", **changes) for h in sizes]
    for column in ("a_error", "b_error", "area_error"):
        assert slope(sizes, [own[column][-1] for own in found]) > 1.85, column


def test_a_study_of_convergence_serves_each_region(liuwu):
    Path("cell.toml").write_text(BY_FORMULA + FIELDS)
    changes = sets("domain.h=0.25", "time.end=0.1", "time.dt=0.025")
    succeeds(liuwu("converge", "cell.toml", "--in", "space", "--levels", "2", "-o", "o", *changes))
    table = np.genfromtxt(next(Path("o").glob("*.csv")), delimiter=",", names=True)
    for name in "ab":
        assert table[f"{name}_L2_end_order"][-1] > 1.9 and table[f"{name}_H1_end_order"][-1] > 0.9


@pytest.mark.parametrize(("R", "mean"), [(1, 0.790612), (2, 0.694089), (10, 0.256167)])
def test_smarts_phosphorylation_has_its_steady_mean(R, mean):
    ball = Domain.interval(size=R, cells=200, symmetry="spherical", regions={"cell": None})
    given = [
        terms.Reaction("10*c", {"c": -1}, on=["cell"]),
        terms.Reaction(f"50*{R}/3*(1 - c)", {"c": 1}, on="wall"),
    ]
    equations = Equations([Field("c", on=["cell"], diffusion=10)], given)
    state = last(Simulation(ball, equations).run(3))
    assert state.mass_c / (4 / 3 * math.pi * R**3) == pytest.approx(mean, rel=1e-3)


SOLUBILITY = """
[domain]
shape = "interval"
size = 2
[region.first]
where = "x < 1"
[region.second]
[boundary.contact]
between = ["first", "second"]
[field.c1]
on = ["first"]
initial = 1
diffusion = 1
[field.c2]
on = ["second"]
initial = 1
diffusion = 1
[reaction.crossing]
on = ["contact"]
rate = "c2 - c1/2"
changes = { c1 = 1, c2 = -1 }
[time]
end = 20
"""


def test_a_solute_is_shared_as_its_solubilities_say():
    state = last(loaded(SOLUBILITY).run())
    assert [state.c1_min, state.c1_max] == pytest.approx([4 / 3] * 2, rel=1e-5)
    assert [state.c2_min, state.c2_max] == pytest.approx([2 / 3] * 2, rel=1e-5)


@pytest.mark.parametrize("k", [1e-3, 1e-18])
def test_two_layers_pass_their_steady_flux_however_little_in_few_steps(k):
    """What first reaches the empty layer is 1e-200 of the rest, and must not set the steps."""
    run = load_case("two-layers", {"parameters.k": k, "output.times": [5, 20, 60], "time.end": 400})
    found = {state.time: state.mass_c2 for state in run.run() if state.is_output and state.time}

    def transform(s):  # of the metal's amount, by Laplace
        p, q = mpmath.sqrt(s / 1e-10), mpmath.sqrt(s / 2e-10)
        resistance = (
            mpmath.tanh(p * 4e-5) / (1e-10 * p) + 1 / k + mpmath.tanh(q * 8e-5) / (1e-9 * q)
        )
        flux = 1 / (s * mpmath.cosh(p * 4e-5) * resistance)
        return flux * (1 - 1 / mpmath.cosh(q * 8e-5)) / s

    exact = [float(mpmath.invertlaplace(transform, time)) for time in found]
    assert [*found.values()] == pytest.approx(exact, rel=2e-3, abs=0)
    assert run.history["flux"][-1] == pytest.approx(run.history["steady_flux"][-1], 1e-4, abs=0)
    assert run.state.step < 700  # it takes 2,000 to follow every decade


def test_a_coated_fibre_has_its_gradient_and_its_empty_start_does_not_refine_the_mesh():
    changes = {
        "field__a__initial": 0,
        "field__a__diffusion": 10,
        "reaction__pore__rate": "5*(b - a)",
    }
    changes |= {"boundary__outer__value": {"b": "x"}, "history__slope": "mean(dx(a), nucleus)"}
    found = history(BY_FORMULA.replace("h = 0.05", "") + FIELDS, adapt__tolerance=0.01, **changes)
    exact = np.linalg.solve([[0, 1, 1], [10, -1, 4], [12.5, -2.5, -10]], [1, 0, 0])[0]
    assert found["slope"][-1] == pytest.approx(exact, rel=5e-3)
    assert found["nodes"].max() < 2 * found["nodes"][0]


def test_a_field_diffuses_along_a_membrane_at_its_rate():
    disk = Domain.disk(
        h=0.05, regions={"in": "x^2 + y^2 < 0.25", "out": None}, between={"skin": ["in", "out"]}
    )
    field = Field("s", on=["skin"], diffusion=0.1, initial="x")
    state = last(Simulation(disk, Equations([field])).run(2))
    assert state.s_max == pytest.approx(0.5 * math.exp(-0.1 * 2 / 0.25), rel=5e-3)


@pytest.mark.parametrize("law", ["liu-wu", "allen-cahn", "gms"])
def test_an_inner_wall_acts_as_the_outer_wall_of_its_region(law):
    model = f"""
[model]
epsilon = 0.1
wall = "{law}"
wall_potential = "psi^2/2 + psi/3"
[initial]
phi = "0.7*cos(5*x + 3*y)"
[time]
end = 0.004
dt = 0.001
"""
    alone = history('[domain]\nshape = "rectangle"\ncells = [8, 8]\nwalls = ["top"]' + model)
    parted = """
[domain]
shape = "rectangle"
size = [1, 2]
cells = [8, 16]
walls = ["skin"]
[region.below]
where = "y < 1"
[region.above]
[boundary.skin]
between = ["below", "above"]
"""
    within = history(parted + model, model__on=["below"])
    for column in ("energy", "energy_wall", "mass_bulk", "mass_wall"):
        assert within[column] == pytest.approx(alone[column], rel=1e-9)


def test_a_voltage_spreads_a_droplet_as_lippmann_says():
    changes = {"domain.cells": [40, 36], "model.epsilon": 0.028, "time.tolerance": 0.01}
    last((run := load_case("electrowetting", changes)).run())
    assert run.history["degrees"][[0, -1]] == pytest.approx([120, 90], abs=3)


def test_a_saved_field_is_nan_and_unpainted_where_it_does_not_live(liuwu):
    Path("cell.toml").write_text(BY_FORMULA + FIELDS)
    succeeds(liuwu("run", "cell.toml", *sets("domain.h=0.2", "time.end=0.1")))
    run, axes = load("runs/cell"), Figure().subplots()
    radii = np.linalg.norm(run.bulk().points, axis=1)
    assert np.array_equal(np.isnan(run.bulk()["a"]), radii > 0.5 + 1e-6)
    assert np.array_equal(np.isnan(run.bulk()["b"]), radii < 0.5 - 1e-6)
    plot.field(axes, run, "a")
    corners = np.vstack([path.vertices for path in axes.collections[-1].get_paths()])
    assert np.linalg.norm(corners, axis=1).max() == pytest.approx(0.5)
    key = plot.regions(Figure().subplots(), run)
    assert {own.get_label() for own in key} == {"nucleus", "cytosol", "envelope"}
    x, y = plot.along_line(Figure().subplots(), run, "b").get_data()
    assert (
        np.isnan(y[abs(x - 1) < 0.45]).all() and np.isfinite(y[abs(abs(x - 1) - 0.7) < 0.15]).all()
    )


@pytest.mark.parametrize(
    ("changes", "phrases"),
    [
        (["reaction.pore.rate=inside(core)*a"], ["1 on one side", "a field of its own"]),
        (['field.b.on=["core", "rest"]', "reaction.pore.rate=dx(b)"], ["both sides", "on ="]),
        (["reaction.pore.on=bulk"], ["acts nowhere", "a lives only on core"]),
        (["field.a.diffusion=1 + b"], ["needs b wherever a lives"]),
        (['field.a.on=["croe"]'], ["'core'?"]),
        (['field.a.on=["core", "skin"]'], ["field.a.on"]),
        (["region.core.where=x > 9"], ["'core' holds no cell"]),
        (["region.core.where=x < t"], ["region.core", "'t' is unknown"]),
        (['boundary.skin.between=["core", "core"]'], ["boundary.skin"]),
        (['boundary.skin.between=["core"]'], ["two regions"]),
        (["history.level=mean(a, rest)"], ["history.level", "core"]),
    ],
)
def test_one_mistake_gives_one_message(changes, phrases, liuwu):
    Path("case.toml").write_text(CASES["compartments"])
    refused(liuwu("run", "case.toml", *sets(*changes)), *phrases)


def test_a_mistake_that_one_rank_alone_can_see_stops_them_all():
    Path("case.toml").write_text(CASES["compartments"])
    refused(launch(3, "run", "case.toml", *sets("field.a.initial=log(x - 0.5)")), "not finite")
