"""The measures, on fields whose values are known."""

import math
from pathlib import Path

import numpy as np
import pytest
from changing import graded, joined
from scipy.integrate import solve_ivp
from scipy.spatial import KDTree
from support import python, succeeds

import liuwu_fem
from liuwu_fem import Domain, InputError, Model, Simulation, Writer, measures, potentials


def snapshot(domain, phi, name="out"):
    simulation = Simulation(domain, Model(1), phi)
    with Writer(simulation, name, overwrite=True) as writer:
        writer.write(simulation.state)
    return liuwu_fem.load(name)


@pytest.mark.parametrize("angle", [30, 90, 140])
@pytest.mark.parametrize("sign", [1, -1])
def test_measures_of_a_circular_cap(angle, sign):
    theta = np.radians(angle)
    phi = f"{sign} * (0.4 - sqrt((x - 0.5)^2 + (1 - y + {0.4 * np.cos(theta)})^2))"
    run = snapshot(Domain.rectangle(cells=(80, 80), walls=["top"]), phi)
    bulk, wall, base = run.bulk(), run.wall(), 0.8 * np.sin(theta)
    assert measures.contact_angle(bulk, wall) == pytest.approx(90 + sign * (angle - 90), abs=0.2)
    assert measures.wetted_length(wall) == pytest.approx(base if sign > 0 else 1 - base, abs=1e-3)
    assert measures.interface_area(bulk) == pytest.approx(0.8 * theta, rel=2e-3)


def test_measures_of_planes_and_spheres():
    run = snapshot(Domain.rectangle(cells=(20, 20), walls=["bottom"]), "x - 0.31 - y/2")
    assert measures.contact_angle(run.bulk(), run.wall()) == pytest.approx(
        np.degrees(np.arctan(2)), abs=1e-3
    )
    run = snapshot(Domain.box((2, 1, 1), (20, 4, 4)), "cos(2*pi*x) + 0*z")
    assert measures.coarsening_length(run.bulk()) == pytest.approx(0.5)
    heights, means = measures.profile(
        snapshot(Domain.box(cells=(4, 4, 4)), "x + 2*z").bulk(), "z", 10
    )
    assert means == pytest.approx(0.5 + 2 * heights)
    run = snapshot(Domain.disk(h=0.05), "x + x^2 + y^2")
    depths, means = measures.profile(run.bulk(), run.wall(), 10)
    assert means == pytest.approx((1 - depths) ** 2, abs=5e-3)
    with pytest.raises(InputError, match="no interface"):
        measures.contact_angle(run.bulk(), run.wall(), level=5)


def test_distance_between_runs():
    fine, other = (
        snapshot(Domain.disk(h=0.05), "2*x + y", "a"),
        snapshot(Domain.disk(h=0.05), "x + y", "b"),
    )
    coarse = snapshot(Domain.disk(h=0.3), "x + y", "c")
    assert measures.l2_distance(fine, other) == pytest.approx(np.sqrt(np.pi / 4), rel=1e-3)
    assert measures.l2_distance(coarse, other) < 1e-12
    with pytest.raises(InputError, match="different domains"):
        measures.l2_distance(fine, snapshot(Domain.rectangle(cells=(9, 9)), 0))


def test_distance_between_walls():
    fine = snapshot(Domain.rectangle(cells=(8, 8)), "x + 1", "a")
    coarse = snapshot(Domain.rectangle(cells=(3, 3)), "x", "b")
    assert measures.l2_distance(fine.wall(), coarse.wall()) == pytest.approx(2)
    assert measures.l2_distance(fine, coarse, field="psi") == pytest.approx(2)
    with pytest.raises(InputError, match="no snapshot"):
        measures.l2_distance("a", "b")


def test_no_distance_between_domains_that_merely_overlap():
    square = snapshot(Domain.rectangle(cells=(8, 8)), "x", "a")
    others = [
        square.wall(),
        snapshot(Domain.rectangle((2, 1), (3, 3)), "x", "wider"),
        snapshot(Domain.rectangle((1.01, 1), (3, 3)), "x", "slightly"),
        snapshot(Domain.disk(2, h=1.5), "x", "round"),
        snapshot(Domain.box(cells=(2, 2, 2)), "x", "cube"),
    ]
    for other in others:
        with pytest.raises(InputError, match="different domains"):
            measures.l2_distance(square, other)


