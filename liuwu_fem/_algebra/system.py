"""The semi-discrete model  Bᵀw = E′(u) + g,  B u_t = −D(u) w + f."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import ufl

from .. import forms
from .._arrays import Array, Indices
from .._errors import InputError, Problems, RunError, choose
from .._formulas.expression import Expression
from .._formulas.program import Program, at_points
from .._formulas.reader import parse
from .._model import Model
from .._parallel import anywhere, extent, summed, total
from .._space.domain import Domain
from .._space.operators import Operator
from .conservation import Conservation
from .dissipation import Dissipation
from .nodal import Density, require_finite

SOURCES = ("phi", "mu", "psi", "mu_wall")


class Energy(NamedTuple):
    bulk: float
    wall: float
    gradient: Array

    @property
    def total(self) -> float:
        return self.bulk + self.wall


def parse_sources(model: Model, sources: Mapping[str, float | str]) -> dict[str, Expression]:
    problems, parsed = Problems(), {}
    for given, formula in sources.items():
        with problems.noted(f"source.{given}: "):
            name = choose(given, SOURCES, "equation")
            if name == "psi" and model.wall.mu_wall == "zero":
                raise InputError("a static wall has no equation for psi. Use mu_wall.")
            parsed[name] = parse(formula, "xyzt", model._terms.constants)
    problems.raise_any()
    return {name: formula for name, formula in parsed.items() if formula.value != 0}


class System:
    """The matrices of the UFL forms, assembled once, and the potentials as nodal functions.

    u holds φ at this rank's nodes. w holds μ there, and then βμΓ where that is an unknown; in
    these units D vanishes on constants, however strong the exchange.
    """

    def __init__(self, domain: Domain, model: Model, sources: Mapping[str, float | str]) -> None:
        self.domain, self.model, self.comm = domain, model, domain.comm
        self.nodes = nodes = domain._nodes
        self.size = nodes.size
        wall, self.u_space = model.wall, nodes.traced
        weight = 0.0 if wall.mu_wall == "zero" else 1 / wall.beta
        self.w_space = nodes.paired(weight) if wall.mu_wall == "free" else nodes.tied(weight)

        U, W = self.u_space, self.w_space
        u, v = ufl.TrialFunctions(domain.space), ufl.TestFunctions(domain.space)
        self.A = domain._matrix(forms.stiffness(domain, model, u, v), U, U)
        self.A_wall = domain._matrix(forms._wall_stiffness(domain, model, u[1], v[1]), U, U)
        self.B = domain._matrix(forms.pairing(domain, u, v), W, U)
        self.dissipation = Dissipation(domain, model, W)
        self.bulk_mass = domain._vector(v[0] * domain.dx_vertex, U)
        self.wall_mass = domain._vector(v[1] * domain.ds, U)
        self.pairing = self.B @ np.ones(self.size)  # B has one entry in each row
        self.volume, self.area = summed(self.comm, [self.bulk_mass.sum(), self.wall_mass.sum()])
        self._on_wall = nodes.on_wall
        self._wall_weights = self.wall_mass[self._on_wall]
        self._trace_of_A = total(self.comm, self.A.diagonal().sum())

        self.densities = [
            Density(self.comm, model._terms.bulk, self.bulk_mass, nodes.points, False)
        ]
        for formula, weights in self._wall_parts():
            self.densities.append(Density(self.comm, formula, weights, nodes.points, True))
        mass, claim = self.bulk_mass + self.wall_mass, wall.conserves if self.area else None
        self.conservation = Conservation(W, self.pairing, self.D, mass, claim)
        self._sources = {
            name: Program([formula], "t", at_points(self._points(name)))
            for name, formula in parse_sources(model, sources).items()
        }
        self.is_forced = bool(self._sources)

    @property
    def D(self) -> Operator:
        return self.dissipation.operator

    def _wall_parts(self) -> list[tuple[Expression, Array]]:
        """Each potential that holds somewhere on the wall, with its quadrature weights."""
        test = ufl.TestFunctions(self.domain.space)[1]
        parts = [
            (formula, self.domain._vector(test * ds, self.u_space))
            for formula, ds in forms._wall_densities(self.domain, self.model)
        ]
        if total(self.comm, sum(weights.sum() for _, weights in parts)) > self.area * (1 + 1e-10):
            names = ", ".join(self.model.part_potentials)
            raise InputError(f"the parts {names} overlap. Give each facet one wall_potential.")
        return [part for part in parts if anywhere(self.comm, part[1].any())]

    def check(self, u: Array) -> None:
        """Refuse a start at which a potential, a mobility or a source is not defined."""
        cure = "Start from values of phi at which it is, such as |phi| < 1 for flory-huggins."
        for density in self.densities:
            values = sum(density.value_and_slope(u[density.nodes])) + 0 * density.weights
            name = "wall_potential" if density.on_wall else "potential"
            require_finite(self.comm, values, density.points, f"the {name} or its slope", cure)
        for side, values in enumerate(self.dissipation.mobilities(u)):
            name = ("mobility", "wall_mobility")[side]
            require_finite(self.comm, values, self._points(name), name, "Correct the formula.")
        for name, source in self._sources.items():
            points = self._points(name)
            values = source(0.0)[0] + np.zeros(points.shape[1])
            require_finite(self.comm, values, points, f"source.{name}", "Correct the formula.")

    def _points(self, name: str) -> Array:
        on_wall = name in ("psi", "mu_wall", "wall_mobility")
        return self.nodes.points[:, self._on_wall] if on_wall else self.nodes.points

    def energy(self, u: Array) -> Energy:
        """E(u), and E′(u) from the same product."""
        gradient = self.A @ u
        on_wall = 0.5 * float(u @ (self.A_wall @ u)) if self.area else 0.0
        sums = [0.5 * float(u @ gradient) - on_wall, on_wall]
        for density in self.densities:
            value, slope = density.value_and_slope(u[density.nodes])
            weights = density.weights
            sums[density.on_wall] += weights @ value if np.ndim(value) else weights.sum() * value
            gradient[density.nodes] += weights * slope
        bulk, wall = summed(self.comm, sums).tolist()
        return Energy(bulk, wall, gradient)

    def energy_noise(self, u: Array, energy: Energy) -> float:
        """How far rounding may move the computed energy."""
        size = max(map(abs, extent(self.comm, u)))
        return 2.2e-16 * (self._trace_of_A * size**2 + 16 * (abs(energy.bulk) + abs(energy.wall)))

    def gradient(self, u: Array) -> Array:
        gradient = self.A @ u
        for density in self.densities:
            gradient[density.nodes] += density.weights * density.slope(u[density.nodes])[0]
        return gradient

    def curvature(self, u: Array) -> Array:
        """The diagonal that makes E″(u) of A."""
        diagonal = np.zeros(self.size)
        for density in self.densities:
            diagonal[density.nodes] += density.weights * density.curvature(u[density.nodes])[0]
        return diagonal

    def sources(self, t: float) -> tuple[Array, Array]:
        """g and f."""
        g, f = np.zeros(self.size), np.zeros(self.w_space.size)
        for name, source in self._sources.items():
            values = source(t)[0]
            if name in ("phi", "mu"):
                (f if name == "phi" else g)[: self.size] += self.bulk_mass * values
            elif name == "mu_wall":
                g[self._on_wall] += self._wall_weights * values
            else:
                f[self.wall_unknowns] += self.w_space.weights[1] * self._wall_weights * values
        if self.is_forced and not np.isfinite(total(self.comm, g.sum() + f.sum())):
            raise RunError(f"a source is not finite at t = {t:g}. Correct its formula.")
        return g, f

    @property
    def wall_unknowns(self) -> Indices:
        """The entry of w that gives μΓ at each node of the wall."""
        free = self.model.wall.mu_wall == "free"
        return np.arange(self.size, self.w_space.size) if free else self._on_wall

    def chemical_potentials(self, w: Array) -> tuple[Array, Array]:
        """μ and μΓ at the nodes. Off the wall, μΓ is 0."""
        mu_wall = np.zeros(self.size)
        mu_wall[self._on_wall] = self.w_space.weights[1] * w[self.wall_unknowns]
        return w[: self.size], mu_wall

    def masses(self, u: Array) -> Array:
        """∫φ and ∫ψ."""
        return summed(self.comm, [self.bulk_mass @ u, self._wall_weights @ u[self._on_wall]])

    def products(self, rows: Array, v: Array) -> Array:
        """The mean of each row times v over the bulk, plus that over the wall."""
        weighted = self.bulk_mass * v / self.volume
        if self.area:
            weighted[self._on_wall] += self._wall_weights * v[self._on_wall] / self.area
        return summed(self.comm, rows @ weighted)

    def norm(self, v: Array) -> float:
        """The larger of the root mean squares in the bulk and on the wall."""
        squares = self.masses(v * v) / (self.volume, self.area or 1.0)
        return float(np.sqrt(squares.max()))

    def variation(self, u: Array) -> float:
        """How much the field varies: its norm about its mean in the bulk."""
        return self.norm(u - self.masses(u)[0] / self.volume)

    def functions(self, u: Array, w: Array) -> tuple[Array, ...]:
        """The local arrays of the DOLFINx functions φ, ψ, μ and μΓ."""
        return *self.u_space.values(u), *self.w_space.values(w)
