"""The sources of a manufactured solution: what its formulas leave over in each equation.

A term with no gradient is taken at the nodes, as the solver takes it. A flux is taken from the
formulas' own derivatives, so the sources know nothing of the mesh's error in it.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Array
from ..._base.errors import InputError
from ..._base.parallel import largest
from ..._fem.discretisation import NodalQuadrature
from ..._fem.operators import Operator, global_range
from ..._fem.serial_mesh import radii_of
from ..._fem.stencils import cell_stencil
from ..._model import kinds
from ..._model.manufactured import ExactFlux, Fluxes, Vector, divergence, inner
from ..._symbolic.expression import Expression, apply, expression, variable
from ..._symbolic.program import at_points
from ..._symbolic.structure import may_jump
from ..._symbolic.timeline import TimedProgram
from ..integrals import Integrals
from ..jacobian import Mass
from ..space import MixedSpace
from .base import DiscreteTerm, Ranges, SampledFormula
from .sampling import Sampler, require_finite

_SAME = 1e-8  # of their size, by which two formulas for one unknown may differ
_NODAL = kinds.LocalEnergy | kinds.LocalRate | kinds.Inertia
_NOTHING = np.empty(0)


class _Load(NamedTuple):
    """Some formulas at the points of a rule, each with the matrix from the nodes to those."""

    flux: ExactFlux
    weights: Array
    values: TimedProgram
    tests: Sequence[Operator]


def _normal(radii: Sequence[float], dimension: int) -> Vector:
    """The outward normal of a disk, a ball or an annulus."""
    position = [variable(axis) for axis in "xyz"[:dimension]]
    r = apply("sqrt", inner(position, position))
    sign = apply("where", apply("<", r, float(np.mean(radii))), -1.0, 1.0) if radii[1:] else 1.0
    return [*(sign * x / r for x in position), expression(0.0)][:3]


def _is_isotropic(term: kinds.Term) -> bool:
    """Whether its fluxes are plain multiples of gradients, so that it needs no wall's normal."""
    if isinstance(term, kinds.QuadraticEnergy):
        return not term.has_tensor
    if isinstance(term, kinds.Transport):
        is_nodal = all(own.is_nodal for own in term.coefficients.values())
        return is_nodal and not any(flux.axes for flux in term.fluxes)
    if isinstance(term, kinds.NonlinearDiffusion):
        return all(own.is_nodal for own in term.entries.values())
    return False


