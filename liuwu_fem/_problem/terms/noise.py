"""Thermal noise. Each dissipation is a sum of small matrices, and each of those has a square root.

The small matrices belong to the cells, to the wall's facets and to the nodes. They are read off
the dissipation's own form, so any wall law and any form of a user's gets the noise that suits it.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from ..._base.arrays import Array, Indices
from ..._base.errors import InputError
from ..._base.parallel import anywhere
from ..._fem.elements import ElementMatrices
from ..._model import kinds
from ..._symbolic import random
from ..space import MixedSpace
from .base import DiscreteTerm, Ranges
from .forms import FormMatrix
from .transport import TransportTerm

_SINGULAR = 1e-10  # of a diagonal entry: a smaller pivot is the rounding of one that is 0


def square_roots(matrices: Array) -> tuple[Array, bool]:
    """For each matrix an S with S Sᵀ equal to it, and whether all have one.

    This is Cholesky's method, which here leaves a column of zeros for a pivot that is 0. The
    matrices are along the last axis.
    """
    rest, roots = matrices.copy(), np.zeros_like(matrices)
    diagonal = np.abs(np.einsum("iin->in", matrices))
    for j, own in enumerate(diagonal):
        pivot = np.where(rest[j, j] > _SINGULAR * own, rest[j, j], np.inf)
        roots[j:, j] = column = rest[j:, j] / np.sqrt(pivot)
        rest[j:, j:] -= column[:, None] * column[None]
    return roots, bool((rest**2 <= 1e2 * _SINGULAR * diagonal[:, None] * diagonal[None]).all())


class _LocalFactors(ABC):
    """Some entities of one kind, with the square root of each one's share of a dissipation."""

    def __init__(self, name: str, ids: Indices) -> None:
        """`ids` has a row of node numbers for each entity."""
        self._name, self._ids = name, ids

    @abstractmethod
    def _matrices(self) -> Array:
        """The matrix of each entity. The entities run along the last axis."""

    @abstractmethod
    def _add(self, amounts: Array, kick: Array) -> None:
        """Add a value for each row of the matrices that are in use."""

    def renew(self) -> bool:
        """Take the present coefficients. False if some matrix can be negative."""
        roots, exist = square_roots(self._matrices())
        (columns,) = np.nonzero(roots.any(axis=(0, 2)))
        (self._used,) = np.nonzero(roots.any(axis=(0, 1)))
        self._roots = np.ascontiguousarray(roots[:, columns][:, :, self._used])
        self._keys = random.keys(self._ids[self._used], [f"{self._name} {j}" for j in columns])
        return exist

    def add_draw(self, seed: int, stream: str, kick: Array) -> None:
        self._add(
            np.einsum("ijn,jn->in", self._roots, random.normal(self._keys, seed, stream)), kick
        )


class _CellFactors(_LocalFactors):
    def __init__(
        self, unknowns: MixedSpace, name: str, side: int, integrals: Sequence[ufl.Integral]
    ) -> None:
        self._elements = ElementMatrices(unknowns.grid, side, integrals)
        self._layout, self._size = unknowns.balances, unknowns.grid.nodes.local_sizes[side]
        self._side = side
        super().__init__(name, self._elements.ids)

    def _matrices(self) -> Array:
        return np.ascontiguousarray(np.moveaxis(self._elements.assemble(), 0, -1))

    def renew(self) -> bool:
        exist = super().renew()
        self._dofs = self._elements.dofs[self._used].T.astype(np.intp).ravel()
        return exist

    def _add(self, amounts: Array, kick: Array) -> None:
        names, parts = [*self._layout.entries], self._elements.parts
        for part, own in zip(parts, np.split(amounts, len(parts)), strict=True):
            local = np.bincount(self._dofs, own.ravel(), self._size).astype(float, copy=False)
            self._layout.add(names[part], local, kick, self._side)


class _NodeFactors(_LocalFactors):
    """The share of the integrals that couple only the unknowns at one node."""

    def __init__(self, unknowns: MixedSpace, name: str, integrals: Sequence[ufl.Integral]) -> None:
        form, self._layout = ufl.Form(integrals), unknowns.balances
        self._count = unknowns.grid.nodes.size
        self._matrix = FormMatrix(unknowns, name, "dissipation", form)
        entries = self._layout.entries
        blocks = {[*entries.values()][argument.part()].block for argument in form.arguments()}
        self._blocks = [rows for block, rows in self._layout.blocks.items() if block in blocks]
        super().__init__(name, unknowns.grid.nodes.ids[:, None])

    def _matrices(self) -> Array:
        layout, operators = self._layout, [block.operator for block in self._matrix.assemble()]
        found = np.zeros((len(self._blocks), len(self._blocks), self._count))
        for j, columns in enumerate(self._blocks):
            ones = np.zeros(layout.size)
            ones[columns] = 1.0
            sums = sum((operator @ ones for operator in operators), 0 * ones)
            for i, rows in enumerate(self._blocks):
                found[i, j, layout.node_of[rows]] = sums[rows]
        return found

    def _add(self, amounts: Array, kick: Array) -> None:
        nodal = np.zeros(self._count)
        for rows, own in zip(self._blocks, amounts, strict=True):
            nodal[self._used] = own
            kick[rows] += nodal[self._layout.node_of[rows]]


