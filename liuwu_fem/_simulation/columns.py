"""The columns that a user adds to the history, and a condition on them that ends a run."""

import functools
import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
import ufl

from .._base.arrays import Array
from .._base.errors import InputError, Mistakes, RunError, brief, require_mapping
from .._base.parallel import together, total, warn
from .._fem.discretisation import Discretisation
from .._fem.layout import BULK, WALL
from .._fem.quadrature import Quadrature
from .._model.flow import FLOW_NAMES, flow_of
from .._model.kinds import ELASTIC_NAMES, ElasticEnergy, Place
from .._model.lowered import LoweredModel
from .._problem.placing import Placing
from .._problem.space import MixedSpace
from .._symbolic.calculus import GRADIENT, derivative_name, derivatives_in, hidden_calls, split_name
from .._symbolic.expression import Expression
from .._symbolic.parser import check_name
from .._symbolic.program import evaluate
from .._symbolic.reductions import (
    Reduced,
    Reduction,
    Scope,
    Signature,
    is_condition,
    margin,
    parse_reduced,
)
from .._symbolic.tables import Lookup, lookups
from .._time.state import IntegratorState
from .state import State, add_column, nodal_of, possible_columns, row_of, unknowns_of

Column: TypeAlias = float | str | Callable[[State], float | ufl.Form]
_ATTRIBUTES = ("domain", "is_output")  # of a state
_LONGEST_NAME = 60  # characters, so that a message or a heading that quotes one stays readable
_EXAMPLE = "lambda state: state.phi**2 * state.domain.dx"
_LEAST = 1e-300  # margin, so that its sign always tells whether the condition holds


class Measure(NamedTuple):
    """A measure that formulas may call. `of` takes a state, a field's name and a level or None."""

    signature: Signature
    of: Callable[[State, str, float | None], float]


def reducible(lowered: LoweredModel) -> dict[str, str]:
    """The names that a formula may integrate or otherwise reduce, each with its side."""
    sides = {
        name: v.on for v in lowered.variables for name in (v.name, v.equation) if v.on != "global"
    }
    others = [*(FLOW_NAMES if flow_of(lowered) else ())]
    others += ELASTIC_NAMES if lowered.of_kind(ElasticEnergy) else ()
    return sides | {name: "bulk" for name in others if name not in lowered}


def _is_regional(unknowns: MixedSpace, name: str) -> bool:
    lowered = unknowns.lowered
    return name in lowered and lowered[name].on == "bulk" and bool(lowered[name].parts)


def _require_within(lookup: Lookup, *ends: float, time: float) -> None:
    if message := lookup.complaint(min(ends), max(ends), "a column", time):
        raise (RunError if time else InputError)(message)


