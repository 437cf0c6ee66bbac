"""A bulk mesh and its wall."""

from __future__ import annotations

import functools
import gc
import os
import weakref
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, TypedDict, Unpack

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI
from petsc4py import PETSc

from .._base import abort
from .._base.arrays import Array, Indices
from .._base.errors import InputError, brief, number
from .._base.parallel import anywhere, together, total
from .._mesh import geometry, shapes
from .._mesh.boundary import Boundary, Parts, Period, with_parts
from .._mesh.elevation import checked_degree, elevated
from .._mesh.geometry import Geometry, TaggedMesh
from .._mesh.readers.gmsh_formats import extract
from .._mesh.regions import Where, with_regions
from .._mesh.symmetry import WEIGHTS, checked
from .._symbolic.regions import Places
from . import assembly
from .assembly import Compiler
from .layout import BULK, WALL, Entry, Layout, Nodes
from .measures import WallMeasure, Weighting, nodal_rule, trace_of
from .spaces import ElementSpaces, LinearSpaces, with_shape
from .subdomains import Selection, Subdomain, Subdomains

if TYPE_CHECKING:
    import gmsh


@dataclass
class _Used:
    mesh: weakref.ref[Mesh]
    comm: PETSc.Comm  # PETSc's own copy, which holds the garbage and outlives the mesh's


_used: list[_Used] = []


def _collect_garbage(mesh: Mesh) -> None:
    """Free what was dropped on the earlier meshes of these ranks, and note this one for later.

    On several ranks, PETSc destroys a dropped object only at a clean-up of its communicator, and
    each mesh has its own. Once the mesh is gone, nothing else would clean up there. All the mesh's
    ranks must call this.
    """
    alike = (MPI.IDENT, MPI.CONGRUENT)
    earlier = [used for used in _used if mesh.comm.Compare(used.comm.tompi4py()) in alike]
    if earlier:
        gc.collect()  # a domain refers to itself, and Python does not see how much it holds
    for used in earlier:
        is_alive = anywhere(mesh.comm, used.mesh() is not None)
        for _ in range(2):  # a matrix with a Python context drops more objects as it goes
            PETSc.garbage_cleanup(used.comm)
        if not is_alive:
            _used[:] = [other for other in _used if other is not used]
            used.comm.destroy()
    if not anywhere(mesh.comm, any(used.mesh() is mesh for used in earlier)):
        _used.append(_Used(weakref.ref(mesh), PETSc.Comm(mesh.comm).duplicate()))


class _Options(TypedDict, total=False):
    walls: Sequence[str | int] | None
    periodic: Sequence[str]
    symmetry: str | None
    degree: int
    regions: Mapping[str, Where]
    between: Mapping[str, Sequence[str | int]]
    comm: MPI.Comm


