"""Shapes, and mesh files as gmsh's users save them."""

import json
import math
import os
import re
from pathlib import Path

import gmsh
import numpy as np
import pytest
from gmsh_files import from_gmsh
from support import ROOT, python, refused, sets, small_case, succeeds

import liuwu_fem
from liuwu_fem import Domain, InputError

OBLONG = 'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 2, 1}; Mesh.MeshSizeMax = 0.4;\n'
GROUPS = 'Physical Surface("all") = {1}; Physical Curve("floor", 7) = {1};\n'
BOX = 'SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 2, 1, 1}; Mesh.MeshSizeMax = 0.7;\n'


def measures(domain):
    return [domain.integral(domain.constant(1) * measure) for measure in (domain.dx, domain.ds)]


@pytest.mark.parametrize(
    ("shape", "sizes", "volume", "parts"),
    [
        (
            "rectangle",
            {"size": (2, 1), "h": 0.3},
            2,
            {"left": 1, "right": 1, "bottom": 2, "top": 2},
        ),
        ("rectangle", {"size": (2e-9, 1e-9), "h": 3e-10}, 2e-18, {"left": 1e-9, "top": 2e-9}),
        ("box", {"size": (3, 2, 1), "cells": (2, 2, 2)}, 6, {"left": 2, "back": 3, "top": 6}),
        ("box", {"size": (3, 2, 1), "h": 0.7, "periodic": ["x", "y"]}, 6, {"bottom": 6, "top": 6}),
        ("disk", {"radius": 2, "h": 0.2}, 4 * math.pi, {"outer": 4 * math.pi}),
        ("annulus", {"radii": (1, 2), "h": 0.2}, 3 * math.pi, {"inner": 2 * math.pi}),
        ("ball", {"h": 0.2}, 4 / 3 * math.pi, {"outer": 4 * math.pi}),
        ("cylinder", {"height": 3, "h": 0.25}, 3 * math.pi, {"side": 6 * math.pi, "top": math.pi}),
    ],
)
def test_shapes(shape, sizes, volume, parts):
    domain = getattr(Domain, shape)(**sizes)
    assert measures(domain)[0] == pytest.approx(volume, rel=0.02, abs=0)
    for name, area in parts.items():
        assert domain.integral(domain.constant(1) * domain.ds(name)) == pytest.approx(
            area, rel=0.02, abs=0
        )


@pytest.mark.parametrize(
    ("name", "part", "area"),
    [
        ("channel", "obstacles", 1.08 * math.pi),
        ("t-junction", "openings", 1.2),
        ("particle", "container", 6),
    ],
)
def test_example_geometries(name, part, area):
    domain = Domain.from_file(
        ROOT / f"meshes/{name}.geo", h=0.15 if name == "particle" else 0.04, walls=[part]
    )
    assert measures(domain)[1] == pytest.approx(area, rel=0.01)


def save(name, script, dimension=2, **options):
    return Path(from_gmsh(f"{name}.msh", script, dimension, **options))


def by_hand(name, nodes, elements):
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(nodes), *nodes, "$EndNodes"]
    lines += ["$Elements", len(elements), *elements, "$EndElements"]
    Path(f"{name}.msh").write_text("\n".join(map(str, lines)))


def usable_files():
    """By name: the walls to ask for, then the volume, the wall's area and a word of any notice."""
    floor, whole = (["floor"], 2, 2, ""), (None, 2, 6, "")
    files = {}
    for version in (2.2, 4.1):
        for binary in (0, 1):
            files[
                save(f"v{version}-{binary}", OBLONG + GROUPS, MshFileVersion=version, Binary=binary)
            ] = floor
        twice = OBLONG + GROUPS + 'Physical Surface("again") = {1}; Physical Curve("rim") = {1, 2};'
        files[save(f"two-groups-{version}", twice, MshFileVersion=version)] = (
            ["rim", "FLOOR"],
            2,
            3,
            "",
        )
        text = Path(f"v{version}-0.msh").read_bytes()
        Path(f"é CRLF {version}.MSH").write_bytes(b"\xef\xbb\xbf" + text.replace(b"\n", b"\r\n"))
        files[Path(f"é CRLF {version}.MSH")] = floor
    files[save("no-groups", OBLONG)] = whole
    files[save("numbers", OBLONG + "Physical Surface(1) = {1}; Physical Curve(5) = {2};")] = (
        [5],
        2,
        1,
        "",
    )
    files[save("by-number", OBLONG + GROUPS)] = ([7], 2, 2, "")
    files[save("unused", OBLONG + GROUPS + "Point(99) = {5, 5, 5};", SaveAll=1)] = floor
    files[save("offset", OBLONG + "Translate{0, 0, 3}{Surface{1};}")] = (None, 2, 6, "plane")
    files[save("tilted", OBLONG + "Rotate{{1, 2, 0}, {0, 0, 0}, 1}{Surface{1};}")] = (
        None,
        2,
        6,
        "plane",
    )
    files[save("second-order", OBLONG + GROUPS, ElementOrder=2)] = (["floor"], 2, 2, "corners")
    files[save("quads", OBLONG + GROUPS, RecombineAll=1)] = (["floor"], 2, 2, "split")
    files[save("solid", BOX, 3, ElementOrder=2)] = (None, 2, 10, "corners")
    nodes = ["40 0 0 0", "7 2 0 0", "900 0.5 0.5 0", "13 0 2 0", "2 9 9 9", "41 -1 0 0"]
    by_hand("dart", nodes, ["5 3 2 0 1 7 900 13 40", "9 2 2 0 1 40 13 41"])  # with gaps in its tags
    files[Path("dart.msh")] = (None, 2, 3 + 2 * math.hypot(1.5, 0.5) + math.sqrt(5), "split")
    Path("parts").mkdir()
    Path("parts/shape.geo").write_text(OBLONG)
    batch = f'Include "parts/shape.geo";\n{GROUPS}Mesh 2; Save "{os.getcwd()}/stray.msh";\n'
    Path("batch.geo").write_text(batch + 'Printf("x") > "stray.txt";\nExit;')
    return files | {Path("batch.geo"): floor}


