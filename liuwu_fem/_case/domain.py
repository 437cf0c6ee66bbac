"""The [domain] table: a shape or a mesh file, its walls, periodic sides, symmetry and regions."""

from collections.abc import Callable, Iterable
from pathlib import Path

from mpi4py import MPI

from .._base.errors import InputError, Mistakes, brief, choose, folded, number, suggestion
from .._fem.domain import Domain
from .._mesh import geometry
from .._mesh.elevation import checked_degree
from .._mesh.geometry import Geometry
from .._mesh.regions import check_new_name, condition_of, pair_of
from .._mesh.shapes import SHAPES
from .._mesh.symmetry import checked
from .._model.equations import symbol_for
from .._symbolic.expression import Expression
from .._symbolic.parser import parse
from .._symbolic.regions import Places, is_region
from .data import Holdings
from .document import UNREADABLE, Table, readable
from .schema import parameters_of
from .tables import Tables, lengths_of

_OPTIONS = ("walls", "periodic", "symmetry", "degree")
_SIDES = ("bulk", "wall", "global")


class DomainTable:
    """The domain that a case describes. After a mistake in `mistakes`, it may lack `geometry`."""

    geometry: Geometry
    degree = 1

    def __init__(
        self, comm: MPI.Comm, table: Table, locate: Callable[[str], Path], mistakes: Mistakes
    ) -> None:
        self._comm, self._table = comm, table
        self._options = {key: value for key, value in readable(table).items() if key in _OPTIONS}
        self._sizes = {k: v for k, v in table.items() if k not in ("shape", "file", *_OPTIONS)}
        self._regions: dict[str, Expression | None] = {}
        self._between: dict[str, list[str]] = {}
        self._data: Holdings | None = None  # if a region uses any
        self.places: Places | None = None
        self.files: dict[str, Path] = {}  # by key, with the mesh's own first
        if UNREADABLE in (table.get("shape"), table.get("file"), *self._sizes.values()):
            return
        with mistakes.noted("domain: "):
            self._check_keys()
            self.files = {key: locate(key) for key in ("file", "facets") if key in table}
            self.geometry = self._shape(1)
            dimension, axes = self.geometry.dimension, []
            with mistakes.noted("domain.periodic: "):
                axes = geometry.periodic_axes(self._options.get("periodic", []), dimension)
            with mistakes.noted("domain.symmetry: "):
                if symmetry := checked(self._options.get("symmetry"), dimension, axes):
                    table["symmetry"] = symmetry
            with mistakes.noted("domain."):
                degree, is_grid = self._options.get("degree", 1), bool(self.geometry.cells)
                self.degree = checked_degree(degree, dimension, is_grid, table.get("symmetry"))
                self.geometry = self.geometry.of_degree(self.degree)
            self.geometry.check_size(comm)

    def _check_keys(self) -> None:
        table, sizes = self._table, self._sizes
        if ("shape" in table) == ("file" in table):
            raise InputError(f"give a file or else a shape, one of: {', '.join(SHAPES)}.")
        keys, what = {"h": False, "facets": False}, "file"
        if "shape" in table:
            what = table["shape"] = choose(table["shape"], SHAPES, "shape")
            keys = parameters_of(SHAPES[what])
        wrong = [f"{key} does not apply" for key in sizes if key not in keys]
        wrong += [f"{key} is missing" for key, must in keys.items() if must and key not in sizes]
        if wrong:
            raise InputError(
                *(f"{w}. For a {what}, the keys are: {', '.join(keys)}." for w in wrong)
            )

    def add_regions(self, tables: Tables, data: Holdings, mistakes: Mistakes) -> None:
        """Read the tables of the regions, and the inner parts of [boundary]."""
        if not hasattr(self, "geometry"):
            return
        shape, constants = self.geometry, tables["parameters"] | lengths_of(tables)
        symbols = {name: symbol_for(name, v) for name, v in (constants | data.parameters).items()}
        for name, table in tables["region"].items():
            with mistakes.noted(f"region.{name[:50]}: "):
                check_new_name(name, [*shape.names, *shape.regions, *self._regions])
                self._regions[name] = None
                if "where" in readable(table):
                    formula = parse(table["where"], "xyz", symbols, regions=True)
                    self._regions[name] = condition_of(formula)
                    self._data = data if formula.symbols & {*data.parameters} else self._data
        regions = [*shape.regions, *self._regions]
        for name, table in tables["boundary"].items():
            with mistakes.noted(f"boundary.{name[:50]}.between: "):
                if "between" in table:
                    check_new_name(name, [*shape.names, *regions, *self._between])
                    self._between[name] = table["between"]
                if "between" in readable(table):
                    pair_of(table["between"], regions, shape.region_numbers)
        parts = [*shape.names, *self._between]
        self.places = geometry.places_of(regions, shape.region_numbers, parts, shape.numbers)
        self.check_names("domain.walls", self._options.get("walls", []), mistakes)

    def check_names(
        self, where: str, names: Iterable[str], mistakes: Mistakes, or_regions: bool = False
    ) -> None:
        """Note each name that is not a part of the boundary, or perhaps a region."""
        for name in names if self.places else ():
            with mistakes.noted(f"{where}: "):
                if not (or_regions and is_region(self.places, name)):
                    parts = [*self.geometry.names, *self._between]
                    geometry.part_name(name, parts, self.geometry.numbers)

    def check_place(self, where: str, on: str | list[str], mistakes: Mistakes) -> None:
        """Check a reaction's `on`, which names regions or parts, or is a side."""
        if on == UNREADABLE or folded(str(on)) in _SIDES:
            return
        for name in [on] if isinstance(on, str) else on:
            found = Mistakes()
            self.check_names(where, [name], found, or_regions=True)
            if found.found and folded(name) in _SIDES:
                mistakes.add(f'{where}: a list names parts of the boundary. Write on = "{name}".')
            elif found.found:
                named = *self.geometry.names, *self._between, *self.geometry.regions, *self._regions
                cure = suggestion(name, [*_SIDES, *named])
                mistakes.add(f"{where}: {brief(name)} is not a known part or side. {cure}")

    def refined(self, factor: float) -> Geometry:
        """The geometry with cells `factor` times smaller."""
        return self._shape(factor).of_degree(self.degree)

    def _shape(self, factor: float) -> Geometry:
        sizes = self._sizes.copy()
        if "h" in sizes:
            sizes["h"] = sizes["h"] / factor
        elif factor != 1 and "cells" in sizes:
            sizes["cells"] = [round(count * factor) for count in sizes["cells"]]
        elif factor != 1:
            raise InputError("this mesh cannot be refined. Use a shape, or a .geo file with h.")
        if not self.files:
            return SHAPES[self._table["shape"]](**sizes).under(self._options.get("symmetry"))
        h = number("h", sizes["h"], above=0) if "h" in sizes else None
        facets, is_curved = self.files.get("facets"), self._options.get("degree", 1) != 1
        return geometry.from_file(self._comm, self.files["file"], h, facets, is_curved)

    def domain(self, shape: Geometry | None = None) -> Domain:
        """The mesh of this geometry, or of a refined one whose size has been checked."""
        shape = shape or self.geometry
        axes = geometry.periodic_axes(self._options.get("periodic", []), shape.dimension)
        meshed = shape.meshed(self._comm, axes)
        if self._data:  # which is stretched over the domain
            self._data.place_on(Domain(meshed))
        return Domain(meshed, **self._options, regions=self._regions, between=self._between)
