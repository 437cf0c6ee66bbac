"""The Jacobian of the equations at one state, as blocks that nothing changes afterwards."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from .._base.arrays import Array, Index, listed
from .._base.parallel import largest
from .._fem.operators import Operator, matrix_sum
from .._model.lowered import FieldSpec
from .space import MixedSpace

Role: TypeAlias = Literal["stiffness", "dissipation", "diffusion"]
"""What a block differentiates: E′ by the fields, or the loss by the potentials or by the fields."""


class BlockStructure(NamedTuple):
    """What a preconditioner needs to know of a block that couples each field to itself."""

    coefficients: Mapping[str, Array]  # by field, at its nodes: the c of a term ∫c ∇u·∇v
    row_sums: Array  # the part that acts node by node
    marks: Sequence[Array]  # those coefficients plus a floor, to tell when they have changed much


class Sparse(NamedTuple):
    """A block that is a sparse matrix. It has no structure if it couples different fields."""

    role: Role
    operator: Operator
    structure: BlockStructure | None


class Nodal(NamedTuple):
    """Entries that couple two blocks of x node by node. The indices are positions in x."""

    role: Role
    row_block: str
    column_block: str
    rows: Index
    columns: Index
    values: Array
    side: int  # of the integral from which they come


Block: TypeAlias = Sparse | Nodal


@dataclass(frozen=True, eq=False)
class Jacobian:
    """The matrix of one stage of length τ, for a change (d, w) of the fields and the potentials:

        [ stiffness            −Bᵀ            ] [ d ]
        [ −σ B − τ diffusion   −τ dissipation ] [ w ]

    The first row is there only for fields that have a potential. A stage has the `shift` σ = 1.
    With τ = 1, the matrix is ∂F/∂x − σ M.
    """

    unknowns: MixedSpace = field(repr=False)
    blocks: Sequence[Block]
    tau: float
    is_symmetric: bool
    shift: float = 1.0

    def spans(self, role: Role) -> tuple[slice, slice]:
        """The stretches of x that are the rows and the columns of a sparse block."""
        u, y = self.unknowns.u, self.unknowns.y
        return {"stiffness": (u, u), "dissipation": (y, y), "diffusion": (y, u)}[role]

    def factor(self, role: Role) -> float:
        return 1.0 if role == "stiffness" else -self.tau

    def sparse(self, role: Role) -> list[tuple[Operator, BlockStructure]]:
        """The matrices of one role that couple each field to itself."""
        matrices = (b for b in self.blocks if isinstance(b, Sparse) and b.role == role)
        return [(b.operator, b.structure) for b in matrices if b.structure is not None]

    def nodal(self, *roles: Role) -> list[Nodal]:
        return [b for b in self.blocks if isinstance(b, Nodal) and b.role in roles]

    def operators(self, role: Role) -> list[Operator]:
        """All the blocks of the stiffness or of the dissipation, as matrices."""
        unknowns, first = self.unknowns, self.spans(role)[0].start
        layout = unknowns.fields if role == "stiffness" else unknowns.balances
        found = [b.operator for b in self.blocks if isinstance(b, Sparse) and b.role == role]
        for block in self.nodal(role):
            rows, columns = (listed(index) - first for index in (block.rows, block.columns))
            found.append(unknowns.nodal_matrix(layout, layout, rows, columns, block.values))
        return found

    def action(self, x: Array, *roles: Role) -> Array:
        """The product of x with the blocks of some roles, without their factors."""
        result = np.zeros(self.unknowns.size)
        for block in self.blocks:
            if block.role not in roles:
                continue
            if isinstance(block, Nodal):
                result[block.rows] += block.values * x[block.columns]
            else:
                rows, columns = self.spans(block.role)
                block.operator.add_product(x[columns], result[rows])
        return result

    def __matmul__(self, x: Array) -> Array:
        u, y, B = self.unknowns.u, self.unknowns.y, self.unknowns.B
        result = self.action(x, "stiffness", "dissipation", "diffusion")
        result[: y.start] -= (x[y] @ B)[: y.start]
        result[y] *= self.tau
        B.add_product(x[u] if self.shift == 1 else self.shift * x[u], result[y])
        np.negative(result[y], out=result[y])
        return result

    def coefficient(self, role: Role, name: str) -> Array:
        """A field's own gradient coefficient k, mobility m or diffusivity D, at its nodes."""
        found = (structure.coefficients.get(name, 0.0) for _, structure in self.sparse(role))
        return np.maximum(sum(found, np.zeros(len(self.unknowns.site(name).nodes))), 0)

    def greatest(self, role: Role, name: str) -> float:
        """The greatest value of a field's `coefficient` on any rank."""
        return float(largest(self.unknowns.comm, self.coefficient(role, name).max(initial=0))[0])

    def row_sums(self, role: Role) -> Array:
        """What the sparse blocks of a role do to each field node by node, as an array like x."""
        result = np.zeros(self.unknowns.size)
        for _, structure in self.sparse(role):
            result[self.spans(role)[0]] += structure.row_sums
        return result

    def own_nodal(self, role: Role) -> Array:
        """As `row_sums`, plus the nodal blocks that couple a field to itself."""
        result, root_of = self.row_sums(role), self.unknowns.root_of
        for block in self.nodal(role):
            own = root_of[block.row_block] if role == "diffusion" else block.row_block
            if block.column_block == own:
                result[block.rows] += block.values
        return result

    @functools.cached_property
    def _own_dissipation(self) -> Array:
        return self.own_nodal("dissipation")

    def relaxation(self, field: FieldSpec) -> Array:
        """The L of a loss −L μ at each node of a field or a sector, in terms of its unknown."""
        unknowns, loss = self.unknowns, self._own_dissipation
        rates = np.zeros(unknowns.grid.nodes.size)
        for v in (v for v in field.balances if v.tie == "free"):
            site = unknowns.site(v.name)
            rates[site.nodes] += (
                loss[unknowns.y][unknowns.balances[v.equation]] / (v.weight * v.scale) ** 2
            )
        return rates[unknowns.site(field.name).nodes] / unknowns.site(field.name).weights

    def exchange(self, field: FieldSpec) -> Array:
        """The 1/L of the exchange with the bulk, at each node of ψ or of a sector of it."""
        unknowns, site = self.unknowns, self.unknowns.site(field.name)
        raised = np.zeros(unknowns.size)
        raised[unknowns.at(field.potential, site)] = 1.0
        bulk = unknowns.at(unknowns.lowered[field.family].potential, site)
        return np.maximum(-self.action(raised, "dissipation")[bulk], 0) / site.weights

    def retention(self, tau: float) -> Array:
        """For each balance, the factor 1 + τr on B, if reactions damp its field at rate r."""
        damping = self.own_nodal("diffusion")[self.unknowns.y]
        return 1 + np.maximum(tau * damping / self.unknowns.lumped_mass, 0)

    def stiffness_with(self, curvature: Array) -> Operator:
        """A new matrix of each field's own stiffness, with `curvature` in place of its own."""
        unknowns = self.unknowns
        diagonal = curvature - self.row_sums("stiffness")[unknowns.u]
        own = [operator.matrix for operator, _ in self.sparse("stiffness")]
        return Operator(
            matrix_sum([*own, unknowns.diagonal_matrix(unknowns.fields, diagonal).matrix])
        )

    @functools.cached_property
    def density_curvature(self) -> Array:
        """The share of `curvature` that comes from energy densities."""
        return self.curvature - self.row_sums("stiffness")[self.unknowns.u]

    @functools.cached_property
    def curvature(self) -> Array:
        """The energy's second derivative by each unknown of u, without its gradient terms."""
        return self.own_nodal("stiffness")[self.unknowns.u]