@pytest.mark.parametrize(("a", "b", "sunk"), [(0.3, 0.2, 0), (0.15, 0.4, 0), (0.4, 0.25, 0.5)])
def test_the_contact_angle_of_an_ellipse(a, b, sunk):
    phi = f"1 - sqrt(((x - 0.5)/{a})^2 + (y/{b} + {sunk})^2)"
    run = snapshot(Domain.rectangle(cells=(80, 80), walls=["bottom"]), phi)
    exact = np.degrees(np.arctan2(b * np.sqrt(1 - sunk**2), a * sunk))
    assert measures.contact_angle(run.bulk(), run.wall()) == pytest.approx(exact, abs=0.5)


def test_the_contact_angle_of_a_puddle_is_taken_at_its_rim():
    phi = "0.2 - sqrt(max(abs(x - 0.5) - 0.2, 0)^2 + (y - 0.1)^2)"
    run = snapshot(Domain.rectangle(cells=(80, 80), walls=["bottom"]), phi)
    assert measures.contact_angle(run.bulk(), run.wall()) == pytest.approx(120, abs=2)


def under_gravity(angle, top, is_axial):
    """Points of a shape whose curvature is `top` at its apex and grows by 1 with the depth."""

    def slope(_, point):
        x, depth, heading = point
        bend = top * (1 + is_axial) + depth - is_axial * np.sin(heading) / x
        return np.cos(heading), np.sin(heading), bend

    def is_past(_, point):
        return point[2] - np.radians(angle + 20)

    is_past.terminal = True
    found = solve_ivp(slope, (0, 50), (1e-9, 0, 0), events=is_past, rtol=1e-9, dense_output=True)
    x, depth, heading = found.sol(np.linspace(0, found.t[-1], 20_000))
    return x, np.interp(np.radians(angle), heading, depth) - depth, heading


@pytest.mark.parametrize("symmetry", [None, "axial"])
@pytest.mark.parametrize(("angle", "top"), [(60, 0.1), (120, 0.01), (120, 2), (150, 1)])
def test_the_contact_angle_of_a_droplet_that_gravity_flattens(angle, top, symmetry):
    x, y, heading = under_gravity(angle, top, symmetry is not None)
    h, tree = y[0] / 30, KDTree(np.column_stack([x, y]))

    def distance(points):
        i = tree.query(points[:2].T)[1]
        return (x[i] - points[0]) * np.sin(heading[i]) + (y[i] - points[1]) * np.cos(heading[i])

    size = 1.1 * x.max(), 36 * h
    domain = Domain.rectangle(size, (int(size[0] / h), 36), walls=["bottom"], symmetry=symmetry)
    assert measures.contact_angle(live(domain, distance)) == pytest.approx(angle, abs=0.6)


def test_a_puddle_settles_at_the_wetting_angle():
    model = Model(
        0.02, potential="(phi^2 - 1)^2/4 + epsilon*15*y*phi", wall_potential=potentials.wetting(120)
    )
    domain = Domain.rectangle((1, 0.45), walls=["bottom"])
    *_, state = Simulation(domain, model, "tanh(min(0.6 - x, 0.28 - y) / 0.028)").run(20)
    assert measures.contact_angle(state) == pytest.approx(120, abs=2)


def test_the_contact_angle_of_a_film_is_taken_at_its_rim():
    phi = "0.5 - sqrt(min(x - 0.5, 0)^2 + (y + sqrt(1/8))^2)"
    state = live(Domain.rectangle((1, 0.5), (60, 30), walls=["bottom"]), phi)
    assert measures.contact_angle(state) == pytest.approx(45, abs=0.5)


