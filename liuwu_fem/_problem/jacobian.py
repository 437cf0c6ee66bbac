"""The Jacobian of the equations at one state, as blocks that nothing changes afterwards."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from .._base.arrays import Array, Index, Indices, Mask, listed
from .._base.parallel import largest
from .._fem.layout import Layout
from .._fem.operators import Operator, matrix_sum
from .._model.lowered import FieldSpec
from .space import MixedSpace

Role: TypeAlias = Literal["stiffness", "dissipation", "diffusion", "capacity", "viscosity"]
"""What a block differentiates: E′ by the fields, or the loss by the potentials or by the fields.

The last two are blocks of the mass matrix, in the balances and in the potentials' definitions.
"""
INERTIAL: tuple[Role, Role] = ("capacity", "viscosity")


def layouts_of(unknowns: MixedSpace, role: Role) -> tuple[Layout, Layout]:
    """The layouts of the rows and of the columns of a sparse block."""
    rows = unknowns.fields if role in ("stiffness", "viscosity") else unknowns.balances
    return rows, unknowns.balances if role == "dissipation" else unknowns.fields


class Held(NamedTuple):
    """Entries of x that a solve must leave as they are, and the rows that it therefore drops.

    Attributes:
        pins: how many of them, at the end, only choose a constant that the equations leave free.
        balance: takes from a residual, in place, the sum that such equations cannot meet. The row
            of each pin then follows from the others.
    """

    rows: Indices
    columns: Indices
    pins: int = 0
    balance: Callable[[Array], None] | None = None

    def reduce(self, residual: Array) -> None:
        """Make a residual, in place, that of the equations which can be met."""
        residual[self.rows[: len(self.rows) - self.pins]] = 0.0
        if self.balance:
            self.balance(residual)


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


class Dense(NamedTuple):
    """A share of the stiffness that is never negative, and that is known only by its action.

    Attributes:
        product: takes a vector like u to its product with that.
        stand_in: blocks that are much like it, for a preconditioner.
    """

    product: Callable[[Array], Array]
    stand_in: Sequence[Nodal]


@dataclass(frozen=True, eq=False)
class Jacobian:
    """The matrix of one stage of length τ, for a change (d, w) of the fields and the potentials:

        [ stiffness + σ V / τ   −Bᵀ            ] [ d ]
        [ −σ C − τ diffusion    −τ dissipation ] [ w ]

    The first row is there only for fields that have a potential. A stage has the `shift` σ = 1.
    With τ = 1, the matrix is ∂F/∂x − σ M. A solver leaves out what is `held`.
    """

    unknowns: MixedSpace = field(repr=False)
    blocks: Sequence[Block]
    tau: float
    is_symmetric: bool
    shift: float = 1.0
    held: Held | None = None
    dense: Sequence[Dense] = ()

    @functools.cached_property
    def _with_stand_ins(self) -> "Jacobian":
        blocks = (block for own in self.dense for block in own.stand_in)
        return replace(self, blocks=[*self.blocks, *blocks], dense=())

    @property
    def sparse_stand_in(self) -> "Jacobian":
        """The same matrix, with the stand-in of each dense block in its place."""
        return self._with_stand_ins if self.dense else self

    def beyond_stand_in(self, x: Array) -> Array:
        """The product of x with what the `sparse_stand_in` lacks."""
        result, u = np.zeros(len(x)), self.unknowns.u
        for product, stand_in in self.dense:
            result[u] += product(x[u])
            for block in stand_in:
                result[block.rows] -= block.values * x[block.columns]
        return result

    def spans(self, role: Role) -> tuple[slice, slice]:
        """The stretches of x that are the rows and the columns of a sparse block."""
        unknowns = self.unknowns
        rows, columns = (own is unknowns.fields for own in layouts_of(unknowns, role))
        return unknowns.u if rows else unknowns.y, unknowns.u if columns else unknowns.y

    def factor(self, role: Role) -> float:
        if role in INERTIAL:
            return -self.shift if role == "capacity" else self.shift / self.tau
        return 1.0 if role == "stiffness" else -self.tau

    @functools.cached_property
    def mass(self) -> "Mass":
        return Mass(self.unknowns, [block for block in self.blocks if block.role in INERTIAL])

    def free(self, among: Mask, first: int = 0) -> Mask:
        """Those of some entries of x, counted from `first`, that are not held."""
        if self.held is None:
            return among
        return among & ~np.isin(first + np.arange(len(among)), self.held.columns)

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
        for own in self.dense if "stiffness" in roles else ():
            result[self.unknowns.u] += own.product(x[self.unknowns.u])
        return result

    def sizes(self, x: Array, *roles: Role) -> Array:
        """For each row, the size of the terms that the blocks of some roles add up in it."""
        result = np.zeros(self.unknowns.size)
        for block in (block for block in self.sparse_stand_in.blocks if block.role in roles):
            if isinstance(block, Nodal):
                result[block.rows] += np.abs(block.values) * x[block.columns]
            else:
                rows, columns = self.spans(block.role)
                block.operator.absolute().add_product(x[columns], result[rows])
        return result

    def __matmul__(self, x: Array) -> Array:
        y = self.unknowns.y
        result = self.action(x, "stiffness", "dissipation", "diffusion")
        result[: y.start] -= (x[y] @ self.unknowns.B)[: y.start]
        result[y] *= self.tau
        self.mass.add_in_stage(x if self.shift == 1 else self.shift * x, -self.tau, result)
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
            own = block.row_block if role == "dissipation" else root_of[block.row_block]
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
        """For each balance, the factor c + τr on B, if reactions damp its field at rate r."""
        unknowns, capacity = self.unknowns, self.unknowns.storage
        if self.mass.blocks:
            capacity = capacity + self.own_nodal("capacity")[unknowns.y]
        damping = tau * self.own_nodal("diffusion")[unknowns.y] / unknowns.lumped_mass
        return capacity / unknowns.lumped_mass + np.maximum(damping, 0)

    def resistance(self, least: Array | float = 0.0) -> Array:
        """A positive stand-in for the `curvature`, plus the viscosity over the stage's length."""
        own = np.maximum(self.curvature, least)
        if not self.mass.blocks:
            return own
        return own + np.maximum(self.own_nodal("viscosity")[self.unknowns.u], 0) / self.tau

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


