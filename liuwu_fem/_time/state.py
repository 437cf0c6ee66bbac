"""What a user sees of one step."""

import functools
from typing import Any

from .._algebra.system import System
from .._arrays import Array
from .._parallel import extent
from .scheme import Point

COLUMNS = (
    "step",
    "time",
    "dt",
    "energy",
    "energy_bulk",
    "energy_wall",
    "mass_bulk",
    "mass_wall",
    "dissipation",
    "phi_min",
    "phi_max",
    "iterations",
)


class State:
    """The solution after a step. It stays valid when the simulation moves on.

    Attributes:
        step, time, dt: its number, its time, and the length of the step that led to it.
        energy, energy_bulk, energy_wall: E and its two parts.
        mass_bulk, mass_wall: ∫φ and ∫ψ.
        dissipation: the rate d(w, w).
        phi_min, phi_max: the range of φ.
        iterations: Krylov iterations per linear solve in this step; 0 with a direct solver.
        is_output: whether this is the start, the end, or one of the times asked for.
        phi, mu, psi, mu_wall: DOLFINx functions, the last two on the wall mesh.
    """

    def __init__(self, system: System, point: Point, iterations: float, is_output: bool) -> None:
        self._system, self._point = system, point
        self.step, self.time, self.dt = point.step, float(point.time), float(point.dt)
        self.energy_bulk, self.energy_wall = point.energy.bulk, point.energy.wall
        self.energy, self.dissipation = point.energy.total, point.dissipation
        self.mass_bulk, self.mass_wall = system.masses(point.u).tolist()
        self.phi_min, self.phi_max = extent(system.comm, point.u)
        self.iterations, self.is_output = iterations, is_output
        self._arrays: tuple[Array, ...] = ()

    def _with_ghosts(self) -> "State":
        """Communicate now, so that a single rank may ask for a function later."""
        self._arrays = self._system.functions(self._point.u, self._point.w)
        return self

    def _function(self, index: int, name: str) -> Any:
        return self._system.domain._function(index % 2, self._arrays[index], name)

    phi = functools.cached_property(lambda self: self._function(0, "phi"))
    psi = functools.cached_property(lambda self: self._function(1, "psi"))
    mu = functools.cached_property(lambda self: self._function(2, "mu"))
    mu_wall = functools.cached_property(lambda self: self._function(3, "mu_wall"))

    def __repr__(self) -> str:
        return f"State(step={self.step}, time={self.time:g}, energy={self.energy:g})"
