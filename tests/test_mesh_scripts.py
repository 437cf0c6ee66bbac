"""Mesh files that other programs wrote, and scripts that do more than draw."""

import os
import re
import shutil
import struct
from pathlib import Path

import gmsh
import numpy as np
import pytest
from support import launch, refused, sets, small_case, succeeds

import liuwu_fem
from liuwu_fem import Domain, InputError

SQUARE = """
Point(1) = {0, 0, 0, 0.5}; Point(2) = {1, 0, 0, 0.5}; Point(3) = {1, 1, 0, 0.5};
Point(4) = {0, 1, 0, 0.5}; Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {4, 3}; Line(4) = {1, 4};
Curve Loop(1) = {1, 2, -3, -4}; Plane Surface(1) = {1};
"""
JOINED = SQUARE + "Periodic Curve{2} = {4} Translate{1, 0, 0};"


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text + "\n")
    return name


def saved(name, script):
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(write("source.geo", script))
        gmsh.model.mesh.generate(2)
        gmsh.write(name)
    finally:
        gmsh.finalize()
    return name


def size(domain, measure=None):
    return domain.integral(domain.constant(1) * (measure or domain.dx))


def nodes(domain):
    return len(domain.mesh.geometry.x)


def msh2(name, points, elements, order=None):
    """Each element is its kind, its tags and its nodes. `order` is that of its bytes, if binary."""
    if order:
        form = b"2.2 1 8\n" + struct.pack(f"{order}i", 1)
        nodes = b"".join(struct.pack(f"{order}i3d", i, *x) for i, x in enumerate(points, 1))
        rows = [[k, 1, len(tags), i, *tags, *row] for i, (k, tags, row) in enumerate(elements, 1)]
        cells = b"".join(struct.pack(f"{order}{len(row)}i", *row) for row in rows)
    else:
        form = b"2.2 0 8"
        rows = [[i, k, len(tags), *tags, *row] for i, (k, tags, row) in enumerate(elements, 1)]
        nodes, cells = (
            "\n".join(" ".join(map(str, row)) for row in table).encode()
            for table in ([[i, *x] for i, x in enumerate(points, 1)], rows)
        )
    Path(name).write_bytes(
        b"$MeshFormat\n%b\n$EndMeshFormat\n$Nodes\n%d\n%b\n$EndNodes\n"
        b"$Elements\n%d\n%b\n$EndElements\n" % (form, len(points), nodes, len(elements), cells)
    )
    return name


@pytest.mark.parametrize("order", [None, "<", ">"])
@pytest.mark.parametrize("entity", [[], [0], [7], [7, 1, 2]])
def test_groups_that_share_an_entity_stay_apart(order, entity):
    points = [(0, 0, 0), (2, 0, 0), (0, 1, 0), (0, 0, 3)]
    flat = [(1, 1, (1, 2)), (1, 2, (2, 3)), (1, 0, (3, 1)), (1, 2, (1, 2)), (2, 9, (1, 2, 3))]
    solid = [(2, 1, (1, 2, 3)), (2, 2, (1, 2, 4)), (2, 1, (1, 3, 4)), (4, 1, (1, 2, 3, 4))]
    for elements, sizes in ((flat, [2, 2 + 5**0.5]), (solid, [2.5, 3])):
        tagged = [(kind, [group, *entity], row) for kind, group, row in elements]
        domain = Domain.from_file(msh2("shared.msh", points, tagged, order))
        assert [size(domain, domain.ds(group)) for group in (1, 2)] == pytest.approx(sizes)


def test_a_merged_mesh_keeps_its_groups_and_is_refined(caplog):
    elements = [(1, [1, 0], (1, 2)), (1, [2, 0], (2, 3)), (2, [3, 0], (1, 2, 3))]
    msh2("coarse.msh", [(0, 0, 0), (2, 0, 0), (0, 1, 0)], elements)
    for h in (None, 0.1):
        assert not caplog.text
        domain = Domain.from_file(write("a.geo", 'Merge "coarse.msh"; RefineMesh;'), h, walls=[1])
        assert (nodes(domain), size(domain, domain.ds)) == (6, pytest.approx(2))
    assert "coarser than h = 0.1" in caplog.text


def test_what_meshio_adds_to_a_file_or_leaves_out():
    text = Path(saved("a.msh", SQUARE)).read_text()
    field = '$NodeData\n1\n"u"\n1\n0.0\n3\n0\n1\n1\n1 np.float64(1.0)\n$EndNodeData'
    assert size(Domain.from_file(write("field.msh", text + field))) == pytest.approx(1)
    unlisted = text.replace("\n1 1 1 2\n", "\n1 99 1 2\n")
    with pytest.raises(InputError, match="gmsh22"):
        Domain.from_file(write("unlisted.msh", unlisted))


