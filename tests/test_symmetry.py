"""Intervals, and meshes that stand for bodies with axial or spherical symmetry."""

import functools
import json
from math import pi
from pathlib import Path

import kernel_cases
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from scipy import special
from support import ROOT, WALLS, gap, last, python, refused, sets, slope, small_case, succeeds
from symmetry_cases import DOMAINS, FIELDS, START, ends

import liuwu_fem
from liuwu_fem import (
    Domain,
    Equations,
    Field,
    Implicit,
    InputError,
    Model,
    Simulation,
    Solver,
    Stabilized,
    Writer,
    forms,
    terms,
)
from liuwu_fem._fem.discretisation import Discretisation
from liuwu_fem._fem.subdomains import Selection
from liuwu_fem.potentials import wetting


def volume_and_area(grid):
    return [grid.sizes[0], grid.sizes[1]]


@functools.cache
def domain_of(name):
    return DOMAINS[name]()


@pytest.mark.parametrize(
    ("name", "volume", "moment", "areas"),
    [
        ("interval", 2, 2, {"left": 1, "right": 1}),
        ("sphere", 32 * pi / 3, 16 * pi, {"right": 16 * pi}),
        ("vessel", 4 * pi, 16 * pi / 3, {"right": 4 * pi, "bottom": 4 * pi, "top": 4 * pi}),
        ("pipe", 2 * pi, 4 * pi / 3, {"right": 4 * pi}),
    ],
)
def test_volumes_and_areas_are_exact(name, volume, moment, areas):
    domain = domain_of(name)
    for dx in (domain.dx, domain.dx_vertex, ufl.dx(domain.mesh)):
        assert domain.integral(domain.x[0] * dx) == pytest.approx(moment, 1e-13)
    unaided = fem.assemble_scalar(fem.form(domain.x[0] * domain.dx(degree=3)))
    assert unaided == pytest.approx(moment, 1e-13)
    grid = Discretisation(domain)
    assert volume_and_area(grid) == pytest.approx([volume, sum(areas.values())], 1e-13)
    assert grid.sides[0].weights.min() > 0 and domain.boundaries == tuple(areas)
    for part, area in areas.items():
        assert domain.integral(1 * domain.ds(part)) == pytest.approx(area, 1e-13)
        site, rest = (
            grid.boundary_site([part]),
            grid.common_site(Selection(without=[p for p in areas if p != part])),
        )
        assert site.weights == pytest.approx(rest.weights, 1e-13)


def test_a_disk_is_a_ball_and_an_annulus_a_shell():
    ball = Domain.disk(2, h=0.1, symmetry="axial")
    assert volume_and_area(Discretisation(ball)) == pytest.approx([32 * pi / 3, 16 * pi], 1e-3)
    shell = Domain.annulus((1, 2), h=0.1, symmetry="axial", walls=["inner"])
    assert volume_and_area(Discretisation(shell)) == pytest.approx([28 * pi / 3, 4 * pi], 2e-3)
    assert shell.boundaries == ("inner", "outer")
    height = shell.trace(Simulation(shell, Model(1), "y").state.phi)
    along = forms.surface_gradient(shell, height) ** 2
    assert shell.integral(along * shell.ds) == pytest.approx(8 * pi / 3, 3e-3)


ROOT_1, ROOT_2 = special.jn_zeros(1, 1)[0], 4.493409457909064  # where J₀′ and (sin x / x)′ are 0
MODES = {  # of diffusion with no flux: the domain by its cells, the shape and the rate
    "cylinder": (
        lambda n: Domain.interval(1, n, symmetry="axial"),
        lambda x: special.j0(ROOT_1 * x[0]),
        ROOT_1**2,
    ),
    "sphere": (
        lambda n: Domain.interval(1, n, symmetry="spherical"),
        lambda x: np.sinc(ROOT_2 * x[0] / pi),
        ROOT_2**2,
    ),
    "vessel": (
        lambda n: Domain.rectangle(cells=(n, n), symmetry="axial"),
        lambda x: special.j0(ROOT_1 * x[0]) * np.cos(pi * x[1]),
        ROOT_1**2 + pi**2,
    ),
}


@pytest.mark.parametrize("name", MODES)
def test_radial_modes_decay_with_order_two(name):
    (make, mode, rate), counts, errors = MODES[name], np.array([8, 16, 32]), []
    for domain in map(make, counts.tolist()):
        heat = Equations([Field("c", diffusion=1)])
        state = last(Simulation(domain, heat, initial={"c": mode}, scheme=Implicit(5e-3)).run(0.05))
        exact = np.exp(-rate * 0.05) * mode(domain.bulk_space.tabulate_dof_coordinates().T)
        error = state["c"].copy()
        error.x.array[:] -= exact
        errors.append(domain.integral(error**2 * domain.dx) ** 0.5)
    assert slope(1 / counts, errors) == pytest.approx(2, abs=0.12) and errors[-1] < 2e-3


