"""The fully implicit scheme, which picks the stepper that suits a problem."""

from dataclasses import dataclass
from typing import ClassVar

from .._flow.fluid import Fluid
from .._problem.problem import Problem
from .._solvers.choice import Solver, create
from .controlled import Controlled
from .flow_steps import FlowStepper
from .forcing import Forcing
from .runge_kutta import ESDIRK4, FIXED_STEP_ERROR, ImplicitStepper, Tableau
from .scheme import Stepper
from .thermal import ThermalStepper


@dataclass(frozen=True)
class Implicit(Controlled):
    """An implicit, L-stable Runge-Kutta scheme of order 4.

    Stability does not limit its steps, so it suits stiff problems and the approach to an
    equilibrium. With thermal noise, it uses the trapezoidal rule instead.

    Args:
        dt: "auto" to choose each step from an estimate of its error, or the length of fixed steps.
        tolerance: the error that is allowed in one step if `dt` is "auto". It is relative to how
            much each field varies.
    """

    _tableau: ClassVar[Tableau] = ESDIRK4
    order = ESDIRK4.order

    def _stepper(self, problem: Problem, solver: Solver, forcing: Forcing) -> Stepper:
        linear = create(solver, problem, is_nonlinear=True)
        if problem.has_noise:
            return ThermalStepper(self, FIXED_STEP_ERROR, problem, linear, forcing)
        if advection := problem.advection:
            fluid = Fluid(problem, advection, solver, linear.options)
            return FlowStepper(self, self._tableau, problem, linear, forcing, fluid)
        return ImplicitStepper(self, self._tableau, problem, linear, forcing)
