"""The term that makes the mixture a fluid, whose velocity is computed."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

from .._base.errors import InputError, Mistakes, brief, choose, folded, number, require_mapping
from .._symbolic.expression import Expression, expression
from . import kinds
from .given import GivenTerm, components, inflow_values
from .lowered import LoweredModel

BOUNDARY_KEYS = ("slip", "velocity", "pressure", "inflow")
FLOW_NAMES = ("velocity_x", "velocity_y", "velocity_z", "pressure")  # in the formulas of columns


def _by_phase(name: str, given: object, **limits: float) -> tuple[float, float]:
    is_list = isinstance(given, list | tuple) or getattr(given, "ndim", 0) == 1
    values = [*given] if is_list else [given]  # type: ignore[misc]
    if len(values) not in (1, 2):
        raise InputError(
            f"{name} must be one number, or a list with one for each of two phases, not "
            f"{brief(given)}."
        )
    return number(name, values[0], **limits), number(name, values[-1], **limits)


def _slip(lowered: LoweredModel, phase: str, given: float | str) -> Expression | None:
    if given == math.inf or (isinstance(given, str) and folded(given) in ("inf", "infinity")):
        return None
    length = lowered.formula(given, "bulk", "slip").bound
    if others := length.variables - {phase, *"xyz"}:
        raise InputError(f"it may use only {phase}, x, y and z. Remove {min(others)}.")
    if length.is_number and not length.value >= 0:
        raise InputError("a slip length cannot be negative. Use 0 for no slip.")
    return length


def _passage(
    lowered: LoweredModel, phase: str, label: str, table: Mapping[str, object]
) -> kinds.VelocityCondition:
    with Mistakes() as mistakes, mistakes.noted(f"{label}: "):
        require_mapping("it", table, '{"slip": 0.1}')
        given = {choose(key, BOUNDARY_KEYS, "key"): value for key, value in table.items()}
    found: dict[str, object] = {}
    with Mistakes() as mistakes:
        with mistakes.noted(f"{label}.slip: "):
            found["slip"] = _slip(lowered, phase, given.get("slip", 0))  # type: ignore[arg-type]
        with mistakes.noted():
            if "velocity" in given:
                found["velocity"] = components(lowered, f"{label}.velocity", given["velocity"])
        with mistakes.noted(f"{label}.pressure: "):
            if "pressure" in given:
                reason = "a pressure may use only x, y, z and t. Write it out."
                found["pressure"] = lowered.given_formula(given["pressure"], "xyzt", reason)
        with mistakes.noted(f"{label}.inflow: "):
            if "inflow" in given:
                found["inflow"] = inflow_values(lowered, given["inflow"])  # type: ignore[arg-type]
        if "pressure" in given and (both := given.keys() & {"slip", "velocity"}):
            mistakes.add(
                f"{label} has a pressure, so it is open and can have no {min(both)}. Keep one."
            )
        if "inflow" in given and not given.keys() & {"pressure", "velocity"}:
            mistakes.add(
                f"{label}.inflow needs fluid to bring it. Give the part a velocity or a pressure."
            )
    return kinds.VelocityCondition(**found)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Flow(GivenTerm):
    """A velocity that is computed from the Navier-Stokes equations.

    It carries every field, and the fields drive it by their capillary force. The two phases of the
    fluid are those of phi. If there is no such field, they are those of the first field in the
    bulk.

    Args:
        density: one number, or a pair for the phases with the lower and the higher phi. A density
            of 0 gives Stokes flow.
        viscosity: the dynamic viscosity, as one number or as such a pair.
        tension: the surface tension of the interface. The default is the one that the energy gives
            it.
        gravity: the acceleration of gravity, as a number or a formula of x, y, z and t for each
            axis.
        initial: the velocity at the start, given in the same way. By default the fluid is at rest.
        boundary: the conditions on named parts of the boundary, as in {"bottom": {"slip": 0.05}}. A
            part may have a "slip" length, a "velocity", a "pressure" that makes it open, and the
            "inflow" values of the fields. The rest of the boundary is at rest, with no slip.
    """

    density: float | Sequence[float]
    viscosity: float | Sequence[float]
    _: KW_ONLY
    tension: float | None = None
    gravity: Sequence[float | str] | None = None
    initial: Sequence[float | str] | None = None
    boundary: Mapping[str, Mapping[str, object]] = field(default_factory=dict)
    _table = "flow"

    def _lowered(self, lowered: LoweredModel, label: str) -> list[kinds.Term]:
        in_bulk = [v.name for v in lowered.variables if v.on == "bulk"]
        if not in_bulk:
            raise InputError(f"{label} needs a field in the bulk. Add one, or a model.")
        phase, tension = "phi" if "phi" in in_bulk else in_bulk[0], None
        vectors: dict[str, tuple[Expression, ...]] = {}
        boundary: dict[str, kinds.VelocityCondition] = {}
        with Mistakes() as mistakes:
            for name in (name for name in lowered.names if name in (*FLOW_NAMES, "velocity")):
                mistakes.add(f"{label} has a {name} of its own. Give field.{name} another name.")
            with mistakes.noted(f"{label}."):
                density = _by_phase("density", self.density, least=0)
                if min(density) == 0 < max(density):
                    raise InputError(
                        "density must be above 0 in both phases, or 0 in both for Stokes flow. "
                        "Give the lighter phase a thousandth of the other's."
                    )
            with mistakes.noted(f"{label}."):
                viscosity = _by_phase("viscosity", self.viscosity, above=0)
            with mistakes.noted(f"{label}."):
                if self.tension is not None:
                    tension = number("tension", self.tension, above=0)
            for key in ("gravity", "initial"):
                with mistakes.noted():
                    if (given := getattr(self, key)) is not None:
                        vectors[key] = components(lowered, f"{label}.{key}", given)
            if (
                not mistakes.found
                and not max(density)
                and any(g.value != 0 for g in vectors.get("gravity", ()))
            ):
                mistakes.add(
                    f"{label}.gravity has nothing to pull on at a density of 0. For slow buoyant "
                    "flow, give small densities, and raise gravity by the same factor."
                )
            with mistakes.noted(f"{label}."):
                require_mapping("boundary", self.boundary, '{"bottom": {"slip": 0.05}}')
            for part, table in self.boundary.items() if isinstance(self.boundary, Mapping) else ():
                with mistakes.noted():
                    name = str(part)
                    boundary[name] = _passage(lowered, phase, f"boundary.{name[:50]}", table)
        gravity, initial = (vectors.get(k, (expression(0.0),) * 3) for k in ("gravity", "initial"))
        return [
            kinds.ComputedVelocity(
                label, phase, density, viscosity, tension, gravity, initial, boundary
            )
        ]


def flow_of(lowered: LoweredModel) -> kinds.ComputedVelocity | None:
    return next((term for term in lowered.terms if isinstance(term, kinds.ComputedVelocity)), None)


def conflicts(terms: Sequence[kinds.Term]) -> Iterator[str]:
    """Yield a message for each term that cannot go with a flow, if there is a flow."""
    present = {type(term) for term in terms}
    if {kinds.ComputedVelocity, kinds.GivenVelocity} <= present:
        yield "flow computes the velocity, and convection gives it. Keep one."
    if {kinds.ComputedVelocity, kinds.ThermalNoise} <= present:
        yield "flow cannot go with noise, since the fluid would need kicks of its own. Keep one."
