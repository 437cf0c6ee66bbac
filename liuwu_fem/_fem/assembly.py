"""Compiling and assembling forms that span several functions, on the bulk and on the wall.

FFCx keeps a module as a source, a library and a ".cached" file, which says that it is finished.
"""

import atexit
import functools
import os
import re
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import cffi
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from dolfinx.mesh import EntityMap
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.formsplitter import FormSplitter
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.classes import ConstantValue, Expr, MultiIndex, Product, Zero
from ufl.corealg.traversal import traverse_unique_terminals

from .._base.arrays import Array, Indices
from .._base.errors import InputError, RunError
from .._base.files import cache_folder, is_whole, locked
from .._base.parallel import anywhere, on_root
from .._mesh.geometry import TaggedMesh
from .layout import BULK, WALL, Entry, Layout, Nodes
from .local_matrices import BoxMatrix, CompiledMatrix, LocalMatrix, NodalMatrix
from .measures import WallMeasure, has_rule, nodal_rule
from .multiples import Multiple, Multiples
from .operators import Operator, matrix_sum
from .uniform import UniformBlock, UniformLaplacian

_JOB_PREFIX = "job-"
_TOOLCHAIN_ERRORS = r"CompileError|LinkError|\[Errno|cache load|shared object"
_ABANDONED = 86400  # seconds after which a job's own folder is taken for that of a killed job
_FOLDERS: dict[tuple[Path, str], Path] = {}  # where each form is, by the cache and its signature


@functools.cache
def _clear_damaged(folder: Path) -> None:
    """Delete the libraries that a full disk or a crash has cut short, once in each process."""
    for library in folder.glob("*.so"):
        if not is_whole(library):
            library.unlink(missing_ok=True)


def _modules(folder: Path) -> dict[str, list[str]]:
    """The library, the ".cached" file and the source of each finished module, in that order."""
    names = set(os.listdir(folder))
    libraries = {name.split(".")[0]: name for name in names if name.endswith(".so")}
    files = {stem: [name, f"{stem}.c.cached", f"{stem}.c"] for stem, name in libraries.items()}
    return {stem: parts for stem, parts in files.items() if names.issuperset(parts)}


def _clear_unfinished(folder: Path) -> None:
    """Delete what a killed compilation has left.

    FFCx waits for a source that has no ".cached" file, and fails on a ".cached" file alone.
    """
    names = os.listdir(folder)
    sources, marks, libraries = (
        {name.partition(".")[0] for name in names if name.endswith(end)}
        for end in (".c", ".c.cached", ".so")
    )
    for stem in (sources | marks) - (sources & marks & libraries):
        for end in (".c", ".c.cached"):
            (folder / f"{stem}{end}").unlink(missing_ok=True)


@functools.cache
def _own_folder(shared: Path) -> Path:
    """A cache for this process alone, which starts with links to the finished modules."""
    for old in shared.glob(f"{_JOB_PREFIX}*"):
        with suppress(OSError):
            if time.time() - old.stat().st_mtime > _ABANDONED:
                shutil.rmtree(old)
    own = Path(tempfile.mkdtemp(prefix=_JOB_PREFIX, dir=shared))
    atexit.register(shutil.rmtree, own, ignore_errors=True)
    for parts in _modules(shared).values():
        with suppress(OSError):  # with no links, the module is compiled again
            for name in parts:
                (own / name).symlink_to(Path("..", name))
    return own


def _publish(own: Path, shared: Path) -> None:
    """Offer the new modules to later jobs. Each file appears whole."""
    known = _modules(shared)
    with suppress(OSError):
        for stem, parts in _modules(own).items():
            if stem not in known:
                for name in parts:
                    shutil.copy(own / name, own / "part")
                    (own / "part").replace(shared / name)


@contextmanager
def _exclusive_folder(shared: Path) -> Iterator[Path]:
    """A cache in which no other job compiles, so that anything unfinished there is abandoned."""
    with locked(shared / "lock") as is_held:
        folder = shared
        if not is_held:
            _clear_damaged(shared)
            folder = _own_folder(shared)
            folder.mkdir(exist_ok=True)
        _clear_damaged(folder)
        _clear_unfinished(folder)
        yield folder
        if folder != shared:
            _publish(folder, shared)


