"""Mobilities and their like. They enter a form as P1 functions, so no formula is ever compiled."""

import functools
from collections.abc import Callable, Collection, Iterator, Mapping

import numpy as np
from dolfinx import fem

from ..._base.arrays import Array
from ..._base.errors import InputError, RunError
from ..._base.parallel import anywhere, extent, largest
from ..._model import kinds
from ..._model.lowered import place_of
from ..._model.matrices import greatest_value, least_eigenvalues
from ..space import MixedSpace, side_of
from .base import Ranges, SampledFormula
from .sampling import Integration, Sampler, require_finite

_SOME_TIMES = [0.0, *10.0 ** np.arange(-30, 30.1, 0.5)]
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
        self,
        unknowns: MixedSpace,
        given: Mapping[str, kinds.Coefficient],
        matrix: Mapping[tuple[str, str], str],
    ) -> None:
        self._unknowns, self._comm, self._given, grid = (
            unknowns,
            unknowns.comm,
            given,
            unknowns.grid,
        )
        names = sorted({name for name, _ in matrix})
        self._diagonal = [matrix[name, name] for name in names]
        self._cross = {
            (names.index(i), names.index(j)): key for (i, j), key in matrix.items() if i != j
        }
        self.has_cross_terms = bool(self._cross)
        self.varies = not all(c.formula.is_number for c in given.values())
        sites = {key: unknowns.site_of(place_of(c)) for key, c in given.items()}
        self.exist = all(anywhere(self._comm, len(site.nodes)) for site in sites.values())
        self.formulas = {
            key: SampledFormula(c.label, unknowns.in_blocks(c.formula), sites[key])
            for key, c in given.items()
            if self.varies
        }
        self._samplers = {
            k: Sampler(unknowns, [f.expression], f.site) for k, f in self.formulas.items()
        }
        self.integrations = {
            key: Integration(
                unknowns, *f[:3], functools.partial(grid.cells, side_of(given[key].on)), False
            )
            for key, f in self.formulas.items()
        }
        self.functions = {key: self._function(key) for key in given}
        self.in_series: Collection[str] = ()
        self._ranges: Ranges = {}
        self._first_sizes: dict[str, float] = {}

    def _function(self, key: str) -> fem.Function | fem.Constant:
        grid, own = self._unknowns.grid, self._given[key]
        if not self.varies:
            return grid.domain.constant(own.formula.value)
        if self.integrations[key].is_nodal:
            return grid.function(side_of(own.on), 1.0)
        return grid.broken_function(side_of(own.on))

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

    def begin(self, ranges: Ranges) -> None:
        self._ranges = ranges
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
            if floor is not None and not (
                most > 0 or self._first_sizes[key] or is_idle or formula.value == 0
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
                    "model.mobility_floor."
                )

    def assign(self, x: Array, t: float) -> None:
        values, nodes = self._raw(x, t), self._unknowns.grid.nodes
        for key in values:
            values[key] = np.maximum(values[key], self._floor_at(key, t))
        if self._cross and values:
            matrices = self._matrices(values)
            lowest = least_eigenvalues(matrices, matrices.diagonal(axis1=1, axis2=2))
            for key in set(self._cross.values()):  # just enough that no eigenvalue is negative
                values[key] /= 1 - np.minimum(lowest, 0)
        for key, at_site in values.items():
            nodal = np.zeros(nodes.size)
            nodal[self.formulas[key].site.nodes] = at_site
            if least := self.wall_floor(key):
                nodal[nodes.on_wall] = np.maximum(nodal[nodes.on_wall], least)
            local = nodes.spread(side_of(self._given[key].on), nodal)
            if self.integrations[key].is_nodal:
                self.functions[key].x.array[:] = local
            else:
                self._assign_by_cell(key, local, x, t)

    def _assign_by_cell(self, key: str, local: Array, x: Array, t: float) -> None:
        """Give a rough coefficient its means in some cells, and its nodal values in the others."""
        grid, function, side = (
            self._unknowns.grid,
            self.functions[key],
            side_of(self._given[key].on),
        )
        dofs, is_in_series = (
            grid.spaces[side].dofmap.list,
            key in self.in_series and not self._cross,
        )
        chosen, means = self.integrations[key].cell_means(
            x, t, self._floor_at(key, t), is_in_series
        )
        if least := self.wall_floor(key):
            floors = np.zeros(grid.nodes.size)
            floors[grid.nodes.on_wall] = least
            means = np.maximum(means, grid.nodes.spread(side, floors)[dofs[chosen]])
        by_corner = local[dofs]
        by_corner[chosen] = means
        function.x.array[function.function_space.dofmap.list] = by_corner