class Domain:
    """A mesh, the wall on its boundary, and the spaces of the fields on both.

    The class methods, such as `rectangle` and `from_file`, make the mesh for you. Each of them also
    takes the arguments from `walls` on, and an MPI communicator as `comm`. A shape with no `cells`
    and no `h` gets a coarse mesh, which a `Simulation` then adapts. The mesh's points must stay
    where they are once the domain is made.

    Args:
        mesh: a DOLFINx mesh of intervals, or of triangles or tetrahedra with straight sides.
        boundaries: the parts of its boundary, by name. Give each as an array of local facets, or as
            a test of points like the one that `dolfinx.mesh.locate_entities_boundary` takes. An
            array may hold inner facets.
        walls: the names of the parts that are wall. The default is the whole outer boundary.
        periodic: the axes, such as ["x"], whose two sides are joined and so are no boundary.
        symmetry: "axial" in 1D or 2D, or "spherical" in 1D. Then x is the distance from the axis or
            the centre, which is no boundary, and every integral has the weight 2πx or 4πx².
        degree: that of the elements. It may be 2 on any mesh, and up to 6 on an interval, or on a
            rectangle or a box that has `cells`. The cells of those are then squares or cubes.
        regions: further regions by name, beside those of a mesh file. Each is a condition such as
            "x^2 + y^2 < 0.25", a test of points, or None for all that is in no other region. The
            domain then has a new mesh, which is fitted to their borders.
        between: inner parts by name, each with the two regions whose common border it is.

    Attributes:
        mesh, wall_mesh: the DOLFINx meshes of the bulk and the wall. If there is no wall, the
            second has no cells.
        bulk_space, wall_space: the spaces of the fields on those meshes.
        space: both spaces together, for `ufl.TrialFunctions` and `ufl.TestFunctions`.
        dx, dx_vertex: the measures of the bulk. The first integrates by Gauss's rule, and the
            second by the values at the nodes.
        ds: the measure of the wall, for bulk and wall functions alike. `ds("top")` covers only the
            part of that name. It integrates by the values at the nodes, and `ds(degree=4)` by
            the Gauss rule of that degree.
        x, normal: the position and the outward normal, in UFL.
        boundaries, regions: the names of the parts of the boundary, outer or inner, and those of
            the regions.
        comm: the MPI communicator.
        dimension, degree: the dimension of the mesh's cells, and the degree of their elements.
        has_wall: whether any of the boundary is wall.
        symmetry: "axial", "spherical" or None.
    """

    def __init__(
        self,
        mesh: Mesh,
        boundaries: Parts | None = None,
        *,
        walls: Sequence[str | int] | None = None,
        periodic: Sequence[str] = (),
        symmetry: str | None = None,
        degree: int = 1,
        regions: Mapping[str, Where] | None = None,
        between: Mapping[str, Sequence[str | int]] | None = None,
    ) -> None:
        meshed = mesh if isinstance(mesh, TaggedMesh) else with_parts(mesh, boundaries or {})
        axes = geometry.periodic_axes(periodic, meshed.mesh.topology.dim)
        self._period = Period(meshed.mesh.comm, meshed.mesh.geometry.x, axes)
        if regions or between:
            meshed = with_regions(meshed, regions or {}, between or {}, self._period)
        self.comm: MPI.Comm = meshed.mesh.comm
        if self.comm.size == MPI.COMM_WORLD.size:
            abort.prepare()
        self.dimension: int = meshed.mesh.topology.dim
        self.symmetry = symmetry = checked(symmetry, self.dimension, axes)
        is_grid = (self.dimension == 1 or meshed.grid is not None) and not meshed.adapts
        self.degree = checked_degree(degree, self.dimension, is_grid, symmetry)
        self._on_finer = functools.partial(
            Domain, walls=walls, periodic=periodic, symmetry=symmetry, degree=self.degree
        )
        if self.degree == 1:
            self._cells, spaces = meshed, LinearSpaces(meshed, meshed.grid is not None)
        else:
            spaces = ElementSpaces(
                own := elevated(meshed, self.degree, symmetry), WEIGHTS[symmetry]
            )
            self._cells, meshed = own.coarse, own.linear
        self._outside = Boundary(meshed, self._period, symmetry)
        self._spaces, self._meshed, self.regions = spaces, meshed, tuple(meshed.regions)
        self.mesh = mesh = spaces.bulk.space.mesh
        self.comm = mesh.comm
        _collect_garbage(mesh)
        self._boundary, self.boundaries = self._outside.facets, self._outside.names
        self._wall_facets = self._boundary if walls is None else self._facets(walls)
        self.has_wall = anywhere(self.comm, len(self._wall_facets))

        bulk, wall = spaces.bulk, spaces.of_facets(self._wall_facets)
        self.bulk_space, self.wall_space, self.wall_mesh = bulk.space, wall.space, wall.space.mesh
        self.space = ufl.MixedFunctionSpace(self.bulk_space, self.wall_space)
        self._nodes = Nodes(bulk, wall, self._period, is_grid and self._cells.grid is not None)
        self._points = [
            (own.geometry.x, zlib.crc32(own.geometry.x.data)) for own in (mesh, self.wall_mesh)
        ]
        self._blanks = {BULK: fem.Function(self.bulk_space), WALL: fem.Function(self.wall_space)}
        self._tensors: dict[tuple[int, ...], fem.Function] = {}

        self.x, self.normal = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
        tags = [(1, spaces.entities(self._wall_facets))]
        self._weighting = Weighting(WEIGHTS[symmetry], bulk, wall, tags)
        weighted, rule = self._weighting.measure, nodal_rule(wall)
        self.dx = weighted(ufl.Measure("dx", domain=mesh))
        self.dx_vertex = self.dx(metadata=nodal_rule(bulk))
        self.ds = WallMeasure(
            weighted(ufl.Measure("ds", mesh, subdomain_id=1, subdomain_data=tags, metadata=rule)),
            weighted(ufl.Measure("dx", self.wall_mesh, metadata=rule)),
            self._indicator,
        )
        link = functools.partial(spaces.entity_map, wall, self._wall_facets)
        self._compiler = Compiler(meshed, self.ds, functools.cache(link), self._nodes)
        self._subdomains = Subdomains(
            spaces, self._outside, self._wall_facets, self._nodes, self._weighting
        )

    @functools.cached_property
    def _coarse(self) -> Domain:
        """The domain of degree 1 whose nodes are the corners of these cells."""
        return self if self.degree == 1 else self._on_finer(self._cells, degree=1)

    @classmethod
    def _of(cls, shape: Geometry, **options: Unpack[_Options]) -> Domain:
        comm = options.pop("comm", MPI.COMM_WORLD)
        axes = geometry.periodic_axes(options.get("periodic", ()), shape.dimension)
        shape = shape.under(checked(options.get("symmetry"), shape.dimension, axes))
        degree, symmetry = options.get("degree", 1), options.get("symmetry")
        degree = checked_degree(degree, shape.dimension, bool(shape.cells), symmetry)
        shape.of_degree(degree).check_size(comm)
        domain = cls(shape.meshed(comm, axes), **options)  # type: ignore[misc]
        # A run has no need of numbered facets, but DOLFINx's functions in a user's script do.
        domain.mesh.topology.create_connectivity(shape.dimension - 1, shape.dimension)
        return domain

    @classmethod
    def interval(
        cls,
        size: Sequence[float] | float = (1,),
        cells: Sequence[int] | int | None = None,
        h: float | None = None,
        **options: Unpack[_Options],
    ) -> Domain:
        """An interval that starts at the origin, with the boundaries `left` and `right`.

        Give either the number of equal `cells`, or their greatest size `h`.
        """
        return cls._of(shapes.interval(size, cells, h), **options)

    @classmethod
    def rectangle(
        cls,
        size: Sequence[float] = (1, 1),
        cells: Sequence[int] | None = None,
        h: float | None = None,
        **options: Unpack[_Options],
    ) -> Domain:
        """A rectangle with a corner at the origin, and the sides `left`, `right`, `bottom`, `top`.

        Give `cells` along each axis for a uniform grid, or a size `h` for an unstructured mesh.
        """
        return cls._of(shapes.rectangle(size, cells, h), **options)

    @classmethod
    def box(
        cls,
        size: Sequence[float] = (1, 1, 1),
        cells: Sequence[int] | None = None,
        h: float | None = None,
        **options: Unpack[_Options],
    ) -> Domain:
        """A box with a corner at the origin. It takes `cells` or `h` as `rectangle` does.

        Its sides are `left` and `right` in x, `front` and `back` in y, and `bottom` and `top` in z.
        """
        return cls._of(shapes.box(size, cells, h), **options)

    @classmethod
    def disk(
        cls, radius: float = 1, *, h: float | None = None, **options: Unpack[_Options]
    ) -> Domain:
        """A disk about the origin, with the boundary `outer`. Axial symmetry makes it a ball."""
        return cls._of(shapes.disk(radius, h), **options)

    @classmethod
    def ball(
        cls, radius: float = 1, *, h: float | None = None, **options: Unpack[_Options]
    ) -> Domain:
        """A ball about the origin, with the boundary `outer`."""
        return cls._of(shapes.ball(radius, h), **options)

    @classmethod
    def annulus(
        cls, radii: Sequence[float], *, h: float | None = None, **options: Unpack[_Options]
    ) -> Domain:
        """A ring about the origin, with the boundaries `inner` and `outer`.

        Axial symmetry makes it a spherical shell.
        """
        return cls._of(shapes.annulus(radii, h), **options)

    @classmethod
    def cylinder(
        cls,
        radius: float = 1,
        height: float = 1,
        *,
        h: float | None = None,
        **options: Unpack[_Options],
    ) -> Domain:
        """A cylinder along z about the origin, with the boundaries `side`, `bottom` and `top`."""
        return cls._of(shapes.cylinder(radius, height, h), **options)

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        h: float | None = None,
        *,
        facets: str | os.PathLike[str] | None = None,
        **options: Unpack[_Options],
    ) -> Domain:
        """Read an MSH, MED, XDMF, VTU or Abaqus file, or mesh a .geo with cells of at most `h`.

        Its groups, tags or sets name the parts, unless `facets` gives a second file with those.
        """
        size = None if h is None else number("h", h, above=0)
        comm = options.get("comm", MPI.COMM_WORLD)
        second = None if facets is None else Path(facets)
        is_curved = options.get("degree", 1) != 1
        return cls._of(geometry.from_file(comm, Path(path), size, second, is_curved), **options)

    @classmethod
    def from_gmsh(cls, model: type[gmsh.model], **options: Unpack[_Options]) -> Domain:
        """Take the mesh of `gmsh.model`, which rank 0 has generated."""
        comm = options.get("comm", MPI.COMM_WORLD)
        load = functools.partial(extract, model, is_curved=options.get("degree", 1) != 1)
        return cls._of(geometry.from_data(comm, load, "gmsh"), **options)

    def constant(self, value: float) -> fem.Constant:
        """A number for use in forms, whose `value` you may change.

        That compiles nothing, and a simulation uses the new value from its next step on.
        """
        return fem.Constant(self.mesh, float(value))

    def on(self, *names: str) -> Subdomain:
        """The mesh of some regions, or of some parts of the boundary, with its space and measures.

        A field that lives on just these is a function on that mesh. Every rank must call this.
        """
        kind = BULK if all(name in self.regions for name in names) else WALL
        side = self._side(kind, Selection(names))
        return self._subdomains.made.get(side) or Subdomain(
            self._nodes.sides[side], self._weighting
        )

    def _side(self, kind: int, *selections: Selection) -> int:
        if (side := self._subdomains.side(kind, *selections)) not in self._blanks:
            self._blanks[side] = fem.Function(self._nodes.spaces[side])
        return side

    def trace(self, function: fem.Function) -> fem.Function:
        """Make a function in the wall's space, with a function's values at the nodes.

        The function may be of any degree, and a vector or a tensor. If it jumps at a node, that
        node gets the mean over the wall's cells that meet there. Every rank must call this.
        """
        if not isinstance(function, fem.Function):
            raise InputError(
                f"trace takes a DOLFINx function, not {brief(function)}. Interpolate it into one."
            )
        if (space := function.function_space) is self.bulk_space:
            return self._function(WALL, function.x.array[self._nodes.trace])
        if space.mesh.ufl_domain() != self.mesh.ufl_domain():
            raise InputError(
                "trace takes a function on this domain's mesh of the bulk, and this one is on "
                "another mesh. If the mesh adapts, use state.domain.trace."
            )
        cells = self._spaces.entities(self._wall_facets)[::2]
        return trace_of(function, self.wall_space, self._nodes.dof_points(WALL), cells)

    def integral(self, form: ufl.Form) -> float:
        """Assemble a form that has no test function, and return its value on every rank."""
        return total(self.comm, sum(fem.assemble_scalar(p.form) for p in self._checked(form)))

    def vector(self, form: ufl.Form) -> PETSc.Vec:
        """Assemble a linear form over the unknowns of `space`, with periodic sides joined."""
        vector = PETSc.Vec().createMPI((self._paired.size, None), comm=self.comm)
        vector.array[:] = assembly.assemble_vector(self._checked(form), self._paired)
        return vector

    def matrix(self, form: ufl.Form) -> PETSc.Mat:
        """Assemble a bilinear form over the unknowns of `space`, with periodic sides joined."""
        assembler = assembly.MatrixAssembler(self._checked(form), self._paired, self._paired)
        return assembler.assemble().matrix

    def functions(self, vector: PETSc.Vec) -> tuple[fem.Function, fem.Function]:
        """Turn a vector over the unknowns of `space` into a bulk function and a wall function."""
        bulk, wall = (self._paired.local(name, vector.array_r) for name in ("bulk", "wall"))
        return self._function(BULK, bulk), self._function(WALL, wall)

    @functools.cached_property
    def _paired(self) -> Layout:
        return Layout([Entry("bulk", self._nodes), Entry("wall", self._nodes, WALL)])

    def _function(self, side: int, values: Array | float, name: str = "f") -> fem.Function:
        """A new function on one side. It is a copy, so a single rank may ask for one."""
        function = self._blanks[side].copy()
        function.x.array[:], function.name = values, name
        return function

    def _checked(self, form: ufl.Form) -> list[assembly.CompiledBlock]:
        with together(self.comm):
            require_unmoved(self)
        require_sound_measures(self, form)
        return self._compiled(form)

    def _compiled(self, form: ufl.Form) -> list[assembly.CompiledBlock]:
        if not self.has_wall:  # nothing to compile for integrals over nothing
            wall = self.wall_mesh.ufl_domain()
            cells = form.integrals_by_type("cell")
            others = [i for i in form.integrals() if i.integral_type() != "cell"]
            wall_tags = self.ds._on_facets.subdomain_data()
            form = ufl.Form(
                [i for i in cells if i.ufl_domain() != wall]
                + [i for i in others if i.subdomain_data() is not wall_tags]
            )
        return self._compiler.pieces(self._weighting(form))

    def _facets(self, parts: Iterable[str | int]) -> Indices:
        return self._outside.of(parts)

    def _indicator(self, parts: Iterable[str | int]) -> fem.Function:
        """A wall function that is 1 on the parts and 0 elsewhere."""
        facets = self._facets(parts := list(parts))
        if anywhere(self.comm, not np.isin(facets, self._wall_facets).all()):
            names = ", ".join(map(repr, parts))
            raise InputError(f"{names} is not all part of the wall. Add it to walls.")
        indicator = fem.Function(fem.functionspace(self.wall_mesh, ("DG", 0)))
        cells = self._spaces.places(facets, self._wall_facets)
        indicator.x.array[indicator.function_space.dofmap.list[cells, 0]] = 1.0
        return indicator