def _not_compiled(error: Exception | str, folder: Path) -> RunError:
    reason = " ".join(str(error).rpartition("Error: ")[2].split())[-300:]
    return RunError(
        f"the forms cannot be compiled ({reason}). Install a C compiler, or set CC to one. If you "
        f"have one, see that {folder} has room and allows programs to run, or set XDG_CACHE_HOME."
    )


def compile_form(comm: MPI.Comm, form: ufl.Form, entity_maps: list[EntityMap]) -> fem.Form:
    """Compile a form, or load it. One that this process has had before needs no lock or upkeep."""
    key = cache_folder(), form.signature()
    with ExitStack() as held:
        folder = on_root(
            comm, lambda: _FOLDERS.get(key) or held.enter_context(_exclusive_folder(key[0]))
        )
        try:
            result = fem.form(form, entity_maps=entity_maps, jit_options={"cache_dir": folder})
            _FOLDERS[key] = folder
            return result
        except (cffi.VerificationError, ImportError, OSError) as error:  # on one rank
            raise _not_compiled(error, folder) from None
        except RuntimeError as error:
            if "JIT" not in str(error):
                raise
            # On several ranks, DOLFINx raises this on all, and only the first has the reason.
            if not re.search(_TOOLCHAIN_ERRORS, reason := comm.bcast(str(error))):
                raise
            raise _not_compiled(reason, folder) from None


@dataclass(frozen=True)
class CompiledBlock:
    """A compiled form over one mesh, with one function for each of its arguments."""

    parts: list[int]  # the positions of those functions in their layouts
    sides: list[int]  # the supports on which it takes them
    compiled: Callable[[], fem.Form]
    matrix: Callable[[], LocalMatrix]
    # Pieces that differ only by a constant factor share the matrix of the form without it.
    factor: fem.Constant | None = None
    on_nodes: Callable[[], Operator] | None = None  # that matrix, for all the nodes of the bulk

    @property
    def form(self) -> fem.Form:
        return self.compiled()


def _rebound(constant: fem.Constant, mesh: ufl.Mesh) -> fem.Constant:
    """The same constant on another mesh: FFCx cannot mix meshes in a cell integral."""
    twin = fem.Constant(mesh, constant.value)
    twin._cpp_object = constant._cpp_object
    return twin


def _couplings(form: ufl.Form, arity: int) -> Iterator[tuple[int | None, ...]]:
    """The part of each test function in a form, with that of each trial function it meets."""
    tests = [argument for argument in form.arguments() if not argument.number()]
    for test in tests:
        others = {other: Zero(other.ufl_shape) for other in tests if other is not test}
        if arity == 1:
            yield (test.part(),)
        else:
            row = ufl.replace(form, others) if others else form
            yield from ((test.part(), a.part()) for a in row.arguments() if a.number())


def _blocks(whole: ufl.Form) -> Iterator[ufl.Form]:
    """The blocks that a form has. `ufl.extract_blocks` would try every pair of a layout's parts."""
    if all(argument.part() is None for argument in whole.arguments()):
        yield whole
        return
    arity, splitter = len({argument.number() for argument in whole.arguments()}), FormSplitter()
    found: dict[tuple[int | None, ...], list[ufl.Integral]] = {}
    for integral in whole.integrals():
        for parts in dict.fromkeys(_couplings(form := ufl.Form([integral]), arity)):
            found.setdefault(parts, []).extend(splitter.split(form, *parts).integrals())
    blocks = (ufl.Form(found[parts]) for parts in sorted(found, key=lambda p: [i or 0 for i in p]))
    yield from (block for block in blocks if len(block.arguments()) == arity)


def _require_linear(block: ufl.Form) -> None:
    try:
        check_form_arity(block, block.arguments())
    except ArityMismatch:
        raise InputError(
            "the form is not linear in its test and trial functions. Give each of its "
            "terms one of each as a factor."
        ) from None


def _as_multiple(block: ufl.Form) -> tuple[fem.Constant | None, ufl.Form] | None:
    """A factor and a form, if the block is a multiple of a matrix such as ∫∇u·∇v."""
    (integral, *others), factor = block.integrals(), None
    is_everywhere = (integral.integral_type(), integral.subdomain_id()) == ("cell", "everywhere")
    if others or not is_everywhere or len(block.arguments()) != 2:
        return None
    rest = integral.integrand()
    if isinstance(rest, Product):
        for one, other in (rest.ufl_operands, rest.ufl_operands[::-1]):
            if isinstance(one, fem.Constant) and one.value:
                factor, rest = one, other
    plain = ufl.Argument, ConstantValue, MultiIndex
    if not all(isinstance(terminal, plain) for terminal in traverse_unique_terminals(rest)):
        return None
    any_rule_is_exact = estimate_total_polynomial_degree(rest) == 0
    metadata = {} if any_rule_is_exact else integral.metadata()
    return factor, ufl.Form([integral.reconstruct(rest, metadata=metadata)])


