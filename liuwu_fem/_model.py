"""The parameters of a model."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field

from ._errors import InputError, Problems, brief, number
from ._formulas.expression import Expression, apply, expression, variable
from ._formulas.reader import check_constant_name, parse
from .potentials import Potential, _potential, _Setting
from .walls import LiuWu, Wall

MOBILITY_FLOOR = 1e-6


@dataclass(frozen=True)
class Terms:
    """A model's values with every default filled in. The expressions are in u, x, y and z."""

    delta: float
    constants: dict[str, float]
    bulk: Expression  # F/ε
    wall: Expression  # G/δ
    parts: dict[str, Expression]  # G/δ on named parts
    mobility: Expression
    wall_mobility: Expression
    potentials: dict[str, Potential]  # by the name of the argument, or of the part

    @property
    def mobility_follows_field(self) -> bool:
        return "u" in self.mobility.variables | self.wall_mobility.variables


@dataclass(frozen=True)
class Model:
    """The energy and the dynamics of a mixture and its wall.

        E = ∫Ω ε/2 |∇φ|² + F(φ)/ε  +  ∫Γ δκ/2 |∇Γ ψ|² + G(ψ)/δ

    Args:
        epsilon: ε, the width of an interface.
        delta: δ, its counterpart on the wall. The default is ε.
        kappa: κ ≥ 0, the weight of the gradient along the wall.
        potential: F, as a `Potential`, a name, or a formula in phi, x, y, z.
        wall_potential: G, likewise in psi. The default is F.
        part_potentials: another G on named parts of the wall.
        wall: the wall's law, from `liuwu_fem.walls`.
        mobility: a number, or a formula in phi, x, y, z, which is kept above 1e-6.
        wall_mobility: likewise in psi.
        parameters: constants that formulas may use, beside epsilon and delta.
    """

    epsilon: float
    _: KW_ONLY
    delta: float | None = None
    kappa: float = 1.0
    potential: Potential | str = "double-well"
    wall_potential: Potential | str | None = None
    part_potentials: Mapping[str, Potential | str] = field(default_factory=dict)
    wall: Wall = field(default_factory=LiuWu)
    mobility: float | str = 1.0
    wall_mobility: float | str = 1.0
    parameters: Mapping[str, float] = field(default_factory=dict)
    _terms: Terms = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        problems = Problems()
        constants = {"epsilon": 1.0, "delta": 1.0}  # stand-ins, so that checking can go on
        with problems.noted():
            constants["epsilon"] = constants["delta"] = number("epsilon", self.epsilon, above=0)
        if self.delta is not None:
            with problems.noted():
                constants["delta"] = number("delta", self.delta, above=0)
        with problems.noted():
            number("kappa", self.kappa, least=0)
        for name, value in self.parameters.items():
            with problems.noted("parameters: "):
                check_constant_name(name)
                constants[name] = number(name, value)
        if not isinstance(self.wall, Wall):
            problems.add(f"wall must be a law such as walls.LiuWu(), not {brief(self.wall)}.")

        potentials: dict[str, Potential] = {}

        def density(label: str, given: Potential | str, bulk: Expression | None) -> Expression:
            with problems.noted(f"{label}: "):
                potential = _potential(given)
                result = potential._define(_Setting(constants, bulk))
                potentials[label] = potential
                return result
            return _potential("double-well")._define(_Setting(constants, bulk))

        def mobility(label: str, given: float | str, fields: list[str]) -> Expression:
            with problems.noted():
                return _mobility(label, given, fields, constants)
            return expression(1.0)

        bulk = wall = density("potential", self.potential, None)
        if self.wall_potential is not None:
            wall = density("wall_potential", self.wall_potential, bulk)
        terms = Terms(
            constants["delta"],
            constants,
            bulk / constants["epsilon"],
            wall / constants["delta"],
            {
                name: density(f"wall_potential on {name}", given, bulk) / constants["delta"]
                for name, given in self.part_potentials.items()
            },
            mobility("mobility", self.mobility, ["phi"]),
            mobility("wall_mobility", self.wall_mobility, ["psi", "phi"]),
            potentials,
        )
        problems.raise_any()
        object.__setattr__(self, "_terms", terms)


def _mobility(
    label: str, given: float | str, fields: list[str], constants: Mapping[str, float]
) -> Expression:
    try:
        formula = parse(given, [*fields, *"xyz"], constants)
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    if formula.is_number:
        number(label, formula.value, above=0)
        return formula
    return apply("max", formula.substitute(dict.fromkeys(fields, variable("u"))), MOBILITY_FLOOR)
