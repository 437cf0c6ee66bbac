"""A whole model: named fields and terms, alone or beside a preset that is written in them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence, Sized
from dataclasses import KW_ONLY, dataclass, field, replace

from .._base.errors import InputError, Mistakes, brief, number, require_mapping
from .._symbolic.curve import Curve
from .._symbolic.expression import (
    Expression,
    Parameter,
    Patterned,
    Quantity,
    Symbol,
    apply,
    at_position,
    expression,
    pattern_of,
    variable,
)
from .._symbolic.parser import check_name
from .._symbolic.regions import Places
from . import features, kinds
from .field_terms import FieldTerms
from .fields import Field, check_field_name, is_confined, spec_of
from .flow import conflicts
from .given import DissipationForm, GivenTerm, labelled
from .lowered import LoweredModel
from .roles import Roles
from .splitting import split, with_integrals


@dataclass(frozen=True)
class Expansion:
    """A preset, written out as fields and terms.

    Attributes:
        terms: by their labels.
        base: its parameters, its wording and its warnings, as a model with no fields.
        without_start: the fields for which a run must give the initial values.
        reserved: the names that no further parameter may have.
    """

    fields: Sequence[Field] = ()
    terms: Mapping[str, GivenTerm] = field(default_factory=dict)
    base: LoweredModel = field(default_factory=LoweredModel)
    without_start: Collection[str] = ()
    reserved: Collection[str] = ()


class Preset(ABC):
    """A ready-made model, such as `Model`, which is written in terms of fields and terms."""

    parameters: Mapping[str, Parameter]

    @abstractmethod
    def _expanded(self, others: Sequence[Field], mistakes: Mistakes) -> Expansion:
        """Its fields and terms, beside the user's own fields."""

    def _conflicts(self, terms: Sequence[kinds.Term]) -> Iterator[str]:
        """Yield a message for each of the user's terms that would undo what the preset means."""
        yield from ()


@dataclass(frozen=True)
class Equations:
    """A model of your own, made of named fields and the terms that couple them.

    Args:
        fields: the unknowns, as a list of `Field` objects.
        terms: energies, reactions, fixed values and all else, from `liuwu_fem.terms`.
        model: a `Model` to add to. It supplies phi, mu, psi and mu_wall, and its parameters.
        parameters: numbers, `Data` or a `Table`, under the names by which formulas may use them.

    They are checked at once or, if a field names regions or parts, when they meet a domain.
    """

    fields: Sequence[Field] = ()
    terms: Sequence[GivenTerm] = ()
    _: KW_ONLY
    model: Preset | None = None
    parameters: Mapping[str, Parameter] = field(default_factory=dict)
    _lowered_model: LoweredModel | None = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        mistakes = Mistakes()
        for name, kind, example in (
            ("fields", Field, 'Field("b")'),
            ("terms", GivenTerm, "terms.Energy(...)"),
        ):
            given = getattr(self, name)
            if not isinstance(given, Sequence) or isinstance(given, str):
                mistakes.add(f"{name} must be a list such as [{example}], not {brief(given)}.")
            elif wrong := [item for item in given if not isinstance(item, kind)]:
                found = f"one with {brief(wrong[0])}"
                mistakes.add(f"{name} must be a list such as [{example}], not {found}.")
            else:
                object.__setattr__(self, name, tuple(given))
        if not isinstance(self.model, Preset | None):
            mistakes.add(f"model must be a Model, not {brief(self.model)}.")
        with mistakes.noted():
            require_mapping("parameters", self.parameters, '{"k": 2}')
        mistakes.raise_any()
        if self.model is None and not self.fields:
            raise InputError("there is nothing to solve for. Give a field or a model.")
        is_known = not (any(map(is_confined, self.fields)) or getattr(self.model, "on", None))
        object.__setattr__(self, "_lowered_model", self._lowered(None) if is_known else None)

    def _lowered(self, places: Places | None) -> LoweredModel:
        with Mistakes() as mistakes:
            return lower(self.fields, self.terms, self.model, self.parameters, places, mistakes)


def as_equations(model: Preset | Equations) -> Equations:
    if not isinstance(model, Preset | Equations):
        raise InputError(f"model must be a Model or Equations, not {brief(model)}.")
    return Equations(model=model) if isinstance(model, Preset) else model


def lowered_model(model: Preset | Equations, places: Places | None = None) -> LoweredModel:
    """The model for a domain with these places. If it names none, it is lowered only once."""
    equations = as_equations(model)
    if (known := equations._lowered_model) is None and places is None:
        raise InputError(
            "a field lives on only some regions or parts, and this takes only fields on the whole "
            "bulk or wall. Run the model in a Simulation."
        )
    if known and not (places and any(t.place.parts for t in known.of_kind(kinds.Located))):
        return replace(known, places=places)
    return equations._lowered(places)


def expansion_of(model: Preset, others: Sequence[Field]) -> Expansion:
    with Mistakes() as mistakes:
        return model._expanded(others, mistakes)


def symbol_for(name: str, value: Parameter) -> Symbol:
    """Check the value of a parameter, and make its symbol.

    It may be infinite, for a key that allows that, but no formula can then use it.
    """
    if isinstance(value, Patterned):
        if isinstance(data := pattern_of(value), Curve):
            return Symbol(symbol=name, definition=apply(data.named(name), variable("#row")))
        return Symbol(symbol=name, definition=at_position(data))
    definition: Expression = expression(math.inf if value == math.inf else number(name, value))
    return Symbol(
        symbol=name, definition=value.formula if isinstance(value, Quantity) else definition
    )