def _factors(product: Expr) -> Iterator[Expr]:
    if isinstance(product, Product):
        for operand in product.ufl_operands:
            yield from _factors(operand)
    else:
        yield product


def _has_gradients(factors: Sequence[Expr], block: ufl.Form) -> bool | None:
    """Whether some factors are ∇u·∇v, or else u v, for the arguments of a form; None if neither."""
    (v, u), measure = block.arguments(), ufl.Measure("dx", block.integrals()[0].ufl_domain())
    if sorted(map(id, factors)) == sorted(map(id, (u, v))):
        return False
    for first, second in ((u, v), (v, u)) if len(factors) == 1 else ():
        known = ufl.algorithms.expand_derivatives(
            ufl.inner(ufl.grad(first), ufl.grad(second)) * measure
        )
        if remove_complex_nodes(known).signature() == (factors[0] * measure).signature():
            return True
    return None


def _on_nodes(piece: CompiledBlock, nodes: Nodes) -> Operator:
    layout = Layout([Entry("own", nodes)])
    return MatrixAssembler([piece], layout, layout).assemble()


class Compiler:
    """Compiles the forms of one domain. It calls `entity_map` only if a piece spans both meshes."""

    def __init__(
        self,
        meshed: TaggedMesh,
        ds: WallMeasure,
        entity_map: Callable[[], EntityMap],
        nodes: Nodes,
    ) -> None:
        self._bulk = nodes.spaces[0].mesh
        self.uniform = UniformBlock(meshed) if meshed.grid else None
        self._ds, self._entity_map, self._nodes = ds, entity_map, nodes
        self._shared: dict[tuple[ufl.Mesh, str], CompiledBlock] = {}

    def pieces(self, form: ufl.Form) -> list[CompiledBlock]:
        """Split a form into pieces, and compile each.

        An argument that is not part of a mixed space counts as part 0 if it is on the bulk, and as
        part 1 if it is on the wall.
        """
        expanded = ufl.algorithms.expand_derivatives(form) if form.integrals() else form
        blocks = (block for whole in self._by_mesh(expanded) for block in _blocks(whole))
        return [self._piece(part) for block in blocks for part in self._by_mesh(block)]

    def _by_mesh(self, form: ufl.Form) -> Iterator[ufl.Form]:
        """Split a form by mesh, and by rule on the boundary, where FFCx gets two rules wrong."""
        groups: dict[tuple[ufl.Mesh, str], list[ufl.Integral]] = {}
        for integral in map(self._ds._simplest, form.integrals()):
            usual = nodal_rule(self._nodes.sides[WALL])
            is_usual = integral.integral_type() == "cell" or has_rule(integral, usual)
            rule = "" if is_usual or self._bulk.topology.dim == 1 else repr(integral.metadata())
            groups.setdefault((integral.ufl_domain(), rule), []).append(integral)
        return map(ufl.Form, groups.values())

    def _piece(self, block: ufl.Form) -> CompiledBlock:
        arguments, mesh = block.arguments(), block.integrals()[0].ufl_domain()
        parts = [
            int(a.ufl_function_space().mesh is not self._bulk) if a.part() is None else a.part()
            for a in arguments
        ]
        meshes = [space.mesh for space in self._nodes.spaces]
        sides = [meshes.index(a.ufl_function_space().mesh) for a in arguments]
        # Without their parts, the like terms of several fields are compiled only once.
        plain = {a: ufl.Argument(a.ufl_function_space(), a.number()) for a in arguments}
        twins = {constant: _rebound(constant, mesh) for constant in block.constants()}
        block = remove_complex_nodes(ufl.replace(block, twins | plain))
        _require_linear(block)
        if (multiple := _as_multiple(block)) is None:
            return self._block(block, parts, sides)
        factor, unit = multiple
        if (key := (mesh, unit.signature())) not in self._shared:
            own = self._block(unit, parts, sides, is_fixed=True)
            own = self._shared[key] = replace(own, matrix=functools.cache(own.matrix))
            if all(a.ufl_function_space() is self._nodes.spaces[BULK] for a in unit.arguments()):
                nodal = functools.partial(_on_nodes, replace(own, parts=[0, 0]), self._nodes)
                self._shared[key] = replace(own, on_nodes=functools.cache(nodal))
        return replace(self._shared[key], parts=parts, factor=factor)

    def _block(
        self, form: ufl.Form, parts: list[int], sides: list[int], is_fixed: bool = False
    ) -> CompiledBlock:
        mesh = form.integrals()[0].ufl_domain()
        compiled = functools.cache(functools.partial(self._compiled, form, mesh))
        if direct := self._on_boxes(form, sides) or (is_fixed and self._on_grid(form)):
            return CompiledBlock(parts, sides, compiled, direct)
        compiled()  # now, while every rank is here
        kinds = {integral.integral_type() for integral in form.integrals()}
        block = self.uniform if (mesh, kinds) == (self._bulk.ufl_domain(), {"cell"}) else None

        def matrix() -> LocalMatrix:
            spanning = block.spanning() if block else None
            own, nodes = CompiledMatrix(compiled(), spanning, is_fixed), self._nodes
            changes = [nodes.to_coefficients(side) for side in sides]
            if all(change is None for change in changes):
                return own
            plain = (sparse.eye_array(nodes.local_sizes[side], format="csr") for side in sides)
            pairs = zip(changes, plain, strict=True)
            return NodalMatrix(own, [same if change is None else change for change, same in pairs])

        return CompiledBlock(parts, sides, compiled, matrix)

    def _on_grid(self, form: ufl.Form) -> Callable[[], LocalMatrix] | None:
        """What makes the matrix of a fixed form, if it is the Laplacian of a uniform grid."""
        is_own = all(a.ufl_function_space() is self._nodes.spaces[0] for a in form.arguments())
        if self.uniform and is_own and _has_gradients([form.integrals()[0].integrand()], form):
            return functools.partial(UniformLaplacian, self.uniform)
        return None

    def _on_boxes(self, form: ufl.Form, sides: list[int]) -> Callable[[], LocalMatrix] | None:
        """What makes the matrix of a form, if it is one that a `BoxMatrix` can be."""
        (integral, *others), side = form.integrals(), self._nodes.sides[sides[0] if sides else 0]
        cells, basis = side.cells, side.space.ufl_element()
        if others or sides != [*sides[:1]] * 2 or not (sides and cells and cells.element.is_box):
            return None
        where = integral.ufl_domain(), integral.integral_type(), integral.subdomain_id()
        is_nodal = has_rule(integral, nodal_rule(side)) and not cells.weight.power
        if (
            cells.is_curved
            or not is_nodal
            or where != (side.space.mesh.ufl_domain(), "cell", "everywhere")
        ):
            return None
        known, rest = list[Expr](), list[Expr]()
        for factor in _factors(integral.integrand()):
            is_function = isinstance(factor, fem.Function) and factor.ufl_element() == basis
            (known if is_function or isinstance(factor, fem.Constant) else rest).append(factor)
        is_own = all(argument.ufl_element() == basis for argument in form.arguments())
        if not is_own or (has_gradients := _has_gradients(rest, form)) is None:
            return None
        return functools.partial(BoxMatrix, cells, len(side.rows), known, has_gradients)

    def _compiled(self, block: ufl.Form, mesh: ufl.Mesh) -> fem.Form:
        functions = *block.arguments(), *block.coefficients()
        is_mixed = any(f.ufl_function_space().ufl_domain() != mesh for f in functions)
        return compile_form(self._bulk.comm, block, [self._entity_map()] if is_mixed else [])


