"""Elements of a degree above 1: their rules, their orders, and each feature that they serve."""

import itertools
import math
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import WALLS, last, launch, refused, sets, slope, succeeds

import liuwu_fem
from liuwu_fem import (
    Adapt,
    Chebyshev,
    Domain,
    Equations,
    Field,
    Implicit,
    InputError,
    Model,
    Simulation,
    Solver,
    Stabilized,
    forms,
    terms,
    walls,
)
from liuwu_fem._explicit.kernel import Assembled, stages_for
from liuwu_fem._mesh.element import element_of, lobatto
from liuwu_fem._simulation.simulation import loop_of


def l2(domain, function, exact):
    error = function - exact(ufl.SpatialCoordinate(function.function_space.mesh))
    return math.sqrt(domain.integral(error**2 * domain.dx(degree=2 * domain.degree + 2)))


@pytest.mark.parametrize("degree", range(2, 7))
@pytest.mark.parametrize("power", [0, 1, 2])
def test_lobattos_rule_is_exact_to_twice_the_degree_less_one(degree, power):
    points, weights = lobatto(degree, power)
    found = [weights @ points**n for n in range(2 * degree)]
    assert found == pytest.approx(1 / (np.arange(2 * degree) + power + 1), rel=1e-12)
    assert weights.min() > 0


def test_the_simplices_have_the_published_weights():
    triangle, tetrahedron = (element_of(cell, 2) for cell in ("triangle", "tetrahedron"))
    assert 2 * triangle.weights == pytest.approx([1 / 20] * 3 + [2 / 15] * 3 + [9 / 20])
    published = [17 / 5040] * 4 + [2 / 315] * 6 + [9 / 560] * 4 + [16 / 315]
    assert tetrahedron.weights == pytest.approx(published)


def wave(dimension):
    """cos(πx) cos(πy)… exp(−t) solves u_t = Δu/(dπ²), and on each side u_t = ΔΓ u/((d − 1)π²)."""
    return "*".join(f"cos(pi*{axis})" for axis in "xyz"[:dimension])


@pytest.mark.parametrize(
    ("dimension", "degree", "cells"),
    [(1, p, (3, 6)) for p in range(2, 7)] + [(2, 2, (4, 8)), (2, 5, (2, 4)), (3, 3, (2, 4))],
)
def test_the_order_on_a_box_is_one_more_than_the_degree(dimension, degree, cells):
    fields = [Field("u", initial=wave(dimension), diffusion=1 / (dimension * math.pi**2))]
    if dimension > 1:
        along = 1 / ((dimension - 1) * math.pi**2)
        fields.append(Field("v", on="wall", trace_of="u", diffusion=along))
    errors = []
    for count in cells:
        make = (Domain.interval, Domain.rectangle, Domain.box)[dimension - 1]
        domain = make(cells=[count] * dimension, degree=degree)
        state = last(Simulation(domain, Equations(fields), scheme=Implicit(dt=0.005)).run(0.05))
        exact = lambda x: math.exp(-0.05) * math.prod(ufl.cos(math.pi * own) for own in x)  # noqa: E731
        errors.append(l2(domain, state.u, exact))
    assert -slope(cells, errors) == pytest.approx(degree + 1, abs=0.25)


def round_error(domain):
    """The error of exp(x) cos(y), which sources keep at rest under a dynamic wall of radius 1."""
    g, normal = "exp(x)*cos(y)", "exp(x)*(x*cos(y) - y*sin(y))"
    twice = "exp(x)*((x^2 - y^2)*cos(y) - 2*x*y*sin(y))"
    fields = [Field("u", initial=g, diffusion=1), Field("v", on="wall", trace_of="u", diffusion=1)]
    source = f"{domain.dimension}*{normal} + {twice}"
    simulation = Simulation(
        domain, Equations(fields), sources={"v": source}, scheme=Implicit(dt=0.25)
    )
    return l2(domain, last(simulation.run(0.5)).u, lambda x: ufl.exp(x[0]) * ufl.cos(x[1]))


