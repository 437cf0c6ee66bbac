"""Derivatives, integrals and an interface's normal in formulas, and the algebra that they need.

A derivative of a field is a variable of its own, whose name is its text, such as "dx(c)". So is an
integral, which also carries its integrand.
"""

import ast
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from .._base.errors import InputError
from .expression import Expression, Term, apply, expression, nodes, variable
from .parser import Reader, names_of, place_name, to_text
from .regions import Places
from .structure import dependents

GRADIENT = ("dx", "dy", "dz")
NORMAL = ("#nx", "#ny", "#nz")
INTEGRALS = tuple(prefix + kind for prefix in ("", "wall_") for kind in ("integral", "mean"))
_ANGLE = "#theta"
_LEAST_SLOPE = 1e-150  # which gives a flat field a normal. Its square is still a normal number
_MOST_FOLDS = 24  # of a sine of the angle that is written as a polynomial of the normal


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Integral(Expression):
    """The integral or the mean of a formula, over the bulk, the wall, or one region or part."""

    operation: str = "variable"
    integrand: Expression
    on_wall: bool
    is_mean: bool
    over: tuple[str, ...] = ()


def derivative_name(operator: str, name: str) -> str:
    return f"{operator}({name})"


def split_name(name: str) -> tuple[str, str]:
    """The operator and the field of a name such as "dx(c)". Any other has the operator ""."""
    found = re.fullmatch(r"(d[xyzt])\((.+)\)", name)
    return (found[1], found[2]) if found else ("", name)


def derivatives_in(formula: Expression, operators: Collection[str]) -> list[str]:
    return sorted(name for name in formula.variables if split_name(name)[0] in operators)


def fields_under(formula: Expression) -> set[str]:
    """The variables of a formula, with each derivative replaced by its field."""
    return {split_name(name)[1] for name in formula.variables}


def integrals_in(formula: Expression) -> list[Integral]:
    """The integrals in a formula, each after those in its own integrand."""
    own = (node for node in nodes([formula]) if isinstance(node, Integral))
    return [each for node in own for each in (*integrals_in(node.integrand), node)]


class DifferentiatingReader(Reader):
    """A reader that takes dx(…), dy(…), dz(…) and dt(…) of any formula, by the chain rule."""

    def __init__(
        self,
        names: Mapping[str, Term],
        barred: Mapping[str, str],
        uniform: Collection[str],
        is_on_wall: bool,
    ) -> None:
        """`barred` may have keys such as "dt(", for a call. The `uniform` have no gradient."""
        super().__init__(names, False, barred, regions=True)
        self._uniform, self._is_on_wall = uniform, is_on_wall
        self.functions = (*Reader.functions, *GRADIENT, "dt")

    def argument(self, call: ast.Call, name: str) -> ast.expr:
        """The one argument of a call, unless that call is barred."""
        if reason := self._barred.get(f"{name}("):
            raise InputError(reason)
        if len(call.args) != 1 or call.keywords:
            raise InputError(f"{name} takes one formula of the fields, as in {name}(c).")
        return call.args[0]

    def reduced_over(
        self, call: ast.Call, name: str, places: Places | None
    ) -> tuple[ast.expr, bool, tuple[str, ...]]:
        """What a reduction reduces, whether that is on facets, and any region or part it names."""
        if len(call.args) != 2 or not isinstance(call.args[1], ast.Name | ast.Constant):
            return self.argument(call, name), name.startswith("wall_"), ()
        over = place_name(call.args[1])
        is_region, over = places.find(over) if places else (False, over)
        if is_region and name.startswith("wall_"):
            raise InputError(f"{over} is a region. Use {name.removeprefix('wall_')} for that.")
        return self.argument(ast.Call(call.func, call.args[:1], []), name), not is_region, (over,)

    def read(self, node: ast.expr, depth: int) -> Expression:
        match node:
            case ast.Call(func=ast.Name(id=name)) if name.lower() in (*GRADIENT, "dt"):
                inner = self.read(self.argument(node, name.lower()), depth + 1)
                return self._differentiated(name.lower(), inner)
        return super().read(node, depth)

    def _differentiated(self, operator: str, formula: Expression) -> Expression:
        if derivatives_in(formula, (*GRADIENT, "dt")) or formula.uses((*NORMAL, _ANGLE)):
            raise InputError(
                "there is a derivative of a derivative. Write a divergence as a diffusion, or give "
                "the inner derivative a field of its own."
            )
        names = formula.variables - set("xyzt")
        if operator != "dt":
            names = {name for name in names if name.isidentifier() and name not in self._uniform}
            if self._is_on_wall and formula.bound.uses("xyz"):
                raise InputError(f"on the wall, {operator} takes fields alone. Take x, y, z out.")
        result = formula.derivative(operator[1])
        for name in sorted(names):
            if not name.isidentifier():
                raise InputError("dt takes fields. Put it inside the integral, as in mean(dt(c)).")
            if reason := self._barred.get(own := derivative_name(operator, name)):
                raise InputError(reason)
            result += formula.derivative(name) * variable(own)
        return result


