"""Models of several fields against exact results. Run with -s -n0 to see what is measured."""

import csv

import numpy as np
import pytest
import ufl
from support import ROOT, last, python, sets, slope, succeeds

import liuwu_fem
from liuwu_fem import Domain, Equations, Field, Implicit, Model, Simulation, terms


def finished(liuwu, case, *changes):
    succeeds(liuwu("run", case, *sets(*changes)))
    return liuwu_fem.load(f"runs/{case}")


def assert_conserved(history, **weights):
    """The weighted sum of masses, relative to the sizes of its terms."""
    parts = np.array([weight * history[f"mass_{name}"] for name, weight in weights.items()])
    drift = np.ptp(parts.sum(axis=0)) / np.abs(parts).sum(axis=0).max()
    print(f"drift of {' + '.join(weights)}: {drift:.1e}")
    assert len(history["time"]) > 2 and drift < 1e-12


def errors_on_the_ball(h):
    """The cell size, and the L² errors of u = xyz e⁻ᵗ and v = 2u (massimofrittelli/VEMcomp)."""
    domain, end = Domain.ball(h=h), 0.1
    equations = Equations(
        [
            Field("u", diffusion=1, initial="x*y*z"),
            Field("v", on="wall", diffusion=1, initial="2*x*y*z"),
        ],
        [terms.Reaction("u + v", {"u": 1, "v": -1}, on="wall")],
    )
    sources = {"u": "-x*y*z*exp(-t)", "v": "25*x*y*z*exp(-t)"}
    state = last(Simulation(domain, equations, sources=sources, scheme=Implicit(0.025)).run(end))
    x, y, z = domain.x
    exact = x * y * z * ufl.exp(domain.constant(-end))
    squares = (state["u"] - exact) ** 2 * domain.dx, (state["v"] - 2 * exact) ** 2 * domain.ds
    cells = domain.mesh.topology.index_map(3).size_global
    return cells ** (-1 / 3), *(np.sqrt(domain.integral(square)) for square in squares)


def test_a_bulk_surface_solution_is_second_order_in_space():
    found = np.array([errors_on_the_ball(0.2 / 1.5**level) for level in range(3)])
    orders = slope(found[:, 0], found[:, 1:])
    print(f"\nball, orders of u and v in L2: {orders.round(2)}")
    assert orders.min() > 1.9


def test_converge_takes_sources_and_an_exact_solution_by_name(liuwu):
    case = ROOT / "demos/bulk-surface.toml"
    succeeds(liuwu("converge", case, "--in", "space", "--levels", "3", "-o", "out"))
    with open("out/convergence.csv") as file:
        *_, row = csv.DictReader(file)
    found = [float(row[f"{field}_{norm}_end_order"]) for norm in ("L2", "H1") for field in "uv"]
    print(f"\nconverge, orders of u and v in L2 and then H1: {np.round(found, 2)}")
    assert found == pytest.approx([2, 2, 1, 1], abs=0.2)


def test_a_front_stalls_where_maxwells_rule_says(liuwu):
    """The rule holds in the limit of slow diffusion on the wall, where b is uniform."""
    run = finished(
        liuwu,
        "wave-pinning",
        'domain={shape="rectangle", size=[0.3, 0.3], cells=[240, 2], periodic=["x"], '
        'walls=["bottom"]}',
        "field.a.diffusion=2e-6",
        "field.a.initial=where(0.1 < x < 0.2, 0.28, 0.09)",
        "field.b.initial=0.55",
        "time={end=1e6}",
    )
    found = np.array([run.history[name][-1] for name in ("b_min", "b_max", "a_min", "a_max")])
    exact = [0.493945, 0.493945, 0.091084, 0.274368]
    print(f"\nfront, the ranges of b and a: {found.round(6)}, off by {found / exact - 1}")
    assert found == pytest.approx(exact, rel=1e-3)
    start, end = (np.mean(run.wall(index)["a"] > 0.18) for index in (0, -1))
    assert end > start + 0.05
    assert_conserved(run.history, b=1, a=1)


def interface(bulk, first, second, third):
    """The points where two fluids are equal, away from the third."""
    bulk["gap"], bulk["third"] = first - second, third
    line = bulk.contour([0], scalars="gap")
    return line.points[line["third"] < 0.03, :2]


