"""The stages of an explicit step, from the problem itself or from a list of compiled loops."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from .._base.arrays import Array, Indices, listed
from .._base.errors import RunError, SolveFailure
from .._base.parallel import anywhere
from .._fem.layout import WALL
from .._kernel.store import Buffer, Call, scalar
from .._model.features import has_robin_tie, rate_order
from .._model.kinds import Diffusion
from .._model.lowered import FieldSpec
from .._problem.consistency import free_rate, hold
from .._problem.problem import Problem
from .._problem.terms.base import KernelSpec, StencilFormulas
from .._symbolic.calculus import fields_under
from .._symbolic.expression import Expression, Term, expression
from .beyond import Remainder, stencil_calls
from .holding import Holding
from .rows import EdgeFluxOperator, RowAssembler
from .wall_schur import WallSchurSolve
from .workspace import NodeOperands, Workspace


class Stages(ABC):
    """The stages of an explicit step, which each follow from the two before.

    With the rate F(Y, t), each row (t, a, b, c, d) of coefficients gives the next stage:

        Y ← Y₀ + a (Y − Y₀) + b (Y_before − Y₀) + c (F(Y, t) + p) + d (F₀ + p)

    The push p is a small rate that is the same at every stage.

    Attributes:
        evaluations: how often the rate has been evaluated.
        work: the cost of a stage, in nanoseconds of one typical core.
        holding: what keeps the fixed values.
    """

    _problem: Problem
    is_compiled: bool
    work: float
    holding: Holding
    evaluations = 0

    @abstractmethod
    def begin(self, x: Array, rate: Array, first: Array, push: Array | None = None) -> None:
        """Start from Y₀ with its potentials and its rate F₀. The next stage is `first`."""

    @abstractmethod
    def advance(self, rows: Array | Sequence[Sequence[float]]) -> Array:
        """Take some stages, and return the last. It may not be finite."""

    @abstractmethod
    def _free_rate(self, u: Array, t: float) -> tuple[Array, Array]:
        """As `evaluate`, but with nothing fixed."""

    def evaluate(self, u: Array, t: float) -> tuple[Array, Array]:
        """The vector x and the exact rate of a state near Y₀. This ends the recurrence."""
        x, rate = self._free_rate(u, t)
        if self._problem.fixed:
            hold(self._problem, x, rate, t)
        return x, rate


class Assembled(Stages):
    """Stages that take the rate from the problem itself, and so serve any model."""

    is_compiled = False

    def __init__(self, problem: Problem) -> None:
        self._problem, self.holding, unknowns = problem, Holding(problem), problem.unknowns
        has_solve = anywhere(problem.comm, len(unknowns.free_traces()[0]))
        self.work = (2e5 + 150 * problem.comm.allreduce(unknowns.size)) * (1 + 4 * has_solve)

    def begin(self, x: Array, rate: Array, first: Array, push: Array | None = None) -> None:
        self._start, self._rate = x[: len(rate)], rate
        self._push = 0.0 if push is None else push
        self._moves = first - self._start, np.zeros(len(rate))
        self.holding.begin(x, rate, first)

    def advance(self, rows: Array | Sequence[Sequence[float]]) -> Array:
        for row in rows:
            (t, a, b, c, d), (now, before) = row, self._moves
            rate = self._free_rate(self._start + now, t)[1]
            move = a * now + b * before + c * rate + d * self._rate + (c + d) * self._push
            if self.holding:
                start = self._start[at := self.holding.places]
                move[at] = self.holding.corrected(row, start + move[at]) - start
            self._moves = move, now
        return self._start + self._moves[0]

    def _free_rate(self, u: Array, t: float) -> tuple[Array, Array]:
        problem = self._problem
        self.evaluations += 1
        if anywhere(problem.comm, not np.isfinite(u.sum())):
            raise SolveFailure("a value was not finite")
        PETSc.garbage_cleanup(problem.comm)
        try:
            return free_rate(problem, u, t)
        except RunError:
            problem.sources(t)  # no shorter step cures a source that has no value
            raise SolveFailure("the chemical potentials on the wall could not be found") from None


def _shared_potentials(problem: Problem) -> list[str]:
    """The blocks of the balances that evolve some unknown together."""
    unknowns, rows = problem.unknowns, np.concatenate(problem.unknowns.free_traces())
    return [
        name
        for name, block in unknowns.balances.blocks.items()
        if anywhere(problem.comm, ((block.start <= rows) & (rows < block.stop)).any())
    ]


def can_compile(problem: Problem, spec: KernelSpec) -> bool:
    """Whether a kernel can serve.

    It cannot if the potentials that the wall shares are found from more than a dissipation that it
    knows, or if it does not know a term in dt.
    """
    if any(term.has_inertia for term in spec.remainder):
        return False
    shared, lowered = {*_shared_potentials(problem)}, problem.unknowns.lowered
    late = [
        term.changed for term in spec.remainder if term.has_loss and not term.ignores_potentials
    ]
    late += [term.changed for term in spec.stencils if _reads_potentials(problem, term)]
    late += [[t.block] for t in spec.gains if fields_under(t.formula) & shared]
    for term in (term for term in lowered.of_kind(Diffusion) if term.on_potentials):
        late.append([own.equation for own in lowered[term.fluxes[0].row].balances])
    return not any(shared.intersection(rows) for rows in late)


def _reads_potentials(problem: Problem, term: StencilFormulas) -> bool:
    return any(
        problem.unknowns.layout_of(name) is problem.unknowns.balances for name in term.inputs
    )


class Kernel(Stages):
    is_compiled = True

    def __init__(
        self, problem: Problem, spec: KernelSpec, x: Array, t: float, accuracy: float
    ) -> None:
        self._problem, self.holding = problem, Holding(problem)
        self._unknowns = unknowns = problem.unknowns
        self._space = space = Workspace(unknowns)
        self._before, self._start, self._rate, self._push = (
            space.fields.store.buffer() for _ in range(4)
        )
        force = RowAssembler(space, unknowns.fields, spec.forces)
        gain = RowAssembler(space, unknowns.balances, spec.gains)
        for role, total, vector, sign in [
            ("stiffness", force, space.fields, 1),
            ("dissipation", gain, space.potentials, -1),
            ("diffusion", gain, space.fields, -1),
        ]:
            total.add_matrices([b.operator for b in spec.matrices if b.role == role], vector, sign)
        self._edge_fluxes = edge_fluxes = [
            EdgeFluxOperator(space, term, gain) for term in spec.variable_fluxes
        ]
        early, late, shared = list[Call](), list[Call](), _shared_potentials(problem)
        for own in spec.stencils:
            calls = stencil_calls(space, own, gain if own.changed else force)
            (late if _reads_potentials(problem, own) else early).extend(calls)
        forces = [term for term in spec.remainder if not term.has_loss]
        early += Remainder(space, problem, forces, force).calls
        gains = [term for term in spec.remainder if term.has_loss or term.is_source]
        # The wall's potentials need all that changes their balances. The rest can wait for them.
        needed = [term for term in gains if shared and (term.is_source or term.ignores_potentials)]
        early += Remainder(space, problem, needed, gain).calls
        late += Remainder(space, problem, [t for t in gains if t not in needed], gain).calls
        self._schur = None
        if shared:
            jacobian = problem.lagged_jacobian(x, t, 0.0)
            self._schur = WallSchurSolve(
                space, problem, spec, gain, edge_fluxes, jacobian, accuracy
            )

        first = [*space.fields.exchange(), *early, *self._potentials(force)]
        del force  # whose matrices are packed now
        first += [call for edge_flux in edge_fluxes for call in edge_flux.update]
        last = space.potentials.exchange() if unknowns.y.start else []
        last += [*late, *(call for edge_flux in edge_fluxes for call in edge_flux.conduct)]
        used = rate_order(unknowns.lowered) or []
        for field in map(unknowns.lowered.__getitem__, dict.fromkeys([*used, *unknowns.roots])):
            last += [] if field.integral else self._next_stage(field, gain, field.name in used)
        last.append(functools.partial(space.fields.buffer.swap, self._before))
        del gain
        for store in space.stores:
            store.allocate()
        middles = self._schur.calls() if self._schur else ([], [])
        self._rough, self._exact = ([*first, *middle, *last] for middle in middles)
        work = 1000 + sum(space.work.get(call, 0) for call in self._rough)
        self.work = 2 ** (round(4 * math.log2(work)) / 4)  # so that all rank counts agree

    def _divisors(self, balance: str, weights: Array, leads_only: bool = False) -> Array:
        """The weights of a block of the balances as a nodal array, which is infinite off it."""
        unknowns, nodal = self._unknowns, np.full(self._unknowns.grid.nodes.size, np.inf)
        rows = listed(unknowns.balances.blocks[balance])
        rows = rows[unknowns.lead[unknowns.partner[rows]] == rows] if leads_only else rows
        nodal[unknowns.balances.node_of[rows]] = weights[rows]
        return nodal

    def _potentials(self, force: RowAssembler) -> list[Call]:
        """The loops that find the potentials: one for each side, and one for each sector."""
        space, calls, later = self._space, [], []
        roots = [self._unknowns.lowered[root] for root in self._unknowns.roots]
        fields = [field for root in roots if root.has_potential for field in root.balances]
        whole = [(self._unknowns.side(f.name), f) for f in fields if not f.sector_of]
        groups = [[f for own, f in whole if own == side] for side in space.nodes]
        for group in filter(None, [*groups, *([f] for f in fields if f.sector_of)]):
            nodes, assignments = self._nodes_of(group[0]), []
            view = NodeOperands(space, nodes)
            for field in group:
                divisors = self._divisors(field.potential, self._unknowns.lumped_mass, True)
                target = functools.partial(space.potentials.at, field.potential)
                assignments.append((target(nodes), force.at(field.whole, view, divisors[nodes])))
                later += force.on_sites(field.whole, divisors, target)
            calls += space.loop(len(nodes), assignments)
        return calls + later

    def _nodes_of(self, field: FieldSpec) -> Indices:
        if field.sector_of:
            return np.flatnonzero(
                np.isfinite(self._divisors(field.potential, self._unknowns.storage, True))
            )
        return self._space.nodes[self._unknowns.side(field.name)]

    def _rate_of(
        self, field: FieldSpec, gain: RowAssembler, view: NodeOperands, into: Buffer, factor: Term
    ) -> tuple[Expression, list[Call]]:
        """Most of a field's rate, and the loops that add a multiple of the rest to a buffer."""
        space, schur, storage, later = (
            self._space,
            self._schur,
            self._unknowns.storage,
            list[Call](),
        )
        target = functools.partial(space.fields.at, field.name, buffer=into)
        divisors = None if field.sectors else self._divisors(field.equation, storage)
        by_wall = [(sector.potential, self._nodes_of(sector)) for sector in field.sectors]
        reads_wall = schur and schur.reads_wall and schur.trace.trace_of == field.name
        if schur and reads_wall and divisors is not None:
            by_wall = [(schur.trace.potential, space.nodes[WALL])]
            divisors[space.nodes[WALL]] = np.inf
        for balance, wall in by_wall:
            own, total = self._divisors(balance, storage, bool(field.sectors)), target(wall)
            rate = gain.at(balance, NodeOperands(space, wall), own[wall])
            later += space.loop(len(wall), [(total, total + factor * rate)])
            later += gain.on_sites(balance, own, target, factor)
        if divisors is None:
            return expression(0.0), later
        later += gain.on_sites(field.equation, divisors, target, factor)
        return gain.at(field.equation, view, divisors[view.nodes]), later

    def _next_stage(self, field: FieldSpec, gain: RowAssembler, keeps_rate: bool) -> list[Call]:
        """The loops that write a field's next stage over the one before the present.

        Each field has its own, since a loop that reads dozens of arrays waits for the memory.
        """
        space, earlier = self._space, list[Call]()
        view = NodeOperands(space, space.nodes[self._unknowns.side(field.name)])
        a, b, c, d, is_stage = (scalar(space.numbers, place) for place in range(1, 6))
        if keeps_rate:
            own, later = self._rate_of(field, gain, view, space.rates, 1.0)
            kept = space.fields.at(field.name, view.nodes, space.rates)
            earlier, later = [*space.loop(len(view.nodes), [(kept, own)]), *later], []
            rate: Expression = kept
        else:
            rate, later = self._rate_of(field, gain, view, self._before, c)
        before, start, first_rate, push = (
            space.fields.at(field.name, view.nodes, buffer)
            for buffer in (self._before, self._start, self._rate, self._push)
        )
        move = a * (view[field.name] - start) + b * (before - start) + d * first_rate
        move += is_stage * (c + d) * push + c * rate
        return [*earlier, *space.loop(len(view.nodes), [(before, is_stage * start + move)]), *later]

    def begin(self, x: Array, rate: Array, first: Array, push: Array | None = None) -> None:
        own, start = self._space.fields.store.own, x[: len(rate)]
        own(self._start)[:], own(self._before)[:], own(self._rate)[:] = start, start, rate
        self._space.fields.values[:], own(self._push)[:] = first, 0.0 if push is None else push
        self.holding.begin(x, rate, first)
        if self._schur:
            self._schur.anchor(x)

    def advance(self, rows: Array | Sequence[Sequence[float]]) -> Array:
        space, calls = self._space, self._rough
        space.numbers.array[5], numbers = 1.0, space.numbers.array[:5]
        for edge_flux in self._edge_fluxes:
            edge_flux.span(rows[0][0], rows[-1][0])
        for row in rows:
            numbers[:] = row
            for call in calls:
                call()
            if self.holding:
                values, at = space.fields.values, self.holding.places
                values[at] = self.holding.corrected(row, values[at])
        self.evaluations += len(rows)
        return space.fields.values.copy()

    def _free_rate(self, u: Array, t: float) -> tuple[Array, Array]:
        space, fields, unknowns = self._space, self._space.fields, self._unknowns
        fields.values[:] = u
        self._before.array[:] = 0.0
        space.numbers.array[:] = t, 0, 0, 1, 0, 0
        for edge_flux in self._edge_fluxes:
            edge_flux.span(t, t)
        for call in self._exact:
            call()
        self.evaluations += 1
        w = space.potentials.values
        x = np.concatenate([u, w[unknowns.w.start - unknowns.y.start :]])
        self._problem.integrals.fill(x, t)
        return x, fields.values.copy()


def stages_for(problem: Problem, x: Array, t: float, accuracy: float) -> Stages:
    """Make the stages of a problem: a compiled kernel, if that can serve.

    `accuracy` is the error that a stage's rate may have, relative to its change within the step.
    """
    if has_robin_tie(problem.unknowns.lowered) or not problem.has_explicit_rate:
        raise RunError("the fields have no explicit rate.")
    if not can_compile(problem, spec := problem.spec(x)):
        return Assembled(problem)
    return Kernel(problem, spec, x, t, accuracy)
