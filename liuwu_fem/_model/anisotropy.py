"""A tension that depends on the direction: its energy, and the test of its convexity."""

from collections.abc import Mapping

import numpy as np

from .._base.arrays import Array
from .._base.errors import InputError
from .._symbolic.calculus import GRADIENT, NORMAL, derivative_name, normal_of
from .._symbolic.expression import Expression, expression, variable
from .._symbolic.program import evaluate
from . import kinds
from .lowered import FieldSpec

_DIRECTIONS = 1440  # on each great circle
_CIRCLES = 100  # random ones, in 3D
_PLACES = 12  # at which a factor that varies from place to place is tested


def gradient_energy(
    label: str, field: FieldSpec, k: Expression, factor: Expression
) -> kinds.CellEnergy:
    """The energy k/2 γ(n)² |∇u|². Its derivative by ∇u is |∇u| times a function of n alone."""
    length, normal = normal_of(field.name)
    square, n = factor * factor, [*map(variable, NORMAL)]
    rises = [factor * factor.derivative(name) for name in NORMAL]
    along = square - sum((a * b for a, b in zip(n, rises, strict=True)), expression(0.0))
    slopes = {
        derivative_name(operator, field.name): -k * length * (own * along + rise).substitute(normal)
        for operator, own, rise in zip(GRADIENT, n, rises, strict=True)
    }
    density = k / 2 * square.substitute(normal) * length * length
    return kinds.CellEnergy(label, kinds.Place(field.on), density, slopes, (field.name, factor))


def _great_circles(dimension: int) -> Array:
    """Unit vectors, indexed by the axis, the circle and the angle."""
    if dimension == 1:
        return np.array([[[1.0, -1.0]], [[0.0, 0.0]], [[0.0, 0.0]]])
    x, y, z = np.eye(3)
    planes = [(x, y)]
    if dimension == 3:
        planes += [(y, z), (z, x), (x, y + z), (y, z + x), (z, x + y)]
        planes += [*np.random.default_rng(0).normal(size=(_CIRCLES, 2, 3))]
    bases = np.linalg.qr(np.transpose(planes, (0, 2, 1)))[0]
    angles = 2 * np.pi * (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS
    return np.asarray((bases @ [np.cos(angles), np.sin(angles)]).transpose(1, 0, 2))


def require_convex(
    label: str, factor: Expression, dimension: int, others: Mapping[str, Array]
) -> None:
    """Refuse a γ unless it and the stiffness γ + γ″ are positive along every great circle.

    `others` has the values that its other variables take together, at some nodes.
    """
    normals = _great_circles(dimension)
    table = np.unique(np.column_stack(np.broadcast_arrays(0.0, *others.values())), axis=0)[:, 1:]
    for row in table[:: 1 + len(table) // _PLACES]:
        known = dict(zip(NORMAL, normals.reshape(3, -1), strict=True))
        values = evaluate(factor, normals[0].size, known | dict(zip(others, row, strict=True)))
        values = values.reshape(normals.shape[1:])
        if not (values > 0).all():
            raise InputError(f"{label} must be above 0 in every direction. Correct the formula.")
        step = 2 * np.pi / _DIRECTIONS
        around = np.roll(values, 1, axis=1) + np.roll(values, -1, axis=1)
        stiffness = (around - 2 * np.cos(step) * values) / step**2
        if dimension > 1 and (stiffness < -1e-6 * values).any():
            worst = normals.reshape(3, -1)[:dimension, stiffness.argmin()]
            where = ", ".join(f"{own:.2g}" for own in worst.round(2) + 0.0)
            cure = (
                "Make it weaker." if dimension == 2 else "Make it weaker, and use no theta in 3D."
            )
            raise InputError(
                f"{label} is not convex, so the model is ill-posed: its stiffness γ + γ″ is "
                f"{stiffness.min():.3g} at the normal ({where}). {cure}"
            )
