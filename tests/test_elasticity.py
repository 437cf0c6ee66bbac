"""Elasticity with a misfit, against exact solutions."""

import math
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from region_cases import CASES, loaded
from support import last, refused, sets, slope, succeeds

from liuwu_fem import (
    Domain,
    Equations,
    Field,
    Implicit,
    Model,
    Simulation,
    Solver,
    load,
    load_case,
    plot,
    terms,
)
from liuwu_fem._case import bundled
from liuwu_fem._simulation.simulation import loop_of

YOUNG, POISSON, LAME, SHEAR, MISFIT = 2.5, 0.25, 1.0, 1.0, 0.05
IN_PLANE = 4 * SHEAR * (LAME + SHEAR) * MISFIT**2 / (LAME + 2 * SHEAR)  # the constant B
IN_SPACE = 2 * YOUNG * MISFIT**2 / (1 - POISSON)
INCLUSION = {"regions": {"inclusion": "x^2 + y^2 + z^2 < 0.25"}}
DISK = f"""
domain.shape = "disk"
field.c.diffusion = 1
elasticity = {{ young = {YOUNG}, poisson = {POISSON} }}
time.end = 1
"""


def solid(domain, misfit, start=0, **options):
    elasticity = terms.Elasticity(YOUNG, POISSON, misfit=misfit)
    equations = Equations([Field("c", initial=start, diffusion=1)], [elasticity])
    return Simulation(domain, equations, **options)


def test_an_inclusion_in_a_disk_has_its_energy_and_a_displacement_of_order_two():
    sizes, errors, jump = [0.2, 0.1, 0.05], [], MISFIT * (LAME + SHEAR) / (LAME + 2 * SHEAR)
    ratio = f"{jump}*(0.25/max(x^2 + y^2, 0.25) + {0.25 * SHEAR / (LAME + SHEAR)})"
    squares = " + ".join(f"(displacement_{axis} - {axis}*{ratio})^2" for axis in "xy")
    for h in sizes:
        run = loaded(
            DISK,
            domain__h=h,
            region__inclusion__where=INCLUSION["regions"]["inclusion"],
            elasticity__misfit=[f"{MISFIT}*inside(inclusion)"] * 2,
            history__error=f"integral({squares})",
        )
        errors.append(last(run.run()).error ** 0.5)
    assert slope(sizes, errors) > 1.85
    assert run.state.energy_elastic == pytest.approx(IN_PLANE * math.pi * 0.25 * 0.75 / 2, 5e-3)
    assert run.state.energy == run.state.energy_elastic


@pytest.mark.parametrize(
    ("domain", "tolerance"),
    [
        (lambda: Domain.interval(cells=50, symmetry="spherical", **INCLUSION), 1e-3),
        (lambda: Domain.disk(h=0.05, symmetry="axial", **INCLUSION), 2e-3),
        (lambda: Domain.disk(symmetry="axial", **INCLUSION), 5e-3),
    ],
    ids=["spherical", "axial", "adapting"],
)
def test_an_inclusion_in_a_ball_has_its_energy(domain, tolerance):
    energy = solid(domain(), f"{MISFIT}*inside(inclusion)").state.energy_elastic
    assert energy == pytest.approx(IN_SPACE / 2 * math.pi / 6 * 7 / 8, rel=tolerance)


def test_multigrid_nears_that_energy_in_3d_with_few_more_iterations_on_a_finer_mesh():
    energies, counts = [], []
    for h in (0.2, 0.1):
        ball = Domain.ball(h=h, **INCLUSION)
        run = solid(ball, f"{MISFIT}*inside(inclusion)*(1 + t)", solver=Solver("iterative"))
        term, u = loop_of(run).problem.solid, loop_of(run).current.u
        before = term.solver.iterations
        energies.append(term.strain_energy(u, -3.0) / 4)
        counts.append(term.solver.iterations - before)
    assert 0 < counts[1] <= 1.5 * counts[0]
    extrapolated = (4 * energies[1] - energies[0]) / 3
    assert extrapolated == pytest.approx(IN_SPACE / 2 * math.pi / 6 * 7 / 8, rel=5e-3)


def test_a_harmonic_misfit_has_no_energy_in_a_free_disk():
    sizes, misfit = [0.1, 0.05, 0.025], [f"{MISFIT}*c"] * 2
    found = [solid(Domain.disk(h=h), misfit, "x^2 - y^2").state.energy_elastic for h in sizes]
    assert slope(sizes, found) > 1.9
    assert found[-1] < 5e-3 * IN_PLANE / 2 * math.pi / 6  # which the bulk's B alone would give


