"""Run folders in which each snapshot has a graded mesh of its own."""

import json
import shutil
from pathlib import Path

import numpy as np
from dolfinx import mesh as dmesh
from mpi4py import MPI

import liuwu_fem
from liuwu_fem import Domain, Simulation, Writer
from liuwu_fem._io.snapshots import Series


def graded(dimension, cells, is_near, levels, **options):
    """The unit interval, square or cube, with one side as wall, halved where `is_near(x, size)`."""
    make = (dmesh.create_unit_interval, dmesh.create_unit_square, dmesh.create_unit_cube)
    mesh = make[dimension - 1](MPI.COMM_WORLD, *[cells] * dimension)
    for level in range(levels):
        mesh.topology.create_connectivity(1, dimension)
        edges = np.arange(mesh.topology.index_map(1).size_local, dtype=np.int32)
        middles = dmesh.compute_midpoints(mesh, 1, edges).T
        mesh = dmesh.refine(mesh, edges[is_near(middles, 1 / cells / 2**level)])[0]
    floor = {"floor": lambda x: np.isclose(x[dimension - 1], float(dimension == 1))}
    return Domain(mesh, floor, walls=["floor"], **options)


def joined(folder, model, snapshots, **record):
    """A run with a snapshot for each pair of a domain and a formula of φ, at t = 0, 1 and so on."""
    folder, rows = Path(folder), []
    for step, (domain, phi) in enumerate(snapshots):
        own = Path(f"{folder}-{step}") if step else folder
        simulation = Simulation(domain, model, phi)
        with Writer(simulation, own) as writer:
            writer.write(simulation.state)
        run = liuwu_fem.load(own)
        row = {name: column[0] for name, column in run.history.items()}
        rows.append(row | {"step": step, "time": step, "dt": 1, "nodes": run.info["mesh"]["nodes"]})
        for file in own.glob("snapshots/*") if step else ():
            shutil.copy(file, folder / "snapshots" / file.name.replace("000000", f"{step:06d}"))
    for series in ("bulk", "wall"):
        entries = [(step, f"snapshots/{series}_{step:06d}.vtu") for step in range(len(rows))]
        Series(folder / f"{series}.pvd", entries)
    lines = [list(rows[0]), *(map(str, row.values()) for row in rows)]
    (folder / "history.csv").write_text("".join(",".join(line) + "\n" for line in lines))
    (folder / "run.json").write_text(json.dumps(liuwu_fem.load(folder).info | record))
    return liuwu_fem.load(folder)
