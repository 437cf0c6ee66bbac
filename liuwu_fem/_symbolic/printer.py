"""Printing an expression as the text of a formula, which parses to the same values."""

from typing import NamedTuple

from .expression import Expression, Symbol

_COMPARISON, _SUM, _PRODUCT, _POWER, _ATOM = range(2, 7)
_PRECEDENCE = {
    "or": 0,
    "and": 1,
    **dict.fromkeys(["<", "<=", "=="], _COMPARISON),
    **dict.fromkeys("+-", _SUM),
    **dict.fromkeys("*/%", _PRODUCT),
    "**": _POWER,
}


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