@pytest.mark.parametrize("wall", WALLS)
def test_an_interval_is_a_strip(wall):
    model = Model(0.2, wall=WALLS[wall], part_potentials={"left": wetting(60)})
    strip = Domain.rectangle((2, 0.5), (20, 2), periodic=["y"])
    line, flat = (
        last(Simulation(d, model, "0.1 + 0.6*cos(3*x)", scheme=Stabilized(2e-3, 9, 9)).run(0.01))
        for d in (domain_of("interval"), strip)
    )
    for column in ("energy_bulk", "energy_wall", "mass_bulk", "mass_wall", "dissipation"):
        assert getattr(line, column) == pytest.approx(2 * getattr(flat, column), 1e-9)


@pytest.mark.parametrize("name", ["sphere", "vessel"])
@pytest.mark.parametrize("wall", WALLS)
def test_masses_are_kept_and_the_energy_falls_by_the_dissipation(name, wall):
    domain, model = domain_of(name), Model(0.2, wall=WALLS[wall], mobility="2 - phi^2")
    simulation = Simulation(domain, model, START, scheme=Implicit(tolerance=1e-5))
    states = list(simulation.run(0.003))
    first, end = states[0], states[-1]
    bulk, on_wall = (
        np.array([domain.integral(s[field] * measure) for s in (first, end)])
        for field, measure in (("phi", domain.dx), ("psi", domain.ds))
    )
    kept = {"each": [bulk, on_wall], "sum": [2 * bulk + on_wall], "bulk": [bulk]}
    assert np.ptp(kept[WALLS[wall].conserves], axis=1).max() < 1e-12 * domain.integral(
        1 * domain.dx
    )
    u, w = (end.phi, end.psi), (end.mu, end.mu_wall)
    assert domain.integral(forms.energy(domain, model, u)) == pytest.approx(end.energy, 1e-12)
    loss = domain.integral(forms.dissipation(domain, model, w, w, u))
    assert loss == pytest.approx(end.dissipation, 1e-9)
    assert np.diff([state.energy for state in states]).max() < 0
    tau = 1e-3 * (states[-2].energy - end.energy) / loss
    assert (end.energy - last(simulation.run(0.003 + tau)).energy) / tau == pytest.approx(
        loss, 2e-3
    )


@pytest.mark.parametrize("name", ["interval", "sphere", "vessel"])
def test_the_kernel_is_equal_to_the_forms(name, monkeypatch):
    monkeypatch.setitem(kernel_cases.DOMAINS, name, lambda: domain_of(name))
    monkeypatch.setitem(kernel_cases.CASES, name, (name, FIELDS, {"phi": "x*t + z"}))
    assert max(kernel_cases.gaps(name)) < 1e-9


@pytest.mark.parametrize("wall", ["reaction", "gms"])
def test_the_iterative_solver_moves_a_wall_that_only_exchanges(wall):
    strip = Domain.rectangle((2, 0.5), (20, 2), periodic=["y"])
    for domain in (domain_of("sphere"), strip):
        model = Model(0.2, wall=WALLS[wall], wall_mobility=1e-12)
        direct, iterative = (
            last(Simulation(domain, model, "0.6*cos(3*x)", scheme=Implicit(), solver=s).run(0.002))
            for s in (Solver("direct"), Solver("iterative"))
        )
        assert gap(direct, iterative) < 1e-3


def test_a_term_in_ufl_has_the_weight():
    def well(domain, u):
        return u["c"] ** 4 * domain.dx_vertex + u["c"].dx(0) ** 2 / 2 * ufl.dx(domain.mesh)

    states = [
        last(Simulation(domain_of("sphere"), equations, scheme=Implicit(0.01)).run(0.02))
        for equations in (
            Equations([Field("c", initial=START, relaxation=1)], [terms.EnergyForm(well)]),
            Equations([Field("c", initial=START, relaxation=1, gradient=1)], [terms.Energy("c^4")]),
        )
    ]
    assert states[0]["c"].x.array == pytest.approx(states[1]["c"].x.array, abs=1e-7)


def test_an_axial_droplet_is_the_one_in_3d():
    """A quarter of it spreads in 3D, on cells of about the same size."""
    Path("quarter.geo").write_text(
        'SetFactory("OpenCASCADE"); Cylinder(1) = {0, 0, 0, 0, 0, 0.7, 0.8, Pi/2};\n'
        "Physical Volume(1) = {1};\n"
        'Physical Surface("bottom") = Surface In BoundingBox{-1, -1, -0.01, 1, 1, 0.01};\n'
    )
    model = Model(
        0.06, kappa=0, wall=WALLS["allen-cahn"], wall_mobility=20, wall_potential=wetting(60)
    )
    phi, found = "tanh((0.5 - sqrt(x^2 + y^2 + z^2)) / (sqrt(2)*0.06))", []
    for share, domain in (
        (0.25, Domain.from_file("quarter.geo", 0.035, walls=["bottom"])),
        (1, Domain.rectangle((0.8, 0.7), (24, 21), walls=["bottom"], symmetry="axial")),
    ):
        first, *_, end = Simulation(domain, model, phi).run(0.02)
        changes = [end.mass_wall - first.mass_wall, end.energy - first.energy, end.energy_bulk]
        found.append(np.array(changes) / share)
    assert found[0] == pytest.approx(found[1], 0.03)


