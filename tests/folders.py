"""Run folders of any fields, made from formulas with no solver."""

import json
from pathlib import Path

import numpy as np
import pyvista

from liuwu_fem._io import vtk
from liuwu_fem._io.snapshots import Series


def _cells(mesh):
    return mesh.cast_to_unstructured_grid().cell_connectivity.reshape(mesh.n_cells, -1)


def _sizes(points, cells):
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    return np.sqrt(np.linalg.det(edges @ edges.mT)) / np.prod(range(1, cells.shape[1]))


def shape(dimension=2, n=12, is_round=False):
    """Points and cells of the unit square or cube, or of the disk or ball within it."""
    counts = (n + 1, n + 1, n + 1 if dimension == 3 else 1)
    mesh = pyvista.ImageData(dimensions=counts).triangulate()
    points = np.asarray(mesh.points, dtype=float) / n
    if is_round:
        out = points[:, :dimension] - 0.5
        stretch = np.abs(out).max(axis=1) / np.linalg.norm(out, axis=1).clip(min=1e-9)
        points[:, :dimension] = 0.5 + out * stretch[:, None]
    return points, _cells(mesh)


def _boundary(cells):
    facets = np.vstack([np.delete(np.sort(cells), i, axis=1) for i in range(cells.shape[1])])
    facets, counts = np.unique(facets, axis=0, return_counts=True)
    return facets[counts == 1]


def field(name, formula, on="bulk", wells=None, **more):
    """`formula` is a function of x, y, z and t, in the units before any rescaling."""
    entry = {"name": name, "on": on, "potential": None, "mass": f"mass_{name}", "wells": wells}
    return entry | {"formula": formula} | more


def model(formula):
    return [
        field("phi", formula, wells=[-1, 1], mass="mass_bulk"),
        field("psi", formula, "wall", [-1, 1], mass="mass_wall", trace_of="phi"),
    ]


def make(folder, fields, mesh=None, conserved=None, times=(0, 1), flow=None, **units):
    """A folder of version 2. `units` are length, time, energy, and the fields' factor and shift.

    `flow` is a function of x, y, z and t that gives the velocity's three parts and the pressure.
    """
    length, clock, energy = (units.get(name, 1.0) for name in ("length", "time", "energy"))
    factor, shift = units.get("factor", 1.0), units.get("shift", 0.0)
    folder, (points, cells) = Path(folder), mesh or shape()
    (folder / "snapshots").mkdir(parents=True)
    nodes, facets = np.unique(_boundary(cells), return_inverse=True)
    sides = {"bulk": (points, cells), "wall": (points[nodes], facets)}
    sizes = {side: _sizes(length * p, c) for side, (p, c) in sides.items()}
    series = {
        side: Series(folder / f"{side}.pvd", []) for side in {"bulk", *(f["on"] for f in fields)}
    }
    rows = []
    for step, t in enumerate(times):
        row = {"step": step, "time": clock * t, "dt": clock * (t - times[max(step - 1, 0)])}
        row |= {"energy": 3 * energy / (1 + t), "energy_bulk": 2 * energy / (1 + t)}
        row |= {"energy_wall": energy / (1 + t), "dissipation": 0, "iterations": 0}
        for side in sorted(series, reverse=True):
            (p, c), data = sides[side], {}
            for f in (f for f in fields if f["on"] == side):
                data[f["name"]] = u = shift + factor * (f["formula"](*p.T, t) + np.zeros(len(p)))
                row[f["mass"]] = sizes[side] @ u[c].mean(axis=1)
                if "trace_of" not in f:
                    row |= {f"{f['name']}_min": u.min(), f"{f['name']}_max": u.max()}
            if flow and side == "bulk":
                *velocity, data["pressure"], _ = np.broadcast_arrays(*flow(*p.T, t), p[:, 0])
                data["velocity"] = length / clock * np.column_stack(velocity)
                row |= {"energy_kinetic": energy * t, "energy_total": row["energy"] + energy * t}
            name = f"snapshots/{side}_{step:06d}.vtu"
            (folder / name).write_bytes(b"".join(vtk.grid(length * p, c, data)))
            series[side].append(clock * t, name)
        rows.append(",".join(repr(float(value)) for value in row.values()))
    (folder / "history.csv").write_text("\n".join([",".join(row), *rows, ""]), encoding="utf-8")
    conserved, listed = conserved or {}, []
    for f in fields:
        wells = f["wells"] and [shift + factor * well for well in f["wells"]]
        listed.append({key: f[key] for key in f if key != "formula"} | {"wells": wells})
    record = {
        "format": "liuwu-run",
        "version": 2,
        "status": "finished",
        "message": "",
        "dissipated_share": None,
        "drift": dict.fromkeys(conserved, 1e-16),
        "corrections": dict.fromkeys(conserved, 4.2e-13),
        "warnings": [],
        "timings": {"total": 1.0},
        "versions": {},
        "ranks": 1,
        "solver": "none",
        "mesh": {
            "dimension": cells.shape[1] - 1,
            "nodes": len(points),
            "volume": sizes["bulk"].sum(),
            "wall_area": sizes["wall"].sum(),
        },
        "settings": {"field": {f["name"]: {"on": f["on"]} for f in fields}},
        "inputs": [],
        "fields": listed,
        "conserved": [{"name": name, "weights": weights} for name, weights in conserved.items()],
    }
    if flow:
        record["flow"] = {"reynolds": 35.0, "capillary": 0.2857, "cahn": 0.02}
    (folder / "run.json").write_text(json.dumps(record))
    return str(folder)
