"""One compiled loop: sparse products, formulas of them in C, and the storing of the results.

An expression drops a factor of 1 or 0, so a parameter that left such a value would change a
loop's source, and cost a compilation. So a `Binding` keeps each term as a number times the rest.
"""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from .._base.arrays import Array
from .._base.parallel import together
from .._symbolic.curve import Curve
from .._symbolic.expression import (
    ELEMENTARY,
    INVERSES,
    Expression,
    Operation,
    Term,
    expression,
    nodes,
)
from .._symbolic.program import at_points, evaluate
from .compiler import compiled, product_address
from .store import CHUNK, SLICE, Operand, given

_PRODUCTS = range(1, 17)  # the powers that are taken by multiplying
_TEMPLATES = {
    **{name: name + "({0})" for name in (*ELEMENTARY, *INVERSES, "floor")},
    **{name: "{0} " + name + " {1} ? 1.0 : 0.0" for name in ("<", "<=", "==")},
    **{name: "{0} " + name + " {1}" for name in "+-*/"},
    "abs": "fabs({0})",
    "sign": "{0} > 0 ? 1.0 : {0} < 0 ? -1.0 : {0}",
    "**": "pow({0}, {1})",
    "%": "fmod({0}, {1}) + (fmod({0}, {1}) * {1} < 0 ? {1} : 0.0)",
    "and": "({0} != 0) & ({1} != 0) ? 1.0 : 0.0",
    "or": "({0} != 0) | ({1} != 0) ? 1.0 : 0.0",
    "where": "{0} != 0 ? {1} : {2}",
    "min": "({0} < {1}) | ({0} != {0}) ? {0} : {1}",  # a NaN on either side comes through
    "max": "({0} > {1}) | ({0} != {0}) ? {0} : {1}",
    "atan2": "atan2({0}, {1})",
}
_FUNCTION_COST = 10  # operations that a division or a function of the library is worth
_LOOKUP_COST = 30  # likewise, of a table
_LOOP_SOURCE = """
#include <math.h>
#include <stdint.h>

#if defined(VECTOR_MATH) && defined(__x86_64__) && !defined(__clang__)
#define VECTOR __attribute__((simd("notinbranch")))
VECTOR double exp(double), log(double), sin(double), cos(double), pow(double, double);
#endif

enum {{ CHUNK = {chunk}, ROOM = {room} }};
typedef void Product(const void *matrix, int64_t chunk, const double *x, double *out);
{helpers}
void entry(const int64_t *argument) {{
    const int64_t n = argument[0];
    const double *number = (const double *)argument[1];
    Product *product = (Product *)argument[2];
    {declarations}
    for (int64_t first = 0; first < n; first += CHUNK) {{
        const int count = n - first < CHUNK ? n - first : CHUNK;
        {products}
        #pragma GCC ivdep
        for (int j = 0; j < count; j++) {{
            const int64_t i = first + j;
            {statements}
        }}
    }}
}}
"""


