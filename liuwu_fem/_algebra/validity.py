"""The checks that the fields are still in a range in which their equations have a meaning."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._arrays import Array
from .._equations import kinds
from .._errors import InputError, RunError
from .._parallel import anywhere, largest, summed
from .system import System

# The potential's own forces are of order 1, and push a field past an obstacle by that over the
# penalty. A field may pass it by this force, and by a little more.
_FORCE, _SLACK = 3.0, 0.01


class Validity:
    """It refuses a start, or stops a run, whose fields are outside that range, on any mesh."""

    def __init__(self, system: System, x: Array) -> None:
        statement, landscape = system.unknowns.statement, system.landscape
        has_form = any(isinstance(term, kinds.GeneralEnergy) for term in statement.terms)
        names = {
            profile.root
            for profile, concavity in zip(landscape.profiles, landscape.concavities, strict=True)
            if statement[profile.root].is_named and (concavity or profile.curvature.uses("t"))
        }
        self._without_gradient: list[str] = []
        if names and not has_form:  # a user's form may be a gradient energy
            jacobian = system.jacobian(x, 0.0, 0.0)
            self._without_gradient = [
                name
                for name in sorted(names)
                if jacobian.greatest("dissipation", name)
                and not jacobian.greatest("stiffness", name)
            ]

    def require(self, system: System, x: Array, t: float) -> None:
        backwards = _diffusing_backwards(system, self._without_gradient, x, t)
        for message in (*_past_obstacles(system, x, t), *backwards):
            raise (RunError if t else InputError)(message)


def _past_obstacles(system: System, x: Array, t: float) -> Iterator[str]:
    """A start may lie beyond an obstacle in places, and is soon pulled in. Its mean may not."""
    unknowns = system.unknowns
    for term in unknowns.statement.terms:
        if not (isinstance(term, kinds.LocalEnergy) and term.penalty):
            continue
        (name,), site = term.density.variables, unknowns.site_of(term.place)
        values, most = unknowns.nodal(name, x)[site.nodes], 1 + _SLACK + _FORCE / term.penalty
        entry = unknowns.fields.entries[name]
        at_start = np.abs(entry.weight * np.array(system.landscape.start[entry.block])).max()
        peak = largest(system.comm, np.abs(values).max(initial=0))[0]
        amount, size = summed(system.comm, np.array([site.weights @ values, site.weights.sum()]))
        is_overfull = term.place.on == "bulk" and abs(amount) > most * size
        if is_overfull or peak > most + max(at_start - 1, 0):
            yield (
                f"|{name}| is up to {peak:.3g} at t = {t:g}, but {term.label} is a "
                "double-obstacle, which confines it to 1. A source, a reaction, a velocity or the "
                "start brings more than fits. Make that vanish at the obstacles, or use a "
                "potential that has none."
            )


def _diffusing_backwards(system: System, names: Sequence[str], x: Array, t: float) -> Iterator[str]:
    """With no gradient energy, a field diffuses at the rate D + m f″, which must not be below 0."""
    unknowns = system.unknowns
    for name in names:
        place, weights = unknowns.fields[name], unknowns.site(name).weights
        bends = system.curvature(x[unknowns.u], t)[place] / weights
        if not anywhere(system.comm, (bends < 0).any()):
            continue
        jacobian = system.jacobian(x, t, 0.0)
        m, D = jacobian.coefficient("dissipation", name), jacobian.coefficient("diffusion", name)
        if anywhere(system.comm, (D + m * bends < 0).any()):
            yield (
                f"the energy of {name} is concave in places at t = {t:g}, and it has a mobility "
                "but no gradient, so it diffuses backwards and would flip from node to node. "
                "Give it a gradient."
            )
