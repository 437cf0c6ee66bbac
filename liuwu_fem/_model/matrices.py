"""Coefficients: how large one is, and whether a matrix of them is symmetric and not negative."""

from collections.abc import Mapping

import numpy as np

from .._base.arrays import Array
from .._base.errors import InputError
from .._symbolic.expression import Expression, variable
from .._symbolic.program import Program, at_points, evaluate
from .._symbolic.regions import regions_in, with_regions
from .kinds import Pair, Tensor

_FEW, _MANY = 33, 1025  # values of the fields, if each must be tried at every point, and if not


def greatest_value(
    formula: Expression, ranges: Mapping[str, tuple[float, float]], points: Array, time: float
) -> float:
    """The greatest value at these points while each field is in its range, and at least 0."""
    names = sorted(formula.variables.intersection(ranges))
    count = _FEW if formula.uses("xyz") else _MANY
    shares = np.linspace(0, 1, count if names else 1)[:, None] + np.zeros(len(names))
    if len(names) > 1:
        shares = np.vstack([shares, np.random.default_rng(0).random((2 * count, len(names)))])
    low, high = np.array([ranges[name] for name in names]).reshape(-1, 2).T
    program = Program([formula], names, at_points(points) | {"t": time})
    samples = low + shares * (high - low)
    found = 0.0
    for fields in samples if formula.uses("xyz") else [samples.T]:
        values = np.atleast_1d(program(*fields)[0])
        found = max(found, float(values[np.isfinite(values)].max(initial=0)))
    return found


def are_equal(first: Expression, second: Expression) -> bool:
    """Whether two formulas agree at random values, of several sizes, of their variables."""
    chance, count = np.random.default_rng(0), 256
    sizes = 10.0 ** np.repeat([0, 0, -1, -3, -9, 1, 3, 9], count // 8)
    regions = {name: variable(f"#{name}") for name in regions_in([first, second])}
    first, second = with_regions(first, regions), with_regions(second, regions)
    names = sorted(first.variables | second.variables)
    values = {name: sizes * chance.uniform(-0.3, 1, count) for name in names}
    a, b = (evaluate(formula, count, values) for formula in (first, second))
    return bool(np.isclose(a, b, rtol=1e-8, atol=0, equal_nan=True).all())


def check_symmetric(key: str, entries: Mapping[Pair, Expression]) -> None:
    for (i, j), entry in entries.items():
        if (j, i) not in entries or not are_equal(entry, entries[j, i]):
            if " along " in i:
                raise InputError(
                    f"the tensor of {key} is not symmetric: its entry for {i} and {j} is not that "
                    f"for {j} and {i}. Give both the same."
                )
            found = "another" if (j, i) in entries else "none"
            raise InputError(
                f"the matrix of {key} is not symmetric: field.{i}.{key} has an entry for {j}, and "
                f"field.{j}.{key} has {found} for {i}. Give both the same."
            )


def _roots(matrices: Array, diagonal: Array) -> Array:
    return np.sqrt(np.maximum(diagonal, 1e-100 * np.abs(matrices).max(initial=0)) + 1e-300)


def least_eigenvalues(matrices: Array, diagonal: Array) -> Array:
    """The least eigenvalue of each symmetric matrix, in a form that has no units.

    Each matrix is first scaled on both sides by the inverse square root of `diagonal`.
    """
    roots = _roots(matrices, diagonal)
    return np.asarray(np.linalg.eigvalsh(matrices / roots[..., None] / roots[..., None, :])[..., 0])


def least_eigenvalue_slopes(matrices: Array, slopes: Array) -> Array:
    """The derivative of `least_eigenvalues` with the matrices' own diagonals, for their slopes.

    By the Hellmann-Feynman theorem it is vᵀ(A′ − λ D′) v, where A v = λ D v and vᵀD v = 1.
    """
    diagonal, rises = (own.diagonal(axis1=1, axis2=2) for own in (matrices, slopes))
    roots = _roots(matrices, diagonal)
    values, vectors = np.linalg.eigh(matrices / roots[..., None] / roots[..., None, :])
    v = vectors[..., 0] / roots
    return np.asarray(
        np.einsum("ni,nij,nj->n", v, slopes, v) - values[:, 0] * (rises * v * v).sum(1)
    )


def check_not_negative(key: str, entries: Mapping[Pair, float]) -> None:
    names = sorted({name for pair in entries for name in pair})
    matrix = np.array([[entries.get((i, j), 0.0) for j in names] for i in names])
    if names and least_eigenvalues(matrix, matrix.diagonal()) < -1e-10:
        raise InputError(
            f"the matrix of {key} of {', '.join(names)} has a negative eigenvalue, so the problem "
            "is ill-posed. Make the cross terms smaller, or the others larger."
        )


def check_tensor(tensor: Tensor) -> None:
    """Refuse a tensor of numbers that is negative along some direction."""
    matrix = np.array([[own.bound.value for own in row] for row in tensor])
    if least_eigenvalues((matrix + matrix.T) / 2, matrix.diagonal()) < -1e-10:
        raise InputError(
            "the tensor is negative along some direction, so the problem is ill-posed. Make its "
            "diagonal larger, or its other components smaller."
        )
