"""The search for a steady state with a given number of growing modes, and for its barriers."""

import copy
import functools
from collections.abc import Iterator

import numpy as np

from .._base.arrays import Array
from .._base.errors import InputError, Mistakes, RunError, SolveFailure, whole
from .._base.parallel import largest, total, warn
from .._base.text import counted
from .._equilibria.linearisation import Linearisation, units_of
from .._equilibria.pseudo_transient import PseudoStepper, PseudoTransient
from .._equilibria.stability import MOST_MODES, Stability, stability_of, with_modes
from .._model import kinds
from .._model.autonomous import at_time
from .._problem.laying_out import laid_out
from .._problem.problem import Problem
from .._solvers.choice import Solver
from .._time.auto import Auto
from .loop import TimeLoop
from .state import Findings, State

_MOST_STEPS, _MOST_ASCENTS = 5000, 300  # of a search that goes downhill, and of one for a saddle
_MOST_TRUE_STEPS = 10_000  # of a run that leads up to a search
_MOST_PUSHES = 30  # off states that have another number of growing modes
_MOST_SLIDES = 3  # likewise, off those that the mesh holds on a crest
_MOST_MESHES = 6  # that are made for the sake of the modes
_NEAR = 0.01  # of a field's size: Newton's step from a run that has all but come to rest
_PUSH = 0.03  # of a field's size, at the node where the mode is greatest
_NEVER = 1e90


def refuse_what_never_rests(problem: Problem) -> None:
    lowered = problem.unknowns.lowered
    with Mistakes() as mistakes:
        for noise in lowered.of_kind(kinds.ThermalNoise) if problem.has_noise else ():
            mistakes.add(f"{noise.label} lets no state be steady. Remove it.")
        for flow in lowered.of_kind(kinds.ComputedVelocity):
            mistakes.add(
                f"{flow.label} cannot go with a search for a steady state. Remove it, since a "
                "fluid at rest changes no equilibrium, or run the case with time.steady."
            )


def add_stability(
    loop: TimeLoop,
    found: Stability,
    count: int,
    unstable: int,
    barriers: list[float | None],
    sought: Array,
) -> None:
    """Have a loop report the first modes of its state. Its error counts the `sought` modes."""
    unknowns, units = loop.problem.unknowns, units_of(loop.current.sizes)

    def normalised(mode: Array) -> Array:
        """A mode whose greatest entry is 1, in the field that it changes most."""
        ends = unknowns.extents(mode)
        low, high = ends[(np.abs(ends).max(axis=1) / units).argmax()]
        return np.asarray(mode / (high if high > -0.999 * low else low))

    modes = [*map(normalised, found.modes[:count])]
    neutral = (1 + np.flatnonzero(found.is_neutral[:count])).tolist()
    now, rates = loop.current, found.rates[:count]
    loop.findings = Findings(rates, unstable, neutral, barriers, modes, now.step)
    shown = with_modes(loop.problem, now.u, sought, now.sizes)
    loop.is_steady, loop.estimate = True, loop.present_estimate(shown)


