"""A reader understands a file, or refuses it by name."""

import struct
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
import pyvista
import tifffile
from gmsh_files import from_gmsh
from mesh_samples import (
    CORNERS,
    NODES,
    PLATE,
    SIDES,
    SQUARES,
    TRIANGLES,
    item,
    measured,
    tags,
    xdmf,
)
from PIL import Image
from support import python, succeeds

from liuwu_fem import Data, Domain, InputError
from liuwu_fem._base.errors import Mistakes
from liuwu_fem._base.text import decode
from liuwu_fem._case.document import UNREADABLE, parse_toml
from liuwu_fem._mesh.readers import mesh_file


def written(name, text):
    Path(name).write_text(text)
    return Path(name)


WALLS = {
    "a short option": ("*Elset, els=a, GEN\n1, 3, 1\n*Surf, na=wall, ty=elem\na, S1\n", 3),
    "an option on the next line": ("*Nset, nset=wall,\n generate\n1, 4\n", 3),
    "a set that comes later": ("*Surface, name=wall\nlate, S3\n*Elset, elset=late\n4, 5\n", 2),
    "a union": ("*Surface, name=wall, combine=union\nlow, corner\n", 4),
    "an intersection": ("*Surface, name=wall, comb=INTER\nlow, corner\n", 1),
    "a difference": ("*Surface, name=wall, combine=difference\nlow, corner\n", 2),
    "the nodes of elements": (
        "*Element, type=T2D2, elset=edge\n11, 4, 8\n12, 8, 12\n*Nset, nset=wall, elset=edge\n",
        2,
    ),
    "beams with a node for their section": ("*Element, type=B21, elset=wall\n11, 1, 2, 12\n", 1),
}


@pytest.mark.parametrize("form", WALLS)
def test_an_abaqus_wall_in_each_of_its_forms(form):
    text, length = WALLS[form]
    area, parts, _ = measured(written("a.inp", PLATE + SIDES + text))
    assert (area, parts["wall"]) == (6, length)


def test_short_keywords_and_blank_fields_of_abaqus():
    written("rest.inp", "".join(SQUARES[4:]))
    text = f"*NOD\n{NODES.replace(' 0.,', ',')}*ELEM, T=CPS4\n{''.join(SQUARES[:4])}"
    text += "*Elemen, type=CPS4, inp=rest.inp\n*El Print\nS\n*Node Output\nU\n*end\n"
    assert measured(written("a.inp", text))[0] == 6


@pytest.mark.parametrize(
    ("more", "phrase"),
    [
        ("*Elements, type=CPS3\n9, 1, 2, 5\n", "'\\*ELEMENTS' is unknown"),
        ("*El, type=CPS3\n9, 1, 2, 5\n", "may be short for"),
        ("*Imperfection\n1, 0.1, 0.1\n", "IMPERFECTION"),
        ("*Surface, name=a, crop\nlow\n0, 0, 0, 1, 1, 1\n", "'CROP'"),
        ("*Surface, name=a\n1, S5\n", "'S5' of a quadrilateral"),
        ("*Surface, name=a, combine=union\nlow, high\n", "surface 'HIGH'"),
        ("*Surface, name=a\n7, S1\n", "element 7, which it lacks"),
        ("*Elset, elset=a, generate\n1, 8\n", "element 8, which it lacks"),
        ("*Element, type=CPS3\n8, 1, 2\n9, 2, 3, 7, 6\n", "'8, 1, 2'"),
        ("*Node\n13, <width>, 0\n", "<width>"),
    ],
)
def test_an_abaqus_file_is_refused_with_the_true_reason(more, phrase):
    with pytest.raises(InputError, match=phrase):
        measured(written("a.inp", PLATE + SIDES + more))


