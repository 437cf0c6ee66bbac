"""Formulas for one number, such as mean(phi), and conditions on such numbers."""

import ast
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from .._base.errors import InputError, brief
from .calculus import DifferentiatingReader
from .expression import Expression, Term, apply, expression, nodes, variable
from .parser import names_of, spellings
from .regions import Places

KINDS = ("integral", "mean", "maximum", "minimum")
_CALLS = {prefix + kind: kind for prefix in ("", "wall_") for kind in KINDS}
_TESTS = ("<", "<=", "==")


class Reduction(NamedTuple):
    """One number that is computed from the fields, and that a formula knows as `name`.

    `kind` is either one of `KINDS`, which reduces `formula` over the bulk or the wall, or the name
    of a measure. For a measure, `formula` is a single field, and there may be a `level`.
    """

    name: str
    kind: str
    on_wall: bool
    formula: Expression
    level: Expression | None = None
    over: tuple[str, ...] = ()  # the one region or part to which it is confined, if any


class Signature(NamedTuple):
    """How a measure such as contact_angle(phi) may be called."""

    has_level: bool = True
    needs_wall: bool = False
    needs_bulk: bool = False  # a field of the bulk


class Reduced(NamedTuple):
    """A formula of numbers, and the reductions that it needs, each after those that it uses."""

    formula: Expression
    reductions: tuple[Reduction, ...]


class Scope(NamedTuple):
    """The names that a formula for one number may use.

    Attributes:
        numbers: the variables that have one value for the whole domain.
        in_bulk, on_wall: those that vary from place to place, and so need a reduction.
        barred: names that have no value, each with the sentence that says why.
    """

    numbers: Iterable[str]
    in_bulk: Iterable[str]
    on_wall: Iterable[str]
    constants: Mapping[str, Term]
    barred: Mapping[str, str]
    measures: Mapping[str, Signature]
    places: Places | None = None


class _ReducingReader(DifferentiatingReader):
    def __init__(self, scope: Scope, on_wall: bool | None, found: list[Reduction]) -> None:
        """`on_wall` is None outside any reduction."""
        self._scope, self._found = scope, found
        in_bulk, barred = [*scope.in_bulk, *"xyz"], dict(scope.barred)
        names = names_of(scope.numbers, scope.constants)
        if on_wall is None:
            patterns = [n for n, c in scope.constants.items() if expression(c).uses("xyz")]
            names = {name: term for name, term in names.items() if name not in patterns}
            for prefix, fields in (("", [*in_bulk, *patterns]), ("wall_", scope.on_wall)):
                barred |= {
                    name: f"{name!r} varies from place to place, and this must be one number. "
                    f"Reduce it, as in {prefix}mean({name}) or {prefix}maximum({name})."
                    for name in fields
                }
        else:
            fields = [*in_bulk, *(scope.on_wall if on_wall else ())]
            names = names_of([*scope.numbers, *fields], scope.constants)
            barred |= {
                name: f"{name!r} is on the wall, so it has no value in the bulk. Use "
                "wall_integral, wall_mean, wall_maximum or wall_minimum."
                for name in scope.on_wall
            }
        super().__init__(names, barred, {*scope.numbers}, bool(on_wall))
        self.functions = (*self.functions, *_CALLS, *scope.measures)

    def _inner(self, on_wall: bool | None, node: ast.expr, depth: int) -> Expression:
        inner = _ReducingReader(self._scope, on_wall, self._found)
        inner.text = self.text
        return inner.finite(inner.read(node, depth + 1))

    def _noted(self, kind: str, on_wall: bool, formula: Expression, *more: Any) -> Expression:
        self._found.append(Reduction(f"#{len(self._found)}", kind, on_wall, formula, *more))
        return variable(self._found[-1].name)

    def _measured(self, kind: str, call: ast.Call, depth: int) -> Expression:
        scope, signature = self._scope, self._scope.measures[kind]
        fields = [*scope.in_bulk, *(() if signature.needs_bulk else scope.on_wall)]
        match call.args:
            case [ast.Name(id=name), *rest] if (
                len(rest) <= signature.has_level and not call.keywords
            ):
                field = next((spelt for spelt in spellings(name) if spelt in fields), None)
            case _:
                field = None
        if field is None:
            where = " in the bulk" if signature.needs_bulk else ""
            rest_of_call = ", and perhaps a level after it" if signature.has_level else ""
            cure = f"Write it as in {kind}({fields[0]})." if fields else "There is none."
            raise InputError(f"{kind} takes the name of a field{where}{rest_of_call}. {cure}")
        level = self._inner(None, rest[0], depth) if rest else None
        return self._noted(kind, signature.needs_wall, variable(field), level)

    def _names_place(self, arguments: list[ast.expr]) -> bool:
        """Whether the arguments after a reduction's first are meant as a region or a part."""
        places = self._scope.places
        match arguments:
            case [ast.Name(id=name) | ast.Constant(value=int(name))]:
                is_known = bool(places and str(name) in {**places.regions, **places.parts})
                return is_known or (isinstance(name, str) and name not in self._names)
        return False

    def read(self, node: ast.expr, depth: int) -> Expression:
        match node:
            case ast.Call(func=ast.Name(id=name)) if self.table(name):
                pass
            case ast.Call(func=ast.Name(id=name), keywords=[]) if name.lower() in _CALLS:
                if len(node.args) != 1 and not self._names_place(node.args[1:]):
                    raise InputError(
                        f"{name} takes one formula of the fields, not {len(node.args)}, and "
                        "perhaps a region or a part. To compare numbers, use max(a, b) or "
                        "min(a, b)."
                    )
                argument, on_wall, over = self.reduced_over(node, name.lower(), self._scope.places)
                formula = self._inner(on_wall, argument, depth)
                return self._noted(_CALLS[name.lower()], on_wall, formula, None, over)
            case ast.Call(func=ast.Name(id=name)) if name.lower() in self._scope.measures:
                return self._measured(name.lower(), node, depth)
            case ast.Call(func=ast.Name(id="max" | "min" as name), args=[_]):
                raise InputError(
                    f"{name} compares two values. For the extreme of a field, use "
                    f"{brief(name + 'imum')}."
                )
        return super().read(node, depth)


def parse_reduced(source: object, scope: Scope) -> Reduced:
    found: list[Reduction] = []
    return Reduced(_ReducingReader(scope, None, found).parse(source), tuple(found))


def is_condition(formula: Expression) -> bool:
    """Whether the formula compares anything."""
    return any(node.operation in _TESTS for node in nodes([formula]))


def margin(condition: Expression) -> Expression:
    """A formula that is positive where the condition holds, and negative where it does not.

    Where the condition is made of inequalities, it passes through 0 as their two sides meet.
    """

    def rule(node: Expression, margins: list[Expression]) -> Expression:
        match node.operation:
            case "<" | "<=":
                return node.operands[1] - node.operands[0]
            case "and" | "or":
                return apply("min" if node.operation == "and" else "max", *margins)
            case "==" if node.operands[1].value == 0:  # the form that `not` takes
                return -margins[0]
        return 0.5 - apply("==", node, 0.0)

    return condition.fold(rule)


def tests(formula: Expression) -> list[Expression]:
    """The comparisons and the signs in a formula, each after those that it uses."""
    return [node for node in nodes([formula]) if node.operation in (*_TESTS, "sign")]


def level(test: Expression) -> Expression:
    """A formula that changes its sign where a test switches. The test is one from `tests`."""
    return test.operands[0] if test.operation == "sign" else test.operands[1] - test.operands[0]