def test_an_interface_that_wiggles_from_cell_to_cell_has_no_angle():
    run = snapshot(Domain.rectangle(cells=(40, 40)), "x - 0.5 + sin(70*y)/20")
    with pytest.raises(InputError, match="bend too sharply"):
        measures.contact_angle(run.bulk(), run.wall())


def test_what_has_no_meaning_is_refused():
    run = snapshot(Domain.rectangle(cells=(60, 60)), "max(x - 0.5 + sin(16*y)/8, -0.2)")
    bulk, wall = run.bulk(), run.wall()
    for level in (-0.2, bulk["phi"].max()):
        assert measures.interface_area(bulk, level) == 0
        with pytest.raises(InputError, match="no interface"):
            measures.contact_angle(bulk, wall, level)
    for phrase, measure, arguments in [
        ("wall is a curve", measures.contact_angle, (wall, bulk)),
        ("of one run", measures.contact_angle, (bulk, wall.translate((2, 0, 0)))),
        ("no snapshot", measures.interface_area, (run,)),
        ("finite", measures.interface_area, (bulk, np.nan)),
        ("no direction", measures.profile, (bulk, (0, 0))),
        ("at least 1", measures.profile, (bulk, "x", 0)),
    ]:
        with pytest.raises(InputError, match=phrase):
            measure(*arguments)


@pytest.mark.parametrize("angle", [40, 125])
def test_measures_of_a_spherical_cap(angle):
    theta = np.radians(angle)
    domain = Domain.rectangle((0.5, 0.8), (40, 64), walls=["bottom"], symmetry="axial")
    run = snapshot(domain, f"0.4 - sqrt(x^2 + (y + {0.4 * np.cos(theta)})^2)")
    bulk, wall, area = run.bulk(), run.wall(), 2 * np.pi * 0.16 * (1 - np.cos(theta))
    assert measures.contact_angle(bulk, wall) == pytest.approx(angle, abs=0.2)
    assert measures.wetted_length(wall) == pytest.approx(0.4 * np.sin(theta), abs=1e-3)
    assert measures.interface_area(bulk) == pytest.approx(area, rel=2e-3)
    assert measures.interface_area(wall) == pytest.approx(0.8 * np.pi * np.sin(theta), rel=2e-3)
    assert measures.coarsening_length(bulk) == pytest.approx(0.2 * np.pi / area, rel=2e-3)


def test_means_and_norms_have_the_weight_of_the_symmetry():
    vessel = Domain.rectangle(cells=(3, 4), symmetry="axial")
    run, zero = snapshot(vessel, "x + y"), snapshot(vessel, "0", "zero")
    heights, means = measures.profile(run.bulk(), "y", 5)
    assert means == pytest.approx(2 / 3 + heights)
    assert measures.l2_distance(run, zero) ** 2 == pytest.approx(
        2 * np.pi * (1 / 4 + 1 / 3 + 1 / 6)
    )
    with pytest.raises(InputError, match="symmetry"):
        measures.l2_distance(run, snapshot(Domain.rectangle(cells=(3, 4)), "0", "plane"))


def test_measures_on_an_interval():
    line = snapshot(Domain.interval(2, 50), "cos(2*pi*x)", "line")
    assert measures.interface_area(line.bulk()) == 4
    assert measures.coarsening_length(line.bulk()) == pytest.approx(0.5)
    run = snapshot(Domain.interval(1, 7, symmetry="spherical"), "x - 0.3")
    other = snapshot(Domain.interval(1, 3, symmetry="spherical"), "-0.3", "other")
    assert measures.interface_area(run.bulk()) == pytest.approx(4 * np.pi * 0.09)
    assert measures.l2_distance(run, other) ** 2 == pytest.approx(4 * np.pi / 5)
    assert measures.l2_distance(run.wall(), other.wall()) ** 2 == pytest.approx(4 * np.pi)
    depths, means = measures.profile(run.bulk(), run.wall(), 4)
    assert means == pytest.approx(0.7 - depths)
    with pytest.raises(InputError, match="for 2D runs"):
        measures.contact_angle(run.bulk(), run.wall())
    with pytest.raises(InputError, match="for 2D runs"):
        measures.wetted_length(run.wall())
    with pytest.raises(InputError, match="is points"):
        measures.interface_area(run.wall())


