"""The discrete problem as a scheme of one's own sees it, with the solvers of the core."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from .._analysis.instability import fastest_growth
from .._base.arrays import Array, Indices
from .._base.errors import InputError, SolveFailure, about, brief, choose
from .._base.parallel import anywhere, together, total
from .._fem.operators import global_range
from .._model import kinds
from .._model.gradient_flows import beyond_gradient_flow
from .._model.lowered import FieldSpec
from .._problem.jacobian import Jacobian, Nodal
from .._problem.problem import Problem, Stage
from .._problem.space import side_of
from .._problem.terms.local import LocalEnergyTerm
from .._solvers.linear import Accuracy, LinearSolver
from .._solvers.newton import Newton, StoppingCriteria
from .._symbolic.expression import Expression
from .forcing import Forcing
from .operators import Operators, petsc_operators, scipy_operators
from .runge_kutta import FIXED_STEP_ERROR
from .state import IntegratorState

_MARGIN = 0.1  # of a field's range, on each side, that the bounds of the densities cover
_ERROR = 4e-9  # allowed in an inexact solve, relative to how much each field varies
_MOST_HALVINGS = 10  # of the way from one solution of Newton's method to the next
_SIDES: tuple[kinds.Side, kinds.Side] = ("bulk", "wall")


class NotFinite(SolveFailure):
    """A scheme has asked for a solve whose right side is no number."""

    def __init__(self) -> None:
        super().__init__("a value was not finite")


class Curvatures(NamedTuple):
    """Bounds on the second derivatives of the densities, as arrays for the bulk and the wall.

    Attributes:
        concave, convex: the greatest −f″ and the greatest f″. Neither is less than 0.
    """

    concave: Array
    convex: Array


class Density:
    """Some energy that acts node by node. `System.potential` and `System.density` give one."""

    def __init__(self, system: "System", terms: Sequence[LocalEnergyTerm]) -> None:
        self._system, self._terms = system, terms

    def energy(self, u: Array, t: float) -> float:
        """Its integral over the bulk and the wall."""
        own = (sum(term.energy_alone(u, self._system._inside(t))) for term in self._terms)
        return total(self._system.comm, sum(own))

    def gradient(self, u: Array, t: float) -> Array:
        """The derivative of that integral by u, which is a force."""
        gradient = np.zeros(len(u))
        for term in self._terms:
            term.add_gradient(u, self._system._inside(t), gradient)
        return gradient


class Solved(NamedTuple):
    """The last solve of a step, with a bound on its error for each field."""

    stage: Stage
    u: Array
    jacobian: Jacobian | None
    error: Array


class System:
    """A model on a mesh, as the equations  Bᵀw = A u + N(u) + g  and  B u_t = −D w − K u + f.

    The vector u holds the fields, and w their chemical potentials. Both are NumPy arrays of this
    rank's free unknowns, so every tie between the bulk and the wall and every periodic side holds
    by itself. A *force*, such as A u, is an array like u. Under MPI, every rank must make the same
    calls in the same order.

    Attributes:
        potential: the model's energy densities. Their `gradient` is N.
        fields: the side of each field, which is "bulk", "wall" or "global", by its name.
        follows_time: whether those densities depend on t.
        domain, comm: the domain, and its MPI communicator.
    """

    def __init__(
        self, problem: Problem, solver: LinearSolver, forcing: Forcing, now: IntegratorState | None
    ) -> None:
        self._problem, self._unknowns, self._solver = problem, problem.unknowns, solver
        self._forcing, self.domain, self.comm = forcing, problem.unknowns.grid.domain, problem.comm
        self.potential = Density(self, problem.densities)
        self.fields: dict[str, str] = {
            field.name: field.on for field in self._unknowns.lowered.named
        }
        densities = (term.density for term in problem.densities)
        self.follows_time = any(density.uses("t") for density in densities)
        self._beyond = ", ".join(dict.fromkeys(beyond_gradient_flow(self._unknowns.lowered)))
        self._matrix: tuple[float, Array, Jacobian] | None = None
        self._earlier: dict[int, list[Array]] = {}
        self._densities: dict[tuple[str, str, float], Density] = {}
        self._newtons: dict[Density | None, tuple[Problem, Newton]] = {}
        self._span: tuple[float, float] | None = None
        if now is not None:
            self._begin(now)

    def _begin(self, now: IntegratorState, end: float | None = None) -> None:
        """Note the state from which a scheme goes on, and the end of its step."""
        self._now, self._span = now, None if end is None else (now.time, end)
        self._count, self._corrections = 0, 0 * now.corrections
        self._solved: Solved | None = None

    def _inside(self, t: float) -> float:
        """The time at which to take the formulas. At a step's ends, that is clear of any switch."""
        if self._span:
            start, end = self._span
            t = end if abs(t - end) <= 2e-9 * (end - start) + 8 * math.ulp(end) else t
            return self._forcing.inside(t, start, end) if start <= t <= end else t
        return t

    def _require_form(self, name: str) -> None:
        if self._beyond:
            raise InputError(
                f"System.{name} is for a gradient flow, and cannot take {self._beyond}. Use "
                "System.newton, or the implicit scheme."
            )

    def _like_u(self, name: str, given: Array | float) -> Array:
        size = self._unknowns.fields.size
        with together(self.comm):
            if np.shape(given) not in ((), (size,)):
                raise InputError(f"{name} must be an array like u, and not {brief(given)}.")
        return np.asarray(given, dtype=float) if np.ndim(given) else np.full(size, given, float)

    def dot(self, first: Array, second: Array) -> float:
        """The sum of the products of two arrays' entries, over all the ranks."""
        return total(self.comm, first @ second)

    def energy(self, u: Array, t: float) -> float:
        """The free energy, which is ½ u·A u plus that of the `potential`."""
        return self._problem.energy(u, self._inside(t), with_gradient=False).total

    def stiffness(self, u: Array) -> Array:
        """The force A u of the gradient energies, and of any Robin coupling."""
        self._require_form("stiffness")
        return self._problem.gradient_without_densities(np.ascontiguousarray(u), 0.0)

    def mass(self, u: Array) -> Array:
        """The amounts B u, as an array like w."""
        self._require_form("mass")
        return self._unknowns.B @ u

    def force(self, w: Array) -> Array:
        """The force Bᵀw of some potentials."""
        self._require_form("force")
        return w @ self._unknowns.B

    def _on_side(self, side: int) -> list[FieldSpec]:
        return [field for field in self._unknowns.variables if side_of(field.on) == side]

    def _weights(self, field: FieldSpec) -> Array:
        return np.asarray(field.scale**2 * self._unknowns.site(field.name).weights)

    def lumped(self, factors: Sequence[float] | Array) -> Array:
        """The diagonal of the matrix of s₁ (φ, ·)Ω + s₂ (ψ, ·)Γ, for the `factors` s₁ and s₂."""
        diagonal = np.zeros(self._unknowns.fields.size)
        for side, factor in enumerate(factors):
            for field in self._on_side(side):
                diagonal[self._unknowns.fields[field.name]] += factor * self._weights(field)
        return diagonal

    def extent(self, u: Array) -> tuple[float, float]:
        """The least and the greatest value of the first field."""
        low, high = self._unknowns.extents(u)[0].tolist()
        return low, high

    def curvatures(self, t: float = 0.0, values: Sequence[float] = ()) -> Curvatures:
        """Bound the second derivative of each density by each of its fields.

        The bounds hold between the wells, and for the start and any further `values`. That range
        is widened on each side by a tenth.
        """
        if not (values or self.follows_time):
            return Curvatures(*self._usual_curvatures.copy())
        return Curvatures(*self._curvatures(self._inside(t), values))

    @functools.cached_property
    def _usual_curvatures(self) -> Array:
        return self._curvatures(0.0, ())

    def _curvatures(self, t: float, values: Sequence[float]) -> Array:
        analysis, found = self._problem.energy_analysis, np.zeros((2, 2))
        for profile in (own for own in analysis.profiles if own.term.side < len(_SIDES)):
            side, alpha = profile.term.side, self._unknowns.lowered[profile.root].alpha
            scale = next((v.scale for v in self._on_side(side) if v.root == profile.root), 1.0)
            for row, sign in enumerate((-1, 1)):
                also = [value / alpha for value in values]
                bound = analysis.greatest(sign * profile.curvature, profile, t, _MARGIN, also)
                found[row, side] = max(found[row, side], bound / scale**2)
        return found

    def potential_range(self, t: float = 0.0) -> tuple[float, float]:
        """Bounds on the energy of the `potential`, for the same values. They enclose 0."""
        analysis, ends = self._problem.energy_analysis, np.zeros(2)
        for term, profile in {own.term: own for own in analysis.profiles}.items():
            size = total(self.comm, term.site.weights.sum())
            ends += [
                sign * size * analysis.greatest(sign * term.density, profile, t, _MARGIN)
                for sign in (-1, 1)
            ]
        return float(ends[0]), float(ends[1])

    def growth_rate(self, concavities: Sequence[float] | Array) -> float:
        """Bound the rate at which a mode could grow, with this −f″ in the bulk and on the wall."""
        unknowns, u = self._unknowns, self._problem.energy_analysis.generic(0)
        plain = self._problem.lagged_jacobian(self._problem.padded(u), 0.0, 0.0, 0 * u)
        blocks = [*plain.blocks]
        for side, concavity in enumerate(concavities):
            for field in self._on_side(side):
                at, values = unknowns.fields[field.name], -concavity * self._weights(field)
                blocks.append(Nodal("stiffness", field.root, field.root, at, at, values, side))
        return fastest_growth(replace(plain, blocks=blocks))

    def density(self, bulk: str = "0", wall: str = "0") -> Density:
        """An energy of your own, from formulas of the fields in the bulk and on the wall."""
        return self._density(bulk, wall, 1.0)

    def _density(self, bulk: str, wall: str, sign: float) -> Density:
        if (key := (bulk, wall, sign)) not in self._densities:
            lowered, terms = self._unknowns.lowered, []
            for on, text in zip(_SIDES, (bulk, wall), strict=True):
                with about(f"the scheme's energy on the {on}"):
                    formula: Expression = sign * lowered.formula(text, on)
                stated = kinds.LocalEnergy("the scheme's energy", kinds.Place(on), formula)
                terms.append(LocalEnergyTerm(self._unknowns, stated))
            self._densities[key] = Density(self, [term for term in terms if term.exists])
        return self._densities[key]

    def _jacobian(self, stage: Stage, diagonal: Array, at: Array) -> Jacobian:
        problem, known = self._problem, self._matrix
        is_same = known is not None and known[0] == stage.tau and np.array_equal(known[1], diagonal)
        if known is None or not problem.has_constant_transport or anywhere(self.comm, not is_same):
            jacobian = problem.lagged_jacobian(problem.padded(at), stage.time, stage.tau, diagonal)
            known = self._matrix = stage.tau, diagonal.copy(), jacobian
        return known[2]

    def _linear(self, jacobian: Jacobian, right: Array) -> tuple[Array, Array]:
        """Solve for the change of u joined with w, and bound the error of each field."""
        solver, now = self._solver, self._now
        if solver.is_exact:
            return solver.solve(jacobian, right, Accuracy(now.sizes)), 0 * now.sizes
        units = np.maximum(self._unknowns.variations(now.u), 1e-5 * now.sizes)
        earlier, self._count = self._earlier.setdefault(self._count, []), self._count + 1
        last = earlier[-1] if earlier else now.x - self._problem.padded(now.u)
        guess = 2 * last - earlier[-2] if len(earlier) > 1 else last
        x = solver.solve(jacobian, right, Accuracy(units, _ERROR), None if jacobian.held else guess)
        earlier[:] = *earlier[-1:], x
        return x.copy(), max(_ERROR, solver.error) * (units if units.any() else 1.0 + units)

    def solve(
        self,
        z: Array,
        tau: float,
        t: float,
        force: Array | float = 0.0,
        stabiliser: Array | float = 0.0,
        *,
        at: Array | None = None,
    ) -> tuple[Array, Array]:
        """Solve this linear system, with the fixed values of the time t, and return u and w::

            Bᵀw = A u + S (u − z) + force + g(t)        B (u − z) = τ (−D w − K u + f(t))

        The matrix is factored again only if τ, S or a coefficient differs from the last call's.

        Args:
            stabiliser: the diagonal of S, as from `lumped`.
            at: the fields at which to take a mobility that depends on them. The default is z.
        """
        self._require_form("solve")
        problem, unknowns = self._problem, self._unknowns
        z, diagonal = self._like_u("z", z), self._like_u("stabiliser", stabiliser)
        stage = problem.stage(z, tau, t := self._inside(t))
        jacobian = self._jacobian(stage, diagonal, z if at is None else self._like_u("at", at))
        forces = self.stiffness(z) + self._like_u("force", force) + stage.g
        right, start = -np.concatenate([forces, tau * stage.f]), problem.padded(z)
        if not problem.is_gradient_flow:  # convection, which is linear and so is taken implicitly
            right += tau * jacobian.action(start, "diffusion")
        if problem.fixed:
            problem.fixed.impose(start, t)
            right -= jacobian @ (start - problem.padded(z))
        if anywhere(self.comm, not math.isfinite(right.sum())):
            raise NotFinite
        x, error = self._linear(jacobian, right)
        x += start
        self._solved = Solved(stage, u := x[unknowns.u], jacobian, error)
        return u, x[unknowns.w]

    def newton(
        self,
        z: Array,
        tau: float,
        t: float,
        force: Array | float = 0.0,
        *,
        without: Density | None = None,
    ) -> tuple[Array, Array]:
        """Solve this nonlinear system by Newton's method, and return u and w::

            Bᵀw = A u + N(u) + force + g(t)        B (u − z) = τ (−D(u) w − K u + f(t))

        It serves any model, with all of its further terms taken at the new fields.

        Args:
            without: a `density` whose gradient is subtracted from N.
        """
        unknowns, now = self._unknowns, self._now
        if without not in self._newtons:
            problem = self._problem
            for (bulk, wall, _), density in [*self._densities.items()]:
                if density is without:
                    problem = problem.with_densities(self._density(bulk, wall, -1.0)._terms)
            if without is not None and problem is self._problem:
                raise InputError("without must come from System.density. For no N, use solve.")
            self._newtons[without] = problem, Newton(problem, self._solver)
        problem, newton = self._newtons[without]
        plain = self._problem.stage(self._like_u("z", z), tau, self._inside(t))
        stage = plain._replace(problem=problem, g=plain.g + self._like_u("force", force))
        sizes = now.sizes + unknowns.norms(now.u)
        criteria = StoppingCriteria(FIXED_STEP_ERROR, unknowns.variations(now.u), sizes)
        # If it fails, the solutions for shorter steps lead the way.
        x, reached, stride = now.x, 0.0, 1.0
        while reached < 1:
            try:
                share = min(reached + stride, 1.0)
                own = stage._replace(tau=tau * share**4)
                _, x, correction = newton.solve(own, x, x[unknowns.u], criteria)
                reached, stride = share, 2 * stride
            except SolveFailure:
                if (stride := min(stride, 1 - reached) / 2) < 2.0**-_MOST_HALVINGS:
                    raise
        self._corrections += correction
        self._solved = Solved(plain, u := x[unknowns.u], None, 0 * sizes)
        return u, x[unknowns.w]

    def sources(self, t: float) -> tuple[Array, Array]:
        """The sources: g, which is a force, and f, which is like w."""
        self._require_form("sources")
        g, f = self._problem.sources(self._inside(t))
        return g.copy(), f.copy()

    def fixed(self, t: float) -> tuple[Indices, Indices, Array]:
        """The fixed values, as the rows that they replace, their unknowns, and their values.

        The numbers count through u and then w, and through the equation for Bᵀw and then that for
        B u_t. Under MPI they count one rank after another.
        """
        self._require_form("fixed")
        fixed, x = self._problem.fixed, np.zeros(self._unknowns.size)
        fixed.impose(x, self._inside(t))
        numbers, (rows, columns, *_) = global_range(self.comm, len(x)), fixed.held
        return numbers[rows], numbers[columns], x[columns]

    def _point(self, at: Array | None) -> Array:
        self._require_form("operators")
        return self._problem.padded(self._now.u if at is None else self._like_u("at", at))

    def petsc(self, t: float = 0.0, at: Array | None = None) -> Operators[PETSc.Mat]:
        """The matrices at the time t. A mobility is taken `at` some fields, or the present ones."""
        return petsc_operators(self._problem, self._point(at), self._inside(t))

    def scipy(self, t: float = 0.0, at: Array | None = None) -> Operators[sparse.csr_array]:
        """The same matrices for SciPy. This needs one rank."""
        return scipy_operators(self._problem, self._point(at), self._inside(t))

    @property
    def points(self) -> Array:
        """The coordinates of this rank's nodes, of shape (3, n), in the order of `to_nodes`."""
        return np.array(self._unknowns.grid.nodes.points)

    def function(self, name: str, u: Array, w: Array | None = None) -> fem.Function:
        """The DOLFINx function of a field or, if w is given, of a potential."""
        unknowns = self._unknowns
        name = choose(name, unknowns.names if w is not None else self.fields, "field")
        x = self._problem.padded(u) if w is None else np.concatenate([u, w])
        return unknowns.grid.function(unknowns.side(name), unknowns.local(name, x), name)
