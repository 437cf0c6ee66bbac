"""The elastic energy as a function of the fields alone, by static condensation.

The displacement minimises the energy, so it follows from the fields by one linear solve. The force
on the fields is then the energy's partial derivative, and its curvature is a Schur complement,
which is dense, and is known only by its action.
"""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._base.arrays import ULP, Array
from ..._base.errors import InputError, SolveFailure
from ..._base.parallel import anywhere, summed, total
from ..._fem.layout import BULK
from ..._fem.operators import Operator, matrix_sum
from ..._fem.statics import Displacements, StaticSolver
from ..._model import kinds
from ..._model.kinds import VOIGT
from ..._model.matrices import are_equal
from ..jacobian import Block, Dense, Nodal
from ..space import MixedSpace
from .base import DiscreteTerm, SampledFormula
from .coherency import Coherency, layer_energy
from .loads import Loads
from .strain import Curvatures, SolidPiece, strained

_EXACT, _LOOSE = 1e-11, 1e-3  # reductions of an iteration: for a state, and within a linear solve
_CHANGE = 1e-4  # likewise, of the change from the last state, which differences must resolve
_LOCKING = 0.48  # Poisson's ratio, beyond which linear elements are far too stiff


@dataclass(frozen=True, eq=False)
class _Equilibrium:
    """The solid at some fields and one time. Each list has an array for each piece."""

    u: Array
    t: float
    values: list[Array]
    matrix: Operator
    displacement: Array
    strains: list[Array]


class Deformation(NamedTuple):
    """A displacement with three columns and a stress with nine, at all this rank's nodes."""

    displacement: Array
    stress: Array


def _require_symmetry(term: kinds.ElasticEnergy, dimension: int, symmetry: str | None) -> None:
    """Refuse a crystal or a misfit that does not have the symmetry of the domain."""
    if symmetry is None:
        return
    C, misfit = ([[e.bound for e in row] for row in own] for own in (term.stiffness, [term.misfit]))
    if term.is_cubic and not are_equal(C[0][0], C[0][1] + 2 * C[3][3]):
        raise InputError(
            f"a cubic crystal has no {symmetry} symmetry. Remove symmetry and mesh the whole body, "
            "or give young and poisson."
        )
    shears = [misfit[0][k] for k in range(3, 6) if k not in strained(dimension, symmetry)]
    pairs = [(C[1][1], C[2][2]), (C[0][1], C[0][2]), (misfit[0][1], misfit[0][2])]
    is_round = symmetry != "spherical" or all(are_equal(*pair) for pair in pairs)
    if not is_round or any(shear.value != 0 for shear in shears):
        raise InputError(
            f"the misfit or the stiffness of {term.label} has no {symmetry} symmetry. Its first "
            "axis is the radius, so it can have no shear about that, and on a sphere the other two "
            "must be alike. Correct it, or remove symmetry."
        )


