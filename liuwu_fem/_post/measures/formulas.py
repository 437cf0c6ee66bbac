"""The measures that the history's formulas in a case file may call."""

from ..._simulation.columns import Measure
from ..._simulation.state import State
from ..._symbolic.reductions import Signature
from .named import NAMED, NamedMeasure


def _of_states(named: NamedMeasure) -> Measure:
    def measure(state: State, field: str, level: float | None) -> float:
        """Pass the state for each side that the measure takes, since it stands for both."""
        return named.measure(*[state] * len(named.sides), *[level] * named.has_level, field=field)

    needs_wall, needs_both = "wall" in named.sides, len(named.sides) == 2
    return Measure(
        Signature(has_level=named.has_level, needs_wall=needs_wall, needs_bulk=needs_both), measure
    )


IN_FORMULAS = {name: _of_states(named) for name, named in NAMED.items()}
