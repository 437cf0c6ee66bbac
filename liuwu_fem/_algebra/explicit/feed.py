"""A long train of pulses in a kernel. NumPy evaluates the few that are alive, for a loop to read.

Compiled into the loop, every pulse would be evaluated at every node in every stage.
"""

from collections.abc import Callable, Mapping

import numpy as np
from mpi4py import MPI

from ..._arrays import Array
from ..._formulas.expression import Expression
from ..._formulas.intervals import Interval
from ..._formulas.program import at_points
from ..._formulas.timeline import TimedProgram, Timeline, gate_count
from ..._kernel.operands import Operand
from ..._kernel.store import Buffer
from ..._parallel import extent, total

_MANY_GATES = 32
_SOME_TIMES = 1.1 * 16.0 ** np.arange(-5, 6)
_CALL, _ENTRY = 3e4, 5.0  # the cost of a feed and of each of its values, in nanoseconds


def with_train_replaced(
    comm: MPI.Comm,
    formula: Expression,
    points: Callable[[], Array],
    replace: Callable[[Expression], Expression],
) -> Expression:
    """Replace the least part that has all of a formula's gates, if most of them are ever idle."""
    if gate_count([formula]) <= _MANY_GATES:
        return formula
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


class Feed:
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