@pytest.mark.parametrize(("make", "sizes"), [(Domain.disk, (0.3, 0.1)), (Domain.ball, (0.55, 0.3))])
def test_degree_2_has_order_3_at_a_round_dynamic_wall(make, sizes):
    domains = [make(h=h, degree=2) for h in sizes]
    counts = [d.mesh.topology.index_map(d.dimension).size_global for d in domains]
    order = -slope(counts, [*map(round_error, domains)]) * domains[0].dimension
    assert order > 2.8


@pytest.mark.parametrize(
    ("wall", "rate"), [(walls.LiuWu(), 31.13212577), (walls.GMS(), 35.61737808)]
)
def test_a_mode_of_the_disk_has_its_rate_on_a_coarse_mesh(wall, rate):
    model = Model(epsilon=1, potential="phi^2", wall_potential="psi^2", wall=wall)
    run = Simulation(Domain.disk(h=0.2, degree=2), model, "x*y", scheme=Implicit(tolerance=1e-6))
    energies = [state.energy for state in run.run(0.15, [0.1]) if state.is_output]
    assert math.log(energies[1] / energies[2]) / 0.1 == pytest.approx(rate, rel=1e-3)


@pytest.mark.parametrize(
    ("symmetry", "dimension", "degree"),
    [("axial", 1, 2), ("spherical", 1, 2), ("spherical", 1, 5), ("axial", 2, 4)],
)
def test_a_symmetry_keeps_the_order(symmetry, dimension, degree):
    """exp(−r²) is at rest under a source, and a flux through the side r = 1."""
    count = {"axial": 2, "spherical": 3}[symmetry]
    flux = terms.Reaction("-2*exp(-1)", {"u": 1}, on=["right"])
    model = Equations([Field("u", initial="exp(-x^2)", diffusion=1)], [flux])
    errors, sources = [], {"u": f"({2 * count} - 4*x^2)*exp(-x^2)"}
    for cells in (4, 8):
        make = Domain.interval if dimension == 1 else Domain.rectangle
        domain = make(cells=[cells, 2][:dimension], degree=degree, symmetry=symmetry)
        state = last(Simulation(domain, model, sources=sources, scheme=Implicit(dt=0.1)).run(0.3))
        errors.append(l2(domain, state.u, lambda x: ufl.exp(-(x[0] ** 2))))
    assert math.log2(errors[0] / errors[1]) > degree + 0.7


DOMAINS = {
    "interval": lambda: Domain.interval(cells=5, degree=6),
    "periodic": lambda: Domain.rectangle(cells=(4, 3), degree=4, periodic=["x"]),
    "axial": lambda: Domain.rectangle(cells=(3, 4), degree=3, symmetry="axial"),
    "disk": lambda: Domain.disk(0.6, h=0.2, degree=2),
    "box": lambda: Domain.box(cells=(2, 3, 2), degree=3, walls=["bottom", "left"]),
}
START = "0.1 + 0.6*cos(2*pi*x + 0.5)*cos(2*y + z)"
LAWS = [{"wall": law} for law in WALLS.values()] + [{"coupling": walls.Robin(K=0.1)}]


