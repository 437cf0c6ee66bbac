"""Terms that are matrices: gradient energies, dissipations and diffusion."""

import functools
from collections.abc import Iterator

import numpy as np
import ufl

from ..._base.arrays import ULP, Array
from ..._base.errors import InputError
from ..._fem.assembly import Piece, assemble_vector
from ..._model import kinds
from ..._model.weak_forms import along_gradients, node_by_node
from ..invariants import Constraint, Patches
from ..jacobian import Block, Role, Sparse
from ..space import MixedSpace
from .base import DiscreteTerm, KernelSpec, Ranges, VariableFlux
from .coefficients import Coefficients
from .forms import FormFunctions, FormMatrix, compiled, form_of, tested_by_value, tests_by_field
from .general import require_symmetric_and_not_negative


class QuadraticEnergyTerm(DiscreteTerm):
    """½ uᵀA u, with a matrix that is assembled once."""

    is_constant = True

    def __init__(self, unknowns: MixedSpace, term: kinds.QuadraticEnergy) -> None:
        super().__init__(unknowns, term)
        v, u = (unknowns.grid.arguments(unknowns.fields, number) for number in (0, 1))
        form = term.form(unknowns.grid.domain, u, v)
        self._of_gradients = not tested_by_value(form)
        matrix = FormMatrix(unknowns, self.label, "stiffness", form, self._of_gradients)
        self._blocks = matrix.assemble()
        self._on_wall = term.on == "wall"
        self.exists = any(b.operator.matrix.getInfo()["nz_used"] for b in self._blocks)
        self._origin: Array | None = None

    def begin(self, u: Array, ranges: Ranges) -> None:
        """Measure a field that is far from 0 from its middle, if A ignores constants."""
        low, high = np.array([ranges[root] for root in self.unknowns.roots]).T
        middles = np.where(np.abs(low + high) > 16 * (high - low), (low + high) / 2, 0.0)
        self._origin = (
            self.unknowns.by_unknown(middles) if self._of_gradients and middles.any() else None
        )

    def _shifted(self, u: Array) -> Array:
        return u if self._origin is None else u - self._origin

    def add_gradient(self, u: Array, t: float, gradient: Array) -> None:
        for block in self._blocks:
            block.operator.add_product(self._shifted(u), gradient)

    def energy(self, u: Array, t: float, gradient: Array) -> tuple[float, float]:
        own = np.zeros(len(u))
        self.add_gradient(u, t, own)
        gradient += own
        return self._amount(u, own)

    def energy_alone(self, u: Array, t: float) -> tuple[float, float]:
        self.add_gradient(u, t, own := np.zeros(len(u)))
        return self._amount(u, own)

    def _amount(self, u: Array, own: Array) -> tuple[float, float]:
        amount = 0.5 * float(self._shifted(u) @ own)
        return (0.0, amount) if self._on_wall else (amount, 0.0)

    @functools.cached_property
    def _diagonal(self) -> Array:
        return sum(block.operator.diagonal() for block in self._blocks) + np.zeros(1)

    def energy_noise(self, u: Array, t: float) -> float:
        return ULP * float(self._diagonal @ np.abs(self._shifted(u) * u))

    def blocks(self, x: Array, t: float) -> list[Block]:
        return [*self._blocks]

    def describe(self, x: Array, spec: KernelSpec) -> bool:
        spec.matrices += self._blocks
        return True