@pytest.mark.parametrize("solid", ["Rectangle(1) = {0, 0, 0, 2, 1}", "Box(1) = {0, 0, 0, 2, 1, 1}"])
def test_the_loss_of_any_one_cell_is_noticed(solid):
    script = f'SetFactory("OpenCASCADE"); {solid}; Mesh.MeshSizeMin = 0.5; Mesh.MeshSizeMax = 0.5;'
    mesh = meshio.gmsh.read(from_gmsh("a.msh", script, MshFileVersion=2.2))
    kind, cells = mesh.cells[-1].type, mesh.cells[-1].data
    meshio.Mesh(mesh.points, {kind: cells}).write("a.inp")
    assert measured(Path("a.inp"))[::2] == (2, "")
    for lost in range(0, len(cells), len(cells) // 20):
        meshio.Mesh(mesh.points, {kind: np.delete(cells, lost, axis=0)}).write("a.inp")
        assert "cut short" in measured(Path("a.inp"))[2], lost


def test_a_hole_that_was_drawn_gets_no_notice():
    script = 'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 2, 1}; Disk(2) = {1, .5, 0, .2};'
    script += (
        'BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;} Physical Surface("a")={1};'
    )
    assert measured(Path(from_gmsh("a.inp", script)))[2] == ""


RAW = 'Format="Binary" Precision="8"'
SLAB = item(item("1 2 2", "3 1") + item("0 7 0 8", "4"), "2", 'ItemType="HyperSlab"')
XDMF = {
    "from 1": xdmf(item("1 2 3 1 3 4", "2 3"), topology='BaseOffset="1"'),
    "untyped and flat": xdmf(item(TRIANGLES, "6")),
    "a flat vector": xdmf(more=f'<Attribute Center="Cell">{item("1 2 3 4 5 6", "6")}</Attribute>'),
    "axis by axis": xdmf(nodes=item("0 3 3 0", "4") + item("0 0 1 1", "4"), axes="X_Y"),
    "a reference": xdmf(
        nodes='<DataItem Reference="XML">/Xdmf/Domain/DataItem[@Name="P"]</DataItem>',
        before=item("arrays/raw.bin", "4 2", f'Name="P" {RAW}'),
    ),
    "an offset in a file": xdmf(
        item("arrays/raw.bin", "2 3", f'{RAW} NumberType="Int" Seek="64"'),
        item("arrays/raw.bin", "4 2", RAW),
    ),
}


@pytest.mark.parametrize("form", XDMF)
def test_an_xdmf_file_and_its_copy_in_each_form(form):
    Path("arrays").mkdir()
    arrays = np.array(CORNERS.split(), "<f8"), np.array(TRIANGLES.split(), "<i8")
    Path("arrays/raw.bin").write_bytes(b"".join(array.tobytes() for array in arrays))
    path = written("a.xdmf", XDMF[form].replace("</Domain>", f"{tags(SLAB)}</Domain>"))
    assert measured(path) == (3, {"7": 3, "8": 1}, "")
    Path("copy").mkdir()
    for name, content in mesh_file.bundle(path)[1].items():
        Path("copy", name).write_bytes(content)
    Path("arrays/raw.bin").unlink()
    assert measured(Path("copy/a.xdmf")) == (3, {"7": 3, "8": 1}, "")


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        (xdmf(after='<xi:include href="rest.xmf"/>'), "rest.xmf"),
        (xdmf(after='<Grid><Topology TopologyType="2DCoRectMesh"/></Grid>'), "2dcorectmesh"),
        (xdmf(nodes=item("", "4 2", 'ItemType="Function" Function="2 * $0"')), "'Function'"),
        (xdmf(nodes='<DataItem Reference="/Xdmf/Domain/Set"/>', before=item("1", "1")), "followed"),
        (xdmf(nodes=item(CORNERS + " 0 0 0 0", "4 3")), "GeometryType"),
        (xdmf(item("0 1 2", "1 3")), "declares 2 cells"),
        (xdmf(item("0 1 2 0 2 2.5", "2 3")), "not whole"),
    ],
    ids=range(7),
)
def test_an_xdmf_file_is_refused_with_the_true_reason(text, phrase):
    with pytest.raises(InputError, match=phrase):
        measured(written("a.xdmf", text))


def as_salome_saves_it(name):
    """A 3 × 1 oblong. Its families have negative numbers, and one of them is in two groups."""
    points = np.array(CORNERS.split(), float).reshape(4, 2)
    cells = {"line": [[0, 1], [1, 2]], "triangle": [[0, 1, 2], [0, 2, 3]]}
    mesh = meshio.Mesh(points, cells, cell_data={"cell_tags": [[-1, -7], [0, 0]]})
    mesh.cell_tags = {-1: ["floor", "Both sides"], -7: ["Both sides"]}
    mesh.write(name)
    return Path(name)


def test_the_sides_of_a_med_file_are_kept():
    assert measured(as_salome_saves_it("a.med")) == (3, {"floor": 3, "Both sides": 4}, "")
    for name in ("a.xdmf", "a.vtu"):
        meshio.read("a.med").write(name)
        assert measured(Path(name)) == (3, {"-1": 3, "-7": 1}, "")
    assert measured(written("b.xdmf", xdmf(after=tags(item("4 -1", "2")))))[1] == {"4": 3}
    with h5py.File("a.med", "a") as file:
        (step,) = file["ENS_MAA/mesh"].values()
        step.create_group("MAI/POG")
    with pytest.raises(InputError, match="polygons"):
        measured(Path("a.med"))


