"""Small mesh files, written out as text."""

import numpy as np

from liuwu_fem._mesh.mesh_data import sizes
from liuwu_fem._mesh.readers import mesh_file

# A 3 × 2 oblong of unit squares. Its nodes and its elements are numbered row by row from 1.
NODES = "".join(f"{4 * j + i + 1}, {i}., {j}.\n" for j in range(3) for i in range(4))
SQUARES = [f"{k + 1}, {n}, {n + 1}, {n + 5}, {n + 4}\n" for k, n in enumerate((1, 2, 3, 5, 6, 7))]
PLATE = f"*Node\n{NODES}*Element, type=CPS4, elset=all\n{''.join(SQUARES)}"
SIDES = "*Elset, elset=row, generate\n1, 3\n*Surface, name=low\nrow, S1\n"
SIDES += "*Surface, name=corner\n1, S1\n1, S4\n"

CORNERS, TRIANGLES = "0 0 3 0 3 1 0 1", "0 1 2 0 2 3"  # of a 3 × 1 oblong


def item(text, shape, more=""):
    return f'<DataItem Dimensions="{shape}" {more}>{text}</DataItem>'


def xdmf(cells=None, nodes=None, topology="", more="", before="", axes="XY", after=""):
    cells = cells or item(TRIANGLES, "2 3", 'NumberType="Int"')
    return (
        f'<?xml version="1.0"?>\n<Xdmf xmlns:xi="urn:include">\n<Domain>{before}\n<Grid>\n'
        f'<Topology TopologyType="Triangle" NumberOfElements="2" {topology}>{cells}</Topology>\n'
        f'<Geometry GeometryType="{axes}">{nodes or item(CORNERS, "4 2")}</Geometry>\n'
        f"{more}</Grid>\n{after}</Domain>\n</Xdmf>\n"
    )


def tags(values):
    """A grid that gives the floor and the right side of the 3 × 1 oblong a tag each."""
    return (
        f'<Grid><Topology TopologyType="Polyline" NodesPerElement="2">{item("0 1 1 2", "2 2")}'
        f'</Topology><Attribute Name="tags" Center="Cell">{values}</Attribute></Grid>\n'
    )


def measured(path):
    """The volume of a file's mesh, the area of each of its parts, and its notices."""
    data = mesh_file.read(path, None, 1e5)
    points = np.pad(data.points, [(0, 0), (0, 3 - data.points.shape[1])])
    parts = {group.name: round(sizes(points, group.facets).sum(), 9) for group in data.groups}
    return round(sizes(points, data.cells).sum(), 9), parts, " ".join(data.notices)