@pytest.mark.parametrize(
    ("script", "scale"),
    [
        ("Mesh 2;", 1),
        ("Mesh 1;", 1),
        ("Mesh 2; For i In {1:2} RefineMesh; EndFor", 1),
        ("Mesh.MeshSizeFactor = 4;", 1),
        ("Mesh.MeshSizeMin = 0.3; Mesh.MeshSizeFactor = 2;\nIf (1) Mesh 2; EndIf", 1),
        ('Merge "square.msh";', 1),
        ("Mesh.ScalingFactor = 1e-9;", 1e-9),
        ("Mesh 2; Mesh.ScalingFactor = 1e9;", 1e9),
        ("If (0) Mesh 1; Else Mesh 2; EndIf", 1),
    ],
)
def test_h_is_the_size_of_the_resulting_cells(script, scale, caplog):
    saved("square.msh", SQUARE)
    domain = Domain.from_file(write("a.geo", SQUARE + script), h=0.025 * scale)
    assert size(domain) == pytest.approx(scale**2, rel=1e-9, abs=0)
    assert nodes(domain) == pytest.approx(2 / 3**0.5 / 0.025**2, rel=0.15)
    assert not caplog.text


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e9, 0), (1, 1e6)])
def test_a_script_may_draw_at_any_size_and_place(scale, offset, caplog):
    script = re.sub(
        r"\{(\d), (\d), 0, 0.5\}",
        lambda m: f"{{{offset + scale * int(m[1])}, {offset + scale * int(m[2])}, 0}}",
        SQUARE,
    )
    domain = Domain.from_file(write("a.geo", script), h=0.05 * scale)
    assert size(domain, domain.ds) == pytest.approx(4 * scale, rel=1e-9, abs=0)
    assert nodes(domain) == pytest.approx(2 / 3**0.5 / 0.05**2, rel=0.15) and not caplog.text


@pytest.mark.parametrize("script", ["Mesh.ScalingFactor = 1e-6;", "Mesh 2; Mesh.SaveAll = 1;"])
def test_a_script_gives_the_mesh_that_gmsh_saves(script):
    script = SQUARE + "Extrude{1, 0, 0}{Curve{2};} Physical Surface(1) = {1};" + script
    ours, theirs = (
        Domain.from_file(f("a" + e, script)) for f, e in [(write, ".geo"), (saved, ".msh")]
    )
    assert size(ours) == pytest.approx(size(theirs), rel=1e-9, abs=0)


@pytest.mark.parametrize(("h", "is_coarser"), [(0.02, True), (0.2, True), (0.25, False)])
def test_a_mesh_that_h_cannot_reach_is_noticed(h, is_coarser, caplog):
    Domain.from_file(
        write("a.geo", SQUARE + "Transfinite Curve{:} = 5; Transfinite Surface{1};"), h
    )
    assert ("coarser than h" in caplog.text) == is_coarser


@pytest.mark.parametrize(
    "make",
    [
        lambda script: write("a.geo", script),
        lambda script: saved("a.msh", script),
        lambda script: saved("a.msh", script + "Mesh.Binary = 1; Physical Surface(1) = {1};"),
        lambda script: saved("a.msh", script + "Mesh.MshFileVersion = 2.2;"),
        lambda script: saved("a.msh", script + "Mesh.MshFileVersion = 2.2; Mesh.Binary = 1;"),
        lambda script: write("a.geo", f'Merge "{saved("a.msh", script)}"; RefineMesh;'),
    ],
)
def test_periodic_sides_are_noticed_until_they_are_joined(make, caplog):
    file = make(JOINED + "Mesh.ScalingFactor = 1e-3;")
    domain = Domain.from_file(file, periodic=["x"])
    assert [size(domain), size(domain, domain.ds)] == pytest.approx([1e-6, 2e-3], rel=1e-9, abs=0)
    assert not caplog.text
    Domain.from_file(file)
    assert 'domain.periodic = ["x"]' in caplog.text