class ManufacturedSource(DiscreteTerm):
    is_source = True

    def __init__(
        self,
        unknowns: MixedSpace,
        term: kinds.Manufactured,
        others: Sequence[DiscreteTerm],
        discretise: Callable[[kinds.Term], list[DiscreteTerm]],
    ) -> None:
        super().__init__(unknowns, term)
        grid, self._others = unknowns.grid, others
        radii, self._dimension = radii_of(grid.domain), grid.domain.dimension
        self._normal = _normal(radii, self._dimension) if radii else None
        self._fluxes = Fluxes(unknowns.lowered, term.exact, self._dimension, self._normal)
        self._integrals, self._loads = Integrals(unknowns), list[_Load]()
        self._discrete, self._own, self._hidden = [*others], list[DiscreteTerm](), list[str]()
        for stated in {id(own.stated): own.stated for own in others}.values():
            if (fluxes := self._fluxes_of(stated)) is None:
                self._hidden += [] if isinstance(stated, _NODAL) else [stated.label]
                continue
            self._discrete = [own for own in self._discrete if own.stated is not stated]
            self._loads += [load for flux in fluxes for load in self._loads_of(flux)]
            if isinstance(stated, kinds.QuadraticEnergy | kinds.Transport):
                rest = stated.without_gradients()
                if rest.jump or (isinstance(rest, kinds.Transport) and rest.fluxes):
                    self._own += discretise(rest)
        self._discrete = [own for own in (*self._discrete, *self._own) if not own.is_dormant]
        self._samplers = {}
        for name, formula in term.exact.items():
            if name in unknowns.fields.entries or name in unknowns.balances.entries:
                site = unknowns.site(name)
                self._samplers[name] = Sampler(unknowns, [formula, formula.derivative("t")], site)
                self.formulas.append(SampledFormula(f"exact.{name}", formula, site))
        self._last: tuple[float, Array, Array] | None = None

    def _fluxes_of(self, term: kinds.Term) -> list[ExactFlux] | None:
        """The fluxes that take the place of a term's gradients, or None if formulas cannot."""
        if isinstance(term, kinds.GivenVelocity):
            is_known = not any(own.is_open for own in self._others)
        elif isinstance(term, _NODAL | kinds.ElasticEnergy) or not isinstance(term, kinds.Located):
            is_known = False
        else:
            is_known = term.place.on == "bulk" or bool(self._normal) or _is_isotropic(term)
            is_known &= getattr(term, "form", None) is None
        if not is_known:
            return None
        fluxes, lowered = [*self._fluxes.of(term)], self.unknowns.lowered
        for flux in fluxes:
            variables = (own.variables for own in (*flux.vector, flux.scalar))
            is_split = lowered[flux.row].sectors and not flux.is_force
            if is_split or not set().union(*variables) <= {*"xyzt"}:
                return None
        return fluxes

    def _at_nodes(self, flux: ExactFlux, site: NodalQuadrature, formula: Expression) -> _Load:
        grid = self.unknowns.grid
        tests = Operator.selection(
            self.comm, global_range(self.comm, grid.nodes.size)[site.nodes], grid.nodes.size
        )
        return _Load(
            flux, site.weights, TimedProgram([formula], [], at_points(site.points)), [tests]
        )

    def _loads_of(self, flux: ExactFlux) -> Iterator[_Load]:
        """On a round shape, these are the sources of the true shape, and not of its polygon."""
        unknowns, place, normal = self.unknowns, flux.place, self._normal
        grid, formulas = unknowns.grid, [flux.scalar, *flux.vector[: self._dimension]]
        if (place.on == "wall" and self._dimension == 1) or all(f.value == 0 for f in formulas):
            return
        if normal and not any(may_jump(own, "xyz") for own in formulas if place.on == "bulk"):
            spread = divergence(
                flux.vector, self._dimension, normal if place.on == "wall" else None
            )
            yield self._at_nodes(flux, unknowns.site_of(place), flux.scalar - spread)
            if place.on == "bulk":
                rim = grid.boundary_site(grid.domain.boundaries)
                yield self._at_nodes(flux, rim, inner(flux.vector, normal))
        else:
            weights, points, mean, slopes, *_ = cell_stencil(grid, unknowns.simplices_of(place))
            yield _Load(
                flux, weights, TimedProgram(formulas, [], at_points(points)), [mean, *slopes]
            )

    def _solution(self, t: float) -> tuple[Array, Array]:
        """The formulas' x at the nodes, and its rate."""
        unknowns, both = self.unknowns, np.zeros((2, self.unknowns.size))
        for name, sampler in self._samplers.items():
            if name in (layout := unknowns.layout_of(name)).blocks:
                for row, values in zip(both, sampler(_NOTHING, t), strict=True):
                    row[unknowns.at(name, unknowns.site(name))] = (
                        values / layout.entries[name].weight
                    )
        self._integrals.fill(both[0], t)
        return both[0], both[1]

    def begin(self, u: Array, ranges: Ranges) -> None:
        for term in self._own:
            term.begin(u, ranges)

    def check(self, x: Array) -> None:
        unknowns, x = self.unknowns, self._solution(0.0)[0]
        for name, sampler in self._samplers.items():
            site, (values, rates) = unknowns.site(name), sampler(_NOTHING, 0.0)
            what = f"exact.{name} or its rate"
            require_finite(self.comm, values + rates, site.points, what, "Correct the formula.")
            held = unknowns.nodal(name, x)
            gaps = np.abs(held[site.nodes] - values)
            size = np.abs(unknowns.nodal(unknowns.layout_of(name).entries[name].block, x))
            gap, size = largest(self.comm, [gaps.max(initial=0), size.max(initial=0)])
            if gap > _SAME * size:
                raise InputError(
                    f"exact.{name} differs by {gap:.2g} from the value that the wall's law or the "
                    "trace gives it. Leave it out, or make the two agree."
                )

    def foresee(self, times: Sequence[float]) -> Iterator[str]:
        if names := ", ".join(dict.fromkeys(self._hidden)):
            yield (
                f"the sources for {names} are derived on the mesh, and not from formulas. So the "
                "errors do not include what the mesh causes in that."
            )

    def _sources(self, t: float) -> tuple[Array, Array]:
        unknowns, (x, rate) = self.unknowns, self._solution(t)
        force, loss = np.zeros(unknowns.fields.size), np.zeros(unknowns.balances.size)
        inertia = [b for term in self._discrete if term.has_inertia for b in term.blocks(x, t)]
        for term in self._discrete:
            if term.is_source:
                term.add_sources(t, force, gain := np.zeros(len(loss)))
                loss -= gain
            elif term.has_loss:
                term.add_loss(x, t, loss)
            elif not term.has_inertia:
                term.add_gradient(x[unknowns.u], t, force)
        for (row, _, is_force, *_), weights, values, tests in self._loads:
            nodal = sum((weights * own) @ test for own, test in zip(values(t), tests, strict=True))
            if is_force:
                force += nodal @ unknowns.selection(unknowns.fields, row)
            else:
                loss += nodal @ unknowns.selection(
                    unknowns.balances, unknowns.lowered[row].equation
                )
        change, first = Mass(unknowns, inertia) @ rate, unknowns.y.start
        g = x[unknowns.y] @ unknowns.B - force
        g[:first] += change[:first]
        g[first:] = 0.0
        return g, change[unknowns.y] + loss

    def add_sources(self, t: float, g: Array, f: Array) -> None:
        if self._last is None or self._last[0] != t:
            self._last = t, *self._sources(t)
        g += self._last[1]
        f += self._last[2]
