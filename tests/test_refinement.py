"""Meshes that are refined from a coarsest one, and functions that pass between them."""

import math

import numpy as np
import pytest
import ufl

from liuwu_fem import Adapt, Domain
from liuwu_fem._adapt.mesher import Mesher
from liuwu_fem._fem.discretisation import Discretisation
from liuwu_fem._fem.interpolation import interpolation
from liuwu_fem._mesh.facets import plain_sizes

SHAPES = {
    "interval": lambda: Domain.interval(1, 5),
    "grid": lambda: Domain.rectangle((2, 1), (5, 3)),
    "periodic grid": lambda: Domain.rectangle((2, 1), (4, 2), periodic=["x", "y"]),
    "periodic triangles": lambda: Domain.rectangle((2, 1), h=0.3, periodic=["x"]),
    "box": lambda: Domain.box(cells=(2, 3, 2)),
    "periodic box": lambda: Domain.box(cells=(2, 2, 2), periodic=["x", "y", "z"]),
    "periodic tetrahedra": lambda: Domain.box(h=0.5, periodic=["x", "y"]),
}


def seeds(mesher, size, count=3, seed=0):
    """At random places, and in the corner where the sides meet."""
    low, high = mesher.bounds
    rows = np.zeros((count, 5))
    rows[:, : len(low)] = np.random.default_rng(seed).uniform(low, high, (count, len(low)))
    rows[0, : len(low)], rows[:, 3], rows[:, 4] = low, size, 2 * size
    return rows


def areas(domain):
    return [domain.integral(1 * domain.ds(name)) for name in domain.boundaries]


@pytest.mark.parametrize("name", SHAPES)
def test_a_refinement_has_the_sizes_asked_for_and_the_same_shape_and_parts(name):
    coarse, size = SHAPES[name](), 0.06
    mesher = Mesher(coarse, Adapt())
    placed = mesher.mesh(asked := seeds(mesher, size))
    fine, corners = placed.domain, placed.serial.points[placed.serial.cells]
    assert fine.boundaries == coarse.boundaries
    assert areas(fine) == pytest.approx(areas(coarse), rel=1e-12)
    assert fine.integral(1 * fine.dx) == pytest.approx(coarse.integral(1 * coarse.dx), rel=1e-12)
    gaps = np.linalg.norm(corners[:, :, None] - asked[:, : fine.dimension], axis=3).min(axis=(1, 2))
    assert plain_sizes(corners[gaps < 2 * size]).max() <= 1.01 * size
    assert plain_sizes(corners).max() > 2 * size


@pytest.mark.parametrize("name", [name for name in SHAPES if "periodic" in name])
def test_periodic_sides_are_refined_alike(name):
    """With every facet matched, no linear function has a net flux into any inner node."""
    mesher = Mesher(SHAPES[name](), Adapt())
    placed = mesher.mesh(seeds(mesher, 0.06))
    facets = placed.serial.facets[placed.period.holds(placed.serial.points[placed.serial.facets])]
    middles = placed.serial.points[facets].mean(axis=1)
    assert set(np.bincount(placed.period.twins(middles))) - {0} == {2}
    assert (
        len(facets)
        > 1.5 * placed.period.holds(mesher.given.serial.points[mesher.given.serial.facets]).sum()
    )


@pytest.mark.parametrize(
    ("make", "axes", "radii", "volume"),
    [
        (lambda: Domain.disk(2, h=1), 2, {"outer": 2}, 4 * math.pi),
        (lambda: Domain.annulus((0.2, 1), h=0.5), 2, {"inner": 0.2, "outer": 1}, 0.96 * math.pi),
        (lambda: Domain.disk(1, h=0.5, symmetry="axial"), 2, {"outer": 1}, 4 * math.pi / 3),
        (lambda: Domain.ball(1, h=0.6), 3, {"outer": 1}, 4 * math.pi / 3),
        (lambda: Domain.cylinder(1, 0.5, h=0.5), 2, {"side": 1}, math.pi / 2),
    ],
)
def test_new_vertices_of_a_round_shape_lie_on_its_surface(make, axes, radii, volume):
    mesher = Mesher(coarse := make(), Adapt(0.01))
    mesher.keep(np.empty((0, 5)))
    placed = mesher.mesh(seeds(mesher, 0.05))
    fine, whole = placed.domain, placed.serial
    for name, radius in radii.items():
        points = whole.points[whole.facets[whole.members[coarse.boundaries.index(name)]]]
        assert np.linalg.norm(points[..., :axes], axis=2) == pytest.approx(radius, rel=1e-12)
    before, after = (abs(domain.integral(1 * domain.dx) / volume - 1) for domain in (coarse, fine))
    assert after < before / 4
    flux = fine.integral(ufl.dot(fine.x, fine.normal) * fine.ds)  # no cell is inside out
    assert flux == pytest.approx(
        (fine.dimension + bool(fine.symmetry)) * fine.integral(1 * fine.dx)
    )


@pytest.mark.parametrize("name", ["interval", "grid", "box", "periodic triangles"])
def test_interpolation_between_two_refinements_is_exact_for_linear_functions(name):
    mesher = Mesher(SHAPES[name](), Adapt())
    meshes = [mesher.mesh(seeds(mesher, 0.07, seed=seed)) for seed in (1, 2)]
    slopes = [0 if "periodic" in name else 1, 2, 3]
    old, new = (slopes @ Discretisation(placed.domain).nodes.points for placed in meshes)
    assert interpolation(*meshes) @ old == pytest.approx(new, abs=1e-9)
