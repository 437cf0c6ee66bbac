"""Steps of an implicit Runge-Kutta method, under the control of their error."""

from dataclasses import replace

import numpy as np

from .._algebra.audit import require_no_leak
from .._algebra.linear import LinearSolver
from .._algebra.start import consistent
from .._algebra.system import System
from .controlled import Attempt, Controlled, ControlledStepper, Traits
from .forcing import Forcing
from .runge_kutta import RungeKutta
from .scheme import Point
from .tableau import Tableau

FIXED_STEP_ERROR = 1e-10  # of Newton's method, so that order studies see the scheme alone
_NEWTON_SHARE = 0.2  # of the tolerance
_FORCING_SHARE = 0.03  # likewise, for what depends on t
# Where reactions have feedback, the errors of hundreds of steps add up, as a shift of a cycle or of
# a front. These shares of the tolerance and of λτ come from benchmarks/campaign.py.
_FEEDBACK_SHARE, _FEEDBACK_GROWTH = 0.02, 0.35
_GROWTH_ERROR = 8e-4  # the leading coefficient of exp(z) − R(z) for ESDIRK4


class ImplicitStepper(ControlledStepper):
    """Takes the steps of a diagonally implicit Runge-Kutta method."""

    def __init__(
        self,
        scheme: Controlled,
        tableau: Tableau,
        system: System,
        solver: LinearSolver,
        forcing: Forcing,
    ) -> None:
        # The estimate also understates the error of a mode that it does see grow, which is
        # _GROWTH_ERROR (λτ)⁵, once λτ is above 0.2.
        tolerance, most = scheme.tolerance, (scheme.tolerance / _GROWTH_ERROR) ** 0.2
        most = min(max(most, 0.3), 1.5)
        if system.feedback.exists:
            tolerance, most = _FEEDBACK_SHARE * tolerance, _FEEDBACK_GROWTH * most
        places = np.array([0.0, *tableau.times])
        orders = tableau.order, tableau.estimate_order
        traits = Traits(*orders, places, tableau.weights, _FORCING_SHARE, most, tolerance)
        super().__init__(scheme, traits, system, solver, forcing)
        self.settings = {"scheme": {"kind": "implicit"}, "tolerance": scheme.tolerance}
        share = _NEWTON_SHARE * tolerance if self._fixed is None else FIXED_STEP_ERROR
        self._method = self._made(tableau, share)

    def _made(self, tableau: Tableau, share: float) -> RungeKutta:
        return RungeKutta(tableau, self._system, self.solver, self._forcing, share)

    def _attempt(self, point: Point, tau: float, time: float) -> Attempt:
        return self._method.attempt(point, tau, time, lifts=self._fixed is None)

    def _accept(self, attempt: Attempt) -> dict[str, float]:
        new = attempt.point
        require_no_leak(self._system, new.x, attempt.last_time, new.dt, new.sizes)
        self._method.remember()
        return {}

    def _reject(self, point: Point, until: float, tries: int, is_sound: bool) -> Point:
        if not is_sound:
            self._method.forget()
        if tries == 1:  # the rate that the last step left may be at fault
            time = self._forcing.inside(point.time, point.time, until)
            x, rate = consistent(self._system, point.u, time)
            return replace(point, x=x, rate=rate)
        return point