@pytest.mark.parametrize(("name", "wall"), [*zip(itertools.cycle(DOMAINS), LAWS * 2, strict=False)])
def test_all_schemes_agree_and_keep_the_laws(name, wall):
    domain, model = DOMAINS[name](), Model(epsilon=0.15, **wall)
    ends = []
    for scheme, method in [
        (Implicit(tolerance=1e-5), "direct"),
        (Implicit(tolerance=1e-5), "iterative"),
        (Chebyshev(tolerance=1e-5), "auto"),
        (Stabilized(2e-6), "auto"),
    ]:
        simulation = Simulation(domain, model, START, scheme=scheme, solver=Solver(method))
        state, energy = last(simulation.run(5e-4)), simulation.history["energy"]
        assert (np.diff(energy) < 0).all()
        assert max(map(abs, simulation.drift.values()), default=0) < 1e-12
        ends.append(energy[0] - energy[-1])
    assert ends[1:3] == pytest.approx([ends[0]] * 2, rel=1e-3)
    assert ends[3] == pytest.approx(ends[0], rel=0.05)
    assert domain.integral(state.phi * domain.dx) == pytest.approx(state.mass_bulk, rel=1e-12)
    own = forms.energy(domain, model, (state.phi, state.psi))
    assert domain.integral(own) == pytest.approx(state.energy, rel=1e-10)


@pytest.mark.parametrize("name", [*DOMAINS, "long"])
@pytest.mark.parametrize("mobility", [1, "1.1 - phi^2"])
def test_the_kernel_gives_the_assembled_rate(name, mobility):
    domain = DOMAINS.get(name, lambda: Domain.rectangle(cells=(150, 2), degree=5))()
    loop = loop_of(Simulation(domain, Model(epsilon=0.15, mobility=mobility), "uniform(-1, 1)"))
    problem, now, rates = loop.problem, loop.current, []
    for stages in (stages_for(problem, now.x, 0.0, 1e-10), Assembled(problem)):
        stages.begin(now.x, now.rate, now.u)
        rates.append(stages.evaluate(now.u, 0.0)[1])
    assert np.abs(rates[0] - rates[1]).max() < 1e-8 * np.abs(rates[1]).max()


def test_the_matrices_of_boxes_are_those_of_dolfinx():
    domain = Domain.box((2, 1, 3), cells=(2, 1, 2), degree=3)
    (u, _), (v, _) = ufl.TrialFunctions(domain.space), ufl.TestFunctions(domain.space)
    m = fem.Function(domain.bulk_space)
    m.interpolate(lambda x: 1 + x[0] * x[2] ** 2 + x[1])
    for product in (ufl.inner(ufl.grad(u), ufl.grad(v)), u * v):
        ours, theirs = (domain.matrix(own * product * domain.dx_vertex) for own in (m, abs(m)))
        assert (ours - theirs).norm() < 1e-13 * theirs.norm()


