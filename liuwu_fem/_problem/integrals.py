"""The values of the global fields that stand for integrals in formulas."""

from .._base.arrays import Array, listed
from .._base.parallel import summed
from .._model.kinds import Place
from .._symbolic.calculus import derivatives_in
from .space import MixedSpace
from .terms.sampling import integration_on


class Integrals:
    """Evaluates each integral from its integrand. One of a rate is left to the solver.

    Attributes:
        places: where x has those that it evaluates.
    """

    def __init__(self, unknowns: MixedSpace) -> None:
        self._comm, self._each = unknowns.comm, []
        for field in unknowns.variables:
            if (own := field.integral) and not derivatives_in(own.integrand, ["dt"]):
                site = unknowns.site_of(place := Place("wall" if own.on_wall else "bulk"))
                rule = integration_on(unknowns, field.name, own.integrand.bound, place, site)
                size = summed(self._comm, site.weights.sum())[0] if own.is_mean else 1.0
                integrand = rule.sampler([rule.formula])
                self._each.append((unknowns.fields[field.name], site.weights / size, integrand))
        self.places = [i for place, *_ in self._each for i in listed(place).tolist()]

    def __bool__(self) -> bool:
        return bool(self._each)

    def fill(self, x: Array, t: float) -> None:
        """Give them their values in x, in place."""
        for place, weights, integrand in self._each:
            x[place] = summed(self._comm, (weights * integrand(x, t)[0]).sum())[0]