def _is_nodal(integral: ufl.Integral) -> bool:
    integrand = ufl.algorithms.expand_derivatives(integral.integrand())
    gradients = (node for node in unique_pre_traversal(integrand) if type(node) is ufl.classes.Grad)
    if any(isinstance(t, ufl.Argument) for g in gradients for t in traverse_unique_terminals(g)):
        return False
    dimension = integral.ufl_domain().topological_dimension - (integral.integral_type() != "cell")
    return not dimension or integral.metadata().get("quadrature_rule") == "vertex"


class _NoisyDissipation(TransportTerm):
    """A dissipation that can draw values whose covariance is its own matrix."""

    def __init__(self, unknowns: MixedSpace, term: kinds.Dissipation, name: str) -> None:
        super().__init__(unknowns, term)
        self.exists = bool(self._structure)
        if not self.exists:
            return
        if self._follows_field:
            labels = [f.label for f in self.formulas if f.expression.uses(unknowns.roots)]
            raise InputError(
                f"noise cannot go with {(labels or [self.label])[0]}, which follows the fields: "
                "that would need a drift, and the noise has none. Make it a number or a formula of "
                "x, y, z and t, or remove the noise."
            )
        meshes = [space.mesh.ufl_domain() for space in unknowns.grid.spaces]
        groups: dict[int | None, list[ufl.Integral]] = {}  # by side, or None for the nodes
        for integral in self._form.integrals():
            side = meshes.index(integral.ufl_domain())
            if not (is_nodal := _is_nodal(integral)) and integral.integral_type() != "cell":
                raise self._not_a_sum()
            groups.setdefault(None if is_nodal else side, []).append(integral)
        self._shares = [
            _NodeFactors(unknowns, f"{name} nodes", integrals)
            if side is None
            else _CellFactors(unknowns, f"{name} {side}", side, integrals)
            for side, integrals in groups.items()
        ]
        self._renewed_at: float | None = None

    def _not_a_sum(self) -> InputError:
        return InputError(
            f"noise cannot be derived from {self.label}: it must be a sum over cells, the wall's "
            "facets and nodes, of terms that are each not negative, with no gradient of a bulk "
            "potential on the wall. Rewrite it, or remove the noise."
        )

    def renew(self, t: float) -> None:
        if self._renewed_at is None or not (self.is_constant or t == self._renewed_at):
            self._assign(np.empty(0), t)
            if anywhere(self.comm, [share.renew() for share in self._shares].count(False)):
                raise self._not_a_sum()
            self._renewed_at = t

    def add_draw(self, t: float, seed: int, stream: str, kick: Array) -> None:
        self.renew(t)
        for share in self._shares:
            share.add_draw(seed, stream, kick)


class NoiseTerm(DiscreteTerm):
    """Thermal noise. It has no share in the residual: a scheme asks it for each step's kick."""

    is_random = is_constant = True

    def __init__(self, unknowns: MixedSpace, term: kinds.ThermalNoise) -> None:
        super().__init__(unknowns, term)
        self._term, terms = term, unknowns.lowered.terms
        dissipations = [other for other in terms if isinstance(other, kinds.Dissipation)]
        found = (
            _NoisyDissipation(unknowns, d, f"dissipation {i}") for i, d in enumerate(dissipations)
        )
        self._dissipations = [dissipation for dissipation in found if dissipation.exists]

    def begin(self, u: Array, ranges: Ranges) -> None:
        for dissipation in self._dissipations:
            dissipation.begin(u, ranges)

    def foresee(self, times: Sequence[float]) -> Iterator[str]:
        for dissipation in self._dissipations:
            dissipation.renew(times[0])
        quiet = [
            term.label
            for term in self.unknowns.lowered.terms
            if isinstance(term, kinds.Diffusion | kinds.GeneralResidual)
            or (isinstance(term, kinds.LocalRate) and term.is_reaction and not term.is_dormant)
        ]
        if not self._dissipations:
            yield "no field has a mobility or a relaxation, so the noise moves nothing."
        elif quiet:
            yield (
                f"only a mobility, a relaxation or a wall's law carries noise, and not "
                f"{', '.join(quiet)}. So the fluctuations will not be those of noise.temperature."
            )

    def add_kick(self, t: float, stream: str, kick: Array) -> None:
        own = np.zeros(len(kick))
        for dissipation in self._dissipations:
            dissipation.add_draw(t, self._term.seed, stream, own)
        kick += np.sqrt(2 * self._term.temperature) * own
