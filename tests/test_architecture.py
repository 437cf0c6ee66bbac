"""Imports run one way, and the public surface is the one that was promised."""

import ast
import graphlib
import importlib
import importlib.util

import pytest
from support import ROOT

import liuwu_fem

MATHEMATICS = ["_symbolic", "_model", "potentials", "walls", "_presets", "terms", "forms"]
SPACE = ["_mesh", "_fem", "_kernel"]
SOLVERS = ["_problem", "_explicit", "_solvers", "_analysis", "_flow", "_time", "_adapt"]
SOLVERS += ["_equilibria"]
EDGE = ["_io", "_post", "measures", "plot", "_case", "_studies", "_cli", "__main__"]
ORDER = ["_version", "_base", *MATHEMATICS, *SPACE, *SOLVERS, "schemes", "_simulation", *EDGE]
PRESETS = {"potentials", "walls", "_presets"}
UNKNOWN_TO = {
    **{name: {"dolfinx", "petsc4py", "mpi4py", "pathlib"} for name in MATHEMATICS},
    **{name: {"_model", "terms", "forms", *PRESETS} for name in SPACE},
    "_kernel": {"_model", "terms", "forms", *PRESETS, "ufl", "dolfinx"},
    **{name: {*PRESETS, "pathlib"} for name in [*SOLVERS, "_simulation"]},
    **{name: {"ufl", "forms"} for name in EDGE},
}
PUBLIC = {
    "": "Adapt Auto BDF2 Chebyshev ConvexSplitting Data Diagram Domain Equations Field Fit "
    "Implicit InputError Model Run RunError SAV Simulation Solver Stabilized State Study "
    "Sweep Table Writer __version__ converge fit follow forms load load_case measures plot "
    "potentials schemes terms walls",
    ".schemes": "Curvatures Density Level Operators Scheme System",
    ".forms": "bulk_energy convection dissipation energy friction inertia kinetic_energy "
    "open_side pairing pressure_gradient stiffness surface_gradient viscous_stress wall_energy",
    ".measures": "coarsening_length contact_angle distance_over_time droplet_volumes "
    "interface_area l2_distance phase_centre phase_mean phase_volume profile regular_array "
    "structure_factor structure_moment wetted_area wetted_length wetting_layer",
    ".plot": "along_line along_wall branch field fit history interface mixture regions velocity",
    ".potentials": "Potential contact_line double_obstacle double_well flory_huggins truncated "
    "wetting zero",
    ".terms": "BoundaryValue Convection DissipationForm Elasticity Energy EnergyForm Flow Noise "
    "Reaction "
    "ResidualForm",
    ".walls": "AllenCahn GMS LiuWu Reaction Robin Static Wall",
}
PRIVATE_ELSEWHERE = {"_asdict", "_replace", "_exit", "_cpp_object"}  # Python's, and DOLFINx's


def sources():
    """The text of each module, by its full name."""
    paths = (ROOT / "liuwu_fem").rglob("*.py")
    found = {".".join(p.relative_to(ROOT).with_suffix("").parts): p.read_text() for p in paths}
    del found["liuwu_fem.__init__"]  # it offers every layer, on demand
    return found


def origin(node, module):
    """The module from which a `from ... import` in another module imports."""
    given = "." * node.level + (node.module or "")
    return importlib.util.resolve_name(given, module.rpartition(".")[0])


def imports():
    """For each module, the names that it imports, in functions too."""
    found = {}
    for module, text in sources().items():
        names = found.setdefault(module, set())
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                source = origin(node, module)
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
    assert "liuwu_fem._base.errors" in graph["liuwu_fem._presets.cahn_hilliard"]
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(graph)


def owner(module):
    return "mathematics" if layer(module) in MATHEMATICS else layer(module)


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in PRIVATE_ELSEWHERE


def is_self(node):
    return isinstance(node, ast.Name) and node.id in ("self", "cls")


def defined(node):
    if isinstance(node, ast.FunctionDef | ast.ClassDef):
        return node.name
    if isinstance(getattr(node, "ctx", None), ast.Store):
        if isinstance(node, ast.Attribute) and is_self(node.value):
            return node.attr
        return getattr(node, "id", None)
    return None


def trespasses(texts):
    """Each use of a private name that the layer which uses it does not define itself."""
    trees, own = {module: ast.parse(text) for module, text in texts.items()}, {}
    for module, tree in trees.items():
        own.setdefault(owner(module), set()).update(map(defined, ast.walk(tree)))
    found = []
    for module, tree in trees.items():
        for node in ast.walk(tree):
            names = []
            if isinstance(node, ast.ImportFrom):
                source = origin(node, module)
                if source != "liuwu_fem" and owner(source) != owner(module):
                    names = [alias.name for alias in node.names]
            elif isinstance(node, ast.Attribute):
                names = {node.attr} - own[owner(module)]
            elif isinstance(node, ast.Call) and getattr(node.func, "id", "").endswith("attr"):
                spelt = {a.value for a in node.args[1:2] if isinstance(a, ast.Constant)}
                names = spelt - own[owner(module)]
            found += [f"{module} uses {name}" for name in names if is_private(name)]
    return found


def test_no_layer_uses_the_private_names_of_another():
    assert trespasses(sources()) == []


@pytest.mark.parametrize(
    ("code", "name"),
    [
        ("def peek(simulation): return simulation._loop", "_loop"),
        ("def poke(simulation): simulation._loop = None", "_loop"),
        ("def peek(model): return getattr(model, '_preset')", "_preset"),
        ("from ..walls import _NAMED", "_NAMED"),
    ],
)
def test_a_planted_use_of_a_private_name_is_found(code, name):
    found = trespasses(sources() | {"liuwu_fem._cli.planted": code})
    assert [line for line in found if "planted" in line] == [f"liuwu_fem._cli.planted uses {name}"]


def test_the_public_names_are_these_and_are_documented():
    manual = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    for module, names in PUBLIC.items():
        public = importlib.import_module(f"liuwu_fem{module}")
        assert sorted(public.__all__) == names.split()
        assert [n for n in names.split() if not hasattr(public, n) or n not in manual] == []
    assert liuwu_fem.__version__ in (ROOT / "CITATION.cff").read_text()
