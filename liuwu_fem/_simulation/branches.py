"""Following the branches of a varied simulation, and listing their points and events."""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from .._base.errors import RunError, SolveFailure
from .._base.parallel import warn
from .._equilibria.arclength import LONGEST, Continuation
from .._equilibria.coexistence import Stretch, coexistences, stretches
from .._equilibria.corrector import Solution, corrected
from .._equilibria.points import Point, examined
from .._equilibria.stability import MOST_MODES
from .._equilibria.switching import FIRST, Junction
from .simulation import Simulation, loop_of, search_for
from .state import row_of
from .varied import MeshFamily, Varied

OWN_COLUMNS = "branch", "unstable", "growth", "event"
_OWN_SIZE = 0.3  # of the change that the first tangent foretells for the range


@dataclass(eq=False)
class Row:
    """A point, with its cells in the table.

    Attributes:
        saved: a simulation at this point, if it is an event or the end of a branch.
        partner: for coexistence, the row of the other state.
    """

    point: Point
    branch: int
    cells: dict[str, float] = field(default_factory=dict)
    saved: Simulation | None = None
    partner: "Row | None" = None


class Branches:
    """The branch through the steady state at the first value, and perhaps those that split off.

    Attributes:
        rows: for each branch, its points so far, in their order along it.
        failures: why any branch ended within the range.
    """

    def __init__(self, varied: Varied, unstable: int, switch: bool, time: float) -> None:
        self._varied, self._switch, self._key = varied, switch, varied.variation.key
        self._search = search_for(varied.simulation, unstable, 1, time)
        self._comm, self._numbers = varied.simulation.domain.comm, itertools.count(1)
        self._junctions, self._stretches = list[Junction](), list[tuple[int, Stretch]]()
        self.rows, self.failures = list[list[Row]](), list[str]()

    @property
    def events(self) -> list[Row]:
        return [row for rows in self.rows for row in rows if row.point.kind]

    @property
    def space_error(self) -> float:
        """The greatest estimate for the states that are kept."""
        kept = (row.saved for rows in self.rows for row in rows if row.saved)
        return max((simulation.space_error for simulation in kept), default=0.0)

    def table(self) -> list[dict[str, float | str]]:
        """The cells of each point, but for those whose modes were held, which are not steady."""
        shown = (row for rows in self.rows for row in rows if row.point.kind or not row.point.held)
        return [{**row.cells, "event": row.point.kind or ""} for row in shown]

    def _first_point(self) -> Point:
        """The state that the search has found, as a point of the family."""
        loop, (first, last) = loop_of(self._varied.simulation), self._varied.variation.ends
        family, now = MeshFamily(self._varied, loop.problem, loop.remeshing), loop.current
        z, onwards = np.append(now.x, first), np.append(0 * now.x, last - first)
        point = examined(Solution(family, z, onwards, now.sizes), None)
        solution = corrected(point.solution, None, point.motions)
        # A field that starts near 0 would take many steps to grow, if it were its own measure.
        change = solution.tangent[family.unknowns.u] / abs(solution.slope)
        expected = (
            _OWN_SIZE * family.unknowns.norms(change) * (loop.problem.energy_analysis.reach == 0)
        )
        solution = replace(solution, sizes=np.maximum(solution.sizes, expected))
        return examined(solution.heading(solution.tangent), point)

    def _row(self, point: Point, branch: int) -> Row:
        there = self._varied.at(point, next(self._numbers))
        cells = {self._key: point.value, "branch": branch}
        for name, cell in row_of(loop_of(there).state()).items():
            cells[f"history.{name}" if name in OWN_COLUMNS else name] = cell
        rates = point.stability.rates[~point.stability.is_motion].real
        is_neutral = point.kind in ("fold", "branch", "hopf") and not point.unstable
        growth = 0.0 if is_neutral or not len(rates) else float(rates.max())
        row = Row(point, branch, cells | {"unstable": point.unstable, "growth": growth})
        return self._kept(row) if point.kind else row

    def _kept(self, row: Row) -> Row:
        row.saved = self._varied.at(row.point, int(row.cells["step"]), MOST_MODES)
        return row

    def _joined(self, point: Point, length: float) -> Point | None:
        distances = np.array([own.distance(point, length) for own in self._junctions] or [np.inf])
        is_near = np.isfinite(distances).any()
        return self._junctions[int(distances.argmin())].joined_by(point) if is_near else None

    def _followed(self, first: Point) -> Iterator[Row]:
        """Follow one branch. After it has turned at a branch point, it may go on."""
        branch, rows = len(self.rows), list[Row]()
        self.rows.append(rows)
        found = list[Junction]()
        for point in [first.before, first] if first.before else [first]:
            rows.append(self._row(point, branch))
        yield rows[-1]
        start: Point | None = first
        try:
            while start:
                length = FIRST if start.before else LONGEST / 4
                for point in Continuation(start, length).points(self._joined):
                    rows.append(self._row(point, branch))
                    found += [Junction(point)] * (point.kind == "branch")
                    yield rows[-1]
                has_turned = point.kind == "branch"
                if start := found[-1].onwards() if has_turned else None:
                    rows.append(self._row(start, branch))
        except RunError as error:
            place = f"{self._key} = {rows[-1].point.value:.6g}"
            self.failures.append(
                f"branch {branch} could not be followed beyond {place}, because {error}."
            )
        self._junctions += found
        if not (rows[-1].saved or rows[-1].point.held):
            yield self._kept(rows[-1])

    def _inserted(self, point: Point, branch: int, stretch: Stretch) -> Row:
        rows, after = self.rows[branch], stretch.step_to(point.value)
        place = next(i for i, row in enumerate(rows) if row.point is after)
        heading = np.sign(after.value - rows[place - 1].point.value)
        while place > 1 and heading * (rows[place - 1].point.value - point.value) > 0:
            place -= 1
        rows.insert(place, row := self._row(point, branch))
        return row if row.saved else self._kept(row)

    def _coexisting(self) -> Iterator[Row]:
        """Compare the stable stretches of the last branch with each other, and with all before."""
        branch, rows = len(self.rows) - 1, self.rows[-1]
        energies = [row.cells["energy"] for row in rows]
        for stretch in [*stretches([row.point for row in rows], energies)]:
            for other_branch, other in self._stretches:
                for one, two in [*coexistences(other, stretch)]:
                    row = self._inserted(one, other_branch, other)
                    row.partner = self._inserted(two, branch, stretch)
                    yield row
            self._stretches.append((branch, stretch))

    def _with_coexistence(self, first: Point) -> Iterator[Row]:
        yield from self._followed(first)
        if loop_of(self._varied.simulation).problem.energy_falls:
            try:
                yield from self._coexisting()
            except SolveFailure as failure:
                self.failures.append(f"coexistence could not be looked for, because {failure}.")

    def _found(self) -> Iterator[Row | None]:
        try:
            for _ in self._search.reached():
                yield None
            first = self._first_point()
        except (RunError, SolveFailure) as error:
            first_value = self._varied.variation.ends[0]
            raise RunError(f"at {self._key} = {first_value:g}, {str(error).rstrip('.')}.") from None
        yield from self._with_coexistence(first)
        for junction in self._junctions[:] if self._switch else ():
            for point in junction.departures():
                yield from self._with_coexistence(point)
            if not junction.taken:
                place = f"{self._key} = {junction.event.value:.6g}"
                warn(self._comm, f"no branch of steady states was found to split off at {place}.")

    def found(self) -> Iterator[Row | None]:
        """Do the work. Yield each row as it is found or kept, and None for a step of the search."""
        rows = self._found()
        with suppress(StopIteration):
            while True:
                with np.errstate(all="ignore"):  # what is not finite is looked for
                    row = next(rows)
                yield row
