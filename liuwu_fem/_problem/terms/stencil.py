"""Terms that are formulas of gradients, at the middles of cells or of edges."""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from ..._base.arrays import ULP, Array
from ..._base.errors import InputError, RunError
from ..._base.parallel import anywhere, largest, together
from ..._fem.layout import Layout
from ..._fem.operators import Operator, matrix_sum, scaled
from ..._fem.stencils import Stencil, cell_stencil, edge_stencil
from ..._model import kinds
from ..._model.anisotropy import require_convex
from ..._model.matrices import least_eigenvalues
from ..._symbolic.calculus import GRADIENT, derivative_name, split_name
from ..._symbolic.expression import Expression, apply, expression, variable
from ..._symbolic.program import at_points
from ..._symbolic.timeline import TimedProgram
from ..jacobian import Block, BlockStructure, Role, Sparse
from ..space import MixedSpace, side_of
from .base import DiscreteTerm, KernelSpec, SampledFormula, StencilFormulas
from .forms import POWERS
from .nodewise import finite
from .sampling import Sampler, blocks_in, require_finite

_SERIES = 0.01  # the Péclet number of an edge, below which its series is exact to rounding
_CONCAVE = -0.05  # an eigenvalue, beside the diagonal: during a run, an overshoot explains less


class _StencilTerm(DiscreteTerm):
    """The sum, over the points of a rule, of formulas times test functions or their gradients."""

    def __init__(
        self,
        unknowns: MixedSpace,
        term: kinds.CellEnergy | kinds.NonlinearDiffusion,
        stencil: Stencil,
        rows: Layout,
        outputs: Mapping[str, Expression],
    ) -> None:
        """`outputs` has each formula under the name of its test, such as "c" or "dx(c)"."""
        super().__init__(unknowns, term)
        self._stencil, self._rows, self._side = stencil, rows, side_of(term.place.on)
        self._symbolic = {name: unknowns.within(own) for name, own in outputs.items()}
        self._outputs = {name: own.bound for name, own in self._symbolic.items()}
        tested = (rows.entries[split_name(name)[1]] for name in outputs if self.has_loss)
        self.changed = {entry.block for entry in tested}
        self.exists = anywhere(self.comm, len(stencil.weights))
        site = unknowns.site_of(term.place)
        self.formulas = [
            SampledFormula(self.label, unknowns.in_blocks(own.bound), site) for own in term.formulas
        ]
        formulas = [*self._symbolic.values(), *map(unknowns.within, term.formulas)]
        names = sorted({name for formula in formulas for name in blocks_in(formula)})
        self._inputs = {name: self._functional(unknowns.layout_of(name), name) for name in names}
        self._tests = {
            name: Operator(scaled(self._functional(rows, name).matrix, stencil.weights).transpose())
            for name in outputs
        }
        self._values = self._sampler([*self._outputs.values()])

    def _functional(self, layout: Layout, name: str) -> Operator:
        operator, own = split_name(name)
        stencil = self._stencil
        at_points = stencil.slopes[GRADIENT.index(operator)] if operator else stencil.mean
        return Operator(at_points.matrix.matMult(self.unknowns.selection(layout, own).matrix))

    def _sampler(self, formulas: list[Expression]) -> Callable[[Array, float], list[Array]]:
        unknowns, zeros = self.unknowns, np.zeros(len(self._stencil.weights))
        names = sorted({name for formula in formulas for name in blocks_in(formula)})
        program = TimedProgram(formulas, names, at_points(self._stencil.points))
        inputs = [(self._inputs[name], unknowns.span_of(name)) for name in names]

        def values(x: Array, t: float) -> list[Array]:
            found = program(t, *(operator @ x[span] for operator, span in inputs))
            return [own if np.ndim(own) else own + zeros for own in found]

        return values

    def _add(self, values: list[Array], vector: Array) -> None:
        for test, own in zip(self._tests.values(), values, strict=True):
            test.add_product(own, vector)

    def check(self, x: Array) -> None:
        cure = (
            "Correct the formula. If it divides by a gradient or takes its length, add a small "
            "number under the root."
        )
        for values in self._values(x, 0.0):
            require_finite(self.comm, values, self._stencil.points, self.label, cure)

    @functools.cached_property
    def _slopes(self) -> Callable[[Array, float], dict[tuple[str, str], Array]]:
        """The derivative of each output by each input, unless that is plainly 0."""
        pairs = itertools.product(self._outputs, self._inputs)
        slopes = {(test, name): self._outputs[test].derivative(name) for test, name in pairs}
        slopes = {pair: slope for pair, slope in slopes.items() if slope.value != 0}
        sampler = self._sampler([*slopes.values()])
        return lambda x, t: dict(zip(slopes, map(finite, sampler(x, t)), strict=True))

    def blocks(self, x: Array, t: float) -> list[Block]:
        groups: dict[tuple[str, str], dict[tuple[str, str], Array]] = {}
        for pair, slope in self._slopes(x, t).items():
            groups.setdefault((split_name(pair[0])[1], split_name(pair[1])[1]), {})[pair] = slope
        return [self._block(*names, slopes) for names, slopes in groups.items()]

    def _block(self, row: str, column: str, slopes: Mapping[tuple[str, str], Array]) -> Sparse:
        unknowns, products = self.unknowns, []
        for test, pairs in itertools.groupby(slopes, lambda pair: pair[0]):
            terms = [scaled(self._inputs[p[1]].matrix.copy(), slopes[p]) for p in pairs]
            products.append(self._tests[test].matrix.matMult(matrix_sum(terms)))
        operator, is_field = Operator(matrix_sum(products)), column in unknowns.fields.entries
        role: Role = "diffusion" if is_field else "dissipation"
        role = role if self.has_loss else "stiffness"
        field = unknowns.lowered[column]
        if field.on == "global" or field is not unknowns.lowered[row]:
            return Sparse(role, operator, None)
        along = [v for (a, b), v in slopes.items() if split_name(a)[0] == split_name(b)[0] != ""]
        weights, mean, nodes = (
            abs(self._stencil.weights),
            self._stencil.mean,
            unknowns.site(row).nodes,
        )
        at_points = sum(along, 0 * weights) / len(self._stencil.slopes)
        values, around = (weights * at_points) @ mean, weights @ mean
        values = (values / np.where(around > 0, around, np.inf))[nodes] * field.scale ** POWERS[
            role
        ]
        ones = np.ones(unknowns.layout_of(column).size)
        has_sums = role == "stiffness" and (row, column) in slopes
        sums = operator @ ones if has_sums else np.zeros(self._rows.size)
        marks = np.abs(values) + 0.01 * largest(self.comm, np.abs(values).max(initial=0))[0]
        structure = BlockStructure({field.name: values}, sums, [marks, operator.absolute() @ ones])
        return Sparse(role, operator, structure)

    def add_time_derivative(self, x: Array, t: float, force: Array, gain: Array) -> None:
        slopes = [own.derivative("t").bound for own in self._symbolic.values()]
        values = self._sampler(slopes)(x, t)
        self._add([-own for own in values], gain) if self.has_loss else self._add(values, force)

    def describe(self, x: Array, spec: KernelSpec) -> bool:
        outputs = [(self._tests[name], formula) for name, formula in self._symbolic.items()]
        own = StencilFormulas(self._stencil.points, self._inputs, outputs, self.changed)
        spec.stencils.append(own)
        return all(self.unknowns.lowered[split_name(n)[1]].on != "global" for n in self._inputs)


