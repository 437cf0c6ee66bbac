"""Pictures and measures do not depend on the units, or on where a field's zero is."""

import json
from pathlib import Path

import numpy as np
import pytest
from folders import field, make, model, shape
from matplotlib.figure import Figure
from PIL import Image
from support import sets, small_case, succeeds

import liuwu_fem
from liuwu_fem import measures
from liuwu_fem._pictures import curves
from liuwu_fem._results import vtk

UNITS = [
    {"length": 1e-9, "time": 1e-15, "energy": 1e-20, "factor": 1e-14, "shift": 3e-14},
    {"length": 1e7, "time": 1e12, "energy": 1e25, "factor": 50.0, "shift": 1e8},
]


def drop(x, y, z, t):
    return np.tanh((0.33 + t / 20 - np.sqrt((x - 0.5) ** 2 + (y - 0.1) ** 2 + z**2)) / 0.1)


def wave(x, y, z, t):
    return t * (np.sin(5 * x + z) + y)


FIELDS = [*model(drop), field("b", wave), field("a", wave, "wall")]


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_pictures_are_the_same_but_for_their_labels(dimension, liuwu, monkeypatch):
    save = Figure.savefig

    def unlabelled(figure, *arguments, **options):
        figure.legends.clear()
        for axes in figure.axes:
            axes.set_axis_off()
            axes.set_title("")
        save(figure, *arguments, **options)

    monkeypatch.setattr(Figure, "savefig", unlabelled)
    for name, units in zip("abc", [{}, *UNITS], strict=True):
        succeeds(liuwu("plot", make(name, FIELDS, shape(dimension, 5), **units)))
    names = [path.name for path in Path("a").glob("*.png")]
    assert len(names) == (6 if dimension == 2 else 5)
    for name in names:
        plain, *others = (np.asarray(Image.open(f"{run}/{name}"), float) for run in "abc")
        ink = (plain < 200).any(axis=2).sum()
        assert ink > 100, name
        for other in others:
            assert (np.abs(other - plain) > 30).any(axis=2).sum() < 0.01 * ink, name


def measured(name, length=1.0, factor=1.0, shift=0.0, **units):
    units |= {"length": length, "factor": factor, "shift": shift}
    fine, coarse = (
        liuwu_fem.load(make(f"{name}{n}", FIELDS, shape(n=n, is_round=True), **units))
        for n in (24, 14)
    )
    bulk, wall = fine.bulk(), fine.wall()
    depths, means = measures.profile(bulk, wall, 5)
    return [
        measures.contact_angle(bulk, wall),
        measures.wetted_length(wall) / length,
        measures.interface_area(bulk) / length,
        measures.coarsening_length(bulk) / length,
        measures.l2_distance(fine, coarse) / length / factor,
        measures.l2_distance(fine, coarse, field="a") / length**0.5 / factor,
        *depths / length,
        *(means - shift) / factor,
    ]


@pytest.mark.parametrize("units", UNITS)
def test_the_measures_scale(units):
    assert measured("scaled", **units) == pytest.approx(measured("plain"), rel=1e-6)


def test_pieces_of_a_tiny_mesh_are_joined_at_their_shared_points_alone():
    make("run", [field("b", wave)], shape(n=4), times=[0], length=1e-12)
    whole = liuwu_fem.load("run").bulk()
    Path("run/snapshots/both.pvtu").write_bytes(vtk.pieces(["bulk_000000.vtu"] * 2, ["b"]))
    Path("run/bulk.pvd").write_bytes(vtk.collection([(0.0, "snapshots/both.pvtu")]))
    joined = liuwu_fem.load("run").bulk()
    assert sorted(joined.points.tolist()) == sorted(whole.points.tolist())


def heights(figure):
    """For each panel's label, the share of its height that the curves span."""
    return {a.get_ylabel(): a.dataLim.height / np.ptp(a.get_ylim()) for a in figure.axes}


@pytest.mark.parametrize("length", [1e-9, 1.0, 1e9])
def test_rounding_in_a_mass_of_zero_is_flat_and_a_small_gain_is_not(length):
    fields = [
        field("b", lambda x, y, z, t: (1 + t) * np.cos(np.pi * x)),
        field("c", lambda x, y, z, t: x + 1e-7 * t),
    ]
    run = liuwu_fem.load(make("run", fields, times=range(6), length=length, energy=1e-20))
    spans = heights(curves.mass([run]))
    assert np.ptp(run.history["mass_b"]) > 0
    assert spans["mass of b"] < 1e-9 and spans["mass of c"] > 0.8
    assert min(heights(curves.energy([run])).values()) > 0.8


def test_the_total_mass_is_the_one_that_is_conserved(liuwu):
    succeeds(liuwu("run", small_case(), *sets('model.wall={kind="gms",beta=3}'), "-o", "out"))
    record = json.loads(Path("out/run.json").read_text())
    for dropped in ((), ("fields", "conserved")):
        kept = {key: value for key, value in record.items() if key not in dropped}
        Path("out/run.json").write_text(json.dumps(kept))
        spans = heights(curves.mass([liuwu_fem.load("out")]))
        assert list(spans) == ["total mass", "bulk mass", "wall mass"]
        assert spans["total mass"] < 1e-9 and spans["bulk mass"] > 0.8


@pytest.mark.parametrize(
    ("potential", "low", "high"),
    [
        ("phi^2*(1 - phi)^2", 0, 1),
        ("1e-30*(phi - 300)^2*(phi - top)^2", 300, 400),
        ("((phi/1e-9)^2 - 1)^2", -1e-9, 1e-9),
        ({"kind": "flory-huggins", "temperature": 1 / np.log(3), "critical": 1}, -0.5, 0.5),
    ],
)
def test_the_level_of_an_old_run_comes_from_its_potential(potential, low, high):
    def ramp(x, y, z, t):
        return low + (high - low) * (0.47 + 0.1 * x)

    record = json.loads(Path(make("run", model(ramp)), "run.json").read_text())
    del record["fields"], record["conserved"]
    settings = {"potential": potential, "epsilon": 1, "delta": 1}
    record["settings"] = {"model": settings, "parameters": {"top": 400}}
    Path("run/run.json").write_text(json.dumps(record))
    run = liuwu_fem.load("run")
    assert run.fields["phi"].wells == pytest.approx((low, high), abs=1e-9 * (high - low))
    assert measures.interface_area(run.bulk()) == pytest.approx(1)
    assert measures.wetted_length(run.wall()) == pytest.approx(1 + 2 * 0.7)