def test_measures_on_a_mesh_that_changes():
    """Each mesh is fine at its own interface alone, so neither can stand for the other's field."""
    circles, width = [(0.3, 0.15, 0.0), (0.65, 0.25, -0.125)], 0.01

    def depth(x, y, circle):
        return circle[1] - np.hypot(x - circle[0], y - circle[2])

    snapshots = [
        (
            graded(2, 4, lambda x, h, c=c: abs(depth(*x[:2], c)) < max(h, 4 * width), 6),
            f"tanh(({c[1]} - sqrt((x - {c[0]})^2 + (y - {c[2]})^2)) / {width})",
        )
        for c in circles
    ]
    run = joined("out", Model(1), snapshots)
    for index, (angle, base) in enumerate([(90, 0.3), (60, 0.25 * 3**0.5)]):
        bulk, wall = run.bulk(index), run.wall(index)
        assert measures.contact_angle(bulk, wall) == pytest.approx(angle, abs=0.2)
        assert measures.wetted_length(wall) == pytest.approx(base, abs=2e-4)
    with pytest.raises(InputError, match="at one time"):
        measures.contact_angle(run.bulk(1), run.wall(0))
    x, y = np.meshgrid(*[(np.arange(1000) + 0.5) / 1000] * 2)
    first, second = (np.tanh(depth(x, y, circle) / width) for circle in circles)
    exact = np.sqrt(np.mean((first - second) ** 2))
    assert measures.l2_distance(run.bulk(0), run.bulk(1)) == pytest.approx(exact, rel=2e-3)


def live(domain, phi):
    return Simulation(domain, Model(1), phi).state


@pytest.mark.parametrize("angle", [50, 120])
def test_measures_of_a_cap_in_3d(angle):
    theta = np.radians(angle)
    height, base = 0.4 * (1 - np.cos(theta)), 0.4 * np.sin(theta)
    box = Domain.box((1, 1, 0.7), (26, 26, 18), walls=["bottom"])
    state = live(box, f"0.4 - sqrt((x - 0.5)^2 + (y - 0.5)^2 + (z + {0.4 - height})^2)")
    assert measures.contact_angle(state) == pytest.approx(angle, abs=0.5)
    assert measures.wetted_area(state) == pytest.approx(np.pi * base**2, rel=0.01)
    volume = np.pi * height**2 * (0.4 - height / 3)
    assert measures.phase_volume(state) == pytest.approx(volume, rel=0.02)
    centre = height * (1.6 - height) / (4.8 - 4 * height)
    assert measures.phase_centre(state) == pytest.approx([0.5, 0.5, centre], abs=2e-3)


def test_a_droplet_on_a_round_wall_in_3d():
    """Spheres of radii 1 and r, with centres 1 apart, meet at the angle whose cosine is r/2."""
    state = live(Domain.ball(h=0.12), "0.9 - sqrt(x^2 + y^2 + (z - 1)^2)")
    assert measures.contact_angle(state) == pytest.approx(np.degrees(np.arccos(-0.45)), abs=1)
    assert measures.wetted_area(state) == pytest.approx(np.pi * 0.81, rel=0.01)


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("level", [0.37, 0.5])
def test_the_corner_that_a_plane_cuts_off_is_exact(dimension, level):
    make = Domain.interval, Domain.rectangle, Domain.box
    domain = make[dimension - 1](cells=4 if dimension == 1 else (4,) * dimension)
    bulk = snapshot(domain, "+".join("xyz"[:dimension])).bulk()
    volume, centre = level**dimension / math.factorial(dimension), level / (dimension + 1)
    assert measures.phase_volume(bulk, level, phase="below") == pytest.approx(volume)
    assert measures.phase_volume(bulk, level) == pytest.approx(1 - volume)
    assert measures.phase_centre(bulk, level, phase="below")[:dimension] == pytest.approx(centre)
    assert measures.phase_mean(bulk, "phi", level, phase="below") == pytest.approx(
        dimension * centre
    )
    assert measures.phase_volume(bulk, 9) == len(measures.droplet_volumes(bulk, 9)) == 0
    assert np.isnan([*measures.phase_centre(bulk, 9), measures.phase_mean(bulk, "mu", 9)]).all()


