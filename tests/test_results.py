"""What a run shows: its folder, its summary, its measures and its pictures."""

import csv
import dataclasses
import os
import pty
import subprocess
from pathlib import Path

import numpy as np
import pytest
import pyvista
from mpi4py import MPI
from PIL import Image
from support import ROOT, command, last, launch, python, refused, sets, small_case, succeeds

import liuwu_fem
from liuwu_fem import Domain, InputError, Model, Simulation, Writer, measures
from liuwu_fem._case.case import Case


def test_the_run_folder_opens_in_pyvista():
    text = succeeds(
        launch(2, "run", small_case(), *sets("output.times=[0.0034]", "initial.phi=x*y"))
    )
    assert text.count("liuwu plot runs/small") == 1 and "physical dissipation" in text
    assert "\r" not in text
    for name, fields, cell in (("bulk", ["phi", "mu"], 5), ("wall", ["psi", "mu_wall"], 3)):
        reader = pyvista.get_reader(f"runs/small/{name}.pvd")
        mesh = reader.read()[0]
        assert reader.time_values == [0, 0.003, 0.01] and mesh.point_data.keys() == fields
        assert set(mesh.celltypes) == {cell} and mesh.n_points == (153 if name == "bulk" else 48)
        assert np.array_equal(mesh[fields[0]], mesh.points[:, 0] * mesh.points[:, 1])
    with open("runs/small/history.csv") as file:
        rows = list(csv.DictReader(file))
    assert ",".join(rows[0]) == (
        "step,time,dt,energy,energy_bulk,energy_wall,mass_bulk,mass_wall,dissipation,"
        "phi_min,phi_max,iterations"
    )
    assert len(rows) == 11


def test_with_no_wall_there_is_no_wall_file(liuwu):
    succeeds(liuwu("run", small_case(), *sets("domain.walls=[]")))
    history = liuwu_fem.load("runs/small").history
    assert not Path("runs/small/wall.pvd").exists()
    assert not history["mass_wall"].any() and not history["energy_wall"].any()


def test_the_summary_says_when_the_step_is_too_large(liuwu):
    smooth = [small_case(), *sets("initial.phi=cos(pi*x)/5", "domain.walls=[]"), "--overwrite"]
    assert "too large" in succeeds(liuwu("run", *smooth, *sets("time.dt=0.005")))
    assert "too large" not in succeeds(liuwu("run", *smooth, *sets("time.dt=1e-5")))
    assert liuwu_fem.load("runs/small").info["dissipated_share"] == pytest.approx(1, abs=0.01)


def test_a_terminal_gets_a_bar():
    reading, writing = pty.openpty()
    arguments = command(1, "-m", "liuwu_fem", "run", small_case())
    subprocess.run(
        arguments, stdout=writing, check=True, timeout=200, env=os.environ | {"COLUMNS": "120"}
    )
    text = os.read(reading, 100_000).decode()
    assert "\r[" in text and " left" in text


def test_importing_and_solving_load_neither_gmsh_nor_vtk():
    probe = (
        "import sys, liuwu_fem; liuwu_fem.load; assert 'mpi4py' not in sys.modules; "
        "from liuwu_fem._cli.main import main; main(['run', 'small.toml']); "
        "assert not {'gmsh', 'vtkmodules', 'matplotlib'} & set(sys.modules)"
    )
    small_case()
    succeeds(python(1, "-c", probe))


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


def assert_drawn(folder, *extra):
    for name in (
        "snapshots.png",
        "energy.png",
        "mass.png",
        "steps.png",
        "line.png",
        "animation.gif",
        *extra,
    ):
        assert np.asarray(Image.open(Path(folder, name)).convert("L")).std() > 8, name
    page = Path(folder, "report.html").read_text()
    assert page.count("<img") == page.count('src="data:') == 6 + len(extra) and "http" not in page
    return page


def test_plots_of_one_run_and_of_several(liuwu):
    name = "<b>$a_{$ & co"
    succeeds(liuwu("run", small_case(), *sets('solver.petsc.x="<script>"'), "-o", name))
    succeeds(liuwu("run", "small.toml", *sets("domain.walls=[]", "time={end=1}"), "-o", "other"))
    with open(Path(name, "history.csv"), "a") as file:
        file.write("11,0.0")  # as if caught in the middle of a row
    succeeds(launch(2, "plot", name, "--line", "0,0:1,0.5"))
    page = assert_drawn(name, "wall.png")
    assert "<script>" not in page and "<b>" not in page and "&lt;script&gt;" in page
    assert Image.open(Path(name, "animation.gif")).n_frames == 2
    succeeds(liuwu("plot", name, "other"))
    assert 'class="differs"' in assert_drawn("comparison", "wall.png")
    refused(liuwu("plot", "other", "--line", "5,5:6,6"), "misses")
    refused(liuwu("plot", "."), "holds no run")
    succeeds(liuwu("run", "small.toml", "-o", name, "--overwrite"))
    assert not list(Path(name).glob("*.png"))


def test_a_picture_in_3d_needs_no_display(liuwu):
    succeeds(
        liuwu(
            "run", small_case(), *sets('domain={shape="box",cells=[6,6,6]}', "initial.phi=x - y*z")
        )
    )
    succeeds(
        launch(1, "plot", "runs/small", env={k: v for k, v in os.environ.items() if k != "DISPLAY"})
    )
    assert_drawn("runs/small")
    red, _, blue = np.asarray(Image.open("runs/small/snapshots.png").convert("RGB"), float).T
    assert (red > blue + 50).mean() > 0.05


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["--in", "space", "--levels", "3"], [2, 1, 2, 1]),
        (
            [
                "--in",
                "space",
                "--levels",
                "2",
                "--finer",
                "4",
                *sets("time.end=0.05", "domain.h=0.1"),
            ],
            [2, 1, 2, 1],
        ),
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
    assert text.count("Maximum over time") == 1 and Path("out/convergence.png").exists()
    with open("out/convergence.csv") as file:
        *_, row = csv.DictReader(file)
    for when in ("end", "max"):
        found = [
            float(row[f"{f}_{norm}_{when}_order"]) for f in ("phi", "psi") for norm in ("L2", "H1")
        ]
        assert found == pytest.approx(expected, abs=0.2), text


def test_the_papers_accuracy_study_gives_the_errors_of_an_independent_solver():
    """Its norms use the vertex rule."""
    case = Case(MPI.COMM_WORLD, str(ROOT / "demos/accuracy-study.toml"))
    domain = case.domain()
    *levels, finest = (
        last(case.simulation(domain, dataclasses.replace(case.scheme, dt=dt)).run(case.end))
        for dt in [*(0.1 / 2**k for k in range(6)), 1e-4]
    )
    phi = [domain.integral((s.phi - finest.phi) ** 2 * domain.dx_vertex) ** 0.5 for s in levels]
    psi = [domain.integral((s.psi - finest.psi) ** 2 * domain.ds) ** 0.5 for s in levels]
    assert phi == pytest.approx([0.7269, 0.4576, 0.3410, 0.2636, 0.1511, 0.0467], abs=6e-5)
    assert psi == pytest.approx([5.88e-4, 1.93e-4, 5.6e-5, 1.74e-5, 1.37e-5, 6.24e-6], rel=4e-3)
