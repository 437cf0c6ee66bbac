"""Imports run one way, and the public surface is the one that was promised."""

import ast
import graphlib
import importlib
import importlib.util

from support import ROOT

import liuwu_fem

BASE = ["_version", "_errors", "_arrays", "_text", "_threads", "_parallel", "_abort"]
MATHEMATICS = ["_formulas", "potentials", "walls", "_model", "forms"]
EDGE = ["_results", "measures", "_pictures", "_case", "_cli", "__main__"]
ORDER = [*BASE, *MATHEMATICS, "_space", "_algebra", "_time", *EDGE]
UNKNOWN_TO = {
    **{name: {"dolfinx", "petsc4py", "mpi4py", "pathlib"} for name in MATHEMATICS},
    "_space": {"potentials", "walls", "_model", "forms"},
    "_algebra": {"pathlib"},
    "_time": {"walls", "pathlib"},
    **{name: {"ufl", "forms"} for name in EDGE},
}
PUBLIC = {
    "": "Domain Implicit InputError Model Run RunError Simulation Solver Stabilized State Writer "
    "__version__ forms load measures potentials walls",
    ".forms": "bulk_energy dissipation energy pairing stiffness surface_gradient wall_energy",
    ".measures": "coarsening_length contact_angle interface_area l2_distance profile wetted_length",
    ".potentials": "Potential contact_line double_well flory_huggins truncated wetting zero",
    ".walls": "AllenCahn GMS LiuWu Reaction Static Wall",
}


def imports():
    """For each module, the names that it imports, in functions too."""
    found = {}
    for path in (ROOT / "liuwu_fem").rglob("*.py"):
        *package, stem = path.relative_to(ROOT).with_suffix("").parts
        if (package, stem) == (["liuwu_fem"], "__init__"):
            continue  # it offers every layer, on demand
        names = found.setdefault(".".join([*package, stem]), set())
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                given = "." * node.level + (node.module or "")
                source = importlib.util.resolve_name(given, ".".join(package))
                names |= {f"{source}.{alias.name}" for alias in node.names} | {source}
    return found


def layer(name):
    return name.removeprefix("liuwu_fem.").split(".")[0]


def test_each_layer_knows_only_those_before_it():
    wrong = [
        f"{module} imports {name}"
        for module, names in imports().items()
        for name in names
        if layer(name) in ORDER[ORDER.index(layer(module)) + 1 :]
        or layer(name) in UNKNOWN_TO.get(layer(module), ())
    ]
    assert not wrong


def test_no_modules_import_each_other():
    graph = imports()
    assert "liuwu_fem._errors" in graph["liuwu_fem._model"]
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(graph)


def test_the_public_names_are_these_and_are_documented():
    manual = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    for module, names in PUBLIC.items():
        public = importlib.import_module(f"liuwu_fem{module}")
        assert sorted(public.__all__) == names.split()
        assert [n for n in names.split() if not hasattr(public, n) or n not in manual] == []
    assert liuwu_fem.__version__ in (ROOT / "CITATION.cff").read_text()