def test_the_pieces_of_a_vtk_file_are_joined_and_its_hidden_cells_dropped():
    pieces = []
    for x in (0, 1):
        grid = pyvista.ImageData(dimensions=(3, 2, 1), origin=(2 * x, 0, 0)).triangulate()
        grid.cell_data["vtkGhostType"] = np.array([0, 0, 32 * x, 32 * x], dtype=np.uint8)
        grid.save("a.vtu", binary=False)
        head, piece, tail = Path("a.vtu").read_text().replace("</Piece", "<Piece").split("<Piece")
        pieces.append(f"<Piece{piece}</Piece>")
    assert measured(written("a.vtu", head + "".join(pieces) + tail[1:])) == (3, {}, "")


@pytest.fixture(scope="module")
def square():
    return Domain.rectangle(cells=(2, 2))


@pytest.mark.parametrize("kind", ["u1", "i4", "bool", "f4"])
def test_values_on_cells_are_averaged_whatever_their_type(square, kind):
    grid = pyvista.ImageData(dimensions=(5, 2, 1), spacing=(0.25, 1, 1))
    grid.cell_data["phi"] = np.array([0, 1, 0, 1], dtype=kind)
    grid.save("a.vti")
    assert Data("a.vti", square)([[0, 0.25, 0.5, 0.75, 1]]) == pytest.approx([0, 0.5, 0.5, 0.5, 1])


def test_values_on_facets_have_no_say_in_those_of_the_cells(square):
    cells = {"line": [[0, 1]], "triangle": [[0, 1, 2], [0, 2, 3]]}
    points = [[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]
    meshio.Mesh(points, cells, cell_data={"grain": [[9], [2, 2]]}).write("a.vtu")
    assert Data("a.vtu", square)([[0.5]]) == pytest.approx(2)


@pytest.mark.parametrize("place", [{"spacing": (1e-3,) * 3}, {"origin": (5, 0, 0)}])
def test_data_in_other_units_or_elsewhere_is_refused(square, place):
    grid = pyvista.ImageData(dimensions=(2, 2, 1), **place)
    grid["c"] = np.arange(4.0)
    grid.save("a.vti")
    with pytest.raises(InputError, match="same units and origin"):
        Data("a.vti", square)


SHARES = np.random.default_rng(0).random((2, 4, 3))  # two rows, the top one first
CENTRES = [[1 / 8, 3 / 8, 5 / 8, 7 / 8] * 2, [0.75] * 4 + [0.25] * 4]


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("kind", ["u1", "i1", "u2", "i2", "u4", "i4", "f4", "f8"])
def test_a_tiff_of_any_type_and_layout(square, kind, order):
    white = 1 if kind[0] == "f" else np.iinfo(kind).max
    samples = (white * SHARES).astype(kind)
    red, luma = samples[..., 0] / white, samples.astype(float) @ [0.299, 0.587, 0.114] / white
    planes = {"photometric": "rgb", "planarconfig": "separate"}
    for stored, options, exact in [
        (samples[..., 0], {}, red),
        (samples[..., 0], {"photometric": "miniswhite"}, 1 - red),
        (np.rot90(samples[..., 0]), {"extratags": [(274, "H", 1, 6, True)]}, red),
        (samples, {"photometric": "rgb", "compression": "zlib"}, luma),
        (np.moveaxis(samples, 2, 0), planes, luma),
    ]:
        tifffile.imwrite("a.tif", stored, byteorder=order, **options)
        assert Data("a.tif", square)(CENTRES) == pytest.approx(exact.ravel(), abs=1e-7), options


def test_a_tiff_that_tifffile_cannot_unpack_by_itself(square):
    samples = (4095 * SHARES[..., 0]).astype("u2")
    Image.fromarray(samples).save("lzw.tif", compression="tiff_lzw")
    assert Data("lzw.tif", square)(CENTRES) == pytest.approx(samples.ravel() / 65535)
    pixels = bytes.fromhex("".join(f"{sample:03x}" for sample in samples.ravel()))
    entries = {256: 4, 257: 2, 258: 12, 259: 1, 262: 1, 273: 8, 277: 1, 278: 2, 279: len(pixels)}
    table = b"".join(struct.pack("<HHII", tag, 4, 1, value) for tag, value in entries.items())
    head = b"II*\0" + struct.pack("<I", 8 + len(pixels))
    Path("12.tif").write_bytes(head + pixels + struct.pack("<H", len(entries)) + table + bytes(4))
    assert Data("12.tif", square)(CENTRES) == pytest.approx(samples.ravel() / 4095)


def test_a_tiff_that_is_no_one_picture_is_refused_by_name(square):
    stack = np.ones((3, 2, 6, 5), dtype="u1")
    tifffile.imwrite("channels.tif", stack, imagej=True, metadata={"axes": "ZCYX"})
    tifffile.imwrite("signed.tif", np.array([[-5, 5]], dtype="i2"))
    for shape in ((6, 5), (5, 5)):
        tifffile.imwrite("sizes.tif", np.ones(shape, dtype="u1"), append=True)
    tifffile.imwrite("cut.tif", stack[:, 0], photometric="minisblack")
    Path("cut.tif").write_bytes(Path("cut.tif").read_bytes()[:-200])
    tifffile.imwrite("circle.tif", stack[0, 0])
    content = bytearray(Path("circle.tif").read_bytes())
    struct.pack_into("<I", content, 10 + 12 * content[8], 8)  # the page names itself as the next
    Path("circle.tif").write_bytes(content)
    phrases = {"channels": "2 along channel", "signed": "from -5", "sizes": "differ", "cut": "read"}
    for name, phrase in (phrases | {"circle": "damaged|circular"}).items():
        with pytest.raises(InputError, match=phrase):
            Data(f"{name}.tif", square)


def test_a_table_is_not_sent_to_become_an_array(square):
    with pytest.raises(InputError, match="Use Table") as refusal:
        Data(written("pulse.csv", "t,value\n0,1\n1,2\n"), square)
    assert "npy" not in str(refusal.value) and "numpy" not in str(refusal.value)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
)
def test_text_is_the_same_in_any_encoding(encoding):
    lines = ["", "é", "20 °C, 5 µm", "“données été”", "x² × 2", "coding: cp1252 – ß"]
    lines += ["────────────── ∫∇φ·∇ψ ≤ ∞ ──────", "液滴"] * (encoding != "cp1252")
    for text in (f"** {line}{pad}\n{PLATE}" for line in lines for pad in ("", " ")):
        assert decode(text.replace("\n", "\r\n").encode(encoding)) == text
    text = xdmf(before="<!-- été -->")
    Path("a.xdmf").write_bytes(text.encode(encoding))
    assert measured(Path("a.xdmf"))[0] == 3