class Columns:
    """The user's columns, as formulas or as functions of the state.

    Each may use the columns before it.

    Attributes:
        given: each column as the user gave it, by its name.
    """

    def __init__(
        self, lowered: LoweredModel, built_in: Iterable[str], has_wall: bool = True
    ) -> None:
        """`built_in` names the history's own columns, which the formulas may use."""
        self._lowered_model, self._has_wall = lowered, has_wall
        self.given: dict[str, Column] = {}
        self._measures: Mapping[str, Measure] = {}
        self._names = list(built_in)
        taken = [*possible_columns(lowered, has_flow=True), *_ATTRIBUTES]
        for name in (name for name in lowered.names if lowered[name].on == "global"):
            if taken.count(name) > 1:
                raise InputError(
                    f"field.{name}: the history has its own use for that name. Rename it."
                )
        self._columns: dict[str, Reduced | Callable[[State], object]] = {}
        self._rules: tuple[Discretisation, dict[int, Quadrature]] | None = None
        self._pieces: dict[tuple[Place, Expression, bool], list[tuple[Place, Expression]]] = {}
        self._warned: set[str] = set()
        self._lookups = functools.cache(functools.partial(lookups, known=[*"xyzt", "time"]))

    def add(
        self, given: Mapping[str, Column], measures: Mapping[str, Measure] | None = None
    ) -> None:
        """Add some columns, or raise one InputError with all of their mistakes.

        Any `measures` may be called by these formulas and by later ones.
        """
        self._measures = measures or self._measures
        require_mapping("history", given, '{"average": "mean(phi)"}')
        self.given |= given
        with Mistakes() as mistakes:
            for name, column in given.items():
                with mistakes.noted(f"history.{str(name)[:_LONGEST_NAME]}: "):
                    try:
                        self._check_name(name)
                        self._columns[name] = self._read(column)
                    finally:  # a later formula is not blamed for using it
                        self._names.append(str(name))

    def for_model(self, lowered: LoweredModel) -> "Columns":
        """The same columns, with the parameters of another model."""
        built_in = (name for name in self._names if name not in self.given)
        new = Columns(lowered, built_in, self._has_wall)
        new.add(self.given, self._measures)
        new._rules, new._warned = self._rules, self._warned
        return new

    def _check_name(self, name: str) -> None:
        lowered = self._lowered_model
        check_name(name, "column", [*reducible(lowered), *(lowered.constants or ())])
        if name in (*possible_columns(lowered, has_flow=True), *_ATTRIBUTES):
            raise InputError(f"the history has its own use for {name!r}. Rename the column.")
        if name.startswith("_") or len(name) > _LONGEST_NAME:
            raise InputError(
                f"a column's name starts with a letter and has up to {_LONGEST_NAME} characters."
            )

    def _read(self, column: Column) -> Reduced | Callable[[State], object]:
        if isinstance(column, ufl.Form | ufl.core.expr.Expr):
            raise InputError(
                "a form holds the fields of one moment. Give a function that returns the form of "
                f"each state, such as {_EXAMPLE}."
            )
        return column if callable(column) else self.parse(column)

    def parse(self, source: float | str) -> Reduced:
        """Read a formula, which may use the columns so far and reductions such as mean(phi)."""
        lowered, sides = self._lowered_model, reducible(self._lowered_model)
        barred = {
            v.potential: f"{v.name!r} has no potential, since no energy depends on it. Use the "
            "field itself."
            for v in lowered.named
            if not v.has_potential
        }
        barred |= hidden_calls({*lowered.names, *lowered.symbols} & {*GRADIENT, "dt"})
        for name in (*self._names, *sides):
            if name not in lowered.names or not (
                lowered[name].has_rate or lowered[lowered[name].root].has_rate
            ):
                barred[derivative_name("dt", name)] = (
                    f"{name} is no field with a rate, so it has no dt."
                )
        barred |= {
            name: f"the column {name!r} is not above this one. Put it first."
            for name in self.given
            if name not in (*self._names, *sides)
        }
        in_bulk, on_wall = ([n for n in sides if sides[n] == on] for on in ("bulk", "wall"))
        known, calls = [*self._names, "t"], {n: m.signature for n, m in self._measures.items()}
        scope = Scope(
            known, in_bulk, on_wall, lowered.constants or {}, barred, calls, lowered.places
        )
        reduced = parse_reduced(source, scope)
        has_surface = self._has_wall or any(v.on == "wall" and v.parts for v in lowered.variables)
        if not has_surface and any(own.on_wall and not own.over for own in reduced.reductions):
            raise InputError(
                f"the domain has no wall, so {brief(source)} has no value. Name one in "
                "domain.walls."
            )
        return reduced

    def _rule(self, state: State, side: int) -> Quadrature:
        grid = unknowns_of(state).grid
        if self._rules is None or self._rules[0] is not grid:
            self._rules = grid, {}
        if side not in (rules := self._rules[1]):
            rules[side] = Quadrature(grid, side)
        return rules[side]

    def _reduce(self, reduction: Reduction, state: State, known: Mapping[str, float]) -> float:
        _, kind, on_wall, formula, level, over = reduction
        if kind in self._measures:
            (field,), at = formula.variables, None
            if level is not None and not math.isfinite(at := evaluate(level, 1, known).item()):
                return math.nan
            return self._measures[kind].of(state, field, at)
        unknowns = unknowns_of(state)
        place = Place("wall" if on_wall else "bulk", over)
        if (key := (place, formula, kind == "integral")) not in self._pieces:
            placing = Placing(unknowns.grid, unknowns.lowered)
            self._pieces[key] = (placing.summed if key[2] else placing.whole)(place, formula)
        found, sizes = [], []
        for piece, own in self._pieces[key]:
            rule = self._rule(state, side := unknowns.side_of(piece))
            rule, values = self._with_values(rule, side, own, state, known)
            for lookup in self._lookups(own):
                ends = (sign * rule.maximum(sign * lookup.argument, values) for sign in (-1, 1))
                _require_within(lookup, *ends, time=state.time)
            if kind in ("maximum", "minimum"):
                found.append(rule.maximum(own if kind == "maximum" else -own, values))
            else:
                found.append(rule.integral(own, values))
            sizes.append(rule.size)
        if kind in ("maximum", "minimum"):
            return float(np.max(found)) if kind == "maximum" else 0.0 - float(np.max(found))
        return sum(found) / (sum(sizes) if kind == "mean" else 1.0)

    def _with_values(
        self,
        rule: Quadrature,
        side: int,
        formula: Expression,
        state: State,
        known: Mapping[str, float],
    ) -> tuple[Quadrature, dict[str, Array | float]]:
        """The variables of a formula on a side, with a rule that suits any gradients among them."""
        unknowns, values = unknowns_of(state), dict[str, Array | float](known)
        grid, sides, gradients = unknowns.grid, reducible(self._lowered_model), {}
        for name in sorted(formula.variables):
            operator, own = split_name(name)
            if operator in GRADIENT and grid.kind(side) == WALL and _is_regional(unknowns, own):
                # The cell that stands for an inner facet may be on the other side.
                values[name] = grid.nodes.spread(BULK, nodal_of(state, name))
            elif operator in GRADIENT:
                local = grid.nodes.spread(BULK, nodal_of(state, own))
                gradients[name] = local, GRADIENT.index(operator), sides[own] == "wall"
            elif own in sides:
                values[name] = grid.nodes.spread(BULK, nodal_of(state, name))
        return rule.broken(values, gradients) if gradients else (rule, values)

    def numbers(self, reduced: Reduced, state: State) -> dict[str, float]:
        """The value of each name and reduction in a formula. Every rank must call this."""
        known = {**row_of(state), "t": state.time}
        formulas = (reduced.formula, *(reduction.formula for reduction in reduced.reductions))
        for name in sorted({name for own in formulas for name in derivatives_in(own, ["dt"])}):
            if self._lowered_model[split_name(name)[1]].on == "global":
                known[name] = total(state.domain.comm, nodal_of(state, name).sum())
        with np.errstate(all="ignore"):
            for reduction in reduced.reductions:
                known[reduction.name] = self._reduce(reduction, state, known)
        for lookup in self._lookups(reduced.formula):
            value = evaluate(lookup.argument, 1, known).item()
            _require_within(lookup, value, value, time=state.time)
        return known

    def add_to(self, state: State) -> State:
        """Evaluate the columns, and add them to the state."""
        for name, column in self._columns.items():
            if isinstance(column, Reduced):
                with (mistakes := Mistakes()).noted(f"history.{name}: "):  # a measure may refuse
                    value = evaluate(column.formula, 1, self.numbers(column, state)).item()
                mistakes.raise_any()
            else:
                value = _number(f"history.{name}", column(state._with_ghosts()), state)
            if not (math.isfinite(value) or name in self._warned):
                self._warned.add(name)
                warn(state.domain.comm, f"history.{name} is {value} at t = {state.time:g}.")
            add_column(state, name, value)
        return state