def slant(arc, height):
    """The angle in degrees at which the circle through some points meets a horizontal line."""
    fit = np.linalg.lstsq(np.c_[2 * arc, np.ones(len(arc))], (arc**2).sum(axis=1))[0]
    radius = np.sqrt(fit[2] + fit[:2] @ fit[:2])
    return np.degrees(np.arccos(abs(fit[1] - height) / radius))


def test_a_lens_has_the_angles_of_neumanns_triangle(liuwu):
    half = "domain.size=[0.6, 0.7]", "domain.cells=[48, 56]"
    run = finished(liuwu, "lens", *half)
    bulk = run.bulk()
    c1, c2 = np.array(bulk["c1"]), np.array(bulk["c2"])
    c3 = 1 - c1 - c2
    height = interface(bulk, c2, c3, c1)[:, 1].mean()
    above, below = (slant(interface(bulk, c1, *pair), height) for pair in ((c2, c3), (c3, c2)))
    angles = np.array([above + below, 180 - above, 180 - below])
    print(f"\nlens, angles: {angles.round(2)}")
    assert angles == pytest.approx([78.46, 145.95, 135.58], abs=2)
    assert_conserved(run.history, c1=1)
    assert_conserved(run.history, c2=1)


def test_a_battery_at_rest_separates_to_its_binodal_in_si_units(liuwu):
    run = finished(
        liuwu,
        "battery",
        'domain={shape="rectangle", size=[40e-9, 1e-9], cells=[160, 2]}',
        "initial.phi=0.5 + 0.3 * cos(pi * x / 40e-9)",
        "reaction={}",
        "time.end=1e4",
    )
    poor, rich = run.history["phi_min"][-1], run.history["phi_max"][-1]
    print(f"\nbattery, binodal: {poor:.6f} and 1 - {1 - rich:.6f}")
    assert [poor, 1 - rich] == pytest.approx([0.01211] * 2, abs=5e-6)
    assert_conserved(run.history, bulk=1)


@pytest.mark.parametrize("s", [500, 2500])
def test_an_ohta_kawasaki_wave_grows_or_decays_at_its_rate(s):
    epsilon, k, end = 0.05, 4 * np.pi, 0.002
    domain = Domain.rectangle((0.5, 0.1), (256, 2), periodic=["x", "y"])
    equations = Equations([], [terms.Reaction(f"{s} * phi", {"phi": -1})], model=Model(epsilon))
    wave, scheme = f"1e-6 * cos({k} * x)", Implicit(tolerance=1e-6)
    first, *_, final = Simulation(domain, equations, wave, scheme=scheme).run(end)
    rate = np.log(final.phi_max / first.phi_max) / end
    theory = -(k**2) * (epsilon * k**2 - 1 / epsilon) - s
    print(f"\nOhta-Kawasaki, s = {s}: rate {rate:.2f}, theory {theory:.2f}")
    assert rate == pytest.approx(theory, rel=1e-4)


def test_pfhub_2b_starts_with_the_benchmarks_energy_and_mass(liuwu):
    history = finished(liuwu, "pfhub-2b", "time={end=1e-3, dt=5e-4}", "output={}").history
    energy, mean = history["energy"][0], history["mass_c"][0] / 200**2
    print(f"\nPFHub 2b: E(0) = {energy:.2f}, mean of c {mean:.7f}")
    assert energy == pytest.approx(9023.7, rel=1e-4)
    assert mean == pytest.approx(0.512614, abs=1e-6)
    assert_conserved(history, c=1)


def test_a_droplet_takes_its_wulff_shape():
    """Its extent along each direction is in proportion to the tension there, 1 + cos(2θ)/4."""
    succeeds(python(1, ROOT / "demos/anisotropy.py", 80))
    run = liuwu_fem.load("runs/demo-anisotropy")
    outline = run.bulk().contour([0], scalars="c").points[:, :2]
    theta = np.linspace(0, np.pi / 2, 19)
    extents = (outline @ [np.cos(theta), np.sin(theta)]).max(axis=0)
    scales = extents / (1 + np.cos(2 * theta) / 4)
    gap, ratio = np.abs(scales / scales.mean() - 1).max(), extents[0] / extents[-1]
    print(f"\nWulff shape: aspect ratio {ratio:.4f}, outline within {gap:.2%}")
    assert gap < 0.01 and ratio == pytest.approx(5 / 3, rel=0.01)
    assert np.diff(run.history["energy"]).max() < 1e-12
    assert_conserved(run.history, c=1)
