"""The arrays of a kernel, and the operands by which its loops read the blocks of x.

A long train of pulses is such an operand too, which NumPy fills from the few that are alive.
Compiled into the loop, every pulse would be evaluated at every node in every stage.
"""

from collections.abc import Callable, Mapping

import numpy as np
from mpi4py import MPI
from scipy import sparse

from .._base.arrays import Array, Indices, compact
from .._base.parallel import anywhere, extent, total
from .._fem.layout import BULK, Layout
from .._kernel.loop import Binding, Loop
from .._kernel.store import Buffer, Call, Operand, Packed, Store, entries, given, product, scalar
from .._model.kinds import Inertia
from .._problem.space import MixedSpace
from .._symbolic.calculus import GRADIENT, derivatives_in, split_name
from .._symbolic.expression import Expression, expression, nodes, variable
from .._symbolic.intervals import Interval
from .._symbolic.program import at_points
from .._symbolic.timeline import TimedProgram, Timeline, gate_count

_MANY_GATES = 32  # switches in time: with fewer, the whole formula is compiled into the loop
_SOME_TIMES = 1.1 * 16.0 ** np.arange(-5, 6)  # these cover any usual units, and are not round
_CALL, _ENTRY = 3e4, 5.0  # the cost of a feed and of each of its values, in nanoseconds


def with_train_replaced(
    comm: MPI.Comm,
    formula: Expression,
    points: Callable[[], Array],
    replace: Callable[[Expression], Expression],
) -> Expression:
    """Replace the least part that has all of a formula's gates, if most of them are ever idle."""
    if gate_count([formula.bound]) <= _MANY_GATES:
        return formula
    formula = formula.bound
    path = [formula]
    while len(gated := [o for o in path[-1].operands if gate_count([o])]) == 1:
        path += gated
    box = {name: Interval.of(*extent(comm, x)) for name, x in at_points(points()).items()}
    timeline = Timeline([old := path.pop()], box)
    if any(timeline.at(time).gates > timeline.whole.gates / 2 for time in _SOME_TIMES):
        return formula
    new = replace(old)
    for node in reversed(path):
        operands = tuple(new if operand is old else operand for operand in node.operands)
        old, new = node, Expression(node.operation, operands)
    return new


class PulseTrain:
    """A formula at some points, whose variables are operands that need no matrix.

    Attributes:
        operand: the values, as of the last call of `fill`.
        work: the cost of that call, in nanoseconds of one typical core.
    """

    def __init__(
        self, comm: MPI.Comm, formula: Expression, points: Array, operands: Mapping[str, Operand]
    ) -> None:
        names = sorted(formula.variables - set("xyzt"))
        self._program = TimedProgram([formula], names, at_points(points))
        self._time, self._others = operands["t"], [operands[name] for name in names]
        is_scalar = formula.variables == {"t"}
        self._size = 1 if is_scalar else points.shape[1]
        self.operand = Operand(buffer=Buffer(np.zeros(self._size)), is_scalar=is_scalar)
        self.work = _CALL + _ENTRY * total(comm, 0 if is_scalar else self._size)

    def fill(self) -> None:
        others = (
            o.buffer.array[slice(o.start, o.start + self._size) if o.indices is None else o.indices]
            for o in self._others
        )
        time = float(self._time.buffer.array[self._time.start])
        self.operand.buffer.array[:] = self._program(time, *others)[0]


def localised(rows: sparse.csr_array, store: Store) -> sparse.csr_array:
    """A copy of some rows, with their global columns turned into places in a store's buffers."""
    columns = store.columns(rows.indices)
    shape = rows.shape[0], int(columns.max(initial=0)) + 1
    return sparse.csr_array((rows.data, columns, rows.indptr), shape)