def require_sound_measures(domain: Domain, form: ufl.Form) -> None:
    """Refuse a form that joins the bulk's mesh and the wall's by any measure but `domain.ds`."""
    domain.ds._require_sound(form)


def require_unmoved(domain: Domain) -> None:
    """Refuse a domain whose points on this rank have moved, since all its tables would be stale."""
    for points, original in domain._points:
        if zlib.crc32(points.data) != original:
            raise InputError(
                "the mesh's points have moved since its Domain was made, and a domain keeps its "
                "shape. Move the points first, and then make a new Domain(mesh) and, for a run, a "
                "new Simulation."
            )


def places_of(domain: Domain) -> Places:
    meshed = domain._meshed
    return geometry.places_of(meshed.regions, meshed.region_numbers, meshed.parts, meshed.numbers)


def blank_tensor(domain: Domain, shape: tuple[int, ...]) -> fem.Function:
    """A function of some shape, each of whose components is in the bulk's space.

    It is made by the first call, which every rank must join.
    """
    if shape not in domain._tensors:
        domain._tensors[shape] = fem.Function(with_shape(domain.bulk_space, shape))
    return domain._tensors[shape]


def cell_count(domain: Domain) -> int:
    return int(domain.mesh.topology.index_map(domain.dimension).size_global)


def corner_mesh(domain: Domain) -> Mesh:
    """The simplices that join the corners of the cells."""
    return domain._cells.mesh