ON_RANKS = """
from liuwu_fem import Data, Domain, InputError
found = []
for name, wall in {"a.inp": "wall", "a.xdmf": -7, "a.med": "Both sides"}.items():
    domain = Domain.from_file(name, walls=[wall])
    found += [domain.integral(domain.constant(1) * m) for m in (domain.dx, domain.ds)]
found += [Data("a.tif", domain)([[0]])[0]]
try:
    Domain.from_file("bad.inp")
except InputError as error:
    found += [sum(domain.comm.allgather("element 7" in str(error)))]
if domain.comm.rank == 0:
    print(*(round(float(value), 9) for value in found))
"""


def test_two_ranks_read_and_refuse_as_one_does():
    written("a.inp", PLATE + SIDES + WALLS["a union"][0])
    written("bad.inp", PLATE + "*Elset, elset=a\n7\n")
    meshio.read(as_salome_saves_it("a.med")).write("a.xdmf")
    tifffile.imwrite("a.tif", np.full((2, 2), 0.25))
    assert (
        succeeds(python(2, "-c", ON_RANKS)).splitlines()[-1] == "6.0 4.0 3.0 1.0 3.0 4.0 0.25 2.0"
    )


def test_toml_with_windows_paths_and_with_a_mistake_in_a_long_table():
    text = 'file = "meshes\\tube\\edge.msh"\nfrom = "runs\\\\new"\n'
    text += 'wall = {\n  kind = "reaction",\n  L = 0,5,\n  beta = 2,\n}\nend = 1\n'
    document = parse_toml(text, problems := Mistakes())
    paths = {"file": "meshes/tube/edge.msh", "from": "runs\\new"}
    assert document == {**paths, "wall": UNREADABLE, "end": 1}
    (problem,) = problems.found
    assert "line 5" in problem and "decimal comma" in problem