def lower(
    fields: Sequence[Field],
    terms: Sequence[GivenTerm],
    model: Preset | None,
    parameters: Mapping[str, Parameter],
    places: Places | None,
    mistakes: Mistakes,
) -> LoweredModel:
    """Check some equations and reduce them to the basic kinds of term, noting their `mistakes`.

    If there are any, the result serves only for further checks.
    """
    preset = model._expanded(fields, mistakes) if model else Expansion()
    lowered = _with_parameters(preset, model.parameters if model else {}, parameters, mistakes)
    lowered = replace(lowered, places=places)
    lowered, kept = _with_fields(lowered, [*preset.fields, *fields], preset.without_start, mistakes)
    has_form = any(isinstance(term, DissipationForm) for term in terms)
    own = FieldTerms(kept, lowered, has_form, mistakes)
    lowered, ready_made, given = own.lowered, list[kinds.Term](), list[kinds.Term]()
    for found, by_label in ((ready_made, preset.terms), (given, labelled(terms))):
        for label, term in by_label.items():
            with mistakes.noted():
                found += term._lowered(lowered, label)
    for kind in (
        kinds.GivenVelocity,
        kinds.ComputedVelocity,
        kinds.ThermalNoise,
        kinds.ElasticEnergy,
    ):
        if len(several := [term for term in given if isinstance(term, kind)]) > 1:
            mistakes.add(f"terms has more than one {several[0].label.capitalize()}. Keep one.")
    mistakes.found += conflicts(given)

    stated = [*own.terms([*ready_made, *given]), *ready_made, *_with_fixed_inflow(lowered, given)]
    roles = Roles(lowered, own, stated)
    if not mistakes.found:  # a gradient that could not be read would count as missing
        mistakes.found += [*roles.mistakes(), *(model._conflicts(given) if model else ())]
    own_fields = (lowered[f.name] for f in kept[len(preset.fields) :])
    on_wall = [f"field.{v.name}" for v in own_fields if v.place == kinds.Place("wall")]
    lowered, stated = with_integrals(lowered.needing_potentials(roles.with_potential), stated)
    if not any(v.on == "wall" and v.parts for v in lowered.variables):  # on which these may act
        on_wall += [term.label for term in given if _needs_wall(term)]
        integrals = (v.integral for v in lowered.variables if v.integral)
        on_wall += [own.name for own in integrals if own.on_wall and not own.over]
    lowered = replace(
        lowered,
        terms=tuple(split(lowered, stated, mistakes)),
        cautions=(*lowered.cautions, *roles.cautions(given)),
        on_wall=(*lowered.on_wall, *on_wall),
        idle_potentials=roles.idle_potentials,
    )
    mistakes.found += features.conflicts(lowered)
    return lowered


def _with_fixed_inflow(lowered: LoweredModel, terms: Sequence[kinds.Term]) -> Iterator[kinds.Term]:
    """Let a velocity bring the fixed value of each field that has no inflow on a part."""
    fixed = [t for t in terms if isinstance(t, kinds.FixedValue) and t.name in lowered.names]
    for term in terms:
        if isinstance(term, kinds.GivenVelocity):
            values: dict[str, dict[str, Expression]] = {}
            for own in (own for own in fixed if lowered[own.name].is_brought):
                values.setdefault(own.part, {})[own.name] = own.symbolic.bound
            term = replace(term, fixed=values)
        yield term


def _needs_wall(term: kinds.Term) -> bool:
    if isinstance(term, kinds.LocalRate):
        return term.place == kinds.Place("wall") and not term.is_dormant
    if isinstance(term, kinds.LocalEnergy):
        return term.place.on == "wall" and not term.place.parts and term.density.value != 0
    return False


def _with_parameters(
    preset: Expansion,
    known: Mapping[str, Parameter],
    parameters: Mapping[str, Parameter],
    mistakes: Mistakes,
) -> LoweredModel:
    """The preset's base with some further parameters. `known` has those of the preset."""
    symbols = dict(preset.base.symbols)
    for name, value in parameters.items():
        with mistakes.noted("parameters: "):
            check_name(name, "parameter", preset.reserved)
            symbols[name] = symbol_for(name, 1.0)  # so that the formulas that use it are not blamed
            symbols[name] = symbol_for(name, value)
            if known.get(name) not in (None, value):
                raise InputError(f"{name} has another value in the model. Keep one.")
    return replace(preset.base, symbols=symbols)


def _with_fields(
    lowered: LoweredModel,
    fields: Sequence[Field],
    without_start: Collection[str],
    mistakes: Mistakes,
) -> tuple[LoweredModel, list[Field]]:
    """Add the fields to a model, and return it with the fields that it has taken.

    A field with a bad name is kept if possible, so that no formula is blamed for using it.
    """
    kept, names = [], [given.name for given in fields if isinstance(given.name, str)]
    for given in fields:
        with mistakes.noted(f"field.{str(given.name)[:50]}: "):
            check_field_name(given.name, lowered)
        taken = [name for v in lowered.variables for name in (v.name, v.potential)]
        if isinstance(given.name, str) and given.name not in [*taken, *"xyzt"]:
            spec = replace(
                spec_of(given, lowered, names, mistakes), needs_start=given.name in without_start
            )
            lowered = replace(lowered, variables=(*lowered.variables, spec))
            kept.append(given)
    for given in kept:
        with mistakes.noted(f"field.{given.name[:60]}.initial: "):
            # A simulation judges functions and arrays, since that takes the domain.
            start = given.initial
            if isinstance(start, str) or not (callable(start) or isinstance(start, Sized | None)):
                reason = "a start may use only x, y and z. Write it out."
                is_global = lowered[given.name].on == "global"
                lowered.given_formula(start, "" if is_global else "xyz", reason, random=True)
    return lowered, kept
