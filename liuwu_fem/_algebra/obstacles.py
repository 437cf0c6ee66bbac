"""The check that the springs of a double obstacle still hold their field."""

import numpy as np

from .._arrays import Array
from .._equations import kinds
from .._errors import RunError
from .._parallel import largest, summed
from .system import System

# The potential's own forces are of order 1, and push a field past an obstacle by that over the
# penalty. A field may pass it by this force, and by a little more.
_FORCE, _SLACK = 3.0, 0.01


def require_within_obstacles(system: System, u: Array, t: float) -> None:
    """Stop a run whose field has been pushed well past an obstacle.

    A start may lie beyond one in places, since the springs pull it in at once. Its mean may not.
    """
    unknowns = system.unknowns
    for term in unknowns.statement.terms:
        if not (isinstance(term, kinds.LocalEnergy) and term.penalty):
            continue
        (name,), site = term.density.variables, unknowns.site_of(term.place)
        values, most = unknowns.nodal(name, u)[site.nodes], 1 + _SLACK + _FORCE / term.penalty
        entry = unknowns.fields.entries[name]
        at_start = np.abs(entry.weight * np.array(system.landscape.start[entry.block])).max()
        peak = largest(system.comm, np.abs(values).max(initial=0))[0]
        amount, size = summed(system.comm, np.array([site.weights @ values, site.weights.sum()]))
        if peak > most + max(at_start - 1, 0) or abs(amount) > most * size:
            raise RunError(
                f"|{name}| has reached {peak:.3g} at t = {t:g}, but {term.label} is a "
                "double-obstacle, which confines it to 1. A source, a reaction, a velocity or the "
                "start brings more than fits. Make that vanish at the obstacles, or use a "
                "potential that has none."
            )
