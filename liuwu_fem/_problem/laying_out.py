"""From a model and a domain to their mixed space, with the checks that the two suit each other."""

from collections.abc import Callable, Sequence

import numpy as np

from .._base.arrays import Values
from .._base.errors import InputError
from .._base.parallel import anywhere
from .._fem.discretisation import Discretisation, NodalQuadrature
from .._model.kinds import Place
from .._model.lowered import FieldSpec, LoweredModel
from .._symbolic.expression import Expression
from .._symbolic.regions import regions_in
from .placing import Placing, placed, require_whole_fields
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
    require_whole_fields(grid, lowered)
    return laid_out(grid, placed(grid, with_potentials(grid, lowered)))


def over_regions(
    unknowns: MixedSpace,
    field: FieldSpec,
    formula: Expression,
    sample: Callable[[Place, Expression, NodalQuadrature], Values],
) -> Values:
    """Sample a formula at a field's nodes. On a border, each region counts by its weight."""
    site = unknowns.site(field.name)
    if not regions_in([formula]):
        return sample(field.place, formula, site)
    result, owner = np.zeros(len(site.nodes)), unknowns.lowered[field.whole]
    for piece in Placing(unknowns.grid, unknowns.lowered).pieces(field.place, [formula], [owner]):
        own = unknowns.site_of(piece.place, field)
        at = np.searchsorted(site.nodes, own.nodes)
        result[at] += own.weights / site.weights[at] * sample(piece.place, piece.of(formula), own)
    return result


def _capacity(unknowns: MixedSpace, field: FieldSpec) -> Values:
    label, comm = f"field.{field.whole}.capacity", unknowns.comm

    def sample(place: Place, formula: Expression, site: NodalQuadrature) -> Values:
        rule = integration_on(unknowns, label, formula, place, site, field)
        values = rule.sampler([rule.formula])(np.empty(0), 0.0)[0]
        require_finite(comm, values, site.points, label, "Correct the formula.")
        if anywhere(comm, np.any(values < 0)):
            raise InputError(f"{label} is below 0 in places, which is ill-posed. Correct it.")
        return values

    return over_regions(unknowns, field, field.capacity, sample)


def laid_out(
    grid: Discretisation, lowered: LoweredModel, spans: Sequence[tuple[float, float]] = ()
) -> MixedSpace:
    """The unknowns of a model that suits the domain, with their capacities."""
    unknowns = MixedSpace(grid, lowered, spans)
    if any(field.capacity.value != 1 for field in lowered.variables):
        fields = {v.name: v for v in (*lowered.variables, *lowered.balances)}
        unknowns.set_capacities({name: _capacity(unknowns, v) for name, v in fields.items()})
    return unknowns