def test_sides_that_are_periodic_by_a_turn_are_noticed(caplog):
    turn = "Periodic Curve{4} = {1} Rotate{{0, 0, 1}, {0, 0, 0}, Pi / 2};"
    Domain.from_file(write("a.geo", SQUARE + turn))
    assert "cannot join" in caplog.text and "domain.periodic =" not in caplog.text


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e9, 0), (1, 1e9), (1e-9, 1)])
def test_a_mesh_reads_alike_at_any_size_and_place(scale, offset, caplog):
    def placed(name, points, cells):
        points = np.array(points) * scale + [offset, offset, 0]
        points[-1] = np.nextafter(points[-1], [np.inf, np.inf, 0])  # as arithmetic leaves them
        return msh2(name, points.tolist(), [(2, [], cell) for cell in cells])

    corners = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (1, 1, 0)]
    domain = Domain.from_file(placed("a.msh", corners, [(1, 2, 4), (1, 3, 4)]), periodic=["x"])
    assert size(domain, domain.ds) == pytest.approx(2 * scale, rel=1e-6, abs=0)
    assert not caplog.text
    with pytest.raises(InputError, match="no volume"):
        Domain.from_file(placed("b.msh", [*corners[1:], (0.5, 0.5, 0)], [(1, 2, 3), (1, 2, 4)]))


def test_computed_names_are_followed_and_the_run_folder_repeats_them(liuwu):
    main = """SetFactory("OpenCASCADE"); width = 0; // Include StrCat(nothing);
        Include StrCat(CurrentDirectory, "../common/paths.geo");
        For i In {1:2}
            Include Sprintf("parts/%g/add.inc", i);
        EndFor
        If (FileExists(StrCat(common, "more.geo"))) Merge StrCat(common, "more.geo"); EndIf
        If (FileExists(StrCat(common, "absent.geo"))) width = 100; EndIf
        Rectangle(1) = {0, 0, 0, width, 1}; Mesh.MeshSizeMax = 0.5;"""
    write("tree/case/main.geo", main)
    write("tree/common/paths.geo", "common = CurrentDirectory;")
    write("tree/common/more.geo", 'width += 4; Mesh 2; Save "stray.msh"; Exit;')
    write("tree/case/parts/1/add.inc", "width += 1;")
    write("tree/case/parts/2/add.inc", 'name = "more.geo"; Include Str(name);')
    write("tree/case/parts/2/more.geo", "width += 2;")
    before = set(Path("tree").rglob("*"))
    succeeds(liuwu("run", small_case(), *sets("domain.file=tree/case/main.geo"), "-o", "first"))
    assert set(Path("tree").rglob("*")) == before
    shutil.rmtree("tree")
    succeeds(liuwu("run", "first/case.toml", "-o", "second"))
    assert np.array_equal(*(liuwu_fem.load(name).bulk()["phi"] for name in ("first", "second")))
    shutil.rmtree("first")
    assert size(Domain.from_file("second/main.geo")) == pytest.approx(7)


def test_a_computed_name_of_a_shape_or_of_nothing():
    saved("shape.brep", 'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 3, 1};')
    script = (
        'Delete All; SetFactory("OpenCASCADE"); a() = ShapeFromFile(StrCat("../shape", ".brep"));'
    )
    assert size(Domain.from_file(write("sub/a.geo", script))) == pytest.approx(3)
    with pytest.raises(InputError, match=r"Unable to open file 'parts/7\.geo'"):
        Domain.from_file(write("b.geo", 'Include Sprintf("parts/%g.geo", 7);'))


@pytest.mark.parametrize(
    ("module", "reason"),
    [
        ("raise ModuleNotFoundError(\"No module named 'gmsh'\")", "No module named 'gmsh'"),
        ("import ctypes; ctypes.CDLL('libGLU-absent.so.1')", "libGLU-absent.so.1"),
        ("import ctypes\ndef isInitialized(): ctypes.CDLL(None).gmshIsInitialized", "libgmsh"),
        ("import os; os._exit(3)", "status 3"),
    ],
)
def test_a_gmsh_that_cannot_be_imported(module, reason, liuwu, monkeypatch):
    write("broken/gmsh.py", module)
    monkeypatch.syspath_prepend("broken")
    for domain in ('{shape="disk",h=0.3}', f'{{file="{write("a.geo", SQUARE)}"}}'):
        result = liuwu("check", small_case(), *sets(f"domain={domain}"))
        refused(result, "gmsh cannot be imported", reason, "python-gmsh")


def test_every_rank_hears_that_gmsh_cannot_be_imported():
    write("broken/gmsh.py", "raise ImportError('no gmsh here')")
    path = os.pathsep.join([os.path.abspath("broken"), os.environ.get("PYTHONPATH", "")])
    case = [small_case(), *sets('domain={shape="disk",h=0.3}')]
    refused(launch(2, "check", *case, env=os.environ | {"PYTHONPATH": path}), "no gmsh here")