class TransportTerm(DiscreteTerm):
    """D(u, t) w or K(u, t) u. The matrix is assembled as seldom as its coefficients allow.

    Its blocks leave out the derivatives of those coefficients, which keeps D symmetric.
    """

    flows = True

    def __init__(self, unknowns: MixedSpace, term: kinds.Transport) -> None:
        super().__init__(unknowns, term)
        self._term, grid = term, unknowns.grid
        self._dissipation = term if isinstance(term, kinds.Dissipation) else None
        self.dissipates = self._dissipation is not None
        self._layout = unknowns.balances if self.dissipates else unknowns.fields
        self._span = unknowns.y if self.dissipates else unknowns.u
        matrix = self._dissipation.matrix if self._dissipation else {}
        self._coefficients = Coefficients(unknowns, term.coefficients, matrix)
        self._functions = FormFunctions(grid, unknowns.lowered, potentials=False)
        trials = grid.arguments(self._layout, 1)
        self._trials = {
            n: f for n, f in trials.items() if self.dissipates != (n in unknowns.fields.entries)
        }
        self._form = self._form_of(2, self._trials)
        if self._dissipation and not self._dissipation.is_proven:
            sampled = self._coefficients.functions.values()
            self.inputs = self._functions.inputs(self.label, self._form, sampled)
        self.integrations = [*self._coefficients.integrations.values()]
        self._coefficients.in_series = (
            [
                key
                for key, function in self._coefficients.functions.items()
                for form in (ufl.Form([integral]) for integral in self._form.integrals())
                if function in form.coefficients() and not tested_by_value(form)
            ]
            if any(not own.is_nodal for own in self.integrations)
            else []
        )
        self._role: Role = "dissipation" if self.dissipates else "diffusion"
        self._matrix: FormMatrix | None = FormMatrix(unknowns, self.label, self._role, self._form)
        self._structure = self._assembled = self._matrix.assemble()
        self._assembled_at: float | None = None
        self._noise: tuple[Sparse, Array] | None = None
        self._claims = self._dissipation.claims if self._dissipation else ()
        self.exists = bool(self._structure or self._claims) and self._coefficients.exist

        self.formulas = [*self._coefficients.formulas.values()]
        self.formulas += self._functions.formulas(self.label, self._form)
        used = {name for formula in self.formulas for name in formula.expression.variables}
        self._follows_field = bool(self._functions.unknown or used & set(unknowns.roots))
        self.is_constant = not (self._follows_field or "t" in used)
        if self.is_constant and not self._coefficients.varies:
            self._matrix = None

    def _form_of(self, rank: int, acted_on: dict[str, ufl.core.expr.Expr]) -> ufl.Form:
        u = self._functions.beside(self._coefficients.functions | acted_on)
        arguments = self.unknowns.grid.domain, u, tests_by_field(self.unknowns)
        return form_of(self.label, rank, self._term.form, *arguments)

    def begin(self, u: Array, ranges: Ranges) -> None:
        self._coefficients.begin(ranges)

    def check(self, x: Array) -> None:
        self._coefficients.check(x)
        if self._structure and self._dissipation and not self._dissipation.is_proven:
            operators = [block.operator for block in self._at(x, 0.0)]
            require_symmetric_and_not_negative(self.unknowns, self.label, operators)

    def cautions(self, x: Array, t: float) -> Iterator[str]:
        return self._coefficients.cautions(x, t)

    def _assign(self, x: Array, t: float) -> None:
        self._coefficients.assign(x, t)
        self._functions.assign(self.unknowns, x, t)

    def _at(self, x: Array, t: float) -> list[Sparse]:
        if self._matrix is not None and (self._follows_field or t != self._assembled_at):
            self._assign(x, t)
            self._assembled, self._assembled_at = self._matrix.assemble(), t
            if self.is_constant:
                self._matrix = None
        return self._assembled

    def blocks(self, x: Array, t: float) -> list[Block]:
        return [*self._at(x, t)]

    @functools.cached_property
    def _action(self) -> tuple[FormFunctions, list[Piece]]:
        """The form of known functions, whose vector is much cheaper than the matrix."""
        known = FormFunctions(self.unknowns.grid, self.unknowns.lowered, potentials=True)
        used = {argument.part() for argument in self._form.arguments() if argument.number()}
        functions = {n: known.named[n] if f.part() in used else f for n, f in self._trials.items()}
        return known, compiled(self.unknowns, self.label, self._form_of(1, functions))

    def add_flow(self, x: Array, t: float, flow: Array) -> None:
        # Diffusion sees a constant only through rounding, which a long step would magnify.
        acted_on = x if self.dissipates else self.unknowns.from_nearest_to_zero(x[self._span])
        if self._follows_field:
            known, pieces = self._action
            self._assign(x, t)
            known.assign(self.unknowns, acted_on, t)
            flow += assemble_vector(pieces, self.unknowns.balances)
            return
        for block in self._at(x, t):
            if self.dissipates:
                block.operator.add_product(acted_on[self._span], flow)
            else:
                flow += self._without_rounding(block, acted_on)

    def _without_rounding(self, block: Sparse, u: Array) -> Array:
        """A block's product with u, which is exactly 0 wherever u is flat.

        Rounding errors there would grow, if the flat value is an unstable one.
        """
        result, unknowns = block.operator @ u, self.unknowns
        if block.hints is None:
            return result
        if self._noise is None or self._noise[0] is not block:
            self._noise = block, 8 * ULP * (block.operator.absolute() @ np.ones(len(u)))
        result[np.abs(result) <= self._noise[1] * np.abs(u[unknowns.partner])] = 0.0
        return result

    def _conduction(self, form: ufl.Form, key: str) -> VariableFlux | None:
        """Recognise an integral as ∫ m ∇w·∇v or ∫ m w v, or else return None."""
        domain, coefficients = self.unknowns.grid.domain, self._coefficients
        (test, trial), on = form.arguments(), self._term.coefficients[key].on
        row = [*self.unknowns.balances.entries][test.part()]
        column = [*self._layout.entries][trial.part()]
        if {self.unknowns.lowered[name].on for name in (row, column)} == {on}:
            for kind in (along_gradients, node_by_node):
                if form.equals(kind(domain, on, coefficients.functions[key], trial, test)):
                    formula, floor = coefficients.formulas[key].expression, coefficients.floor(key)
                    least = coefficients.wall_floor(key)
                    return VariableFlux(row, column, kind is along_gradients, formula, floor, least)
        return None

    def describe(self, x: Array, spec: KernelSpec) -> bool:
        if self.is_constant:
            spec.matrices += self._at(x, 0.0)
            return True
        is_nodal = all(own.is_nodal for own in self.integrations)
        if self._functions.named.made or self._coefficients.has_cross_terms or not is_nodal:
            return False
        constant, functions = [], self._coefficients.functions
        for integral in self._form.integrals():
            form = ufl.Form([integral])
            if not (keys := [key for key, f in functions.items() if f in form.coefficients()]):
                constant.append(integral)
            elif conduction := self._conduction(form, keys[0]):
                spec.variable_fluxes.append(conduction)
            else:
                return False
        rest = FormMatrix(self.unknowns, self.label, self._role, ufl.Form(constant))
        spec.matrices += rest.assemble()
        return True

    def constraints(self, patches: Patches) -> list[Constraint]:
        """The conditions for conservation.

        A form that depends on the state is judged by its shape.
        """
        parts = tested_by_value(self._form)
        if self._functions.named.made or not parts:
            found = patches.losses(parts)
        else:
            found = patches.null_space([block.operator for block in self._structure])
        tested = {argument.part() for argument in self._form.arguments()}
        for claim in self._claims:
            if not patches.keeps(claim.fields, found, tested):
                raise InputError(claim.complaint)
        return found
