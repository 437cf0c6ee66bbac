"""A whole model: named fields and terms, alone or beside the ready-made Cahn-Hilliard model."""

from collections.abc import Mapping, Sequence, Sized
from dataclasses import KW_ONLY, dataclass, field, replace

from .._base.errors import InputError, Mistakes, brief, require_mapping
from .._presets.cahn_hilliard import (
    Model,
    formulas_of,
    is_wetted,
    parameter,
    preset,
    refuse_named_fields,
    reserved_names,
)
from .._symbolic.parser import check_name
from .._symbolic.patterns import Parameter
from . import kinds
from .fields import Field, FieldTerms, check_field_name, variable_of
from .flow import conflicts
from .given import GivenTerm, labelled
from .lowered import LoweredModel
from .roles import Roles


@dataclass(frozen=True)
class Equations:
    """A model of your own, made of named fields and the terms that couple them.

    Args:
        fields: the unknowns, as a list of `Field` objects.
        terms: energies, reactions, convection, flow, noise and forms, from `liuwu_fem.terms`.
        model: a `Model` to add to. It supplies phi, mu, psi and mu_wall, and its parameters.
        parameters: numbers or `Data`, under the names by which formulas may use them.
    """

    fields: Sequence[Field] = ()
    terms: Sequence[GivenTerm] = ()
    _: KW_ONLY
    model: Model | None = None
    parameters: Mapping[str, Parameter] = field(default_factory=dict)
    _lowered_model: LoweredModel = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        mistakes = Mistakes()
        for name, kind, example in (
            ("fields", Field, 'Field("b")'),
            ("terms", GivenTerm, "terms.Energy(...)"),
        ):
            given = getattr(self, name)
            is_list = isinstance(given, Sequence) and not isinstance(given, str)
            if wrong := [g for g in given if not isinstance(g, kind)] if is_list else [given]:
                found = f"{'one with ' * is_list}{brief(wrong[0])}"
                mistakes.add(f"{name} must be a list such as [{example}], not {found}.")
            else:
                object.__setattr__(self, name, tuple(given))
        if not isinstance(self.model, Model | None):
            mistakes.add(f"model must be a Model, not {brief(self.model)}.")
        with mistakes.noted():
            require_mapping("parameters", self.parameters, '{"k": 2}')
        mistakes.raise_any()
        if self.model is None and not self.fields:
            raise InputError("there is nothing to solve for. Give a field or a model.")
        lowered = draft(self.fields, self.terms, self.model, self.parameters, mistakes)
        mistakes.raise_any()
        object.__setattr__(self, "_lowered_model", lowered)


def as_equations(model: Model | Equations) -> Equations:
    if not isinstance(model, Model | Equations):
        raise InputError(f"model must be a Model or Equations, not {brief(model)}.")
    return Equations(model=model) if isinstance(model, Model) else model


def lowered_model(model: Model | Equations) -> LoweredModel:
    return as_equations(model)._lowered_model


def draft(
    fields: Sequence[Field],
    terms: Sequence[GivenTerm],
    model: Model | None,
    parameters: Mapping[str, Parameter],
    mistakes: Mistakes,
) -> LoweredModel:
    """Reduce equations to a statement, and note their mistakes in `mistakes`.

    If there are any, the result serves only for further checks.
    """
    lowered = _with_parameters(model, parameters, mistakes)
    lowered, fields = _with_fields(lowered, fields, mistakes)
    named = {f.name for f in fields} - set(lowered.constants or ())
    for key, text in formulas_of(model).items() if model else ():
        with mistakes.noted(f"model.{key}: "):
            refuse_named_fields(text, named)
    own = FieldTerms(fields, lowered, preset(model).gradient if model else {}, mistakes)
    found, given_terms = list(own.terms), labelled(terms)
    for label, given in given_terms.items():
        with mistakes.noted():
            found += given._lowered(lowered, label)
    for kind in (kinds.GivenVelocity, kinds.ComputedVelocity, kinds.ThermalNoise):
        if sum(isinstance(term, kind) for term in found) > 1:
            mistakes.add(f"terms has more than one {kind.__name__}. Keep one.")
    mistakes.found += conflicts(found)
    nonlinear = [f"field.{f.name[:60]}" for f in fields]
    nonlinear += [label for label, given in given_terms.items() if not given._is_linear]

    roles = Roles(lowered, own, found)
    if not mistakes.found:  # a gradient that could not be read would count as missing
        mistakes.found += roles.mistakes(has_wetting=model is not None and is_wetted(model))
    on_wall = [f"field.{f.name}" for f in fields if lowered[f.name].on == "wall"]
    on_wall += [term.label for term in found if getattr(term, "place", None) == kinds.Place("wall")]
    return replace(
        lowered.needing_potentials(roles.in_energy | roles.driven),
        terms=(*lowered.terms, *found),
        cautions=(*lowered.cautions, *roles.cautions()),
        nonlinear=(*lowered.nonlinear, *nonlinear),
        on_wall=(*lowered.on_wall, *on_wall),
        idle_potentials=roles.idle_potentials,
    )


def _with_parameters(
    model: Model | None, parameters: Mapping[str, Parameter], mistakes: Mistakes
) -> LoweredModel:
    lowered = preset(model).lowered if model else LoweredModel()
    constants = dict(lowered.constants or {})
    for name, value in parameters.items():
        with mistakes.noted("parameters: "):
            check_name(name, "parameter", reserved_names(model.gradient is None) if model else ())
            known = model.parameters.get(name) if model else None
            constants[name] = 1.0  # a stand-in, so that the formulas that use it are not blamed
            constants[name] = parameter(name, value)
            if known not in (None, value):
                raise InputError(f"{name} has another value in the model. Keep one.")
    return replace(lowered, constants=constants)


def _with_fields(
    lowered: LoweredModel, fields: Sequence[Field], mistakes: Mistakes
) -> tuple[LoweredModel, list[Field]]:
    """Add the fields to a statement, and return it with the fields that it has taken.

    A field with a bad name is kept if possible, so that no formula is blamed for using it.
    """
    kept = []
    for given in fields:
        with mistakes.noted(f"field.{str(given.name)[:50]}: "):
            check_field_name(given.name, lowered)
        taken = [name for v in lowered.variables for name in (v.name, v.potential)]
        if isinstance(given.name, str) and given.name not in [*taken, *"xyzt"]:
            variables = (*lowered.variables, variable_of(given, mistakes))
            lowered = replace(lowered, variables=variables)
            kept.append(given)
    for given in kept:
        with mistakes.noted(f"field.{given.name[:60]}.initial: "):
            # A simulation judges functions and arrays, since that takes the domain.
            start = given.initial
            if isinstance(start, str) or not (callable(start) or isinstance(start, Sized)):
                reason = "a start may use only x, y and z. Write it out."
                lowered.given_formula(start, "xyz", reason, random=True)
    return lowered, kept