@pytest.mark.parametrize(
    ("make", "degree", "cells"),
    [(Domain.interval, p, 96 // p) for p in (2, 3, 6)]
    + [(Domain.rectangle, 4, 12), (Domain.disk, 2, 20)],
)
def test_the_estimate_is_near_the_true_error(make, degree, cells):
    """The true error is half the square of that of the gradient, over ∫|∇u|²."""
    dimension = 1 if make == Domain.interval else 2
    size = {"h": 1 / cells} if make == Domain.disk else {"cells": [cells] * dimension}
    domain, width = make(**size, degree=degree, walls=[]), 0.06
    start = f"tanh((sqrt((x + 0.1)^2 + y^2) - 0.63)/{width})"
    simulation = Simulation(domain, Model(epsilon=width / 2**0.5), start)
    r = ufl.sqrt((domain.x[0] + 0.1) ** 2 + (domain.x[1] ** 2 if dimension > 1 else 0))
    exact, dx = ufl.tanh((r - 0.63) / width), domain.dx(degree=14)
    error, whole = (
        domain.integral(ufl.grad(own) ** 2 * dx) for own in (simulation.state.phi - exact, exact)
    )
    assert 0.5 < simulation.space_error / (error / whole / 2) < 4


@pytest.mark.parametrize("name", ["periodic", "axial", "disk", "box"])
def test_a_narrow_source_brings_its_amount(name):
    domain, spot = DOMAINS[name](), "where((x - 0.31)^2 + (y - 0.23)^2 < 0.03^2, 1, 0)"
    model = Equations([Field("u", initial=0, diffusion=1)])
    state = last(Simulation(domain, model, sources={"u": spot}).run(1e-3))
    area = math.pi * 0.03**2 * (2 * math.pi * 0.31 if name == "axial" else 1)
    assert state.mass_u == pytest.approx(1e-3 * area, rel=3e-3)


@pytest.mark.parametrize(
    ("diffusion", "resistance"),
    [
        ("where(x < 0.5, 1, 10)", 0.55),
        ("where(abs(x - 0.4) < 0.005, 0.01, 1)", 1.99),
        ("where(x < 0.5, 1 + x, 10)", math.log(1.5) + 0.05),
    ],
)
def test_layers_conduct_in_series(diffusion, resistance):
    ends = [terms.BoundaryValue(side, {"u": v}) for side, v in (("left", 1), ("right", 0))]
    model = Equations([Field("u", initial="1 - x", diffusion=diffusion)], ends)
    simulation = Simulation(Domain.interval(cells=4, degree=4, walls=[]), model)
    first, second = (last(simulation.run(end)).supplied_u_left for end in (20, 21))
    assert second - first == pytest.approx(1 / resistance, rel=1e-4)


def test_a_curved_membrane_has_its_rate():
    """The slowest radial mode of a nucleus, on a mesh for which linear elements are 1% off."""
    domain = Domain.disk(
        h=0.2,
        degree=2,
        regions={"core": "x^2 + y^2 < 0.25", "shell": None},
        between={"skin": ["core", "shell"]},
    )
    fields = [
        Field("a", on=["core"], initial=1, diffusion=0.5),
        Field("b", on=["shell"], initial=0, diffusion=1),
    ]
    flux = terms.Reaction("2*b - a", {"a": 1, "b": -1}, on=["skin"])
    simulation = Simulation(domain, Equations(fields, [flux]), scheme=Implicit(tolerance=1e-7))
    masses = [last(simulation.run(end)).mass_a for end in (0.8, 1.0, 1.2)]
    rate = math.log((masses[0] - masses[1]) / (masses[1] - masses[2])) / 0.2
    assert rate == pytest.approx(4.132943, rel=1e-3)


def test_a_drift_comes_to_boltzmanns_law():
    fields = [Field("c", initial=1, diffusion={"c": 1, "V": "c"}), Field("V", initial="3*x^2")]
    domain, scheme = Domain.interval(cells=4, degree=6), Implicit(tolerance=1e-8)
    state = last(Simulation(domain, Equations(fields), scheme=scheme).run(10))
    ends = state.c_max / state.c_min
    assert (ends, state.mass_c) == pytest.approx((math.exp(3), 1), rel=1e-6)


def test_a_velocity_turns_a_field_and_leaves_a_uniform_one():
    fields = [Field("u", initial="x", diffusion=1e-9), Field("c", initial=1, diffusion=1e-9)]
    model, domain = Equations(fields, [terms.Convection(["-y", "x"])]), Domain.disk(h=0.3, degree=2)
    state = last(Simulation(domain, model, scheme=Implicit(tolerance=1e-6)).run(math.pi / 2))
    assert l2(domain, state.u, lambda x: x[1]) < 1e-3
    assert state.c_max - state.c_min < 1e-8


def test_columns_have_the_order_of_the_elements():
    history = {
        "square": "integral(phi^2)",
        "slopes": "integral(dx(phi)^2 + dy(phi)^2)",
        "rim": "wall_integral(dx(phi)*x + dy(phi)*y)",
        "share": "mean(x > 0.1)",
    }
    domain = Domain.disk(h=0.25, degree=2)
    state = Simulation(domain, Model(epsilon=1), "x^2 + y^2", history=history).state
    share = (math.acos(0.1) - 0.1 * 0.99**0.5) / math.pi
    expected = math.pi / 3, 2 * math.pi, 4 * math.pi, share
    assert [getattr(state, name) for name in history] == pytest.approx(expected, rel=1e-3)


def test_a_critical_nucleus_has_its_barrier_and_its_rate():
    domain = Domain.interval(20, cells=16, degree=5, symmetry="spherical", walls=[])
    field = Field("phi", initial="tanh((4.5 - x)/sqrt(2))", gradient=1, relaxation=1)
    energy = terms.Energy("(phi^2 - 1)^2/4 - 0.2*phi")
    state = Simulation(domain, Equations([field], [energy])).steady(1)
    assert state.eigenvalues[0].real == pytest.approx(0.102444, rel=1e-4)
    assert min(filter(None, state.barriers)) == pytest.approx(68.5367, rel=1e-5)


def test_a_mesh_of_degree_2_adapts():
    model, start = Model(epsilon=0.02), "tanh((0.3 - sqrt((x - 0.5)^2 + 2*y^2))/0.03)"
    options = {"size": (1, 0.5), "walls": ["bottom"]}
    fine = Domain.rectangle(cells=(24, 12), degree=5, **options)
    reference = last(Simulation(fine, model, start).run(1e-3))
    domain = Domain.rectangle(cells=(6, 3), degree=2, **options)
    simulation = Simulation(domain, model, start, adapt=Adapt())
    state = last(simulation.run(1e-3))
    assert state.energy == pytest.approx(reference.energy, rel=2e-3)
    assert max(map(abs, simulation.drift.values())) < 1e-12
    assert simulation.space_error < 2e-3 and state.nodes < 4000


@pytest.mark.parametrize("size", [{"cells": (10, 10)}, {"h": 0.1}])
def test_a_flow_carries_a_wave_and_leaves_a_uniform_field(size):
    """Taylor and Green's vortex, between sides that slip."""
    domain = Domain.rectangle(**size, degree=2, walls=[])
    vortex = ["sin(pi*x)*cos(pi*y)", "-cos(pi*x)*sin(pi*y)"]
    sides = {side: {"slip": math.inf} for side in domain.boundaries}
    flow = terms.Flow(density=1, viscosity=0.05, initial=vortex, boundary=sides)
    fields = [Field("c", initial=1, diffusion=1e-3), Field("u", initial="x", diffusion=0.01)]
    simulation = Simulation(domain, Equations(fields, [flow]))
    state = last(simulation.run(0.3))
    assert state.energy_kinetic == pytest.approx(math.exp(-0.06 * math.pi**2) / 4, rel=2e-3)
    assert state.c_max - state.c_min < 1e-4 and state.mass_u == pytest.approx(0.5, abs=1e-13)


ELLIPSE = """SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1, 0.5};
Physical Surface("inside") = {1}; Physical Curve("rim") = {1};"""


@pytest.mark.parametrize("adapt", [None, Adapt()])
def test_gmsh_gives_curved_cells(adapt):
    Path("ellipse.geo").write_text(ELLIPSE)
    domain = Domain.from_file("ellipse.geo", 0.12, degree=2)
    own = Simulation(domain, Model(epsilon=0.04), "tanh((x - 0.8)/0.05)", adapt=adapt).domain
    assert own.boundaries == ("rim",)
    assert own.integral(1 * own.dx) == pytest.approx(math.pi / 2, rel=2e-5)


CASE = """
[domain]
{}
[model]
epsilon = 0.1
[initial]
phi = "0.5*cos(5*x)*cos(4*y) + uniform(-0.1, 0.1)"
[time]
end = 4e-4
dt = 1e-4
"""
SHAPES = {
    "axial": 'shape = "rectangle"\nsize = [1, 1]\ncells = [5, 2]\ndegree = 3\nsymmetry = "axial"',
    "box": 'shape = "box"\nsize = [1, 1, 1]\ncells = [2, 2, 3]\ndegree = 2\nperiodic = ["z"]',
    "flow": 'shape = "disk"\nradius = 0.5\nh = 0.2\ndegree = 2\n'
    "[flow]\ndensity = 1\nviscosity = 1\ntension = 1",
}


@pytest.mark.parametrize("name", SHAPES)
def test_a_run_goes_on_with_other_ranks(name):
    Path("case.toml").write_text(CASE.format(SHAPES[name]))
    whole = last(liuwu_fem.load_case("case.toml").run())
    succeeds(launch(3, "run", "case.toml", *sets("time.end=2e-4"), "-o", "out"))
    succeeds(launch(2, "run", "case.toml", "-o", "out", "--resume"))
    run = liuwu_fem.load("out")
    assert run.history["energy"][-1] == pytest.approx(whole.energy, rel=1e-7)
    assert run.history["phi_max"][-1] == pytest.approx(whole.phi_max, rel=1e-6)


@pytest.mark.parametrize(
    ("case", "changes", "phrase"),
    [
        ("pfhub-1b", {"domain.degree": 7}, "domain.degree must be at most 6"),
        ("pfhub-1b", {"domain.degree": 2.5}, "domain.degree must be a whole number"),
        ("pfhub-1b", {"adapt": {}, "domain.degree": 3}, "degree 3 needs a uniform grid"),
        ("turing-ball", {"domain.degree": 3}, "degree 3 needs a uniform grid"),
        ("rising-bubble-1", {"domain.symmetry": "axial"}, "axial symmetry on"),
        (
            "pfhub-1b",
            {"flow": {"density": 1, "viscosity": 1, "tension": 1}},
            "a flow cannot go with domain.degree = 4",
        ),
        ("nucleation", {"domain.degree": 2}, "noise cannot go with domain.degree = 2"),
        ("precipitate", {"domain.degree": 2}, "elasticity cannot go with domain.degree = 2"),
    ],
)
def test_what_a_degree_does_not_serve_is_refused_by_name(case, changes, phrase):
    with pytest.raises(InputError, match=phrase):
        liuwu_fem.load_case(case, changes)


def test_a_grid_of_too_many_nodes_is_refused_before_it_is_made():
    changes = sets("domain.cells=[300,300,300]", "domain.degree=6")
    refused(launch(1, "check", "spinodal-3d", *changes), "5.8e+09 nodes")


@pytest.mark.parametrize("degree", [2, 4])
def test_the_advice_for_a_coarse_mesh_is_a_size_of_cell(degree, caplog):
    Simulation(Domain.interval(cells=3, degree=degree), Model(epsilon=0.01), "cos(pi*x)")
    assert f"Refine to h = {0.01 * degree:g} or less" in caplog.text


def test_the_jacobian_is_exact_for_a_mobility_that_varies():
    model = Model(epsilon=0.2, mobility="(1.2 - phi^2)^2")
    loop = loop_of(Simulation(Domain.disk(h=0.5, degree=2), model, START))
    problem, x = loop.problem, loop.current.x
    way = 1e-6 * np.random.default_rng(0).normal(size=len(x))
    change = (problem.rhs(x + way, 0.0) - problem.rhs(x - way, 0.0)) / 2
    assert np.abs(problem.jacobian(x, 0.0) @ way - change).max() < 1e-6 * np.abs(change).max()


def test_a_droplet_at_a_low_mobility_comes_to_rest_in_few_steps():
    domain = Domain.rectangle((0.5, 0.5), cells=(10, 10), degree=2, walls=[])
    sides = {side: {"slip": math.inf} for side in ("left", "bottom")}
    flow = terms.Flow(density=1, viscosity=0.1, tension=1, boundary=sides)
    model = Equations([], [flow], model=Model(epsilon=0.04, mobility="1e-7*(1 - phi^2)^2"))
    start = "tanh((0.25 - sqrt(0.8*x^2 + y^2/0.8))/(sqrt(2)*0.04))"
    simulation = Simulation(domain, model, start)
    state = last(simulation.run(1e4))
    assert state.step < 100
    assert state.energy_kinetic < 1e-6 * simulation.history["energy_kinetic"].max()
