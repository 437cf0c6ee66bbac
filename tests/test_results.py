"""What a run shows: its folder, its progress and its summary."""

import csv
import os
import pty
import subprocess
from pathlib import Path

import numpy as np
import pytest
import pyvista
from support import command, launch, python, sets, small_case, succeeds

import liuwu_fem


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
        "phi_min,phi_max,iterations,nodes"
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
