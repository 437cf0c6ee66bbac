"""A kernel's other terms: the formulas on stencils, and those that it cannot compile."""

from collections.abc import Sequence

import numpy as np

from .._base.arrays import Array
from .._base.errors import SolveFailure
from .._base.parallel import anywhere
from .._fem.operators import Operator, global_range, matrix_sum
from .._kernel.loop import Binding
from .._kernel.store import Buffer, Call, Store, entries, scalar
from .._problem.problem import Problem
from .._problem.terms.base import DiscreteTerm, StencilFormulas
from .._symbolic.calculus import split_name
from .._symbolic.expression import Expression
from .rows import RowAssembler
from .workspace import Workspace

_CALL, _ENTRY = 5e4, 40.0  # the cost of a term and of each of its nodes, in nanoseconds


def stencil_calls(space: Workspace, term: StencilFormulas, total: RowAssembler) -> list[Call]:
    """The calls that evaluate some formulas at a stencil's points, for `total` to add up."""
    count, comm = term.points.shape[1], space.comm
    operands: dict[str, Expression] = {"t": scalar(space.numbers, 0)}
    for name, operator in term.inputs.items():
        operands[name] = space.product(name, operator.rows(), bool(split_name(name)[0]))
    binding, store = (
        Binding(operands.__getitem__, lambda: term.points),
        Store(comm, count * len(term.outputs)),
    )
    values, numbers = store.buffer(), global_range(comm, store.size)
    assignments, matrices = [], []
    for i, (test, formula) in enumerate(term.outputs):
        own = slice(i * count, (i + 1) * count)
        assignments.append((entries(values, own), binding.value(formula)))
        select = Operator.selection(comm, numbers[own], store.size, -1.0 if term.changed else 1.0)
        matrices.append(test.matrix.matMult(select.matrix))
    total.add_product(Operator(matrix_sum(matrices)), store, values)
    space.stores.append(store)
    return [*space.loop(count, assignments), *store.exchange(values)]


class Remainder:
    """Terms that evaluate themselves in each stage, into an array that the loops then read."""

    def __init__(
        self, space: Workspace, problem: Problem, terms: Sequence[DiscreteTerm], total: RowAssembler
    ) -> None:
        self._space, self._problem, self._terms = space, problem, terms
        self._is_force = total.layout is problem.unknowns.fields
        self._buffer = Buffer(np.zeros(total.layout.size))
        self.calls: list[Call] = [self._evaluate] if terms else []
        if terms:
            total.add_array(self._buffer)
            nodes = problem.unknowns.grid.nodes.count
            space.work[self._evaluate] = sum(t.work or _CALL + _ENTRY * nodes for t in terms)

    def _state(self, t: float) -> Array:
        space, unknowns = self._space, self._problem.unknowns
        w = space.potentials.values[unknowns.w.start - unknowns.y.start :]
        if anywhere(space.comm, not np.isfinite(space.fields.values.sum())):
            raise SolveFailure("a value was not finite")
        self._problem.integrals.fill(x := np.concatenate([space.fields.values, w]), t)
        return x

    def _evaluate(self) -> None:
        unknowns, t = self._problem.unknowns, float(self._space.numbers.array[0])
        x = self._state(t)
        force, gain, loss = np.zeros(unknowns.fields.size), *np.zeros((2, unknowns.balances.size))
        for term in self._terms:
            if term.is_source:
                term.add_sources(t, force, gain)
            elif term.has_loss:
                term.add_loss(x, t, loss)
            else:
                term.add_gradient(x[unknowns.u], t, force)
        self._buffer.array[:] = force if self._is_force else gain - loss
