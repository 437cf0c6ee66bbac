"""The values of the global fields that stand for integrals in formulas."""

from .._base.arrays import Array, listed
from .._base.parallel import total
from .._model.kinds import LocalRate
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
        rates = [t for t in unknowns.lowered.of_kind(LocalRate) if t.place.on != "global"]
        for field in unknowns.variables:
            if (own := field.integral) and not derivatives_in(own.integrand, ["dt"]):
                pieces = []
                for term in (term for term in rates if field.name in term.changes):
                    site, integrand = (
                        unknowns.site_of(term.place),
                        term.rate.substitute({own.name: 0}),
                    )
                    rule = integration_on(unknowns, field.name, integrand, term.place, site)
                    pieces.append((site.weights, rule.sampler([rule.formula])))
                size = total(self._comm, sum(w.sum() for w, _ in pieces)) if own.is_mean else 1.0
                self._each.append((unknowns.fields[field.name], size, pieces))
        self.places = [i for place, *_ in self._each for i in listed(place).tolist()]

    def __bool__(self) -> bool:
        return bool(self._each)

    def fill(self, x: Array, t: float) -> None:
        """Give them their values in x, in place."""
        for place, size, pieces in self._each:
            own = sum((weights * integrand(x, t)[0]).sum() for weights, integrand in pieces)
            x[place] = total(self._comm, own) / size