def _number(label: str, result: object, state: State) -> float:
    """Turn what a user's function has returned into one number, which all ranks agree on."""
    comm = state.domain.comm
    if isinstance(result, ufl.Form) and not result.arguments():
        return state.domain.integral(result)
    if isinstance(result, np.ndarray | np.generic) and result.size == 1:
        result = result.item()
    with together(comm):
        if not isinstance(result, numbers.Real):
            raise InputError(
                f"{label} must return a number, or a form with no test function, as {_EXAMPLE} "
                f"does. It returned a {type(result).__name__}."
            )
    values = comm.allgather(float(result))
    if not np.allclose(values, values[0], rtol=1e-9, atol=0, equal_nan=True):
        raise InputError(
            f"{label} differs from rank to rank, so it holds only a rank's own share. Return a "
            "form, or combine the shares with state.domain.comm.allreduce."
        )
    return float(values[0])


class Stop:
    """A condition on the columns of the history."""

    def __init__(self, text: str, columns: Columns) -> None:
        self.text, self._columns = text, columns
        self._condition = columns.parse(text if isinstance(text, str) else 0)
        if not is_condition(self._condition.formula):
            raise InputError(
                f"{brief(text)} is no condition on the history's columns. Write a comparison, "
                'such as "energy < 0.5".'
            )
        self._margin = margin(self._condition.formula)

    def margin(self, state: State) -> float:
        """A number that is positive if the condition holds, and negative otherwise.

        It varies smoothly where the columns do, so its root can be searched for. Every rank must
        call this.
        """
        numbers = self._columns.numbers(self._condition, state)
        truth, size = (
            abs(evaluate(formula, 1, numbers).item())
            for formula in (self._condition.formula, self._margin)
        )
        size = max(size, _LEAST) if math.isfinite(size) else 1.0
        return size if truth > 0 else -size


def first_moment(
    start: IntegratorState,
    end: IntegratorState,
    advance: Callable[[IntegratorState, float], IntegratorState],
    margin_at: Callable[[IntegratorState], float],
    share: float,
) -> IntegratorState:
    """Shorten a step at whose end a condition holds, until it only just does.

    Each trial is a step of the scheme itself, so the result is as accurate as any other point. Its
    time is found to a `share` of the step.
    """
    from scipy.optimize import brentq  # slow to load, and needed once at most

    def margin_of(solution: IntegratorState) -> float:
        """The margin with the start's step and dt, since those two do not vary within a step."""
        return margin_at(replace(solution, step=start.step, dt=start.dt))

    margins, best = {start.time: margin_of(start), end.time: margin_of(end)}, end
    if not margins[start.time] < 0 < margins[end.time]:
        return end

    def trial(time: float) -> float:
        nonlocal best
        if time not in margins:
            solution = advance(start, time)
            while solution.time < time:
                solution = advance(solution, time)
            margins[time] = margin_of(solution)
            if margins[time] > 0 and time < best.time:
                best = replace(solution, step=end.step, dt=time - start.time)
        return margins[time]

    precision = share * (end.time - start.time)
    brentq(trial, start.time, end.time, xtol=precision, rtol=1e-10, disp=False)
    return best if margin_at(best) > 0 else end