class Vector:
    """A vector with a layout, and its first buffer."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.store = layout, Store(layout.comm, layout.size)
        self.buffer = self.store.buffer()

    @property
    def values(self) -> Array:
        return self.store.own(self.buffer)

    def at(self, name: str, nodes: Indices, buffer: Buffer | None = None) -> Operand:
        return entries(buffer or self.buffer, compact(self.layout.at(name, nodes)))

    def exchange(self) -> list[Call]:
        return self.store.exchange(self.buffer)


class Workspace:
    """The arrays and the loops that the parts of a kernel share.

    Attributes:
        nodes: the nodes of each side, by its number.
        reach: how many nodes a row of a matrix reaches along a line, on a grid of a higher degree.
        fields, potentials: the stage at which the rate is taken, and its potentials.
        rates: the rates of those fields whose dt a formula uses.
        numbers: the time, and after it the coefficients of the stage.
        work: the cost of each call, in nanoseconds of one typical core.
        feeds: the feed that fills each of some operands.
        stores: the stores that must be allocated once the loops are made.
    """

    def __init__(self, unknowns: MixedSpace) -> None:
        self.unknowns, self.comm, grid = unknowns, unknowns.comm, unknowns.grid
        self.is_grid, self.nodes = grid.nodes.is_grid, {s: grid.nodes.on(s) for s in grid.sides}
        self.reach = grid.domain.degree * (self.is_grid and grid.domain.degree > 1)
        self.fields, self.potentials = Vector(unknowns.fields), Vector(unknowns.balances)
        self.stores = [self.fields.store, self.potentials.store]
        self.rates = self.fields.store.buffer() if unknowns.lowered.of_kind(Inertia) else Buffer()
        self.numbers = Buffer(np.zeros(6))
        self.work: dict[Call, float] = {}
        self.feeds: dict[Expression, PulseTrain] = {}
        self._loops: list[Loop] = []

    def loop(self, size: int, assignments: list[tuple[Operand, Expression]]) -> list[Call]:
        if not (assignments and anywhere(self.comm, size)):
            return []
        self._loops.append(loop := Loop(self.comm, size, assignments))
        own = (0.1 if self.is_grid else 0.4) * loop.entries + 0.025 * loop.operations
        self.work[loop.run] = 350 + total(self.comm, own)
        read = nodes(value for _, value in assignments) if self.feeds else []
        feeds = [self.feeds[node] for node in read if node in self.feeds]
        self.work |= {feed.fill: feed.work for feed in feeds}
        return [*(feed.fill for feed in feeds), loop.run]

    def product(self, name: str, rows: sparse.csr_array, is_difference: bool) -> Operand:
        """The product of some rows with the vector that has a variable.

        If they take differences, it is exactly 0 for a constant.
        """
        is_field = self.unknowns.layout_of(name) is self.unknowns.fields
        matrix = localised(rows, (vector := self.fields if is_field else self.potentials).store)
        if not is_difference:
            return product(Packed(matrix), vector.buffer)
        firsts = matrix.indptr[:-1][has_any := np.diff(matrix.indptr) > 0]
        own = np.zeros(len(has_any), dtype=int)
        own[has_any] = matrix.indices[firsts]
        matrix.data[firsts] = 0.0
        matrix.eliminate_zeros()
        return product(Packed(matrix, own), vector.buffer)

    def coefficient(self, values: Array, nodes: Indices) -> Expression:
        """An operand that reads the values, or a number if they are the same in all the bulk."""
        low, high = extent(self.comm, values)
        if low >= 0 >= high:
            return expression(0.0)
        is_uniform = nodes is self.nodes[BULK] and high - low <= 1e-13 * abs(high)
        return expression(high) if is_uniform else given(values)


class NodeOperands(dict[str, Operand]):
    """The blocks of x, and the time, as operands of a loop over some nodes."""

    def __init__(self, space: Workspace, nodes: Indices) -> None:
        super().__init__(t=scalar(space.numbers, 0))
        self._space, self.nodes = space, nodes
        self._binding = Binding(self.__getitem__, self._points)

    def _points(self) -> Array:
        return self._space.unknowns.grid.nodes.points[:, self.nodes]

    def _fed(self, train: Expression) -> Expression:
        feed = PulseTrain(self._space.comm, train, self._points(), self)
        self[name := f"#fed{len(self._space.feeds)}"] = feed.operand
        self._space.feeds[feed.operand] = feed
        return variable(name)

    def value(self, formula: Expression) -> Expression:
        """Turn a formula into an expression for that loop."""
        if not derivatives_in(formula, GRADIENT):  # a feed can take no product
            formula = with_train_replaced(self._space.comm, formula, self._points, self._fed)
        return self._binding.value(formula)

    def __missing__(self, name: str) -> Operand:
        space, (operator, own) = self._space, split_name(name)
        if operator in GRADIENT:
            self[name] = space.product(
                name, space.unknowns.functional(name).rows()[self.nodes], True
            )
        elif own in space.unknowns.roots:
            self[name] = space.fields.at(own, self.nodes, space.rates if operator else None)
        else:
            self[name] = space.potentials.at(name, self.nodes)
        return self[name]