def test_a_cone_under_axial_symmetry():
    state = live(Domain.rectangle(cells=(5, 4), walls=["bottom"], symmetry="axial"), "0.7 - x - y")
    assert measures.phase_volume(state) == pytest.approx(np.pi * 0.7**3 / 3)
    assert measures.phase_centre(state) == pytest.approx([0, 0.7 / 4, 0])
    assert measures.wetted_area(state) == pytest.approx(np.pi * 0.49)
    with pytest.raises(InputError, match="no plane waves"):
        measures.structure_factor(state)


@pytest.mark.parametrize("periodic", [[], ["x"]])
def test_droplets_are_whole_across_a_periodic_side(periodic):
    """They are squares on their tips, whose corners lie on the grid's lines."""
    cut = "0.2 - min(abs(x - 0.1), abs(x - 1.1)) - abs(y - 0.3)"
    domain = Domain.rectangle(cells=(80, 80), periodic=periodic)
    bulk = snapshot(domain, f"max({cut}, 0.15 - abs(x - 0.6) - abs(y - 0.7))").bulk()
    areas = [0.08, 0.045] if periodic else [0.07, 0.045, 0.01]
    assert measures.droplet_volumes(bulk) == pytest.approx(areas)
    assert measures.droplet_volumes(bulk, phase="below") == pytest.approx([0.875])
    if periodic:
        assert measures.phase_centre(bulk, 0.16) == pytest.approx([0.1, 0.3, 0])
        assert measures.phase_centre(live(domain, cut)) == pytest.approx([0.1, 0.3, 0])
        assert np.isnan(measures.phase_centre(bulk, phase="below")[0])


def test_a_wall_that_is_shorter_than_the_period_has_two_ends():
    mesh = Domain.rectangle(cells=(8, 2)).mesh
    patch = {"patch": lambda x: (x[1] == 0) & (abs(x[0] - 0.5) < 0.3)}
    run = snapshot(Domain(mesh, patch, walls=["patch"], periodic=["x"]), "abs(x - 0.5) - 0.1")
    assert measures.droplet_volumes(run.wall()) == pytest.approx([0.15, 0.15])


def test_the_thickness_of_a_wetting_layer():
    strip = Domain.rectangle(cells=(16, 50), walls=["bottom"], periodic=["x"])
    run = snapshot(strip, "min(y - 0.137, 0.7 - y) * (1 + sin(2*pi*x)/2) + cos(2*pi*x)")
    for normal, depth in [("y", 0.137), ((0, 2), 0.137), (run.wall(), 0.137), ("-y", 0.3)]:
        assert measures.wetting_layer(run.bulk(), normal) == pytest.approx(depth)
    assert np.isnan(measures.wetting_layer(run.bulk(), "y", 5))
    state = live(Domain.disk(h=0.05), "sqrt(x^2 + y^2) - 0.8")
    assert measures.wetting_layer(state, state) == pytest.approx(0.2, abs=1e-3)


def test_a_profile_from_a_round_wall_in_3d():
    state = live(Domain.ball(h=0.25), "sqrt(x^2 + y^2 + z^2)")
    depths, means = measures.profile(state, state, 5)
    assert means[:4] == pytest.approx(1 - depths[:4], abs=0.02)


def test_the_distance_of_two_runs_over_time():
    def run(name, phi, source, times):
        domain = Domain.rectangle(cells=(len(times), 3), walls=[])
        simulation = Simulation(domain, Model(1), phi, sources={"phi": source})
        with Writer(simulation, name) as writer:
            for state in simulation.run(times[-1], times):
                writer.write(state)
        return liuwu_fem.load(name)

    first, second = run("a", 1, 2, [0.1, 0.2, 0.3]), run("b", 2, 5, [0.1 + 0.2, 0.4])
    times, distances = measures.distance_over_time(first, second)
    assert times == pytest.approx([0, 0.3])
    assert distances == pytest.approx(1 + 3 * times)
    with pytest.raises(InputError, match="at the same time"):
        measures.distance_over_time(first, run("c", 2, 5, [0.15]))