class ElasticTerm(DiscreteTerm):
    """The least elastic energy that the fields allow, less the work of any tractions.

    Attributes:
        solver: that of the displacement.
        side: that of the solid.
        names: the blocks of u on which the energy depends.
    """

    def __init__(self, unknowns: MixedSpace, term: kinds.ElasticEnergy) -> None:
        super().__init__(unknowns, term)
        grid, self.side = unknowns.grid, unknowns.side_of(term.place)
        if grid.domain.mesh.geometry.dim != grid.domain.dimension:
            raise InputError(f"{self.label} needs a 2D mesh in the plane z = 0. Draw it there.")
        self._terms = term.pieces or (term,)
        for piece in self._terms:
            _require_symmetry(piece, grid.domain.dimension, grid.domain.symmetry)
        self._space = space = Displacements(grid, self.side)
        self._pieces = [SolidPiece(unknowns, space, piece) for piece in self._terms]
        self.names = {name for piece in self._pieces for name in piece.names}
        self._layers = [
            Coherency(unknowns, piece, density)
            for piece, own in zip(self._pieces, self._terms, strict=True)
            if piece.names and (density := layer_energy(own, space.width)) is not None
        ]
        self._loads = Loads(unknowns, space, term)
        self.solver = StaticSolver(space, self._loads.is_held)
        self.formulas = self._loads.formulas + [
            SampledFormula(self.label, unknowns.in_blocks(own.bound), unknowns.site_of(piece.place))
            for piece in self._terms
            for own in dict.fromkeys(piece.formulas)
            if own.bound.variables
        ]
        self._is_timed = any(formula.expression.uses("t") for formula in self.formulas)
        self._is_constant = all(piece.is_constant for piece in self._pieces)
        self._last: _Equilibrium | None = None
        self._last_blocks: (
            tuple[_Equilibrium, list[Nodal], list[Nodal], list[Curvatures]] | None
        ) = None

    @property
    def work(self) -> float:
        """The cost of one solve, in nanoseconds of one typical core."""
        nodes, width = self.unknowns.grid.nodes.count, self._space.width
        each = {1: 60.0, 2: 40 * np.log2(nodes), 3: 250 * nodes ** (1 / 3)}[width]
        each = each if self.solver.is_direct else 4000.0 * width**2
        return float((2e5 + each * nodes) * (1 if self._is_constant else 10))

    def _pull(self, values: list[Array], strains: list[Array], t: float) -> Array:
        stresses = (
            p.stress(v, e, t) for p, v, e in zip(self._pieces, values, strains, strict=True)
        )
        return sum(map(SolidPiece.pull, self._pieces, stresses))  # type: ignore[return-value]

    def _strains(self, displacement: Array) -> list[Array]:
        return [piece.strain_of(displacement) for piece in self._pieces]

    def _matrix(self, values: list[Array], t: float) -> Operator:
        if self._last and self._is_constant:
            return self._last.matrix
        for piece, own in zip(self._pieces, values, strict=True):
            piece.require_stable(own, t, functools.partial(SolveFailure, is_explained=True))
        shares = [piece.assembled(own, t) for piece, own in zip(self._pieces, values, strict=True)]
        return self.solver.held(matrix_sum(shares))

    def _at(self, u: Array, t: float) -> _Equilibrium:
        """The equilibrium at some fields. An iteration starts from the last one."""
        last, u = self._last, u[self.unknowns.u]
        is_then = last is not None and (last.t == t or not self._is_timed)
        if last and is_then and not anywhere(self.comm, not np.array_equal(last.u, u)):
            return last
        values, (given, forces) = [piece.values(u) for piece in self._pieces], self._loads.at(t)
        matrix, start = self._matrix(values, t), given
        if self._loads.is_moved:
            right = forces - self._pull(values, self._strains(given), t)
        else:
            right = forces - sum(
                p.pull(p.prestress(v, t)) for p, v in zip(self._pieces, values, strict=True)
            )
        reduction = _EXACT
        if last and not (self._is_constant and self.solver.is_direct):
            guess = last.displacement * ~self._loads.is_held
            rest, start = right - matrix @ guess, given + guess
            whole, left = summed(self.comm, [(v * ~self._loads.is_held) @ v for v in (right, rest)])
            if 0 < left < whole:
                reduction, right = min(_EXACT * (whole / left) ** 0.5, _CHANGE), rest
            else:
                start = given
        displacement = start + self.solver.solve(matrix, right, reduction)
        self._last = _Equilibrium(
            u.copy(), t, values, matrix, displacement, self._strains(displacement)
        )
        return self._last

    def _each(self, state: _Equilibrium) -> Iterator[tuple[SolidPiece, Array, Array]]:
        return zip(self._pieces, state.values, state.strains, strict=True)

    def check(self, x: Array) -> None:
        self._loads.check()
        for piece in self._pieces:
            piece.check(piece.values(x[self.unknowns.u]))
        try:
            self._at(x, 0.0)
        except SolveFailure:
            raise InputError(
                f"{self.label} has no equilibrium: a piece of the solid hangs by a point or an "
                "edge, or its stiffness spans too many decades. Correct the mesh or the constants."
            ) from None

    def cautions(self, x: Array, t: float) -> Iterator[str]:
        for piece in (piece for piece in self._terms if self._space.width > 1):
            lame, shear = (piece.stiffness[i][j].bound.value for i, j in ((0, 1), (5, 5)))
            if lame / (2 * (lame + shear)) > _LOCKING:
                yield (
                    "the solid is nearly incompressible, and linear elements then lock: they are "
                    "too stiff. Compare two meshes, or lower poisson."
                )

    def _own_energy(self, state: _Equilibrium) -> float:
        in_cells = (float(p.density(v, e, state.t)[0] @ p.weights) for p, v, e in self._each(state))
        return sum(in_cells) + sum(layer.energy(state.u, state.t)[0] for layer in self._layers)

    def strain_energy(self, u: Array, t: float) -> float:
        """The energy that the solid stores, over all ranks."""
        return total(self.comm, self._own_energy(self._at(u, t)))

    def energy_alone(self, u: Array, t: float) -> tuple[float, float]:
        state = self._at(u, t)
        return self._own_energy(state) - float(self._loads.at(t)[1] @ state.displacement), 0.0

    def add_gradient(self, u: Array, t: float, gradient: Array) -> None:
        for piece, values, strain in self._each(self._at(u, t)):
            piece.add_forces(piece.forces(values, strain, t) * piece.weights, gradient)
        for layer in self._layers:
            layer.add_gradient(u[self.unknowns.u], t, gradient)

    def energy(self, u: Array, t: float, gradient: Array) -> tuple[float, float]:
        self.add_gradient(u, t, gradient)
        return self.energy_alone(u, t)

    def energy_noise(self, u: Array, t: float) -> float:
        state = self._at(u, t)
        size = np.abs(state.matrix.diagonal()) @ state.displacement**2
        size += sum(layer.energy(state.u, t)[1] for layer in self._layers)
        return float(16 * ULP * (size + abs(self._own_energy(state))))

    def _lumped(self, piece: SolidPiece, curvature: Array) -> list[Nodal]:
        """The blocks that have a curvature of the cells at their nodes. Global fields get none."""
        unknowns, side = self.unknowns, piece.side
        site, found = unknowns.grid.sides[side], []
        names = [(i, n) for i, n in enumerate(piece.names) if unknowns.lowered[n].on != "global"]
        for (i, row), (j, column) in itertools.product(names, repeat=2):
            values = (curvature[i, j] @ piece.stencil.mean)[site.nodes]
            rows, columns = unknowns.at(row, site), unknowns.at(column, site)
            found.append(Nodal("stiffness", row, column, rows, columns, values, BULK))
        return found

    def _linearised(
        self, x: Array, t: float
    ) -> tuple[_Equilibrium, list[Nodal], list[Nodal], list[Curvatures]]:
        """The state, the least curvature, a typical one beyond that, and the exact ingredients.

        The least is that of a cell that is free. The typical is the mean for plane waves along the
        axes. If the energy is quadratic and constant, none of this ever changes.
        """
        known, is_fixed = self._last_blocks, all(p.is_quadratic for p in self._pieces)
        if known and is_fixed and not self._is_timed:
            return known
        state = self._at(x, t)
        if known and known[0] is state:
            return known
        least, typical, found = list[Nodal](), list[Nodal](), list[Curvatures]()
        for piece, values, strain in self._each(state):
            found.append(own := piece.curvatures(values, strain, t))
            stiffness, axes = piece.stiffness(values, t), range(self._space.width)
            waves = (
                [k for k in piece.active if a in VOIGT[k] and VOIGT[k][1] in axes] for a in axes
            )
            usual = np.mean([piece.relaxed(own, stiffness, free) for free in waves], axis=0)
            if not piece.is_quadratic:
                diagonal = np.eye(len(piece.names))[..., None]
                lowest = np.minimum(piece.relaxed(own, stiffness, piece.active), 0) * diagonal
                least += self._lumped(piece, lowest)
                usual -= lowest
            typical += self._lumped(piece, usual)
        self._last_blocks = state, least, typical, found
        return self._last_blocks

    def blocks(self, x: Array, t: float) -> list[Block]:
        return [*self._linearised(x, t)[1]]

    def _respond(
        self,
        state: _Equilibrium,
        found: list[Curvatures],
        right: Array,
        reduction: float,
        result: Array,
    ) -> None:
        """Add the forces on the fields, if the solid gives way to a further load."""
        strains = self._strains(self.solver.solve(state.matrix, right, reduction))
        for piece, own, strain in zip(self._pieces, found, strains, strict=True):
            piece.add_forces(np.einsum("ikc,kc->ic", own.mixed, strain), result)

    def dense_blocks(self, x: Array, t: float, is_exact: bool) -> list[Dense]:
        state, least, typical, found = self._linearised(x, t)
        layers = [layer.linearised(state.u, t) for layer in self._layers]

        def product(v: Array) -> Array:
            result, right = np.zeros(len(v)), np.zeros(self._space.size)
            for piece, own in zip(self._pieces, found, strict=True):
                values = piece.values(v)
                piece.add_forces(np.einsum("ijc,jc->ic", own.by_fields, values), result)
                right -= np.einsum("ikc,ic->kc", own.mixed, values).ravel() @ piece.strain
            self._respond(state, found, right, _EXACT if is_exact else _LOOSE, result)
            for add in layers:
                add(v, result)
            for block in least:
                result[block.rows] -= block.values * v[block.columns]
            return result

        return [Dense(product, typical)] if self.names else []

    def add_time_derivative(self, x: Array, t: float, force: Array, gain: Array) -> None:
        state, found = self._at(x, t), self._linearised(x, t)[3]
        given, right = self._loads.slopes(t)
        moves = zip(self._each(state), found, self._strains(given), strict=True)
        for (piece, values, strain), own, moved in moves:
            forces, stress = piece.slopes(values, strain, t)
            piece.add_forces(
                forces * piece.weights + np.einsum("ikc,kc->ic", own.mixed, moved), force
            )
            right = right - piece.pull(
                stress + np.einsum("ijc,jc->ic", piece.stiffness(values, t), moved)
            )
        self._respond(state, found, right, _EXACT, force)
        for layer in self._layers:
            layer.add_time_derivative(state.u, t, force)

    def displacement(self, u: Array, t: float) -> tuple[Array, float]:
        """A row for each component at the solid's nodes, and the integral of the strain's square.

        That is the mean for the total strain and for the elastic one, since either may vanish.
        """
        state, squares = self._at(u, t), 0.0
        for piece, values, strain in self._each(state):
            shares = np.where(np.array(piece.active) < 3, 0.5, 0.25)
            elastic = strain - piece.misfit(values, strain, t)
            squares += float(shares @ (strain**2 + elastic**2) @ piece.weights)
        rows = self._loads.centred(state.displacement).reshape(-1, self._space.width).T
        return rows, total(self.comm, squares)

    def deformation(self, u: Array, t: float) -> Deformation:
        """Both are 0 outside the solid. A node has the mean stress of the cells around it."""
        state, space, count = self._at(u, t), self._space, self.unknowns.grid.nodes.size
        displacement, sums = np.zeros((count, 3)), np.zeros((7, count))
        moved = self._loads.centred(state.displacement)
        displacement[space.site.nodes, : space.width] = moved.reshape(-1, space.width)
        for piece, values, strain in self._each(state):
            for row, own in zip(sums, [*piece.full_stress(values, strain, t), 1.0], strict=True):
                row += (own * piece.weights) @ piece.stencil.mean
        means = sums[:6] / np.where(sums[6] > 0, sums[6], np.inf)
        order = [VOIGT.index((min(i, j), max(i, j))) for i in range(3) for j in range(3)]
        return Deformation(displacement, means[order].T)
