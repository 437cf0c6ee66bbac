"""The text of a formula, parsed and printed. Python finds the syntax, and executes nothing."""

import ast
import functools
import keyword
import math
import re
import unicodedata
import warnings
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from .._base.errors import InputError, brief, folded, number, suggestion
from .curve import Curve
from .expression import (
    ELEMENTARY,
    INVERSES,
    Expression,
    Quantity,
    Symbol,
    Term,
    apply,
    at_position,
    expression,
    nodes,
    quantity,
    table_of,
    variable,
)
from .regions import Inside

MAX_LENGTH = 100_000
MAX_NESTING = 100
MAX_EXPONENT = 1000

_ARITY = {
    **dict.fromkeys([*ELEMENTARY, *INVERSES], 1),
    **dict.fromkeys(["atan2", "min", "max", "uniform", "normal"], 2),
    "where": 3,
}
_ALIASES = {"ln": "log", **{"arc" + name[1:]: name for name in [*INVERSES, "atan2"]}}
_BINARY = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**", ast.Mod: "%"}
_TYPOGRAPHY = str.maketrans(
    {
        "^": "**",
        "−": "-",
        "–": "-",
        "×": "*",
        "·": "*",
        "≤": "<=",
        "≥": ">=",
        "²": "**2",
        "³": "**3",
    }
)
_GREEK = {"π": "pi", "φ": "phi", "ψ": "psi", "ε": "epsilon", "δ": "delta", "μ": "mu"}
_COMMA = "Write decimals with a point (0.5), not with a decimal comma (0,5)."
_RESERVED = {*_ARITY, *_ALIASES, "x", "y", "z", "t", "pi"}
_COMPARISON, _SUM, _PRODUCT, _POWER, _ATOM = range(2, 7)
_PRECEDENCE = {
    "or": 0,
    "and": 1,
    **dict.fromkeys(["<", "<=", "=="], _COMPARISON),
    **dict.fromkeys("+-", _SUM),
    **dict.fromkeys("*/%", _PRODUCT),
    "**": _POWER,
}


def parse(
    source: object,
    variables: Iterable[str] = (),
    constants: Mapping[str, Term] | None = None,
    random: bool = False,
    barred: Mapping[str, str] | None = None,
    regions: bool = False,
) -> Expression:
    """The expression of a number or of a formula's text.

    With `random`, each uniform() and normal() brings a variable whose name starts with "#".
    `barred` has names that exist but may not stand here, each with the sentence that says why.
    A constant hides a variable of the same name. With `regions`, it may use inside(…).
    """
    return Reader(names_of(variables, constants or {}), random, barred or {}, regions).parse(source)


def parse_number(source: object, constants: Mapping[str, Term]) -> float:
    """A number, or the value of a formula of the parameters. It may be infinite.

    Infinity is written "inf", or as the name of an infinite parameter with nothing beside it.
    """
    if source == math.inf or (isinstance(source, str) and folded(source) in ("inf", "infinity")):
        return math.inf
    if isinstance(source, str) and source.strip() in constants:
        alone = expression(constants[source.strip()])
        if alone.bound.value == math.inf:
            return quantity(alone)
    return quantity(parse(source, (), constants))


def names_of(variables: Iterable[str], constants: Mapping[str, Term]) -> dict[str, Term]:
    return {**{name: variable(name) for name in variables}, "pi": math.pi, **constants}


def check_name(name: object, what: str, taken: Iterable[str] = ()) -> None:
    """Refuse a name that no formula could use for a parameter, a field or a column."""
    if not isinstance(name, str) or not name.isidentifier():
        raise InputError(f"{brief(name)} cannot name a {what}. Use letters, digits and _.")
    if name in _RESERVED or name in taken or keyword.iskeyword(name):
        raise InputError(f"{name!r} already has a meaning in formulas. Rename the {what}.")


def names_in(text: str) -> set[str]:
    """The names of the values and functions in a formula, even if it cannot be parsed."""
    plain = unicodedata.normalize("NFKC", text.translate(_TYPOGRAPHY))
    return set(re.findall(r"(?<![\w.])[^\W\d]\w*", plain))


def spellings(name: str) -> tuple[str, ...]:
    """What a name in a formula may stand for, in the order in which that is tried."""
    # T is more often a temperature or an end time that was never defined than it is t.
    return name, _GREEK.get(name, name), name.lower() if name != "T" else name


def _not_finite(text: str, names: Mapping[str, Term]) -> InputError:
    for name in sorted(s for spelt in names_in(text) for s in spellings(spelt)):
        if math.isinf(expression(names.get(name, 0)).bound.value):
            return InputError(
                f"{name} is infinite, and this must be finite. An infinite parameter may only "
                "stand alone, for a key that allows inf."
            )
    return InputError("a part of it is not finite. Look for 1/0, log(0) or a huge power.")


