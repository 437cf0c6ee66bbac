"""A whole model: named fields and terms, alone or beside the ready-made Cahn-Hilliard model."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace

from .._errors import InputError, Problems, brief
from .._formulas.reader import check_name, parse
from . import kinds
from .fields import Field, FieldTerms, check_field_name, variable_of
from .given import GivenTerm, labelled
from .model import Model, parameter, preset, reserved_names
from .statement import Caution, Statement


@dataclass(frozen=True)
class Equations:
    """Named fields, and the terms that couple them.

    Args:
        fields: each a `Field`.
        terms: energies, reactions and forms, from `liuwu_fem.terms`.
        model: a `Model` to add to. It supplies phi, mu, psi and mu_wall, and its parameters.
        parameters: constants that formulas may use.
    """

    fields: Sequence[Field] = ()
    terms: Sequence[GivenTerm] = ()
    _: KW_ONLY
    model: Model | None = None
    parameters: Mapping[str, float] = field(default_factory=dict)
    _statement: Statement = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        for name, kind, example in (
            ("fields", Field, 'Field("b")'),
            ("terms", GivenTerm, "terms.Energy(...)"),
        ):
            given = getattr(self, name)
            if not isinstance(given, Sequence) or not all(isinstance(g, kind) for g in given):
                raise InputError(f"{name} must be a list such as [{example}], not {brief(given)}.")
            object.__setattr__(self, name, tuple(given))
        if not isinstance(self.model, Model | None):
            raise InputError(f"model must be a Model, not {brief(self.model)}.")
        if self.model is None and not self.fields:
            raise InputError("there is nothing to solve for. Give a field or a model.")
        problems = Problems()
        statement, fields = _with_fields(self, problems)
        statement = _with_terms(self, statement, fields, problems)
        problems.raise_any()
        object.__setattr__(self, "_statement", statement)


def as_equations(model: Model | Equations) -> Equations:
    if not isinstance(model, Model | Equations):
        raise InputError(f"model must be a Model or Equations, not {brief(model)}.")
    return Equations(model=model) if isinstance(model, Model) else model


def statement_of(model: Model | Equations) -> Statement:
    return as_equations(model)._statement


def _with_fields(equations: Equations, problems: Problems) -> tuple[Statement, list[Field]]:
    """The model's statement with the parameters and the fields that have usable names."""
    model = equations.model
    statement = preset(model).statement if model else Statement()
    constants, fields = dict(statement.constants or {}), []
    for name, value in equations.parameters.items():
        with problems.noted("parameters: "):
            check_name(name, "parameter", reserved_names(model.gradient is None) if model else ())
            if constants.setdefault(name, parameter(name, value)) != value:
                raise InputError(f"{name} has another value in the model. Keep one.")
    statement = replace(statement, constants=constants)
    for given in equations.fields:
        with problems.noted(f"field.{str(given.name)[:50]}: "):
            check_field_name(given.name, statement)
            statement = replace(
                statement, variables=(*statement.variables, variable_of(given, problems))
            )
            fields.append(given)
        with problems.noted(f"field.{str(given.name)[:50]}.initial: "):
            if isinstance(given.initial, str | int | float):
                parse(given.initial, "xyz", constants, random=True)
    return statement, fields


def _with_terms(
    equations: Equations, statement: Statement, fields: Sequence[Field], problems: Problems
) -> Statement:
    gradient = preset(equations.model).gradient if equations.model else {}
    own = FieldTerms(fields, statement, gradient, problems)
    terms, given_terms = list(own.terms), labelled(equations.terms)
    for label, given in given_terms.items():
        with problems.noted():
            terms += given._lowered(statement, label)

    in_energy, driven = set(own.in_energy), set(own.driven)
    on_wall = [f"field.{f.name}" for f in fields if statement[f.name].on == "wall"]
    for term in terms:
        if isinstance(term, kinds.LocalEnergy):
            in_energy |= term.density.variables
        elif isinstance(term, kinds.LocalRate):
            driven |= {v.name for v in statement.variables if v.potential in term.rate.variables}
        if getattr(term, "place", None) == kinds.Place("wall"):
            on_wall.append(term.label)
    cautions = [
        Caution(
            f"no energy depends on {f.name}, so mu_{f.name} is 0 and drives nothing. "
            f"Give {f.name} an energy, or use diffusion."
        )
        for f in fields
        if f.name in driven - in_energy
        and not any(isinstance(term, kinds.GeneralEnergy) for term in terms)
    ]
    return replace(
        statement.needing_potentials(in_energy | driven),
        terms=(*statement.terms, *terms),
        cautions=(*statement.cautions, *cautions),
        nonlinear=(*statement.nonlinear, *(f"field.{f.name}" for f in fields), *given_terms),
        on_wall=(*statement.on_wall, *on_wall),
    )