class CellEnergyTerm(_StencilTerm):
    """∫ f(u, ∇u, x, t), as a weighted sum over the cells."""

    def __init__(self, unknowns: MixedSpace, term: kinds.CellEnergy) -> None:
        density, self._term = unknowns.within(term.symbolic), term
        slopes = {n: term.slopes.get(n) or density.derivative(n) for n in blocks_in(density)}
        stencil = cell_stencil(unknowns.grid, unknowns.simplices_of(term.place))
        super().__init__(unknowns, term, stencil, unknowns.fields, slopes)
        self._density = self._sampler([density.bound])

    def check(self, x: Array) -> None:
        super().check(x)
        if self._term.anisotropy is None:
            return self._require_elliptic(x, 0.0)
        field, factor = self._term.anisotropy
        site, factor = self.unknowns.site(field), self.unknowns.in_blocks(factor.bound)
        names = sorted(name for name in factor.variables if name[0] != "#")
        values = Sampler(self.unknowns, [*map(variable, names)], site)(x, 0.0)
        with together(self.comm):
            known = dict(zip(names, values, strict=True))
            require_convex(self.label, factor, self.unknowns.grid.domain.dimension, known)

    def cautions(self, x: Array, t: float) -> Iterator[str]:
        if t and self._term.anisotropy is None:
            self._require_elliptic(x, t)
        yield from ()

    def _require_elliptic(self, x: Array, t: float) -> None:
        """Legendre and Hadamard's condition, along each axis, for the fields that have a rate."""
        lowered, slopes, zeros = (
            self.unknowns.lowered,
            self._slopes(x, t),
            0 * self._stencil.weights,
        )
        for operator in GRADIENT:
            split = map(split_name, self._outputs)
            names = [
                derivative_name(*n) for n in split if n[0] == operator and lowered[n[1]].has_rate
            ]
            if not names:
                continue
            matrices = np.array([[slopes.get((i, j), zeros) for j in names] for i in names])
            for k, name in enumerate(names):
                matrices[k, k] += self._quadratic(split_name(name)[1])
            sizes = largest(self.comm, np.abs(matrices).max(axis=2, initial=0).diagonal())
            least = least_eigenvalues(matrices.transpose(2, 0, 1), sizes)
            if anywhere(self.comm, (least < (_CONCAVE if t else -1e-10)).any()):
                raise (RunError if t else InputError)(
                    f"{self.label} is concave in {' and '.join(names)} at t = {t:g}, so the "
                    "problem is ill-posed. Check its signs."
                )

    def _quadratic(self, name: str) -> float:
        """The most that the keys of the fields add to this energy's curvature by a gradient."""
        terms = self.unknowns.lowered.of_kind(kinds.QuadraticEnergy)
        own = (k for t in terms for (i, j, _), k in t.gradient.items() if i == j == name)
        return max(own, default=0.0)

    def add_gradient(self, u: Array, t: float, gradient: Array) -> None:
        self._add(self._values(u, t), gradient)

    def energy(self, u: Array, t: float, gradient: Array) -> tuple[float, float]:
        self.add_gradient(u, t, gradient)
        return self.energy_alone(u, t)

    def energy_alone(self, u: Array, t: float) -> tuple[float, float]:
        amount = float(self._stencil.weights @ self._density(u, t)[0])
        return (0.0, amount) if self._side else (amount, 0.0)

    def energy_noise(self, u: Array, t: float) -> float:
        noise = 16 * self._stencil.weights @ np.abs(self._density(u, t)[0])
        for test, slope in zip(self._tests.values(), self._values(u, t), strict=True):
            noise += np.abs(u) @ (test.absolute() @ np.abs(slope))
        return ULP * float(noise)


