"""Warnings about settings of a case that will have no effect. The equations find their own."""

from collections.abc import Iterator, Mapping, Sequence

from .._base.errors import suggestion
from .._base.parallel import anywhere
from .._fem.subdomains import Selection
from .._model.lowered import LoweredModel
from .._post.measures.formulas import IN_FORMULAS
from .._simulation.simulation import Simulation, loop_of
from .._time.controlled import UNUSED_TOLERANCE
from .document import Document, key_in, names_used
from .tables import Tables


def in_time(tables: Tables, end: float, times: Sequence[float]) -> Iterator[str]:
    """Yield a warning for each key of [time] or [output] that has no effect."""
    time, output = tables["time"], tables["output"]
    if late := sum(t > end * (1 + 1e-12) for t in times):
        yield f"output.times has {late} beyond time.end, which will not be saved."
    if end and output.get("every", 0) > end:
        yield "output.every is beyond time.end, so it saves nothing."
    if end and output.get("first", 0) > end:
        yield "output.first is beyond time.end, so per_decade saves nothing."
    if "tolerance" in time and time.get("dt", "auto") != "auto":
        yield UNUSED_TOLERANCE


def _table(document: Document, name: str) -> Mapping[str, object]:
    table = document.get(key_in(document, name))
    return table if isinstance(table, dict) else {}


def in_names(tables: Tables, as_written: Document, as_set: Document) -> Iterator[str]:
    """Yield a warning for each parameter, piece of data or new field that nothing refers to."""
    written, now = (_table(document, "parameters") for document in (as_written, as_set))
    used_before, used = names_used(as_written), names_used(as_set)
    for name in tables["parameters"]:
        # One is passed over if --set has merely replaced the formula that used it.
        was_replaced = name in used_before and written.get(name) == now[name]
        if not (name in used or was_replaced):
            yield f"no formula uses parameters.{name}."
    yield from (f"no formula uses data.{name}." for name in tables["data"] if name not in used)
    fields = _table(as_written, "field")
    for name, table in tables["field"].items() if fields else ():
        is_new = name in _table(as_set, "field") and name not in fields
        is_fed = name in tables["source"] or any(
            key_in(reaction["changes"], name) in reaction["changes"]
            for reaction in tables["reaction"].values()
        )
        if is_new and not ("initial" in table or is_fed or name in used):
            yield f"--set adds the field {name}, which nothing uses. {suggestion(name, fields)}"


def on_domain(tables: Tables, lowered: LoweredModel, simulation: Simulation) -> Iterator[str]:
    """Yield the warnings about unused settings that need the mesh."""
    domain = simulation.domain
    if "model" not in tables:
        formulas = str([tables["history"].values(), tables["time"].get("stop")])
        calls = [name for name, measure in IN_FORMULAS.items() if measure.signature.needs_wall]
        is_measured = any(call in formulas for call in ("wall_", *calls))
        if tables["domain"].get("walls") and not (lowered.on_wall or is_measured):
            yield "no field, energy or reaction is on the wall, so nothing uses domain.walls."
    elif "psi" in tables["exact"] and not domain.has_wall:
        yield "the domain has no wall, so nothing uses exact.psi."
    else:
        grid = loop_of(simulation).problem.unknowns.grid
        for key in (
            key for key in ("wall_potential", "wall", "wall_mobility") if key in tables["model"]
        ):
            parts = [name for name, part in tables["boundary"].items() if key in part]
            if parts and not anywhere(
                domain.comm, len(grid.common_site(Selection(without=parts)).nodes)
            ):
                yield f"[boundary] covers the whole wall, so nothing uses model.{key}."