def hidden_calls(names: Iterable[str]) -> dict[str, str]:
    """Bar each call whose name the user has given to a parameter or a field."""
    return {
        f"{name}(": f"{name} is a name of your own, which hides the function. Rename it."
        for name in names
        if name in (*GRADIENT, "dt", *INTEGRALS)
    }


class Vocabulary(NamedTuple):
    """The names that a formula of the fields may use.

    Attributes:
        uniform, in_bulk, on_wall: the variables that exist everywhere with one value, in the bulk,
            and on the wall alone.
        barred: names and calls that may not be used, each with the sentence that says why.
        places: those of the domain, if that is known.
    """

    uniform: Collection[str]
    in_bulk: Collection[str]
    on_wall: Collection[str]
    constants: Mapping[str, Term]
    barred: Mapping[str, str]
    places: Places | None = None


class _IntegratingReader(DifferentiatingReader):
    def __init__(self, words: Vocabulary, on: str) -> None:
        self._words, barred = words, {**words.barred, **hidden_calls(words.constants)}
        barred |= hidden_calls([*words.uniform, *words.in_bulk, *words.on_wall])
        for name in words.on_wall:
            barred[name] = (
                f"{name!r} is a field on the wall, so it has no value in the bulk. Move this term "
                "to the wall, or the field to the bulk."
            )
        for name in (*words.in_bulk, *words.on_wall, *"xyz") if on == "global" else ():
            reduced = f"{'wall_' * (name in words.on_wall)}mean({name})"
            barred[name] = f"{name!r} varies from place to place. Reduce it, as in {reduced}."
        varying = {"bulk": [*words.in_bulk], "wall": [*words.in_bulk, *words.on_wall]}.get(on)
        variables = ["t", *words.uniform, *([] if varying is None else [*"xyz", *varying])]
        names = names_of(variables, words.constants)
        super().__init__(names, barred, words.uniform, on == "wall")

    def read(self, node: ast.expr, depth: int) -> Expression:
        match node:
            case ast.Call(func=ast.Name(id=spelt)) if (name := spelt.lower()) in INTEGRALS:
                argument, on_wall, over = self.reduced_over(node, name, self._words.places)
                inner = _IntegratingReader(self._words, "wall" if on_wall else "bulk")
                inner.text = self.text
                integrand = inner.finite(inner.read(argument, depth + 1))
                return Integral(
                    name=f"{name}({', '.join([to_text(integrand), *over])})",
                    integrand=integrand,
                    on_wall=on_wall,
                    is_mean=name.endswith("mean"),
                    over=over,
                )
        return super().read(node, depth)