def test_three_ranks_agree_with_one():
    alone, spread = ends(), json.loads(succeeds(python(3, ROOT / "tests/symmetry_cases.py")))
    for name, values in alone.items():
        assert spread[name] == pytest.approx(values, 1e-5 if "iterative" in name else 1e-10), name


def test_a_dolfinx_mesh_may_be_a_shell_and_stays_one_when_refined():
    line = mesh.create_interval(MPI.COMM_WORLD, 5, [1, 2])
    shell = Domain(line, {"in": lambda x: x[0] < 1.5}, walls=["in"], symmetry="Spherical")
    assert shell.symmetry == "spherical"
    assert shell.integral(shell.normal[0] * shell.ds) == pytest.approx(-4 * pi)
    assert volume_and_area(Discretisation(shell._on_finer(shell._meshed))) == pytest.approx(
        [28 * pi / 3, 4 * pi]
    )
    with pytest.raises(InputError, match=r"reaches x = -1\. Mesh only the half"):
        Domain(mesh.create_interval(MPI.COMM_WORLD, 4, [-1, 1]), symmetry="axial")


def test_the_cells_of_an_interval():
    assert Domain.interval(0.9, h=0.1).mesh.geometry.x.shape[0] == 10
    assert Domain.interval([1], h=0.3).mesh.geometry.x.shape[0] == 5
    assert Domain.interval()._meshed.adapts and not Domain.interval(cells=[4])._meshed.adapts
    ring = Domain.interval(2, 8, periodic=["x"])
    assert not ring.has_wall and Discretisation(ring).sides[0].weights == pytest.approx([0.25] * 8)


@pytest.mark.parametrize(
    ("changes", "phrase"),
    [
        (['domain={shape="box",cells=[2,2,2],symmetry="axial"}'], "3D already"),
        (["domain.symmetry=spherical"], "this mesh is 2D"),
        (["domain.symmetry=axail"], "Did you mean 'axial'"),
        (["domain.symmetry=axial", 'domain.periodic=["x"]'], "cannot be periodic"),
        (["domain.symmetry=axial", 'domain.walls=["left"]'], "'left' is the axis"),
        (
            [
                'domain={shape="interval",cells=[8],symmetry="spherical"}',
                'reaction.in={on=["left"],rate=1,changes={phi=1}}',
                "time={end=1}",
            ],
            "'left' is the centre",
        ),
        (['domain={shape="interval",size=[1,2]}'], "a list of 1 number,"),
    ],
)
def test_what_cannot_be_symmetric_is_refused(liuwu, changes, phrase):
    refused(liuwu("check", small_case(), *sets(*changes)), phrase)


def test_a_run_resumes_only_under_its_own_symmetry(liuwu):
    case = [small_case(), *sets('domain={shape="interval",cells=[16],symmetry="spherical"}')]
    assert "spherical symmetry" in succeeds(liuwu("run", *case, "-o", "whole"))
    succeeds(liuwu("run", *case, *sets("time.end=0.004"), "-o", "parts"))
    other = sets("domain.symmetry=axial")
    refused(liuwu("run", *case, *other, "-o", "parts", "--resume"), "symmetry was 'spherical'")
    succeeds(liuwu("run", *case, "-o", "parts", "--resume"))
    whole, parts = map(liuwu_fem.load, ("whole", "parts"))
    assert parts.bulk()["phi"] == pytest.approx(whole.bulk()["phi"], abs=1e-12)

    plain = Simulation(domain_of("interval"), Model(0.2), START)
    with Writer(plain, "script") as writer:
        writer.write(plain.state)
    with pytest.raises(InputError, match="symmetry was not set and is now 'spherical'"):
        Writer(Simulation(domain_of("sphere"), Model(0.2), START), "script", resume=True)


def test_converge_measures_order_two_on_a_sphere(liuwu):
    changes = sets(
        'domain={shape="interval",cells=[16],symmetry="spherical"}',
        'model={epsilon=0.3,wall="gms"}',
        "initial.phi=0.5*cos(pi*x)",
        'time={end=0.004,dt=0.001,scheme="implicit"}',
    )
    succeeds(liuwu("converge", small_case(), *changes, "--in", "space", "--levels", "3", "-o", "c"))
    table = np.genfromtxt("c/convergence.csv", delimiter=",", names=True)
    assert table["h"] == pytest.approx([1 / 16, 1 / 32, 1 / 64])
    for norm in ("phi_L2", "psi_L2"):
        assert table[f"{norm}_end_order"][-1] == pytest.approx(2, abs=0.15)