@pytest.mark.parametrize(
    ("domain", "axes"),
    [
        (lambda: Domain.interval(cells=100, periodic=["x"]), 3),
        (lambda: Domain.rectangle((1, 0.04), (100, 4), periodic=["x", "y"]), 2),
        (lambda: Domain.box((1, 0.03, 0.03), (100, 3, 3), periodic=["x", "y", "z"]), 3),
    ],
    ids=["1D", "2D", "3D"],
)
def test_a_wave_grows_more_slowly_by_the_elastic_constant(domain, axes):
    k, epsilon, B = 2 * math.pi, 0.05, 400 * (IN_PLANE if axes == 2 else IN_SPACE)
    elasticity = terms.Elasticity(YOUNG, POISSON, misfit=[f"{20 * MISFIT}*phi"] * axes)
    equations = Equations([], [elasticity], model=Model(epsilon))
    state = last(Simulation(domain(), equations, "1e-5*cos(2*pi*x)").run(0.004))
    rate = math.log(state.phi_max / 1e-5) / 0.004
    assert rate == pytest.approx(-(k**2) * (epsilon * k**2 - 1 / epsilon + B), rel=5e-3)


def test_lithium_iron_phosphate_is_softest_for_its_stripes():
    """Each wave fits a periodic box of its own. Its energy is B/2 times the mean of its square."""
    text = bundled.path_of("lifepo4").read_text()

    def constant(degrees, cells):
        size = [1 / math.cos(math.radians(degrees)), 1 / math.sin(math.radians(degrees))]
        wave = f"0.5 + 0.1*cos(2*pi*(x/{size[0]} + y/{size[1]}))"
        mesh = {"domain__size": size, "domain__cells": [cells] * 2, "domain__periodic": ["x", "y"]}
        state = loaded(text, field__c__initial=wave, parameters__GPa=1, **mesh).state
        return state.energy_elastic / (0.1**2 / 4 * size[0] * size[1])

    angles = np.array([24.0, 27.0, 30.0])
    found = [(4 * constant(angle, 64) - constant(angle, 32)) / 3 for angle in angles]
    parabola = np.polynomial.Polynomial.fit(angles, found, 2)
    (least,) = parabola.deriv().roots()
    assert least == pytest.approx(27.52, abs=0.2)
    assert parabola(least) == pytest.approx(0.19034, rel=5e-3)


def test_its_particle_makes_stripes_in_that_direction():
    mesh = {"domain.size": [100, 70], "domain.cells": [70, 49], "time.tolerance": 0.01}
    columns = {f"history.{a}{b}": f"integral(d{a}(c)*d{b}(c))" for a, b in ("xx", "xy", "yy")}
    last((run := load_case("lifepo4", mesh | columns | {"time.end": 3000})).run())
    xx, xy, yy = (run.history[name][-1] for name in ("xx", "xy", "yy"))
    assert abs(math.degrees(math.atan2(2 * xy, xx - yy))) / 2 == pytest.approx(27.52, abs=2)
    assert (np.diff(run.history["energy"]) < 0).all()


def test_a_thick_pipe_under_pressure_has_lames_stress():
    run = loaded(
        DISK.replace("disk", "annulus"),
        domain__radii=[1, 2],
        domain__h=0.05,
        boundary__inner__traction=["0.3*x", "0.3*y"],
        history__widening="mean(x*displacement_x + y*displacement_y, inner)",
        history__trace="mean(stress_xx + stress_yy)",
    )
    last(run.run())
    widening = 0.1 / (2 * (LAME + SHEAR)) + 0.4 / (2 * SHEAR)
    assert run.history["widening"][0] == pytest.approx(widening, rel=3e-3)
    assert run.history["trace"][0] == pytest.approx(0.2, rel=3e-3)
    assert run.state.energy == pytest.approx(-run.state.energy_elastic, rel=1e-9)  # Clapeyron


def test_a_bar_of_two_stiffnesses_follows_a_moving_end(liuwu):
    Path("bar.toml").write_text("""
[domain]
shape = "rectangle"
size = [2, 1]
cells = [8, 2]
[region.soft]
where = "x < 1"
[field.c]
diffusion = 1
[elasticity]
young = "where(inside(soft), 1, 3)"
poisson = 0
[boundary.left]
displacement = [0, "free"]
[boundary.right]
displacement = ["t", "free"]
[time]
end = 0.4
""")
    succeeds(liuwu("run", "bar.toml"))
    bulk = (run := load("runs/bar")).bulk()
    x = bulk.points[:, 0]
    assert bulk["displacement"][:, 0] == pytest.approx(np.where(x < 1, 0.3 * x, 0.2 + 0.1 * x))
    assert bulk["stress"] == pytest.approx(np.tile([0.3] + [0] * 8, (len(x), 1)), abs=1e-12)
    assert run.history["energy_elastic"][-1] == pytest.approx(0.3 * 0.4 / 2)
    for name in ("stress", "stress_xx"):  # von Mises's stress is the pull on a bar
        assert plot.along_line(Figure().subplots(), run, name).get_ydata() == pytest.approx(0.3)