def parse_calculus(source: object, words: Vocabulary, on: str, normal: bool = False) -> Expression:
    """Parse a formula for the "bulk", the "wall" or the "global" place.

    With `normal` it may use nx, ny, nz and theta, and the result has the variables `NORMAL`.
    """
    if not normal:
        return _IntegratingReader(words, on).parse(source)
    taken = {*words.uniform, *words.in_bulk, *words.on_wall}
    own = {name[1:]: variable(name) for name in (*NORMAL, _ANGLE) if name[1:] not in taken}
    words = words._replace(constants={**own, **words.constants})
    return _without_angle(_IntegratingReader(words, on).parse(source))


def _without_angle(formula: Expression) -> Expression:
    """Put the normal in place of its angle. By de Moivre's formula, cos(mθ + c) is a polynomial."""
    nx, ny = map(variable, NORMAL[:2])

    def turned(folds: int) -> tuple[Expression, Expression]:
        """The cosine and the sine of this multiple of the angle."""
        if folds == 1:
            return nx, ny
        cos, sin = turned(folds // 2)
        cos, sin = cos * cos - sin * sin, 2 * cos * sin
        return (cos * nx - sin * ny, sin * nx + cos * ny) if folds % 2 else (cos, sin)

    def rule(node: Expression, operands: list[Expression]) -> Expression:
        if node.operation in ("cos", "sin"):
            folds = node.operands[0].derivative(_ANGLE).bound.value
            if abs(folds) in range(1, _MOST_FOLDS + 1):
                cos, sin = turned(int(abs(folds)))
                sin, phase = sin * (folds / abs(folds)), node.operands[0].substitute({_ANGLE: 0.0})
                along, across = apply("cos", phase), apply("sin", phase)
                is_cosine = node.operation == "cos"
                return cos * along - sin * across if is_cosine else sin * along + cos * across
        if node.name == _ANGLE:
            return apply("atan2", ny, nx)
        return apply(node.operation, *operands) if operands else node

    return formula.fold(rule) if formula.uses([_ANGLE]) else formula


def normal_of(name: str) -> tuple[Expression, dict[str, Expression]]:
    """The length of a field's gradient, and `NORMAL` as the direction in which the field falls."""
    falls = [-variable(derivative_name(operator, name)) for operator in GRADIENT]
    falls[0] += _LEAST_SLOPE
    length = apply("sqrt", sum((own * own for own in falls), expression(0.0)))
    inverse = 1 / length
    return length, {key: own * inverse for key, own in zip(NORMAL, falls, strict=True)}


def with_normal(formula: Expression, name: str) -> Expression:
    return formula.substitute(normal_of(name)[1]) if formula.uses(NORMAL) else formula


def split_terms(formula: Expression, names: Collection[str]) -> tuple[Expression, Expression]:
    """Write a formula as the sum of its terms that use some variables, and of the others."""
    varying, zero = dependents(formula, names), expression(0.0)

    def rule(
        node: Expression, parts: list[tuple[Expression, Expression]]
    ) -> tuple[Expression, Expression]:
        if node not in varying:
            return zero, node
        if node.operation in ("+", "-"):
            first, second = (apply(node.operation, *own) for own in zip(*parts, strict=True))
            return first, second
        if node.operation in ("*", "/") and node.operands[1] not in varying:
            first, second = (apply(node.operation, own, node.operands[1]) for own in parts[0])
            return first, second
        if node.operation == "*" and node.operands[0] not in varying:
            return node.operands[0] * parts[1][0], node.operands[0] * parts[1][1]
        return node, zero

    return formula.fold(rule)


def quotient(formula: Expression, name: str) -> Expression | None:
    """A formula divided by a variable, or None unless each of its terms has that as a factor."""

    def rule(node: Expression, parts: list[Expression | None]) -> Expression | None:
        if not parts:
            return expression(1.0) if node.name == name else None
        a, b, first, last = node.operands[0], node.operands[-1], parts[0], parts[-1]
        match node.operation:
            case "+" | "-" if first and last:
                return apply(node.operation, first, last)
            case "*" | "/" if first:
                return apply(node.operation, first, b)
            case "*" if last:
                return a * last
            case "**" if first and b.value >= 1 and b.value.is_integer():
                return first * a ** (b.value - 1)
        return None

    return formula.fold(rule)