class Statements:
    """Straight-line code for some expressions, in which equal terms are computed once.

    Attributes:
        lines: the statements. They call the numbers k0, k1 and so on.
        results: the name of each expression's value.
        operations: about how many arithmetic instructions they take.
    """

    def __init__(
        self, roots: Sequence[Expression], read: Callable[[Expression], str], numbers: list[float]
    ) -> None:
        """`read` gives the C for an operand or a table's value. The k are kept in `numbers`."""
        self.lines: list[str] = []
        self._numbers, self.operations = numbers, 0
        self._names: dict[str, str] = {}
        values: dict[Expression, str | float] = {}
        for node in nodes(roots):
            parts = [values[operand] for operand in node.operands]
            if isinstance(node, Operand) or isinstance(node.operation, Curve):
                values[node] = self._emit(read(node))
            elif node.is_number:
                values[node] = node.value
            elif node.operation == "**" and abs(node.operands[1].value) in _PRODUCTS:
                values[node] = self._power(parts[0], int(parts[1]))
            else:
                values[node] = self._emit(_TEMPLATES[str(node.operation)], *parts)
        self.results = [self._emit("{0}", values[root]) for root in roots]

    def _name(self, part: str | float) -> str:
        """The C name of a value.

        Equal numbers get separate names, so values never change the code.
        """
        if isinstance(part, str):
            return part
        self._numbers.append(part)
        return f"k{len(self._numbers) - 1}"

    def _emit(self, template: str, *parts: str | float) -> str:
        if (text := template.format(*map(self._name, parts))) not in self._names:
            self._names[text] = f"v{len(self._names)}"
            self.lines.append(f"const double {self._names[text]} = {text};")
            self.operations += _FUNCTION_COST if "/" in template or template[:3].isalpha() else 1
        return self._names[text]

    def _power(self, base: str | float, exponent: int) -> str | float:
        if exponent < 0:
            return self._emit("1 / {0}", self._power(base, -exponent))
        if exponent == 1:
            return base
        square = self._emit("{0} * {0}", self._power(base, exponent // 2))
        return self._emit("{0} * {1}", square, base) if exponent % 2 else square


class Loop:
    """For each i below `size`, it computes some expressions and then stores each in its target.

    No entry that is written for one i may be read for another. Products are taken a chunk of rows
    at a time, so they never leave the processor's first cache.

    Attributes:
        run: the call that runs it.
        entries, operations: the number of entries in its matrices, and of operations in one run.
    """

    def __init__(
        self, comm: MPI.Comm, size: int, assignments: Sequence[tuple[Operand, Expression]]
    ) -> None:
        self._arguments: list[int] = [size, 0, 0]
        self._kept: list[object] = []  # whatever the arguments point to
        self._declarations: list[str] = []
        self._products: list[str] = []
        self._reads: dict[Expression, str] = {}
        self._constants: list[float] = []
        self.entries = self._lookups = 0

        code = Statements([value for _, value in assignments], self._read, self._constants)
        stores = [
            f"{self._read(target)} = {result};"
            for (target, _), result in zip(assignments, code.results, strict=True)
        ]
        self._declarations += [
            f"const double k{k} = number[{k}];" for k in range(len(self._constants))
        ]
        self._numbers = np.array(self._constants, dtype=float)
        self._arguments[1] = self._numbers.ctypes.data
        self._table = np.array(self._arguments, dtype=np.int64)
        self.operations = size * (code.operations + _LOOKUP_COST * self._lookups)
        source = _LOOP_SOURCE.format(
            helpers=Path(__file__).with_name("lookup.c").read_text() if self._lookups else "",
            chunk=CHUNK,
            room=CHUNK + 2 * SLICE,
            declarations="\n    ".join(self._declarations),
            products="\n        ".join(self._products),
            statements="\n            ".join([*code.lines, *stores]),
        )
        with together(comm):
            self._table[2] = product_address()
            self.run = functools.partial(compiled(source), self._table.ctypes.data)

    def _passed(self, value: int | np.ndarray) -> str:
        self._kept.append(value)
        self._arguments.append(value.ctypes.data if isinstance(value, np.ndarray) else int(value))
        return f"argument[{len(self._arguments) - 1}]"

    def _read(self, node: Expression) -> str:
        """The C for the value at i of an operand, or of a call of a table."""
        if node not in self._reads:
            self._reads[node] = (
                self._declared(node, len(self._reads))
                if isinstance(node, Operand)
                else self._looked_up(node)
            )
        return self._reads[node]

    def _looked_up(self, call: Expression) -> str:
        """Look a table up for a whole chunk first, so that the main loop stays vectorised."""
        assert isinstance(call.operation, Curve)
        code, pieces = Statements(call.operands, self._read, self._constants), call.operation.pieces
        guide, k = pieces.guide, self._lookups
        self._lookups += 1
        self._kept += (arrays := [np.array(guide[:2]), pieces.rows, guide.knots, guide.pieces])
        sizes = pieces.degree, len(guide.pieces), max(guide.strides, default=0)
        table = self._passed(np.array([*sizes, *(array.ctypes.data for array in arrays)]))
        is_scalar = all(own.is_scalar for own in nodes([call]) if isinstance(own, Operand))
        count = "1" if is_scalar else "count"
        self._declarations.append(f"double at_row{k}[CHUNK], row{k}[CHUNK];")
        self._products += [
            f"for (int j = 0; j < {count}; j++) {{ const int64_t i = first + j;",
            *code.lines,
            f"at_row{k}[j] = {code.results[0]}; }}",
            f"look_up((const Table *){table}, {count}, at_row{k}, row{k});",
        ]
        return f"row{k}[{0 if is_scalar else 'j'}]"

    def _declared(self, operand: Operand, k: int) -> str:
        declare = self._declarations.append
        self._kept.append(operand.buffer)
        address, start = self._passed(operand.buffer.address), self._passed(operand.start)
        declare(f"double *a{k} = *(double **){address} + {start};")
        if operand.is_scalar:
            declare(f"const double s{k} = *a{k};")
            return f"s{k}"
        if operand.indices is not None:
            declare(f"const int32_t *at{k} = (const int32_t *){self._passed(operand.indices)};")
            return f"a{k}[at{k}[i]]"
        if (matrix := operand.matrix) is None:
            return f"a{k}[i]"
        self._kept.append(matrix)
        declare(f"const void *matrix{k} = (const void *){self._passed(matrix.table)};")
        declare(f"double p{k}[ROOM] __attribute__((aligned(64)));")
        self._products.append(f"product(matrix{k}, first / CHUNK, a{k}, p{k} + {SLICE});")
        self.entries += matrix.entries
        return f"p{k}[{SLICE} + j]"


def literally(operation: Operation, *terms: Term) -> Expression:
    """An operation on terms, with nothing folded or dropped."""
    return Expression(operation, tuple(map(expression, terms)))


class _Scaled(NamedTuple):
    """A number times the rest of a term.

    Attributes:
        may_vanish: whether the factor comes from parameters, and so may be 0.
        is_polynomial: whether the rest is certain to be finite.
    """

    factor: float
    rest: Expression | None  # None for a plain number
    may_vanish: bool = False
    is_polynomial: bool = True

    @property
    def whole(self) -> Term:
        if self.rest is None:
            return self.factor
        product = literally("*", self.factor, self.rest)
        if self.may_vanish and not self.is_polynomial:  # a factor of 0 turns off even a NaN
            return literally("where", self.factor, product, 0.0)
        return product


def _sum(a: _Scaled, b: _Scaled) -> _Scaled:
    """Add two terms. Taking out the first factor leaves one fused multiplication and addition."""
    a, b = (b, a) if a.rest is None or (a.may_vanish and b.rest) else (a, b)
    assert a.rest is not None
    is_polynomial = a.is_polynomial and b.is_polynomial
    if a.may_vanish:
        return _Scaled(1.0, literally("+", a.whole, b.whole), False, is_polynomial)
    other = b._replace(factor=float(np.divide(b.factor, a.factor)))
    return _Scaled(a.factor, literally("+", a.rest, other.whole), False, is_polynomial)


def _combined(node: Expression, terms: list[_Scaled]) -> _Scaled:
    a, b = terms[0], terms[-1]
    match node.operation:
        case "+":
            return _sum(a, b)
        case "-":
            return _sum(a, b._replace(factor=-b.factor))
        case "*":
            rest = (a.rest and b.rest and literally("*", a.rest, b.rest)) or a.rest or b.rest
            traits = a.may_vanish or b.may_vanish, a.is_polynomial and b.is_polynomial
            return _Scaled(a.factor * b.factor, rest, *traits)
        case "/":
            factor = float(np.divide(a.factor, b.factor))
            if b.rest is None:
                return a._replace(factor=factor)
            return _Scaled(factor, literally("/", a.rest or 1.0, b.rest), a.may_vanish, False)
        case "**" if a.rest and b.rest is None and b.factor in (2, 3, 4):
            rest = literally("**", a.rest, b.factor)
            return a._replace(factor=float(np.power(a.factor, b.factor)), rest=rest)
    return _Scaled(1.0, literally(node.operation, *(term.whole for term in terms)), False, False)


class Binding:
    """Restates formulas at some points in terms of operands. Shared terms stay shared."""

    def __init__(self, operand: Callable[[str], Expression], points: Callable[[], Array]) -> None:
        self._operand, self._points = operand, points
        self._terms: dict[Expression, _Scaled | None] = {}  # None for a function of the place

    def _settled(self, node: Expression) -> _Scaled:
        """The term of a node. One that depends on the position alone is read from an array."""
        if (term := self._terms[node]) is not None:
            return term
        if node.bound.is_number and not node.variables:
            return _Scaled(node.bound.value, None, bool(node.symbols))
        points = self._points()
        return _Scaled(1.0, given(evaluate(node.bound, points.shape[1], at_points(points))))

    def _rule(self, node: Expression, terms: list[_Scaled | None]) -> _Scaled | None:
        if node.name and node.name not in ("x", "y", "z"):
            return _Scaled(1.0, self._operand(node.name))
        return _combined(node, [*map(self._settled, node.operands)]) if any(terms) else None

    def value(self, formula: Expression) -> Expression:
        with np.errstate(all="ignore"):
            formula.fold(self._rule, self._terms)
        term = self._settled(formula)
        if term.rest is None and term.may_vanish:
            return literally("*", term.factor, 1.0)
        return expression(term.whole)