class Mass:
    """The matrix M. It is C in the balances, and −V in the rows that define the potentials."""

    def __init__(self, unknowns: MixedSpace, blocks: Sequence[Block]) -> None:
        """`blocks` are those beyond the fields' own capacities."""
        self._unknowns, self.blocks = unknowns, blocks
        self._more = Jacobian(unknowns, blocks, 1.0, False)

    def add_in_stage(self, v: Array, tau: float, result: Array) -> None:
        """Add M v, with the rows that define the potentials divided by τ."""
        unknowns = self._unknowns
        unknowns.C.add_product(v[unknowns.u], result[unknowns.y])
        if self.blocks:
            result += self._more.action(v, "capacity") - self._more.action(v, "viscosity") / tau

    def __matmul__(self, v: Array) -> Array:
        self.add_in_stage(v, 1.0, result := np.zeros(self._unknowns.size))
        return result

    def row_sizes(self, v: Array) -> Array:
        """The product of v with the absolute values of the entries."""
        result = self._more.sizes(v, *INERTIAL)
        self._unknowns.C.absolute().add_product(v[self._unknowns.u], result[self._unknowns.y])
        return result

    def column_sizes(self, weights: Array) -> Array:
        """The product of the rows' weights with the absolute values of the entries, like u."""
        result = weights[self._unknowns.y] @ self._unknowns.C.absolute()
        for block in self.blocks:
            if isinstance(block, Nodal):
                result[block.columns] += np.abs(block.values) * weights[block.rows]
            else:
                result += weights[self._more.spans(block.role)[0]] @ block.operator.absolute()
        return result
