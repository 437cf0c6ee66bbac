"""Mobilities and their like. They enter a form as nodal values, so no formula is ever compiled."""

import functools
from collections.abc import Callable, Collection, Iterator, Mapping

import numpy as np
from dolfinx import fem

from ..._base.arrays import Array
from ..._base.errors import InputError, RunError
from ..._base.parallel import anywhere, extent, largest
from ..._model import kinds
from ..._model.matrices import greatest_value, least_eigenvalue_slopes, least_eigenvalues
from ..._symbolic.calculus import GRADIENT, derivatives_in
from ..._symbolic.expression import Expression
from ..space import MixedSpace
from .base import Ranges, SampledFormula
from .sampling import Integration, Sampler, require_finite

_SOME_TIMES = [0.0, *10.0 ** np.arange(-30, 30.1, 0.5)]  # these cover any choice of units
_NEGATIVE = -0.1  # of its own size: an overshoot of the field explains less than this


class Coefficients:
    """The coefficients of one form, kept at or above their floors.

    Attributes:
        functions: what the form is given, by key. Until `assign`, each that varies is 1.
        formulas: the formula of each coefficient, by key. It is empty if all are numbers.
        integrations: how each of those formulas is integrated.
        in_series: the keys of those that multiply gradients, and so act as conductances.
        exist: false if they are for a part of the wall that has no facet.
    """

    def __init__(
        self, unknowns: MixedSpace, term: kinds.Transport, as_functions: bool = False
    ) -> None:
        """Coefficients that are all numbers are constants, unless wanted `as_functions`."""
        self._unknowns, self._comm, self._side = (
            unknowns,
            unknowns.comm,
            unknowns.side_for_forms(term.place),
        )
        self._given = given = term.coefficients
        matrix = term.matrix if isinstance(term, kinds.Dissipation) else {}
        names = sorted({name for name, _ in matrix})
        self._diagonal = [matrix[name, name] for name in names]
        self._cross = {
            (names.index(i), names.index(j)): key for (i, j), key in matrix.items() if i != j
        }
        self._is_tensor = any(flux.axes for flux in term.fluxes)
        self.has_cross_terms = bool(self._cross)
        self.varies = as_functions or not all(c.formula.is_number for c in given.values())
        site = unknowns.site_of(term.place)
        self._on_wall = np.isin(site.nodes, unknowns.grid.nodes.on_wall, kind="table")
        self.exist = anywhere(self._comm, len(site.nodes))
        self.formulas = {
            key: SampledFormula(c.label, unknowns.in_blocks(c.formula), site)
            for key, c in given.items()
            if self.varies
        }
        self._samplers = {
            k: Sampler(unknowns, [f.expression], f.site) for k, f in self.formulas.items()
        }
        cells = functools.partial(unknowns.grid.cells, self._side)
        self.integrations = {
            key: Integration(unknowns, *f[:3], cells, False) for key, f in self.formulas.items()
        }
        self.functions = {key: self._function(key) for key in given}
        self.in_series: Collection[str] = ()
        self._ranges: dict[str, tuple[float, float]] = {}
        self._first_sizes: dict[str, float] = {}

    def _function(self, key: str) -> fem.Function | fem.Constant:
        grid, own = self._unknowns.grid, self._given[key]
        if not self.varies:
            return grid.domain.constant(own.formula.value)
        if self.integrations[key].is_nodal:
            return grid.function(self._side, 1.0)
        return grid.broken_function(self._side)

    def _greatest(self, key: str, t: float) -> float:
        _, formula, site, _ = self.formulas[key]
        return float(largest(self._comm, greatest_value(formula, self._ranges, site.points, t))[0])

    def _size(self, key: str, t: float) -> float:
        """A coefficient's greatest value at this time, or at another if it is all 0 now."""
        timed = self.formulas[key].expression.uses("t")
        return (self._greatest(key, t) if timed else 0.0) or self._first_sizes[key]

    def _floor_at(self, key: str, t: float) -> float:
        share = self._given[key].floor
        return -np.inf if share is None else share and share * self._size(key, t)

    def floor(self, key: str) -> float | Callable[[float], float]:
        """A coefficient's least value, as a function of the time if it has to be one."""
        if self._given[key].floor and self.formulas[key].expression.uses("t"):
            return functools.partial(self._floor_at, key)
        return self._floor_at(key, 0.0)

    def wall_floor(self, key: str) -> float:
        return self._given[key].wall_floor * self._first_sizes[key]

    def begin(self, u: Array, ranges: Ranges) -> None:
        self._ranges = dict(ranges)
        for _, own, site, _ in self.formulas.values():
            for name in derivatives_in(own, GRADIENT):
                steepest = np.abs(self._unknowns.reader(name, site)(u)).max(initial=0)
                steepest = float(largest(self._comm, steepest)[0])
                self._ranges[name] = -steepest, steepest
        for key, formula in self.formulas.items():
            times = _SOME_TIMES if formula.expression.uses("t") else [0.0]
            sizes = (self._greatest(key, t) for t in times if self._given[key].floor is not None)
            self._first_sizes[key] = next(filter(None, sizes), 0.0)

    def _raw(self, x: Array, t: float) -> dict[str, Array]:
        return {
            key: sampler(x, t)[0] + np.zeros(len(self.formulas[key].site.nodes))
            for key, sampler in self._samplers.items()
        }

    def check(self, x: Array) -> None:
        for key, values in self._raw(x, 0.0).items():
            label, formula, site, _ = self.formulas[key]
            require_finite(self._comm, values, site.points, label, "Correct the formula.")
            floor, (least, most) = self._given[key].floor, extent(self._comm, values)
            # One that waits for a field to appear may start at 0, unless it needs a floor.
            is_idle = not floor and least == 0 and formula.variables
            if (
                floor is not None
                and not self._is_tensor
                and not (most > 0 or self._first_sizes[key] or is_idle or formula.value == 0)
            ):
                raise InputError(
                    f"{label} is nowhere positive, so nothing would move. Correct the formula."
                )
        self._require_well_posed(self._raw(x, 0.0), 0.0)

    def _is_negative(self, key: str, values: Array, t: float) -> bool:
        least, most = extent(self._comm, values)
        return least < 0 and least < _NEGATIVE * max(self._size(key, t), most)

    def _require_well_posed(self, raw: Mapping[str, Array], t: float) -> None:
        error, when = (RunError, f"at t = {t:g}") if t else (InputError, "at the start")
        for key, values in raw.items():
            if self._given[key].is_diffusivity and self._is_negative(key, values, t):
                raise error(
                    f"{self.formulas[key].label} is well below 0 in places {when}, down to "
                    f"{extent(self._comm, values)[0]:.3g}, so the problem is ill-posed. Correct "
                    "the formula, or write max(0, ...) if nothing is to diffuse there."
                )
        clipped = {key: np.maximum(raw[key], 0) for key in self._diagonal if key in raw}
        if self._is_indefinite({**raw, **clipped}, t):
            raise error(
                f"the matrix of mobility has a negative eigenvalue {when}, so the problem is "
                "ill-posed. Make the cross terms smaller, or the others larger."
            )

    def _matrices(self, values: Mapping[str, Array]) -> Array:
        diagonal = np.stack([values[key] for key in self._diagonal], axis=1)
        matrices = diagonal[:, :, None] * np.eye(len(self._diagonal))
        for (i, j), key in self._cross.items():
            matrices[:, i, j] = values[key]
        return np.nan_to_num(matrices)

    def _is_indefinite(self, values: Mapping[str, Array], t: float) -> bool:
        if not (self.varies and self._cross):
            return False
        sizes = np.array([self._size(key, t) for key in self._diagonal])
        return (
            extent(self._comm, least_eigenvalues(self._matrices(values), sizes))[0] < _NEGATIVE / 2
        )

    def cautions(self, x: Array, t: float) -> Iterator[str]:
        self._require_well_posed(raw := self._raw(x, t), t)
        for key, values in raw.items():
            if (share := self._given[key].floor) is None:
                continue
            label, size = self.formulas[key].label, self._size(key, t) if share else 0.0
            if self._is_negative(key, values, t):
                value = "its floor" if share else "0"
                yield f"{label} is well below 0 in places, and counts as {value} there."
            elif 1e-14 * size < extent(self._comm, values)[1] < share * size:
                yield (
                    f"{label} is below its floor everywhere, so the floor sets the pace. Lower "
                    "mobility_floor."
                )

    def _scales(self, values: Mapping[str, Array]) -> Array:
        """The least divisor of the cross terms with which no eigenvalue is negative."""
        matrices = self._matrices(values)
        return 1 - np.minimum(least_eigenvalues(matrices, matrices.diagonal(axis1=1, axis2=2)), 0)

    def _floors(self, key: str, t: float) -> Array | float:
        """A coefficient's least value at each node of its site."""
        if not (least := self.wall_floor(key)):
            return self._floor_at(key, t)
        return np.maximum(self._floor_at(key, t), np.where(self._on_wall, least, -np.inf))

    def _floored(self, x: Array, t: float) -> dict[str, Array]:
        return {key: np.maximum(raw, self._floors(key, t)) for key, raw in self._raw(x, t).items()}

    def assign(self, x: Array, t: float) -> None:
        values = self._floored(x, t)
        if self._cross and values:
            scales = self._scales(values)
            values |= {key: values[key] / scales for key in self._cross.values()}
        for key, at_site in values.items():
            self._fill(self.functions[key], key, at_site, x, t)

    def slopes(self, x: Array, t: float, name: str) -> dict[str, fem.Function]:
        """The derivative of each of the `functions`, by a block of x."""
        values, slopes, formulas = self._floored(x, t), {}, {}
        for key, (_, formula, site, _) in self.formulas.items():
            formulas[key] = formula.derivative(name)
            slope = Sampler(self._unknowns, [formulas[key]], site)(x, t)[0]
            slopes[key] = np.where(values[key] > self._floors(key, t), slope, 0.0)
        if self._cross:
            scales = self._scales(values)
            changes = least_eigenvalue_slopes(self._matrices(values), self._matrices(slopes))
            growth = np.where(scales > 1, -changes / scales, 0.0)
            slopes |= {k: (slopes[k] - values[k] * growth) / scales for k in self._cross.values()}
        functions = {key: self._function(key) for key in slopes}
        for key, function in functions.items():
            self._fill(function, key, slopes[key], x, t, formulas[key])
        return functions

    def _fill(
        self,
        function: fem.Function,
        key: str,
        at_site: Array,
        x: Array,
        t: float,
        slope: Expression | None = None,
    ) -> None:
        """Give a function some nodal values, but a rough coefficient's means in some cells.

        With the `slope` of the coefficient's formula, those are the derivatives of the means.
        """
        grid, integration = self._unknowns.grid, self.integrations[key]
        nodal = np.zeros(grid.nodes.size)
        nodal[self.formulas[key].site.nodes] = at_site
        if integration.is_nodal:
            function.x.array[:] = grid.nodes.expand(self._side, nodal)
            return
        dofs, local = grid.spaces[self._side].dofmap.list, grid.nodes.spread(self._side, nodal)
        is_in_series = key in self.in_series and self._given[key].floor is not None
        arguments = x, t, self._floor_at(key, t), is_in_series and not self._cross
        chosen, means = integration.cell_means(*arguments)
        floors = np.full(grid.nodes.size, floor := self._floor_at(key, t))
        floors[grid.nodes.on_wall] = max(self.wall_floor(key) or -np.inf, floor)
        least, by_corner = grid.nodes.spread(self._side, floors)[dofs[chosen]], local[dofs]
        by_corner[chosen] = np.maximum(means, least)
        if slope is not None:
            by_corner[chosen] = (means > least) * integration.cell_means(*arguments, slope)[1]
        if cells := grid.nodes.sides[self._side].cells:
            by_corner = cells.coefficients(by_corner)
        function.x.array[function.function_space.dofmap.list] = by_corner