def unusable_files():
    files = {
        save("curves-only", OBLONG + 'Physical Curve("floor") = {1};'): "physical group",
        save("hexahedra", BOX, 3, SubdivisionAlgorithm=2): "hexahedra",
        save("shell", BOX): "mesh the volume",
        Path("absent.msh"): "does not exist",
    }
    for binary in (0, 1):
        path = save(f"cut-{binary}", OBLONG, Binary=binary)
        path.write_bytes(path.read_bytes()[:-300])
        files[path] = "cut short"
    by_hand("flat", ["1 0 0 0", "2 1 0 0", "3 2 0 0", "4 0 1 0"], ["1 2 0 1 2 3", "2 2 0 1 2 4"])
    by_hand("dangling", ["1 0 0 0", "2 1 0 0"], ["1 2 0 1 2 3"])
    Path("script.msh").write_text(OBLONG)
    Path("typo.geo").write_text("Pint(1) = {0, 0, 0};")
    Path("vast.geo").write_text(OBLONG + "Mesh.MeshSizeMax = 1e-7;")
    others = {
        "flat.msh": "no volume",
        "dangling.msh": "gmsh",
        "script.msh": "no MSH",
        "typo.geo": "line 1",
    }
    return files | {Path(name): word for name, word in (others | {"vast.geo": "limit"}).items()}


READER = """
import json, logging, sys
from liuwu_fem import Domain, InputError, Model, Simulation, Stabilized
notices = []
logging.getLogger("liuwu_fem").addFilter(lambda record: notices.append(record.getMessage()))
for name, walls in json.loads(sys.argv[1]):
    notices.clear()
    try:
        domain = Domain.from_file(name, walls=walls)
        *_, state = Simulation(domain, Model(5), 1, scheme=Stabilized(1)).run(1)
        answer = [state.mass_bulk, state.mass_wall, " ".join(notices)]
    except InputError as error:
        answer = str(error)
    from mpi4py import MPI
    assert len({type(each) for each in MPI.COMM_WORLD.allgather(answer)}) == 1
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(answer))
"""


def answers(ranks, requests):
    before = set(Path().rglob("*"))
    text = succeeds(
        python(ranks, "-c", READER, json.dumps([(str(p), walls) for p, walls in requests]))
    )
    assert set(Path().rglob("*")) == before
    return [json.loads(line) for line in text.splitlines()]


@pytest.mark.parametrize("ranks", [1, 2])
def test_files_as_people_save_them(ranks):
    files = usable_files()
    found = answers(ranks, [(path, walls) for path, (walls, *_) in files.items()])
    for (path, (_, volume, area, word)), answer in zip(files.items(), found, strict=True):
        assert answer[:2] == pytest.approx([volume, area], rel=1e-9), (path, answer)
        assert word in answer[2] and bool(word) == bool(answer[2]), (path, answer)


@pytest.mark.parametrize("ranks", [1, 2])
def test_files_that_cannot_be_used(ranks):
    files = unusable_files()
    for (path, phrase), answer in zip(
        files.items(), answers(ranks, [(p, ["floor"]) for p in files]), strict=True
    ):
        assert phrase in answer, (path, answer)


def test_a_run_folder_carries_its_mesh(liuwu):
    Path("elsewhere").mkdir()
    Path("shape.geo").write_text(OBLONG)
    Path("elsewhere/main.geo").write_text('Include "../shape.geo";')
    succeeds(liuwu("run", small_case(), *sets("domain.file=elsewhere/main.geo"), "-o", "first"))
    Path("shape.geo").write_text(OBLONG.replace("0.4", "0.1"))
    changed = liuwu(
        "run", "small.toml", *sets("domain.file=elsewhere/main.geo"), "-o", "first", "--resume"
    )
    refused(changed, "the mesh is another")
    succeeds(liuwu("run", "first/case.toml", "-o", "second"))
    assert np.array_equal(*(liuwu_fem.load(name).bulk()["phi"] for name in ("first", "second")))


def test_a_gmsh_model_in_memory():
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.model.occ.addRectangle(0, 0, 0, 2, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(1, [1], name="floor")
        gmsh.model.mesh.generate(2)
        assert measures(Domain.from_gmsh(gmsh.model, walls=["floor"])) == pytest.approx([2, 2])
    finally:
        gmsh.finalize()


@pytest.mark.parametrize(
    ("make", "phrase"),
    [
        (lambda: Domain.disk(h=0.5, periodic=["x"]), "periodic"),
        (lambda: Domain.rectangle(cells=(4, 4), periodic=["x"], walls=["left"]), "periodic"),
        (lambda: Domain.rectangle(cells=(4, 4), walls=["botom"]), "Did you mean 'bottom'?"),
        (lambda: Domain.box(cells=(10**5,) * 3), "limit"),
    ],
)
def test_impossible_domains(make, phrase):
    with pytest.raises(InputError, match=re.escape(phrase)):
        make()