def _scharfetter_gummel(term: kinds.NonlinearDiffusion) -> Expression:
    """The flux along an edge that is exact for a constant drift, and so keeps a field positive.

    It is the central one, with the diffusivity multiplied by (P/2) coth(P/2) at a Péclet number P.
    """
    steps = {name: variable(derivative_name(GRADIENT[0], name)) for name in term.entries}
    drift = sum((factor * steps[name] for name, factor in term.drifts.items()), expression(0.0))
    diffusivity = apply("max", term.entries[term.row].symbolic, 1e-8 * apply("abs", drift) + 1e-300)
    peclet = drift / diffusivity
    series = diffusivity * (1 + peclet**2 * (1 / 12 - peclet**2 / 720))
    is_small = apply("<", apply("abs", peclet), _SERIES)
    fitted = apply("where", is_small, series, drift / 2 / apply("tanh", peclet / 2))
    return fitted * steps[term.row] + drift * variable(term.row)


class NonlinearDiffusionTerm(_StencilTerm):
    """A flux in each cell or, for a drift at degree 1, along each edge. Its blocks are exact."""

    has_loss = True

    def __init__(self, unknowns: MixedSpace, term: kinds.NonlinearDiffusion) -> None:
        grid, equation = unknowns.grid, unknowns.lowered[term.row].equation
        if term.drifts and grid.domain.degree == 1:
            stencil, fluxes = (
                edge_stencil(grid, unknowns.side_of(term.place)),
                [_scharfetter_gummel(term)],
            )
        else:
            stencil = cell_stencil(grid, unknowns.simplices_of(term.place))
            fluxes = [term.flux(axis) for axis in range(grid.domain.dimension)]
        outputs = {
            derivative_name(d, equation): flux for d, flux in zip(GRADIENT, fluxes, strict=False)
        }
        super().__init__(unknowns, term, stencil, unknowns.balances, outputs)
        self.ignores_potentials = all(
            unknowns.layout_of(n) is unknowns.fields for n in self._inputs
        )

    def add_loss(self, x: Array, t: float, loss: Array) -> None:
        self._add(self._values(x, t), loss)
