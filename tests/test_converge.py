"""`liuwu converge`."""

import csv
import dataclasses
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from mpi4py import MPI
from support import ROOT, last, launch, sets, succeeds

from liuwu_fem import Domain
from liuwu_fem._case.case import Case
from liuwu_fem._fem.interpolation import Prolongation
from liuwu_fem._mesh.symmetry import WEIGHTS
from liuwu_fem._studies.errors import Gradients

NESTED = sets(
    'domain={shape="rectangle", cells=[12, 12], periodic=["x"]}',
    "initial.phi=sin(2*pi*x) * cos(pi*y)",
    "source={}",
    "time={end=1e-4, dt=2e-5}",
)


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["--in", "space", "--levels", "3"], [2, 1, 2, 1]),
        (["--in", "space", "--levels", "2", "--finer", "8", *NESTED], [2, 1, 2, 1]),
        (
            ["--finer", "16", "--levels", "3", *sets("time.scheme=stabilized", "time.dt=0.005")],
            [1] * 4,
        ),
    ],
    ids=["exact", "finer mesh", "finer step"],
)
def test_converge(ranks, arguments, expected):
    text = succeeds(
        launch(ranks, "converge", ROOT / "demos/manufactured.toml", *arguments, "-o", "out")
    )
    assert "stopped falling" not in text
    assert text.count("Maximum over time") == 1 and Path("out/convergence.png").exists()
    with open("out/convergence.csv") as file:
        *_, row = csv.DictReader(file)
    for when in ("end", "max"):
        found = [
            float(row[f"{f}_{norm}_{when}_order"]) for f in ("phi", "psi") for norm in ("L2", "H1")
        ]
        assert found == pytest.approx(expected, abs=0.2), text


def test_a_study_in_time_says_when_the_mesh_hides_the_order(liuwu):
    text = succeeds(liuwu("converge", ROOT / "demos/manufactured.toml", "--levels", "2"))
    assert "stopped falling with dt: it comes from the mesh" in text


RANDOM = """
domain = { shape = "rectangle", cells = [8, 8] }
model = { epsilon = 0.1 }
initial = { phi = "uniform(-0.1, 0.1)" }
time = { end = 0.01, dt = 0.005 }
"""


def test_all_levels_share_one_random_start_and_each_study_has_its_folder(liuwu):
    Path("random.toml").write_text(RANDOM)
    for refine in ("space", "time"):
        succeeds(liuwu("converge", "random.toml", "--in", refine, "--levels=3", "--finer=2"))
    in_space, in_time = (
        np.genfromtxt(
            f"runs/random-convergence-{refine}/convergence.csv", delimiter=",", names=True
        )
        for refine in ("space", "time")
    )
    assert (in_space.dtype.names[0], in_time.dtype.names[0]) == ("h", "dt")
    assert in_space["phi_L2_end_order"][-1] > 1.8


def test_the_papers_accuracy_study_gives_the_errors_of_an_independent_solver():
    """Its norms use the vertex rule."""
    case = Case(MPI.COMM_WORLD, str(ROOT / "demos/accuracy-study.toml"))
    domain = case.domain_table.domain()
    *levels, finest = (
        last(case.simulation(domain, dataclasses.replace(case.scheme, dt=dt)).run(case.end))
        for dt in [*(0.1 / 2**k for k in range(6)), 1e-4]
    )
    phi = [domain.integral((s.phi - finest.phi) ** 2 * domain.dx_vertex) ** 0.5 for s in levels]
    psi = [domain.integral((s.psi - finest.psi) ** 2 * domain.ds) ** 0.5 for s in levels]
    assert phi == pytest.approx([0.7269, 0.4576, 0.3410, 0.2636, 0.1511, 0.0467], abs=6e-5)
    assert psi == pytest.approx([5.88e-4, 1.93e-4, 5.6e-5, 1.74e-5, 1.37e-5, 6.24e-6], rel=4e-3)


def test_a_coarse_field_reaches_the_finer_wall_beyond_its_chords():
    h, coarse, fine = 0.1, Domain.disk(h=0.1), Domain.disk(h=0.025)
    fields = [fem.Function(domain.bulk_space) for domain in (coarse, fine)]
    for field in fields:
        field.interpolate(lambda x: 1 + x[0] * x[1])
    prolong = Prolongation(coarse.bulk_space, fine.wall_space)
    errors = prolong(fields[0].x.array) - fine.trace(fields[1]).x.array
    assert np.abs(errors).max() == pytest.approx(h**2 / 8, rel=0.1)


def test_the_error_in_the_gradient_is_found_on_meshes_that_are_not_nested():
    """On the rim, xy is sin(2s)/2, whose slope a chord of length h misses by h |f″| / √12."""
    coarse, fine = Domain.disk(h=0.1), Domain.disk(h=0.025)
    f, g = (fem.Function(domain.bulk_space) for domain in (coarse, fine))
    for field in (f, g):
        field.interpolate(lambda x: x[0] * x[1])
    exact = coarse.integral(ufl.grad(f - coarse.x[0] * coarse.x[1]) ** 2 * coarse.dx) ** 0.5
    in_bulk = Gradients(coarse.bulk_space, fine.bulk_space, WEIGHTS[None])
    on_wall = Gradients(coarse.wall_space, fine.wall_space, WEIGHTS[None])
    assert in_bulk(f.x.array, g.x.array) == pytest.approx(exact, rel=0.05)
    found = on_wall(coarse.trace(f).x.array, fine.trace(g).x.array)
    assert found == pytest.approx(0.1 * 2 * (np.pi / 12) ** 0.5, rel=0.05)
