"""Plain arrays of a snapshot's mesh."""

from typing import Any

import numpy as np

from .._arrays import Array, Indices


def simplices(mesh: Any) -> Indices:
    return np.asarray(mesh.cell_connectivity).reshape(mesh.n_cells, -1)


def plane_axes(points: Array) -> Array:
    """Two orthonormal rows that span a flat mesh's plane: the coordinate axes, where they can."""
    centred = points - points.mean(axis=0)
    normal = np.linalg.eigh(centred.T @ centred)[1][:, 0]
    first, second = np.delete(np.eye(3), np.abs(normal).argmax(), axis=0)
    first -= (first @ normal) * normal
    first /= np.linalg.norm(first)
    second -= (second @ normal) * normal + (second @ first) * first
    return np.array([first, second / np.linalg.norm(second)])
