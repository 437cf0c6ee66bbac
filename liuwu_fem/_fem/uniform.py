"""The weights and the Laplacian of linear elements on a uniform grid, without a loop over cells."""

import itertools
import math
from collections import Counter

import numpy as np

from .._base.arrays import Array, Indices
from .._mesh.element import KUHN
from .._mesh.geometry import TaggedMesh
from .._mesh.shapes import partition, spanning
from .local_matrices import LocalMatrix


class UniformBlock:
    """This rank's block of a grid. An array over its nodes has its axes in the order z, y, x."""

    def __init__(self, meshed: TaggedMesh) -> None:
        assert meshed.grid is not None
        (size, cells), comm = meshed.grid, meshed.mesh.comm
        block, self._sides = partition(cells, comm.size)[comm.rank], np.divide(size, cells)
        self._block = block
        self._cells, self._simplices = [len(side) for side in block[::-1]], KUHN[len(cells)]
        self._shape = [count + bool(count) for count in self._cells]
        self._volume = self._sides.prod() / math.factorial(len(cells))
        self._ids = meshed.mesh.geometry.input_global_indices
        self._is_in_order = bool((np.diff(self._ids) > 0).all())

    def spanning(self) -> Indices:
        """Some cells that have all the edges, and so give the whole pattern of any matrix."""
        return spanning(self._block)

    def _at(self, corner: int) -> tuple[slice, ...]:
        """The nodes that are this corner of some square or cube."""
        ups = [corner >> axis & 1 for axis in reversed(range(len(self._cells)))]
        return tuple(slice(up, up + count) for up, count in zip(ups, self._cells, strict=True))

    def _local(self, by_node: np.ndarray) -> np.ndarray:
        """Put the rows of the block's nodes in the order of the local degrees of freedom."""
        return by_node if self._is_in_order else by_node[np.argsort(np.argsort(self._ids))]

    def weights(self) -> Array:
        """The integral of each node's hat function."""
        counts = np.zeros(self._shape)
        for corner, count in enumerate(np.bincount(self._simplices.ravel())):
            counts[self._at(corner)] += count
        return self._local(counts.ravel()) * (self._volume / self._simplices.shape[1])

    def laplacian(self) -> tuple[Indices, Array]:
        """For each node, its neighbours along the axes and itself, and the entries for those.

        The simplices couple no other nodes. An entry is 0 where there is no neighbour.
        """
        dimension, count = len(self._cells), len(self._ids)
        values = np.zeros((2 * dimension + 1, *self._shape))
        edges = [e for own in np.sort(self._simplices) for e in itertools.pairwise(own.tolist())]
        for (low, high), times in Counter(edges).items():
            axis = (high - low).bit_length() - 1
            conductance = times * self._volume / self._sides[axis] ** 2
            values[dimension + 1 + axis][self._at(low)] -= conductance
            values[dimension - 1 - axis][self._at(high)] -= conductance
        values[dimension] = -values.sum(axis=0)
        strides = np.cumprod([1, *self._shape[:0:-1]], dtype=np.int32)
        columns = (
            np.arange(count, dtype=np.int32)[:, None] + np.r_[-strides[::-1], np.int32(0), strides]
        )
        if not self._is_in_order:
            columns = np.argsort(self._ids).astype(np.int32).take(columns, mode="clip")
        return self._local(columns), self._local(values.reshape(len(values), count).T)


class UniformLaplacian(LocalMatrix):
    """The matrix of ∫∇u·∇v. It is so quickly made that it need not be kept."""

    def __init__(self, block: UniformBlock) -> None:
        self._block = block

    def assemble(self) -> None:
        columns, values = self._block.laplacian()
        is_entry, self._outflow = (
            np.ascontiguousarray(values != 0),
            values[:, values.shape[1] // 2].copy(),
        )
        self.counts, self.columns, self.values = (
            is_entry.sum(axis=1),
            columns[is_entry],
            values[is_entry],
        )

    def release(self) -> None:
        self.counts, self.columns = self.counts[:0].copy(), self.columns[:0].copy()
        self.values = np.empty(0)
