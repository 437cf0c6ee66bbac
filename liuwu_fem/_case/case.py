"""A case: checked as a whole, and ready to become a simulation."""

import copy
import functools
import hashlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import tomli_w
from mpi4py import MPI

from .._adapt.mesher import Adapt
from .._base.errors import InputError, Mistakes, brief, folded, number, whole
from .._base.parallel import on_root, warn
from .._base.text import read_bytes
from .._fem.domain import Domain
from .._io import checkpoint, defaults, layout, units
from .._mesh.elevation import checked_degree
from .._mesh.readers import mesh_file
from .._model.equations import expansion_of
from .._model.features import check_degree
from .._model.given import check_noise, check_steady
from .._model.kinds import Side
from .._model.manufactured import exact_formula
from .._post.measures.formulas import IN_FORMULAS
from .._simulation.clock import snapshot_times
from .._simulation.columns import Column, Columns, Stop, reducible
from .._simulation.initial import NodalValues
from .._simulation.simulation import Simulation, loop_of
from .._simulation.state import possible_columns
from .._solvers.choice import Plan, ProblemSize, Solver, plan, width_of
from .._symbolic.expression import Expression
from .._time.auto import Auto
from .._time.chebyshev import Chebyshev
from .._time.implicit import Implicit
from .._time.scheme import Scheme, check_adaptable, check_scheme, is_nonlinear
from . import bundled, idle
from .data import Holdings
from .document import (
    UNREADABLE,
    Override,
    apply_overrides,
    entry,
    key_in,
    parse_toml,
    read_case,
    readable,
)
from .domain import DomainTable
from .physics import Physics, write_out
from .schema import FIXED_STEPS
from .tables import normalised

MAX_STEPS = 1e10
_INITIAL_COPY = "initial.npz"
_SPLITS: list[tuple[str, Side]] = [("concave", "bulk"), ("wall_concave", "wall")]
_OF_SCHEMES = {"bdf2": ["energy_modified"], "sav": ["energy_modified", "sav_ratio"]}