def assemble_vector(compiled: Sequence[CompiledBlock], layout: Layout) -> Array:
    entries, vector = list(layout.entries.values()), np.zeros(layout.size)
    for piece in compiled:
        entry = entries[piece.parts[0]]
        local = np.zeros(entry.element.local_sizes[piece.sides[0]])
        fem.assemble_vector(local, piece.form)
        layout.add(entry.name, local, vector, piece.sides[0])
    return vector


def assemble_matrix(
    compiled: Sequence[CompiledBlock], rows: Sequence[PETSc.Mat], columns: Sequence[PETSc.Mat]
) -> PETSc.Mat:
    """The Galerkin product PᵀA P of a form between two layouts, given their `prolongations`.

    Unlike `MatrixAssembler` it takes vector elements, and keeps one pattern whatever the values.
    """
    blocks: dict[tuple[int, ...], list[PETSc.Mat]] = {}
    for piece in compiled:
        (matrix := petsc.assemble_matrix(piece.form)).assemble()
        if piece.factor is not None:
            matrix.scale(float(piece.factor.value))
        blocks.setdefault(tuple(piece.parts), []).append(matrix)
    products = []
    for (i, j), (first, *others) in blocks.items():
        A, left, right = matrix_sum([first, *others]) if others else first, rows[i], columns[j]
        products.append(A.ptap(left) if left is right else left.transposeMatMult(A).matMult(right))
    return matrix_sum(products) if len(products) > 1 else products[0]