@pytest.mark.parametrize(
    ("domain", "tolerance"),
    [
        (lambda: Domain.interval(symmetry="spherical"), 1e-3),
        (lambda: Domain.disk(symmetry="axial"), 3e-3),
    ],
    ids=["spherical", "axial"],
)
def test_stress_speeds_diffusion_into_a_particle_as_a_greater_diffusivity_would(domain, tolerance):
    charging, B = terms.Reaction(1, {"c": 1}, on="wall"), 2 * 300 * MISFIT**2 / (1 - POISSON)
    given = [charging, terms.Energy("c*log(c)"), terms.Elasticity(300, POISSON, misfit="0.05*c")]
    stressed = Equations([Field("c", initial=0.1, mobility="c")], given)
    plain = Equations([Field("c", initial=0.1, diffusion=f"1 + {B}*c")], [charging])
    found = last(Simulation(domain(), stressed).run(0.15))
    exact = last(Simulation(Domain.interval(cells=200, symmetry="spherical"), plain).run(0.15))
    assert [found.c_min, found.c_max] == pytest.approx([exact.c_min, exact.c_max], rel=tolerance)
    assert found.nodes < 3000


@pytest.mark.parametrize(("shape", "symmetry"), [("interval", "spherical"), ("rectangle", "axial")])
def test_a_clamped_body_of_revolution_has_a_uniform_stress(shape, symmetry):
    held = {"right": [0] if shape == "interval" else [0, 0]}
    held |= {} if shape == "interval" else {"top": [0, 0], "bottom": [0, 0]}
    state = last(
        loaded(
            DISK.replace("disk", shape),
            domain__symmetry=symmetry,
            domain__h=0.2,
            elasticity__misfit=MISFIT,
            history__error=f"maximum(abs(stress_xx + {MISFIT * YOUNG / (1 - 2 * POISSON)}))",
            **{f"boundary__{part}__displacement": own for part, own in held.items()},
        ).run()
    )
    assert state.error < 1e-13


@pytest.mark.parametrize(
    "changes",
    [
        {"elasticity__young": "(3 + t*phi)*(1 + inside(core))"},
        {"elasticity__misfit": "t*phi^3"},
        {"boundary__right__traction": ["1 + t", 0]},
        {"boundary__left__displacement": [0, "t*y"]},
    ],
    ids=["stiffness", "misfit", "traction", "displacement"],
)
def test_the_derivative_by_the_time_is_exact(changes):
    problem = loop_of(loaded(CASES["a loaded solid"], **changes)).problem
    x = np.random.default_rng(3).uniform(-0.6, 0.6, problem.unknowns.size)
    differences = (problem.rhs(x, 0.4 + 1e-3) - problem.rhs(x, 0.4 - 1e-3)) / 2e-3
    found = problem.time_derivative(x, 0.4)
    assert found.any()
    assert found == pytest.approx(differences, abs=1e-7 * np.abs(found).max())


def test_the_units_do_not_matter():
    def run(length, modulus):
        model = Model(
            gradient=0.02 * modulus * length**2,
            potential=f"{modulus}*(phi^2 - 1)^2",
            mobility=length**2 / modulus,
        )
        elasticity = terms.Elasticity(f"{300 * modulus}*(2 + phi)", 0.3, misfit="0.02*phi")
        domain = Domain.rectangle((length, length), (10, 10), walls=[])
        start = f"0.5*cos(5*x*y/{length**2})"
        equations = Equations([], [elasticity], model=model)
        state = last(Simulation(domain, equations, start, scheme=Implicit()).run(0.02))
        return np.array([state.energy, state.energy_elastic]) / (modulus * length**2)

    assert run(1e-8, 1e9) == pytest.approx(run(1, 1), rel=1e-6)


@pytest.mark.parametrize(
    ("name", "changes", "phrases"),
    [
        ("a solid core", ["elasticity.poisson=0.5"], ["less than 0.5"]),
        ("a solid core", ["elasticity.young=phi"], ["no positive stiffness"]),
        ("a solid core", ["elasticity.misfit=dx(phi)"], ["not their gradients"]),
        ("a solid core", ["elasticity.misfit=log(phi)"], ["elasticity.misfit", "not finite"]),
        ("a solid core", ["elasticity.misfit=[[1, 2], [0, 1]]"], ["symmetric"]),
        ("a solid core", ['elasticity.on=["skin"]'], ["Name a region"]),
        ("a solid core", ["boundary.right.displacement=[0, 0]"], ["does not touch"]),
        ("a crystal", ["elasticity.young=1"], ["Keep one or the other"]),
        ("a crystal", ["elasticity.stiffness.c22=1"], ["lacks c33"]),
        ("a crystal", ["elasticity.stiffness.c12=5"], ["no positive stiffness"]),
        ("a crystal", ["domain.symmetry=axial"], ["no axial symmetry"]),
        ("a crystal", ["boundary.top.traction=[0, 1]"], ["net force"]),
        ("a crystal", ["boundary.top.displacement=[0]"], ["2 axes"]),
        ("a crystal", ['boundary.top.displacement=["phi", 0]'], ["only x, y, z and t"]),
        ("compartments", ["boundary.top.displacement=[0, 0]"], ["Add [elasticity]"]),
    ],
)
def test_one_mistake_gives_one_message(name, changes, phrases, liuwu):
    Path("case.toml").write_text(CASES[name])
    refused(liuwu("run", "case.toml", *sets(*changes)), *phrases)


def test_a_solid_with_no_field_is_asked_for_one(liuwu):
    Path("case.toml").write_text(DISK.replace("field.c.diffusion = 1", ""))
    refused(liuwu("run", "case.toml"), "Add [model] or [field.NAME]")