def _syntax(text: str) -> ast.expr:
    if stray := re.search(r"[^\w .,()+\-*/%<>=!]", text):
        cure = "Use 'and' and 'or'." if stray[0] in "&|" else "Use numbers, names and + - * / ^ ()."
        raise InputError(f"the character {stray[0]!r} has no meaning. {cure}")
    text = re.sub(r"\b(and|or|not)\b", lambda word: word[0].lower(), text, flags=re.IGNORECASE)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ast.parse(text, mode="eval").body
    except (RecursionError, MemoryError):
        raise InputError("there are too many nested terms. Simplify it.") from None
    except (SyntaxError, ValueError) as error:
        if "too many nested" in str(error):
            raise _too_deep() from None
        if not text.strip():
            raise InputError("there is nothing. Give a number or a formula.") from None
        if re.search(r"\d,0\d", text):
            raise InputError(f"there is a stray comma. {_COMMA}") from None
        cure = "Check the brackets, and write each product with * (2*x)."
        raise InputError(f"the syntax is wrong. {cure}") from None


def _too_deep() -> InputError:
    return InputError(f"the nesting is over the limit of {MAX_NESTING} levels. Simplify it.")


class Reader:
    """Turns the few kinds of syntax that a formula may use into an expression.

    Attributes:
        functions: the names of the functions, which a message offers for a misspelt one.
        text: the formula that it is reading, in plain characters.
    """

    functions: tuple[str, ...] = tuple(_ARITY)

    def __init__(
        self, names: Mapping[str, Term], random: bool, barred: Mapping[str, str], regions: bool
    ) -> None:
        self._names, self._random, self._barred, self._regions = names, random, barred, regions
        self.text, self._draws = "", 0

    def parse(self, source: object) -> Expression:
        if not isinstance(source, str):
            value = number("the value", source)
            return source.formula if isinstance(source, Quantity) else expression(value)
        if len(source) > MAX_LENGTH:
            raise InputError(
                f"the formula is over the limit of {MAX_LENGTH} characters. Shorten it."
            )
        self.text = " ".join(unicodedata.normalize("NFKC", source.translate(_TYPOGRAPHY)).split())
        try:
            return self.finite(self.read(_syntax(self.text), 0))
        except InputError as error:
            raise InputError(f"in {brief(source)}, {error}") from None

    def finite(self, formula: Expression) -> Expression:
        if not all(math.isfinite(node.value) for node in nodes([formula.bound]) if node.is_number):
            raise _not_finite(self.text, self._names)
        return formula

    def read(self, node: ast.expr, depth: int) -> Expression:
        if depth > MAX_NESTING:
            raise _too_deep()
        read = functools.partial(self.read, depth=depth + 1)
        match node:
            case ast.Constant(value=int(value) | float(value)):
                return expression(value if value < 1e308 else math.inf)
            case ast.Name(id=name):
                return self._named(name)
            case ast.UnaryOp(op=ast.USub()):
                return -read(node.operand)
            case ast.UnaryOp(op=ast.UAdd()):
                return read(node.operand)
            case ast.UnaryOp(op=ast.Not()):
                return apply("==", read(node.operand), 0.0)
            case ast.BinOp() if type(node.op) in _BINARY:
                chain = []  # a long sum is no nesting, though its tree is deep
                while isinstance(node, ast.BinOp) and type(node.op) in _BINARY:
                    chain.append((_BINARY[type(node.op)], node.right))
                    node = node.left
                result = read(node)
                for symbol, right in reversed(chain):
                    result = _arithmetic(symbol, result, read(right))
                return result
            case ast.BoolOp():
                return _reduce(
                    "and" if isinstance(node.op, ast.And) else "or", map(read, node.values)
                )
            case ast.Compare():
                terms = [read(term) for term in [node.left, *node.comparators]]
                return _reduce("and", map(_comparison, node.ops, terms, terms[1:]))
            case ast.Call(func=ast.Name(id=name), keywords=[]) if table := self.table(name):
                if len(node.args) != 1:
                    raise InputError(f"the table {name} takes one value, as in {name}(t).")
                return apply(table, read(node.args[0]))
            case ast.Call(func=ast.Name(id=name), keywords=[]) if name.lower() == "inside":
                return self._inside(node)
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return self._call(name, map(read, node.args))
            case ast.Tuple():
                raise InputError(f"there is a stray comma. {_COMMA}")
            case ast.IfExp():
                raise InputError("'if' has no meaning. Write where(condition, a, b).")
        raise InputError("there is more than arithmetic. Use numbers, names, operators, functions.")

    def table(self, name: str) -> Curve | None:
        """The table that a call of this name means, if there is one."""
        own = (self._names[spelling] for spelling in spellings(name) if spelling in self._names)
        return table_of(next(own, None))

    def _inside(self, call: ast.Call) -> Expression:
        if "inside" in self._names:
            raise InputError("inside is a name of your own, which hides the function. Rename it.")
        if not (self._regions and "x" in self._names):
            raise InputError(
                "inside serves only in energies, rates, coefficients, sources, starts and "
                "reductions. Write a condition on x, y and z in its place."
            )
        if len(call.args) != 1:
            raise InputError("inside takes the name of one region, as in inside(nucleus).")
        return at_position(Inside(place_name(call.args[0])))

    def _named(self, name: str) -> Expression:
        for spelling in spellings(name):
            if spelling in self._names:
                if table_of(term := expression(self._names[spelling])):
                    raise InputError(
                        f"{name!r} is a table, which is a function. Give it an argument, as in "
                        f"{name}(t) or {name}(x)."
                    )
                if term.bound.operands and "x" not in self._names:
                    raise InputError(
                        f"{name!r} is data, which varies from place to place, and this must be a "
                        "number. Remove it."
                    )
                return term
            if spelling in self._barred:
                raise InputError(self._barred[spelling])
        raise InputError(f"the name {brief(name)} is unknown. {suggestion(name, self._names)}")

    def _call(self, spelling: str, given: Iterable[Expression]) -> Expression:
        name = _ALIASES.get(spelling.lower(), spelling.lower())
        if name not in _ARITY:
            cure = suggestion(name, [*self.functions, *filter(self.table, self._names)])
            raise InputError(f"{brief(spelling)} is no function. {cure}")
        arguments, comma = list(given), re.search(r"\d,\d", self.text) is not None
        if name in ("min", "max") and len(arguments) > 2 and not comma:
            return _reduce(name, arguments)
        if len(arguments) != _ARITY[name]:
            cure = f" {_COMMA} Put a space after any other comma." if comma else ""
            raise InputError(f"{name} takes {_ARITY[name]} values, not {len(arguments)}.{cure}")
        if name not in ("uniform", "normal"):
            return apply(name, *arguments)
        if not self._random:
            raise InputError(f"{name} is random, which only initial data may be. Remove it.")
        a, b = arguments
        self._draws += 1
        return a + (b - a if name == "uniform" else b) * variable(f"#{name}{self._draws}")