def test_a_regular_array_holds_a_linear_field_exactly():
    run = snapshot(Domain.box((2, 1, 3), (4, 3, 2), walls=["bottom", "top"]), "x + 10*y + 100*z")
    for shape, found in [(None, (4, 3, 2)), (5, (5, 5, 5)), ((7, 1, 30), (7, 1, 30))]:
        axes, values = measures.regular_array(run.bulk(), shape)
        x, y, z = np.meshgrid(*axes, indexing="ij")
        assert values.shape == found
        assert values == pytest.approx(x + 10 * y + 100 * z)
    wall = run.wall()
    top = wall.extract_cells(wall.cell_centers().points[:, 2] > 1)
    (x, y), values = measures.regular_array(top)
    assert values == pytest.approx(x[:, None] + 10 * y + 300)
    for phrase, *given in [
        ("not flat", wall),
        ("one for each", top, (2, 2, 2)),
        ("past the limit", top, 10**5),
        ("at least 1", top, 0),
    ]:
        with pytest.raises(InputError, match=phrase):
            measures.regular_array(*given)
    (x, y), values = measures.regular_array(live(Domain.disk(h=0.05), "x - y"))
    radii = np.hypot(x[:, None], y)
    assert 40 <= len(x) <= 60
    assert np.isnan(values[radii > 1]).all()
    assert values[radii < 0.99] == pytest.approx((x[:, None] - y)[radii < 0.99])


@pytest.mark.parametrize("periodic", [[], ["x"], ["x", "y"]])
def test_the_structure_factor_of_two_waves(periodic):
    domain = Domain.rectangle((2, 1), (32, 20), walls=[], periodic=periodic)
    state = live(domain, "0.3 + cos(3*pi*x)*cos(4*pi*y)")
    k, factor = measures.structure_factor(state)
    assert k[factor > 1e-20] == pytest.approx([5 * np.pi])
    assert measures.structure_moment(state) == pytest.approx(5 * np.pi)
    assert np.isnan(measures.structure_moment(live(domain, 0.3)))


def test_the_height_of_the_structure_factor():
    """A wave gives a² V/4, and white noise its variance times the volume of a node."""
    ring = Domain.interval(3, 24, periodic=["x"])
    assert measures.structure_factor(live(ring, "2*sin(2*pi*x)"))[1][2] == pytest.approx(3)
    for periodic in ([], ["x", "y"]):
        domain = Domain.rectangle((2, 1), (80, 80), walls=[], periodic=periodic)
        factor = measures.structure_factor(live(domain, "normal(0, 0.5)"))[1]
        assert factor[20:].mean() == pytest.approx(0.25 * 2 / 80**2, rel=0.08)


def test_a_state_is_measured_as_its_snapshot_on_any_number_of_ranks():
    script = Path(__file__).with_name("measured.py")
    for ranks in (1, 3):
        succeeds(python(ranks, script, f"on{ranks}"))
    one, three = (np.load(f"on{ranks}.npy") for ranks in (1, 3))
    assert three == pytest.approx(one, rel=1e-9, abs=1e-12)


def test_a_mesh_of_another_code_with_a_velocity_and_a_pressure():
    import pyvista

    grid = pyvista.ImageData(dimensions=(11, 11, 1), spacing=(0.1, 0.1, 1))
    x, y, _ = grid.points.T
    grid["velocity"], grid["pressure"] = np.column_stack([y, 2 * x, 0 * x]), 3 * y
    grid["c"] = 0.6 - x - y
    assert measures.phase_centre(grid) == pytest.approx([0.2, 0.2, 0])
    assert measures.phase_mean(grid, "velocity") == pytest.approx([0.2, 0.4, 0])
    assert measures.phase_mean(grid, x + y) == pytest.approx(0.4)
    assert measures.phase_volume(grid, 1, field="pressure") == pytest.approx(2 / 3)