class Case:
    """A case file that has been read and checked.

    Creating one raises a single InputError with every mistake that can be found without a mesh.

    Args:
        source: a path, or the name of a bundled case.
        overrides: changes to the file, as from --set.
        text: the file's content, if that was read earlier.
        functions: further columns of the history, from a script.
        resumed: the folder of the run that it is to resume. It then has the defaults with which
            that run was begun, and takes initial.from from the copy there.
        manufactures: whether [exact] is to be made the solution. It then needs no start.
    """

    scheme: Scheme
    solver: Solver

    def __init__(
        self,
        comm: MPI.Comm,
        source: str,
        overrides: Sequence[Override] = (),
        text: str = "",
        functions: Mapping[str, Column] | None = None,
        resumed: Path | None = None,
        manufactures: bool = False,
    ) -> None:
        self.comm, self._functions, self.manufactures = comm, dict(functions or {}), manufactures
        self.path = on_root(comm, lambda: bundled.locate(source))
        self._text = text or on_root(comm, lambda: read_case(self.path))
        mistakes = Mistakes()
        self._document = parse_toml(self._text, mistakes)
        self._as_written = copy.deepcopy(self._document)
        apply_overrides(self._document, overrides, mistakes)
        self.tables = normalised(self._document, mistakes)
        self.name = bundled.name_of(self.path)
        self.end, self.times, self.checkpoint_seconds = 0.0, list[float](), 300.0
        self.steady: float | None = None
        self.stop: str | None = None
        self.exact: dict[str, Expression] = {}
        self._earlier: Path | None = None
        locate = functools.partial(self._located, "domain")
        self.domain_table = DomainTable(comm, self.tables["domain"], locate, mistakes)
        self._data = Holdings(
            comm, self.tables, lambda n: self._located("data", n, "file"), mistakes
        )
        self.domain_table.add_regions(self.tables, self._data, mistakes)
        self.domain_table.check_names("boundary", self.tables["boundary"], mistakes)
        inflows = self.tables.get("convection", {}).get("inflow", ())
        loads = self.tables.get("elasticity", {}).get("boundary", ())
        passages = self.tables.get("flow", {}).get("boundary", ())
        self.domain_table.check_names("boundary", [*inflows, *passages, *loads], mistakes)
        with_parts = {f"field.{name[:60]}": table for name, table in self.tables["field"].items()}
        for label, table in (with_parts | {"energy": self.tables["energy"]}).items():
            parts = readable(table).get("parts", ())
            self.domain_table.check_names(f"{label}.parts", parts, mistakes, label == "energy")
        for name, reaction in self.tables["reaction"].items():
            self.domain_table.check_place(
                f"reaction.{name[:60]}.on", reaction.get("on", []), mistakes
            )
        version = on_root(comm, lambda: defaults.begun_in(resumed)) if resumed else layout.VERSION
        physics = Physics(
            self.tables, self._data.parameters, self.domain_table.places, version, mistakes
        )
        self._lowered_model = physics.lowered
        self._read_formulas(mistakes)
        if resumed and self._earlier and on_root(comm, (resumed / _INITIAL_COPY).exists):
            self._earlier = resumed / _INITIAL_COPY
        self._read_time(mistakes)
        self._read_history(mistakes)
        with mistakes.noted("solver."):
            self.solver = Solver(**readable(self.tables["solver"]))
        self._read_adapt(mistakes)
        with mistakes.noted():
            symmetry = readable(self.tables["domain"]).get("symmetry")
            check_noise(self._lowered_model, bool(self.adapt), symmetry)
        with mistakes.noted():
            check_degree(self._lowered_model, degree := self.domain_table.degree)
            if self.adapt and degree > 1:
                checked_degree(degree, self.domain_table.geometry.dimension, False, symmetry)
        mistakes.raise_any()
        self.equations = physics.equations()
        for message in (
            *idle.in_time(self.tables, self.end, self.times),
            *idle.in_names(self.tables, self._as_written, self._document),
        ):
            warn(comm, message)
        self.plan(self.domain_table.geometry.nodes)

    def plan(self, nodes: float) -> Plan:
        """Choose the solver for so many nodes. Raise InputError if they do not fit in memory."""
        shape, lowered = self.domain_table.geometry, self._lowered_model
        refactors = is_nonlinear(self.scheme) or lowered.has_changing_coefficients
        flows = "flow" in self.tables
        size = shape.dimension, nodes, width_of(lowered)
        problem = ProblemSize(*size, refactors, flows, self.domain_table.degree)
        return plan(self.solver, self.comm, problem)

    def _located(self, *keys: str) -> Path:
        """Find the file that the value under these keys names.

        A path is relative to the case file. One from --set may also be relative to the working
        folder.
        """
        path = Path(entry(self.tables, *keys))
        is_set = entry(self._as_written, *keys) != entry(self._document, *keys)

        def locate() -> Path:
            try:
                own = path.expanduser()
                if is_set and (own.exists() or self.path.parent == bundled.FOLDER):
                    return own
                beside, packaged = self.path.parent / own, bundled.FOLDER / own
                return packaged if packaged.is_file() and not beside.exists() else beside
            except (OSError, RuntimeError):
                where = ".".join(keys)
                raise InputError(f"{where}: {brief(str(path))} is no usable path.") from None

        return on_root(self.comm, locate)

    def _read_formulas(self, mistakes: Mistakes) -> None:
        initial, lowered = self.tables["initial"], self._lowered_model
        if "model" not in self.tables:
            for key in sorted({"phi", "psi"} & {*readable(initial)}):
                mistakes.add(
                    f"initial.{key} is for [model], and there is none. Remove it, or add one."
                )
        elif self.manufactures:
            pass
        elif ("phi" in initial) == ("from" in initial) and UNREADABLE not in initial.values():
            mistakes.add("initial needs phi, or else from, and not both. Give one.")
        for key, value in readable(initial).items():
            with mistakes.noted(f"initial.{key}: "):
                if key == "seed":
                    whole("it", value, 0)
                elif key == "from":
                    path = self._located("initial", "from")
                    self._earlier = path if path.suffix == ".npz" else path / layout.CHECKPOINT
                else:
                    reason = "a start may use only x, y and z. Write it out."
                    lowered.given_formula(value, "xyz", reason, random=True)
        initial.setdefault("seed", 0)
        with mistakes.noted():
            lowered.with_sources(readable(self.tables["source"]))
        for name, formula in readable(self.tables["exact"]).items():
            with mistakes.noted(f"exact.{name}: "):
                self.exact[name] = exact_formula(lowered, formula)

    def _read_time(self, mistakes: Mistakes) -> None:
        given, output = readable(self.tables["time"]), readable(self.tables["output"])
        with mistakes.noted("time."):
            self.end = number("end", given.get("end", 0), least=0)
        with mistakes.noted("time."):
            self.steady = number("steady", given["steady"], above=0) if "steady" in given else None
        if self.steady:
            with mistakes.noted("time.steady: "):
                check_steady(self._lowered_model)
        choice = dict(given.get("scheme", {"kind": "auto"}))
        fixed = FIXED_STEPS.get(kind := choice.pop("kind"))
        dt = given.get("dt", 1.0 if "dt" in self.tables["time"] else "auto")
        controlled = {"implicit": Implicit, "chebyshev": Chebyshev}.get(kind, Auto)
        with mistakes.noted("time."):
            self.scheme = controlled(dt, given.get("tolerance", Auto.tolerance))
            if fixed:
                self.scheme = fixed(dt, **choice)
            if dt != "auto" and self.end / dt > MAX_STEPS:
                raise InputError(f"dt takes more than the limit of {MAX_STEPS:g} steps. Raise it.")
        with mistakes.noted("time.scheme: "):  # whatever is wrong with its step
            stand_in = controlled(dt if dt == "auto" else 1.0)
            check_scheme(fixed(1.0) if fixed else stand_in, self._lowered_model)
        for key, on in _SPLITS:
            with mistakes.noted(f"time.scheme.{key}: "):
                self._lowered_model.formula(choice.get(key, 0), on)
        with mistakes.noted("output."):
            self.times = snapshot_times(output, self.end)
        with mistakes.noted("output."):
            seconds = self.tables["output"].setdefault(
                "checkpoint_seconds", self.checkpoint_seconds
            )
            if seconds != UNREADABLE:
                self.checkpoint_seconds = number("checkpoint_seconds", seconds, least=0)

    def _read_history(self, mistakes: Mistakes) -> None:
        given, lowered = self.tables["history"], self._lowered_model
        with suppress(InputError):  # the mistakes of a source have been noted
            lowered = lowered.with_sources(readable(self.tables["source"]))
        # A flow with a mistake is missing from the statement, but its columns are still known.
        kind = readable(self.tables["time"]).get("scheme", {}).get("kind")
        built_in = possible_columns(lowered, "flow" in self.tables) + _OF_SCHEMES.get(kind, [])
        columns = Columns(lowered, built_in)
        with mistakes.noted():
            columns.add(dict.fromkeys(given, 0.0) | readable(given) | self._functions, IN_FORMULAS)
        if "units" in self.tables:
            names = [*reducible(lowered), *built_in, *given, *self._functions]
            names += self.tables["parameters"]
            self.tables["units"] = units.checked(self.tables["units"], names, mistakes)
        self.stop = readable(self.tables["time"]).get("stop") or None
        if self.stop:
            with mistakes.noted("time.stop: "):
                Stop(self.stop, columns)

    def _read_adapt(self, mistakes: Mistakes) -> None:
        self.adapt: Adapt | None = None
        if "adapt" in self.tables or (
            hasattr(self.domain_table, "geometry") and self.domain_table.geometry.adapts
        ):
            with mistakes.noted("adapt."):
                self.adapt = Adapt(**readable(self.tables.get("adapt", {})))
            with mistakes.noted("time.scheme: "):
                check_adaptable(getattr(self, "scheme", Auto()))

    def simulation(
        self, domain: Domain, scheme: Scheme | None = None, drawn_on: Domain | None = None
    ) -> Simulation:
        """A random start is drawn on the mesh of `drawn_on`, if that is given, and interpolated."""
        initial = self.tables["initial"]
        saved: dict[str, NodalValues] = {}
        velocity = None
        self._data.place_on(domain)
        if self.manufactures:
            return Simulation(
                domain,
                self.equations,
                scheme=scheme or self.scheme,
                solver=self.solver,
                manufactured=self.tables["exact"],
            )
        if self._earlier:
            saved, velocity = checkpoint.last_state(
                self._earlier, domain, self._lowered_model, bool(self.adapt)
            )
        if velocity and "initial" in self.tables["flow"]:
            warn(self.comm, "initial.from gives the velocity, so nothing uses flow.initial.")
        for name in (name for name in saved if "initial" in self.tables["field"].get(name, ())):
            warn(self.comm, f"initial.from gives {name}, so nothing uses field.{name}.initial.")
        simulation = Simulation(
            domain,
            self.equations,
            initial.get("phi"),
            psi=initial.get("psi"),
            initial=saved,
            seed=initial["seed"],
            scheme=scheme or self.scheme,
            solver=self.solver,
            sources=self.tables["source"],
            adapt=self.adapt,
            _drawn_on=drawn_on,
            _velocity=velocity,
        )
        loop = loop_of(simulation)
        loop.columns.add(self.tables["history"] | self._functions, IN_FORMULAS)
        loop.stop_at(self.stop)
        loop.foresee(self.end)
        for message in idle.on_domain(self.tables, self._lowered_model, simulation):
            warn(self.comm, message)
        return simulation

    def varied(self, key: str, value: float) -> "Case":
        """The case with another value of a number, which must leave the mesh as it is."""
        new, mistakes = copy.copy(self), Mistakes()
        new._document = copy.deepcopy(self._document)
        apply_overrides(new._document, [(key, value)], mistakes)
        new.tables = normalised(new._document, mistakes)
        new.tables["initial"].setdefault("seed", 0)
        places = self.domain_table.places
        physics = Physics(new.tables, self._data.parameters, places, layout.VERSION, mistakes)
        mistakes.raise_any()
        new.equations = physics.equations()
        return new

    def expanded(self, has_wall: bool) -> str:
        """The text of the same case with named fields in place of [model], to run in any folder."""
        document = copy.deepcopy(self._document)
        keys: list[tuple[str, ...]] = [("domain", key) for key in self.domain_table.files]
        keys += [("data", name, "file") for name in self.tables["data"]]
        keys += [("initial", "from")] if self._earlier else []
        for *path, key in keys:
            table = entry(document, *path)
            table[key_in(table, key)] = str(self._located(*path, key).absolute())
        if model := self.equations.model:
            write_out(document, expansion_of(model, self.equations.fields), has_wall)
        return tomli_w.dumps(document)

    def digest(self, more: str = "") -> str:
        """A text that is the same only for the same `files`, and the same further text."""

        def of_files() -> str:
            return hashlib.sha256(b"".join([*self.files().values(), more.encode()])).hexdigest()

        return on_root(self.comm, of_files)

    def files(self) -> dict[str, bytes]:
        """The files to copy into a run folder: the case as it runs, and all that it reads."""
        document, files = copy.deepcopy(self._document), dict[str, bytes]()

        def relink(table: str, key: str, name: str) -> None:
            entries = entry(document, table)
            entries[key_in(entries, key)] = name

        if self.domain_table.files:
            names, files = mesh_file.bundle(*self.domain_table.files.values())
            for key, name in zip(self.domain_table.files, names, strict=True):
                relink("domain", key, name)
        if self._earlier:
            files[_INITIAL_COPY] = read_bytes(self._earlier, float("inf"))
            relink("initial", "from", _INITIAL_COPY)
        for name, (file, content) in self._data.copies().items():
            files[file] = content
            kinds = (kind for spelt, kind in document.items() if folded(spelt) == "data")
            table = next(kind[name] for kind in kinds if name in kind)
            table[key_in(table, "file")] = file
            table.pop(key_in(table, "time"), None)
        text = self._text if document == self._as_written else tomli_w.dumps(document)
        return {layout.CASE: text.encode(errors="replace"), **files}
