"""The constants and functions that a user has put into a form, and may change later."""

from collections.abc import Iterable

import numpy as np
import ufl
from dolfinx import fem

from ..._arrays import Array
from ..._parallel import summed


class Input:
    """One such constant or function, with the values that it had when its term was set up.

    Attributes:
        label: that of the term.
        holder: the constant or the function.
    """

    def __init__(self, label: str, holder: fem.Constant | fem.Function) -> None:
        self.label, self.holder = label, holder
        self._used = self._values().copy()

    def _values(self) -> Array:
        holder = self.holder
        return np.asarray(holder.value if isinstance(holder, fem.Constant) else holder.x.array)

    @property
    def has_changed(self) -> bool:
        """Whether its values on this rank are now others."""
        return self._values().tobytes() != self._used.tobytes()

    def summary(self) -> list[float]:
        """A few numbers by which a checkpoint tells whether other values are in use."""
        if isinstance(self.holder, fem.Constant):
            return [float(value) for value in self._used.ravel()]
        space = self.holder.function_space
        own = self._used[: space.dofmap.index_map.size_local * space.dofmap.index_map_bs]
        return [*map(float, summed(space.mesh.comm, np.array([own.sum(), own @ own])))]


def inputs_of(label: str, form: ufl.Form, own: Iterable[object]) -> list[Input]:
    """The constants and functions of a form, except the solver's `own`."""
    known = {id(holder) for holder in own}
    holders = (*form.constants(), *form.coefficients())
    return [Input(label, holder) for holder in holders if id(holder) not in known]