class _Placed:
    """One piece's matrix, and the functions of its rows and its columns."""

    def __init__(self, piece: CompiledBlock, row: Entry, column: Entry) -> None:
        self.matrix = piece.matrix()
        self.row, self.column, self._factor = row, column, piece.factor
        self.on_nodes = piece.on_nodes if row.support == column.support == BULK else None
        self.sides = row.seen_on(piece.sides[0]), column.seen_on(piece.sides[1])

    @property
    def factor(self) -> float:
        return 1.0 if self._factor is None else float(self._factor.value)

    def values(self) -> Array:
        self.matrix.assemble()
        return self.matrix.values * (self.factor * self.row.weight * self.column.weight)


def _joined(arrays: list[np.ndarray]) -> np.ndarray:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays or [np.empty(0)])


class MatrixAssembler:
    """A bilinear form between two layouts of scalar functions, as a matrix with no stored zeros."""

    def __init__(self, compiled: Sequence[CompiledBlock], rows: Layout, columns: Layout) -> None:
        self._rows, self._columns = rows, columns
        tests, trials = list(rows.entries.values()), list(columns.entries.values())
        ends = ((piece, tests[piece.parts[0]], trials[piece.parts[1]]) for piece in compiled)
        self._placed = [_Placed(piece, i, j) for piece, i, j in ends if i.weight * j.weight]
        self._work: Operator | None = None
        self._count = -1

    def assemble(self) -> Operator:
        """A new matrix, with the present values of the form's coefficients."""
        shared, *others = {p.on_nodes for p in self._placed} or [None]
        if shared and not others:
            blocks = [
                Multiple(p.row.block, p.column.block, p.factor * p.row.weight * p.column.weight)
                for p in self._placed
            ]
            return Multiples(shared(), self._rows, self._columns, blocks)
        entries = _joined([p.values() for p in self._placed])
        comm, shape = self._rows.comm, (self._rows.size, self._columns.size)
        if self._work is not None and not anywhere(comm, len(entries) > self._count):
            self._work.matrix.setValuesCOO(entries, PETSc.InsertMode.INSERT)
            self._release()
            return Operator(self._work.matrix.copy())
        pattern, is_first, self._count = self._pattern(), self._count < 0, len(entries)
        self._release()
        if is_first:  # most matrices are never assembled again
            return Operator.summing(comm, shape, *pattern, entries)
        self._work = Operator.from_entries(comm, shape, *pattern, entries)
        return Operator(self._work.matrix.copy())

    def _release(self) -> None:
        for placed in self._placed:
            placed.matrix.release()

    def _pattern(self) -> tuple[Indices, Indices]:
        rows, columns = [], []
        for p in self._placed:
            rows.append(self._rows.columns(p.row.name, p.sides[0]).repeat(p.matrix.counts))
            columns.append(self._columns.columns(p.column.name, p.sides[1])[p.matrix.columns])
        return _joined(rows), _joined(columns)

    def outflows(self) -> dict[str, Array]:
        """How strongly the last matrix couples each node to its neighbours on the same side.

        There is a nodal array for each test function. For a Laplacian it is the diagonal.
        """
        found: dict[str, Array] = {}
        for p in self._placed:
            if p.sides[0] == p.sides[1]:
                nodal = p.factor * p.row.element.collect(p.sides[0], p.matrix.outflow())
                found[p.row.name] = found.get(p.row.name, 0.0) + nodal
        return found
