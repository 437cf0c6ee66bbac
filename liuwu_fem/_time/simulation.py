"""A model on a domain, stepped through time."""

import math
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from .._algebra.advice import cautions
from .._algebra.curvature import fastest_growth
from .._algebra.solver import Solver
from .._algebra.start import consistent
from .._algebra.system import System
from .._arrays import Array
from .._errors import InputError, brief, number, whole
from .._model import Model
from .._parallel import total, warn
from .._space.domain import Domain
from .clock import Clock
from .implicit import Implicit
from .initial import Initial, initial_field
from .scheme import Point, Scheme
from .stability import Lookout
from .state import State


class Simulation:
    """The solution of a model from given initial data.

    Args:
        phi: a number, a formula, a function of points of shape (3, n), or a DOLFINx function.
        psi: likewise; it replaces phi at the wall's nodes.
        seed: of `uniform` and `normal` in those formulas.
        scheme: `Implicit()`, the default, or `Stabilized(dt)`.
        solver: `Solver()` chooses by size.
        sources: formulas in x, y, z, t, by equation: "phi", "mu", "psi", "mu_wall".
    """

    def __init__(
        self,
        domain: Domain,
        model: Model,
        phi: Initial,
        *,
        psi: Initial | None = None,
        seed: int = 0,
        scheme: Scheme | None = None,
        solver: Solver | None = None,
        sources: Mapping[str, float | str] | None = None,
    ) -> None:
        self.domain, self.model = domain, model
        self.scheme, self.solver = scheme or Implicit(), solver or Solver()
        if not isinstance(self.scheme, Scheme):
            raise InputError(f"scheme must be Implicit() or Stabilized(dt), not {brief(scheme)}.")
        u = initial_field(domain, phi, psi, whole("seed", seed, 0), model._terms.constants)
        self._system = system = System(domain, model, sources or {})
        system.check(u)
        for caution in cautions(system, u):
            warn(domain.comm, caution)
        self._point = self._point_at(u, 0.0)
        self._stepper = self.scheme._stepper(system, self.solver, u)
        self._iterations = 0.0
        self._has_stepped = self.is_steady = False

    def _point_at(self, u: Array, time: float) -> Point:
        system = self._system
        rate, w = consistent(system, u, time)
        dissipation = max(total(system.comm, w @ (system.D @ w)), 0.0)
        energy, amounts = system.energy(u), system.conservation.amounts(u)
        if not math.isfinite(energy.total + dissipation):
            raise InputError("the start's energy overflows. Scale the initial data and the model.")
        return Point(0, time, 0.0, u, w, rate, energy, dissipation, 0.0, amounts)

    @property
    def state(self) -> State:
        """The present state. Every rank must ask."""
        return self._state(True)._with_ghosts()

    def _state(self, is_output: bool) -> State:
        return State(self._system, self._point, self._iterations, is_output)

    @property
    def drift(self) -> dict[str, float]:
        """How far the conserved quantities have moved, sources aside, per volume or area."""
        return self._system.conservation.drift(self._point.u, self._point.amounts)

    def run(
        self, end: float, times: Iterable[float] = (), steady: float | None = None
    ) -> Iterator[State]:
        """Yield the present state, and then that after each step up to the time `end`.

        Args:
            times: states at these times have `is_output` set. Error-controlled steps land on
                them; with a fixed step it is the nearest.
            steady: stop early, and set `is_steady`, once the root mean square of φ_t is below
                this and nothing is about to grow.
        """
        return (state._with_ghosts() for state in self._run(end, times, steady))

    def _run(self, end: float, times: Iterable[float], steady: float | None) -> Iterator[State]:
        end = number("end", end, least=0)
        clock = Clock(end, [number("a time", t, least=0) for t in times], self.scheme._fixed_dt)
        threshold = None if steady is None else number("steady", steady, above=0)
        solver, next_look = self._stepper.solver, 0.0
        self.is_steady = False
        yield self._state(True)
        while not (clock.is_over(self._point.time) or self.is_steady):
            iterations, solves = solver.iterations, solver.solves
            with np.errstate(all="ignore"):  # the schemes look for what is not finite
                point = self._stepper.advance(self._point, clock.next_stop(self._point.time))
            self._point = point
            self._iterations = (solver.iterations - iterations) / max(solver.solves - solves, 1)
            if not self._has_stepped:
                self._has_stepped = True
                for name in solver.options.unused(self.domain.comm):
                    warn(
                        self.domain.comm, f"nothing used the PETSc option {name!r}. Check its name."
                    )
            if threshold and point.time >= next_look and self._system.norm(point.rate) < threshold:
                growth_time = self._growth_time(end)
                self.is_steady, next_look = math.isinf(growth_time), point.time + 5 * growth_time
            yield self._state(self.is_steady or clock.is_output(point.time))

    def _growth_time(self, end: float) -> float:
        """The time in which a disturbance grows e-fold; infinity if none does before the end."""
        system, point = self._system, self._point
        # Rates below a millionth of the natural one are those of an interface on the mesh's grain.
        horizon = min(end - point.time, 1e6 / (fastest_growth(system, point.u) or 1.0))
        time = Lookout(system, self._stepper.solver).growth_time(point.u, point.time, horizon)
        return time if time < horizon else math.inf
