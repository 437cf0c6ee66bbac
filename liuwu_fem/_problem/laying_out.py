"""From a model and a domain to their mixed space, with the checks that the two suit each other."""

from collections.abc import Sequence

import numpy as np

from .._base.arrays import Values
from .._base.errors import InputError
from .._base.parallel import anywhere
from .._fem.discretisation import Discretisation
from .._model.kinds import Place
from .._model.lowered import LoweredModel
from .space import MixedSpace
from .terms.forms import with_potentials
from .terms.sampling import integration_on, require_finite


def mixed_space(grid: Discretisation, lowered: LoweredModel) -> MixedSpace:
    """Lay out the unknowns of a model on a domain, or refuse a domain that does not suit it."""
    if lowered.on_wall and not grid.domain.has_wall:
        raise InputError(
            f"the domain has no wall, so there is no place for {', '.join(lowered.on_wall)}. "
            "Remove that, or name a wall in domain.walls."
        )
    for label, size in lowered.tensor_sizes.items():
        if size != (dimension := grid.domain.dimension):
            raise InputError(
                f"{label} is a tensor for {size} axes, and the mesh has {dimension}. Give it a "
                "value for each axis of the mesh."
            )
    return laid_out(grid, with_potentials(grid, lowered))


def laid_out(
    grid: Discretisation, lowered: LoweredModel, spans: Sequence[tuple[float, float]] = ()
) -> MixedSpace:
    """The unknowns of a model that suits the domain, with their capacities."""
    unknowns, capacities = MixedSpace(grid, lowered, spans), dict[str, Values]()
    if all(field.capacity.value == 1 for field in lowered.variables):
        return unknowns
    for field in {v.name: v for v in (*lowered.variables, *lowered.balances)}.values():
        label, site = f"field.{field.whole}.capacity", unknowns.site(field.name)
        rule = integration_on(unknowns, label, field.capacity, Place(field.on), site, field)
        capacities[field.name] = values = rule.sampler([rule.formula])(np.empty(0), 0.0)[0]
        require_finite(grid.comm, values, site.points, label, "Correct the formula.")
        if anywhere(grid.comm, np.any(values < 0)):
            raise InputError(f"{label} is below 0 in places, which is ill-posed. Correct it.")
    unknowns.set_capacities(capacities)
    return unknowns
