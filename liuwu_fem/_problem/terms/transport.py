"""Terms that are matrices: gradient energies, dissipations and diffusion."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import TypeVar, cast

import numpy as np
import ufl

from ..._base.arrays import ULP, Array
from ..._base.errors import InputError
from ..._fem.assembly import CompiledBlock, MatrixAssembler, assemble_vector
from ..._fem.domain import Domain
from ..._fem.layout import GLOBAL, Entry, Layout
from ..._fem.operators import Operator
from ..._model import kinds, weak_forms
from ..._symbolic.calculus import fields_under
from ..invariants import Constraint, Patches
from ..jacobian import Block, Role, Sparse
from ..space import MixedSpace
from .base import DiscreteTerm, KernelSpec, Ranges, VariableFlux
from .coefficients import Coefficients
from .forms import (
    FormFunctions,
    FormMatrix,
    compiled,
    derivative,
    form_of,
    tested_blocks,
    tested_by_value,
    tests_by_field,
)
from .general import require_symmetric_and_not_negative
from .sampling import blocks_in

_Matrix = TypeVar("_Matrix", kinds.QuadraticEnergy, kinds.Transport)


def _seen_from(unknowns: MixedSpace, side: int, term: _Matrix) -> tuple[Domain, _Matrix]:
    """What a term's form takes. On a subdomain, it is a term of that mesh's whole bulk."""
    if side <= GLOBAL:
        return unknowns.grid.domain, term
    term = replace(term, place=kinds.Place("bulk"))
    if not unknowns.grid.dimension(side):  # points have no gradient
        term = term.without_gradients()
    return cast(Domain, unknowns.grid.subdomain(side)), term


class QuadraticEnergyTerm(DiscreteTerm):
    """½ uᵀA u, with a matrix that is assembled once."""

    is_constant = True

    def __init__(self, unknowns: MixedSpace, term: kinds.QuadraticEnergy) -> None:
        super().__init__(unknowns, term)
        side = unknowns.side_for_forms(term.place)
        v, u = (unknowns.grid.arguments(unknowns.fields, number, side) for number in (0, 1))
        form = weak_forms.stiffness(*_seen_from(unknowns, side, term), u, v)
        self._of_gradients = not tested_by_value(form)
        matrix = FormMatrix(unknowns, self.label, "stiffness", form, self._of_gradients)
        self._blocks = matrix.assemble()
        self._on_wall = term.place.on == "wall"
        self.exists = not all(block.operator.is_empty for block in self._blocks)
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

    Its `blocks` leave out the derivatives of those coefficients, which keeps D symmetric.
    """

    has_loss = True

    def __init__(self, unknowns: MixedSpace, term: kinds.Transport) -> None:
        super().__init__(unknowns, term)
        self._term, grid, self._side = term, unknowns.grid, unknowns.side_for_forms(term.place)
        self._dissipation = term if isinstance(term, kinds.Dissipation) else None
        self.dissipates = self._dissipation is not None
        self.ignores_potentials = isinstance(term, kinds.Diffusion) and not term.on_potentials
        self._layout = unknowns.fields if self.ignores_potentials else unknowns.balances
        self._span = unknowns.u if self.ignores_potentials else unknowns.y
        self._coefficients = Coefficients(unknowns, term)
        self._functions = FormFunctions(grid, unknowns.lowered, False, self._side)
        trials = grid.arguments(self._layout, 1, self._side)
        self._trials = {
            n: f
            for n, f in trials.items()
            if self.ignores_potentials == (n in unknowns.fields.entries)
        }
        self._form = self._form_of(2, self._trials)
        self.changed = tested_blocks(unknowns, self._form)
        if term.form:
            sampled = self._coefficients.functions.values()
            self.inputs = self._functions.inputs(self.label, self._form, sampled)
        self.integrations = [*self._coefficients.integrations.values()]
        if not all(own.is_nodal for own in self.integrations):
            self._coefficients.in_series = [
                key
                for key, function in self._coefficients.functions.items()
                for form in (ufl.Form([integral]) for integral in self._form.integrals())
                if function in form.coefficients() and not tested_by_value(form)
            ]
        self._role: Role = "diffusion" if self.ignores_potentials else "dissipation"
        self._matrix: FormMatrix | None = FormMatrix(unknowns, self.label, self._role, self._form)
        self._structure = self._assembled = self._matrix.assemble()
        self._assembled_at: float | None = None
        self._noise: tuple[Sparse, Array] | None = None
        self._claims = self._dissipation.claims if self._dissipation else ()
        self.exists = bool(self._structure or self._claims) and self._coefficients.exist

        self.formulas = [*self._coefficients.formulas.values()]
        self.formulas += self._functions.formulas(self.label, self._form)
        used = {name for formula in self.formulas for name in formula.expression.variables}
        self._follows_field = bool(self._functions.unknown or used - set("xyzt"))
        self.is_constant = not (self._follows_field or "t" in used)
        if self.is_constant and not self._coefficients.varies:
            self._matrix = None

    def _form_of(
        self, rank: int, acted_on: kinds.Functions, term: kinds.Transport | None = None
    ) -> ufl.Form:
        u = self._functions.beside({**self._coefficients.functions, **acted_on})
        domain, own = _seen_from(self.unknowns, self._side, term or self._term)
        v = tests_by_field(self.unknowns, self._side)
        if self._side > GLOBAL:
            return weak_forms.transport(domain, own, u, v)
        return form_of(self.label, rank, weak_forms.transport, domain, own, u, v)

    def begin(self, u: Array, ranges: Ranges) -> None:
        self._begun = u, ranges
        self._coefficients.begin(u, ranges)

    def check(self, x: Array) -> None:
        self._coefficients.check(x)
        if self._structure and self._term.form:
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
    def _known(self) -> tuple[FormFunctions, kinds.Functions]:
        """Functions that take the place of the trial functions, and the holder that fills them."""
        known = FormFunctions(self.unknowns.grid, self.unknowns.lowered, True, self._side)
        used = {argument.part() for argument in self._form.arguments() if argument.number()}
        functions = {n: known.named[n] if f.part() in used else f for n, f in self._trials.items()}
        return known, functions

    @functools.cached_property
    def _action(self) -> list[CompiledBlock]:
        """The form of known functions, whose vector is much cheaper than the matrix."""
        return compiled(self.unknowns, self.label, self._form_of(1, self._known[1]))

    def _by_coefficients(self, x: Array, t: float, name: str) -> tuple[Operator, Layout]:
        """The derivative of the loss by a block of x, through the coefficients.

        It has a column for the value at each node of the term's side, in the layout beside it.
        """
        unknowns, own = self.unknowns, Coefficients(self.unknowns, self._term, as_functions=True)
        own.in_series = self._coefficients.in_series
        own.begin(*self._begun)
        own.assign(x, t)
        layout = Layout([Entry("own", unknowns.grid.nodes, self._side)])
        trial = unknowns.grid.arguments(layout, 1, self._side)["own"]
        directions = [
            (own.functions[k], slope * trial) for k, slope in own.slopes(x, t, name).items()
        ]
        form = derivative(self._form_of(1, {**self._known[1], **own.functions}), directions)
        self._assign_all(x, t)
        pieces = compiled(unknowns, self.label, form)
        return MatrixAssembler(pieces, unknowns.balances, layout).assemble(), layout

    def _assign_all(self, x: Array, t: float) -> None:
        self._assign(x, t)
        self._known[0].assign(self.unknowns, x, t)

    def coefficient_blocks(self, x: Array, t: float) -> list[Block]:
        unknowns, fields, found = self.unknowns, self.unknowns.fields, list[Block]()
        formulas = self._coefficients.formulas.values()
        for name in sorted(
            {name for formula in formulas for name in blocks_in(formula.expression)}
        ):
            matrix, layout = self._by_coefficients(x, t, name)
            values = unknowns.selection(layout, "own").matrix.transposeMatMult(
                unknowns.functional(name).matrix
            )
            found.append(Sparse("diffusion", Operator(matrix.matrix.matMult(values)), None))
        if self._functions.unknown:
            action = self._form_of(1, self._known[1])
            self._assign_all(x, t)
            form = self._functions.derivative(action, unknowns.grid.arguments(fields, 1))
            found += FormMatrix(unknowns, self.label, "diffusion", form, False).assemble()
        return found

    def add_loss(self, x: Array, t: float, loss: Array) -> None:
        # Diffusion sees a constant only through rounding, which a long step would magnify.
        acted_on = (
            self.unknowns.from_nearest_to_zero(x[self._span]) if self.ignores_potentials else x
        )
        if self._follows_field:
            pieces = self._action
            self._assign(x, t)
            self._known[0].assign(self.unknowns, acted_on, t)
            loss += assemble_vector(pieces, self.unknowns.balances)
            return
        for block in self._at(x, t):
            if not self.ignores_potentials:
                block.operator.add_product(acted_on[self._span], loss)
            else:
                loss += self._without_rounding(block, acted_on)

    def _without_rounding(self, block: Sparse, u: Array) -> Array:
        """A block's product with u, which is exactly 0 wherever u is flat.

        Rounding errors there would grow, if the flat value is an unstable one.
        """
        result, unknowns = block.operator @ u, self.unknowns
        if block.structure is None:
            return result
        if self._noise is None or self._noise[0] is not block:
            self._noise = block, 8 * ULP * (block.operator.absolute() @ np.ones(len(u)))
        result[np.abs(result) <= self._noise[1] * np.abs(u[unknowns.partner])] = 0.0
        return result

    def describe(self, x: Array, spec: KernelSpec) -> bool:
        if self.is_constant:
            spec.matrices += self._at(x, 0.0)
            return True
        term, coefficients = self._term, self._coefficients
        is_nodal = all(own.is_nodal for own in self.integrations)
        is_whole = term.place.is_whole or self._side > GLOBAL
        if term.form or coefficients.has_cross_terms or not (is_nodal and is_whole):
            return False
        lowered, used = self.unknowns.lowered, (fields_under(f.expression) for f in self.formulas)
        is_global = any(lowered[name].on == "global" for own in used for name in own - set("xyzt"))
        if is_global or any(flux.axes for flux in term.fluxes):
            return False
        has_gradients = self.unknowns.grid.dimension(self._side) > 0
        for row, column, key, follows_gradient, _ in term.fluxes:
            if has_gradients or not follows_gradient:
                ends = self.unknowns.lowered[row].equation, column, self._side
                limits = coefficients.floor(key), coefficients.wall_floor(key)
                formula = coefficients.formulas[key].expression
                spec.variable_fluxes.append(VariableFlux(*ends, follows_gradient, formula, *limits))
        form = self._form_of(2, self._trials, replace(term, fluxes=()))
        spec.matrices += FormMatrix(self.unknowns, self.label, self._role, form).assemble()
        return True

    @functools.cached_property
    def _tested_by_value(self) -> set[int]:
        return tested_by_value(self._form)

    def constraints(self, patches: Patches) -> list[Constraint]:
        """The conditions for conservation.

        A form that depends on the state is judged by its shape.
        """
        parts = self._tested_by_value
        if self._functions.named.made or not parts:
            found = patches.losses(parts)
        else:
            found = patches.null_space([block.operator for block in self._structure])
        tested = {argument.part() for argument in self._form.arguments()}
        for claim in self._claims:
            if not patches.keeps(claim.fields, found, tested):
                raise InputError(claim.complaint)
        return found