class Search:
    """Moves a time loop to a steady state. Its clock then shows only the lengths of the steps."""

    def __init__(self, loop: TimeLoop, solver: Solver, unstable: int, modes: int) -> None:
        self._loop, self._solver, self._steps = loop, solver, 0
        self._unstable = whole("unstable", unstable, 0)
        self._modes = whole("modes", modes, 1)
        if max(self._unstable, self._modes) > MOST_MODES:
            raise InputError(f"the limit is {MOST_MODES} modes. Ask for fewer.")

    def hold_time(self, t: float) -> None:
        """Take all formulas at one time from now on, and refuse a model that cannot be steady."""
        loop, old = self._loop, self._loop.problem.unknowns
        refuse_what_never_rests(problem := loop.problem)
        if (lowered := at_time(old.lowered, t)) is not old.lowered:
            problem = Problem(laid_out(old.grid, lowered, []), loop.current.u)
        loop.begin_anew(PseudoTransient(self._unstable, loop.stepper.settings), problem=problem)
        self._stepper.steady.require_balanced()

    @property
    def _stepper(self) -> PseudoStepper:
        assert isinstance(self._loop.stepper, PseudoStepper)
        return self._loop.stepper

    def _steps_until(self, end: float) -> Iterator[State]:
        states = self._loop.run(end, (), None)
        next(states)
        for state in states:
            state.is_output = False
            yield state

    def _approach(self) -> Iterator[State]:
        """Follow the true equations, until the state is near a steady one."""
        loop, began = self._loop, self._loop.current
        linear = Linearisation(self._stepper.steady, began.x, began.sizes)
        span = min(1e3 / linear.quickest, 1 / max(linear.growth, linear.slowest))
        span = max(span, 1e-6 * began.time)
        search = PseudoTransient(0, loop.stepper.settings)
        loop.begin_anew(Auto())
        newton_for = functools.lru_cache(1)(lambda own: PseudoStepper(own, self._solver, 0))
        while (span := 2 * span) < _NEVER and loop.current.step - began.step < _MOST_TRUE_STEPS:
            for state in self._steps_until(began.time + span):
                yield state
                if state.step - began.step >= _MOST_TRUE_STEPS:
                    break
            now = loop.current
            has_grown = span * linear.growth > 10 or span * linear.slowest > 1 or not linear.growth
            if has_grown and newton_for(loop.problem).distance(now) < _NEAR:
                loop.begin_anew(search)
                return
        raise RunError(
            f"the fields had not come to rest after {loop.current.step - began.step:,} steps, at "
            f"t = {loop.current.time:.3g}. They may oscillate or grow for ever: look at them with "
            "liuwu run, or ask for a state that has growing modes."
        )

    def _settle(self) -> Iterator[State]:
        """Step until two states in a row rest on one mesh. Yield all but the last."""
        loop, rested_on = self._loop, None
        for state in self._steps_until(_NEVER):
            if loop.current.control.rests and rested_on is loop.problem:
                return
            rested_on, self._steps = (
                loop.problem if loop.current.control.rests else None,
                self._steps + 1,
            )
            yield state
            if self._steps >= (_MOST_ASCENTS if self._unstable else _MOST_STEPS):
                break
        raise RunError(
            f"no steady state was found in {self._steps:,} steps. Give a start that is nearer to "
            "one, and check that the energy is bounded below."
        )

    def _push(self, mode: Array, side: Array | float = 1.0) -> None:
        """Disturb the state along a mode, towards `side` if that is a vector."""
        loop, unknowns, now = self._loop, self._loop.problem.unknowns, self._loop.current
        units = unknowns.by_unknown(units_of(now.sizes))
        shares, weights = mode / units, unknowns.mass / units
        lean = total(unknowns.comm, shares @ (weights * side)) if np.ndim(side) else side
        lean = lean or total(unknowns.comm, shares @ unknowns.mass) or 1.0
        u = (
            now.u
            + np.sign(lean)
            * _PUSH
            * mode
            / largest(unknowns.comm, np.abs(shares).max(initial=0))[0]
        )
        loop.problem.bounds.keep_inside(u, now.u, 0.0, now.sizes)
        loop.problem.conservation.restore(u, self._stepper.steady.due(u, now.amounts), now.sizes)
        loop.begin_anew(u=u)

    def _stability(self, hint: float | None) -> Stability:
        now = self._loop.current
        try:
            with np.errstate(all="ignore"):
                linear = Linearisation(self._stepper.steady, now.x, now.sizes)
                return stability_of(linear, self._modes, self._unstable + 1, hint, fading=1)
        except SolveFailure as failure:
            raise RunError(
                f"a steady state was found, but not its modes, because {failure}."
            ) from None

    def reached(self, meshes: int = _MOST_MESHES) -> Iterator[State]:
        """Go to a state that has the right number of growing modes, and keep its `_found`.

        A mesh that adapts is refined for the modes, up to so many times.
        """
        loop, wanted, waves, slides = self._loop, self._unstable, 0, 0
        hint: float | None = None
        for _ in range(_MOST_PUSHES):
            if not wanted and (loop.problem.has_kinks or not loop.problem.is_gradient_flow):
                yield from self._approach()
            before = loop.current.u, loop.problem
            yield from self._settle()
            found, hint = self._stability(hint), None
            self._found, now = found, loop.current
            shown = with_modes(loop.problem, now.x, found.modes[: self._modes], now.sizes)
            if (meshes := meshes - 1) >= 0 and loop.resolve(shown):
                continue
            if (count := int(found.grows.sum())) == wanted:
                if wanted or (slides := slides + 1) > _MOST_SLIDES or not found.is_perched:
                    return
                self._push(found.modes[0])
                hint = float(np.abs(found.rates).max())  # it will only slide by part of a cell
                continue
            rates, wrong = found.rates[~found.is_neutral], min(count, wanted)
            if wrong >= len(rates) or (waves := waves + bool(rates[wrong].imag)) > (not wanted):
                break
            side = before[0] - loop.current.u if before[1] is loop.problem else 0.0
            self._push(found.true_modes[wrong], side)
        more = "at least " * (count > MOST_MODES)
        cure = "Give another start, or ask for that number."
        if waves:
            cure = "Those modes oscillate, and may lead to a cycle. To get it, ask for that number."
        raise RunError(
            f"the only steady state that was found has {more}{counted(count, 'growing mode')}, and "
            f"not {wanted}. {cure}"
        )

    def _barrier(self, side: float) -> float | None:
        """The energy above that of the stable state on one side of the growing mode."""
        fall = Search(loop := copy.copy(self._loop), self._solver, 0, 1)
        if loop.remeshing:
            loop.remeshing = loop.remeshing._replace(record=copy.deepcopy(loop.remeshing.record))
        loop.begin_anew(PseudoTransient())
        fall._push(self._found.modes[self._found.grows][0], side)
        try:
            for _ in fall.reached(meshes=0):
                pass
        except RunError as error:
            warn(loop.problem.comm, f"one barrier is unknown: on that side, {error}")
            return None
        return self._loop.current.energy.total - loop.current.energy.total

    def states(self) -> Iterator[State]:
        """Yield the start, the state after each step, and at last the steady one."""
        loop = self._loop
        yield loop.state(is_output=False)
        yield from self.reached()
        has_barriers = self._unstable == 1 and loop.problem.energy_falls
        barriers = [self._barrier(side) for side in (1.0, -1.0)] if has_barriers else []
        barriers.sort(key=lambda own: np.inf if own is None else own)
        add_stability(
            loop,
            self._found,
            self._modes,
            self._unstable,
            barriers,
            self._found.modes[: self._modes],
        )
        yield loop.state()
