"""The measures that the history's formulas in a case file may call."""

from ..._simulation.columns import Measure
from ..._simulation.state import State
from ..._symbolic.reductions import Signature
from .named import NAMED, NamedMeasure


def _of_states(named: NamedMeasure) -> Measure:
    def measure(state: State, field: str, level: float | None) -> float:
        """Pass the state for each side that the measure takes, since it stands for both."""
        sources = [state] * len(named.sides)
        if named.has_level:
            return named.measure(*sources, level, field=field)
        return named.measure(*sources, field=field)

    needs_wall, needs_bulk = "wall" in named.sides, len(named.sides) == 2
    return Measure(Signature(named.has_level, needs_wall, needs_bulk), measure)


IN_FORMULAS = {name: _of_states(named) for name, named in NAMED.items()}
