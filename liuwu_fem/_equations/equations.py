"""A whole model: named fields and terms, alone or beside the ready-made Cahn-Hilliard model."""

from collections.abc import Mapping, Sequence, Sized
from dataclasses import KW_ONLY, dataclass, field, replace

from .._errors import InputError, Problems, brief, require_mapping
from .._formulas.patterns import Parameter
from .._formulas.reader import check_name
from . import kinds
from .fields import Field, FieldTerms, check_field_name, variable_of
from .flow import conflicts
from .given import GivenTerm, labelled
from .idle import Roles
from .model import (
    Model,
    formulas_of,
    is_wetted,
    parameter,
    preset,
    refuse_named_fields,
    reserved_names,
)
from .statement import Statement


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
    _statement: Statement = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        problems = Problems()
        for name, kind, example in (
            ("fields", Field, 'Field("b")'),
            ("terms", GivenTerm, "terms.Energy(...)"),
        ):
            given = getattr(self, name)
            is_list = isinstance(given, Sequence) and not isinstance(given, str)
            if wrong := [g for g in given if not isinstance(g, kind)] if is_list else [given]:
                found = f"{'one with ' * is_list}{brief(wrong[0])}"
                problems.add(f"{name} must be a list such as [{example}], not {found}.")
            else:
                object.__setattr__(self, name, tuple(given))
        if not isinstance(self.model, Model | None):
            problems.add(f"model must be a Model, not {brief(self.model)}.")
        with problems.noted():
            require_mapping("parameters", self.parameters, '{"k": 2}')
        problems.raise_any()
        if self.model is None and not self.fields:
            raise InputError("there is nothing to solve for. Give a field or a model.")
        statement = draft(self.fields, self.terms, self.model, self.parameters, problems)
        problems.raise_any()
        object.__setattr__(self, "_statement", statement)


def as_equations(model: Model | Equations) -> Equations:
    if not isinstance(model, Model | Equations):
        raise InputError(f"model must be a Model or Equations, not {brief(model)}.")
    return Equations(model=model) if isinstance(model, Model) else model


def statement_of(model: Model | Equations) -> Statement:
    return as_equations(model)._statement


def draft(
    fields: Sequence[Field],
    terms: Sequence[GivenTerm],
    model: Model | None,
    parameters: Mapping[str, Parameter],
    problems: Problems,
) -> Statement:
    """Reduce equations to a statement, and note their mistakes in `problems`.

    If there are any, the result serves only for further checks.
    """
    statement = _with_parameters(model, parameters, problems)
    statement, fields = _with_fields(statement, fields, problems)
    named = {f.name for f in fields} - set(statement.constants or ())
    for key, text in formulas_of(model).items() if model else ():
        with problems.noted(f"model.{key}: "):
            refuse_named_fields(text, named)
    own = FieldTerms(fields, statement, preset(model).gradient if model else {}, problems)
    found, given_terms = list(own.terms), labelled(terms)
    for label, given in given_terms.items():
        with problems.noted():
            found += given._lowered(statement, label)
    for kind in (kinds.Convection, kinds.Flow, kinds.Noise):
        if sum(isinstance(term, kind) for term in found) > 1:
            problems.add(f"terms has more than one {kind.__name__}. Keep one.")
    problems.found += conflicts(found)
    nonlinear = [f"field.{f.name[:60]}" for f in fields]
    nonlinear += [label for label, given in given_terms.items() if not given._is_linear]

    roles = Roles(statement, own, found)
    if not problems.found:  # a gradient that could not be read would count as missing
        problems.found += roles.mistakes(has_wetting=model is not None and is_wetted(model))
    on_wall = [f"field.{f.name}" for f in fields if statement[f.name].on == "wall"]
    on_wall += [term.label for term in found if getattr(term, "place", None) == kinds.Place("wall")]
    return replace(
        statement.needing_potentials(roles.in_energy | roles.driven),
        terms=(*statement.terms, *found),
        cautions=(*statement.cautions, *roles.cautions()),
        nonlinear=(*statement.nonlinear, *nonlinear),
        on_wall=(*statement.on_wall, *on_wall),
        idle_potentials=roles.idle_potentials,
    )


def _with_parameters(
    model: Model | None, parameters: Mapping[str, Parameter], problems: Problems
) -> Statement:
    statement = preset(model).statement if model else Statement()
    constants = dict(statement.constants or {})
    for name, value in parameters.items():
        with problems.noted("parameters: "):
            check_name(name, "parameter", reserved_names(model.gradient is None) if model else ())
            known = model.parameters.get(name) if model else None
            constants[name] = 1.0  # a stand-in, so that the formulas that use it are not blamed
            constants[name] = parameter(name, value)
            if known not in (None, value):
                raise InputError(f"{name} has another value in the model. Keep one.")
    return replace(statement, constants=constants)


def _with_fields(
    statement: Statement, fields: Sequence[Field], problems: Problems
) -> tuple[Statement, list[Field]]:
    """Add the fields to a statement, and return it with the fields that it has taken.

    A field with a bad name is kept if possible, so that no formula is blamed for using it.
    """
    kept = []
    for given in fields:
        with problems.noted(f"field.{str(given.name)[:50]}: "):
            check_field_name(given.name, statement)
        taken = [name for v in statement.variables for name in (v.name, v.potential)]
        if isinstance(given.name, str) and given.name not in [*taken, *"xyzt"]:
            variables = (*statement.variables, variable_of(given, problems))
            statement = replace(statement, variables=variables)
            kept.append(given)
    for given in kept:
        with problems.noted(f"field.{given.name[:60]}.initial: "):
            # A simulation judges functions and arrays, since that takes the domain.
            start = given.initial
            if isinstance(start, str) or not (callable(start) or isinstance(start, Sized)):
                reason = "a start may use only x, y and z. Write it out."
                statement.given_formula(start, "xyz", reason, random=True)
    return statement, kept