def place_name(node: ast.expr) -> str:
    """The name or the number of a region or a part, as the argument of a call."""
    match node:
        case ast.Name(id=name) | ast.Constant(value=int(name)):
            return str(name)
    raise InputError("a region or a part must be given by its name. Write _ for a space or a -.")


def _reduce(operation: str, terms: Iterable[Expression]) -> Expression:
    return functools.reduce(functools.partial(apply, operation), terms)


def _arithmetic(symbol: str, a: Expression, b: Expression) -> Expression:
    if symbol == "**" and abs(b.bound.value) > MAX_EXPONENT:
        raise InputError(f"a power is over the limit of {MAX_EXPONENT}. Use exp and log.")
    return apply(symbol, a, b)


def _comparison(operator: ast.cmpop, a: Expression, b: Expression) -> Expression:
    match operator:
        case ast.Lt() | ast.LtE():
            return apply("<" if isinstance(operator, ast.Lt) else "<=", a, b)
        case ast.Gt() | ast.GtE():
            return apply("<" if isinstance(operator, ast.Gt) else "<=", b, a)
        case ast.Eq():
            return apply("==", a, b)
        case ast.NotEq():
            return 1 - apply("==", a, b)
    raise InputError("'in' and 'is' have no meaning. Compare with < <= > >= == !=.")


class _Text(NamedTuple):
    text: str
    precedence: int

    def within(self, least: int) -> str:
        """The text, in brackets if it binds less tightly than this."""
        return self.text if self.precedence >= least else f"({self.text})"


def _printed(node: Expression, operands: list[_Text]) -> _Text:
    if isinstance(node, Symbol):
        return _Text(node.symbol, _ATOM)
    if node.is_number:
        return _Text(repr(node.value).removesuffix(".0"), _ATOM if node.value >= 0 else _PRODUCT)
    if isinstance(node.operation, Inside):
        return _Text(str(node.operation), _ATOM)
    if not operands:
        return _Text(node.name, _ATOM)
    if (operation := str(node.operation)) not in _PRECEDENCE:
        return _Text(f"{operation}({', '.join(own.text for own in operands)})", _ATOM)
    level, (left, right) = _PRECEDENCE[operation], operands
    if operation == "*" and node.operands[0].value == -1:
        return _Text(f"-{right.within(_POWER)}", level)
    sign = {"**": "^", "*": "*", "/": "/"}.get(operation, f" {operation} ")
    is_chained = level not in (_COMPARISON, _POWER)
    return _Text(left.within(level + (not is_chained)) + sign + right.within(level + 1), level)


def to_text(formula: Expression) -> str:
    """The text of a formula. Its parameters and its data appear under their names."""
    return formula.fold(_printed).text
