"""A fit from its start to its folder, for `liuwu fit` and for scripts."""

import math
import os
import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from .._base.arrays import Array
from .._base.errors import InputError, RunError, brief, whole
from .._base.parallel import largest, on_root, only_on_root, warn
from .._base.text import counted
from .._case import bundled
from .._case.document import Override, read_case
from .._case.scripted import overrides_of
from .._io import fit_record, layout, record
from .._io.data import measured
from .._io.fit_record import Fit
from .._io.folder import hold, refuse_taken
from .._io.writer import Writer, origin_of
from .._simulation.columns import Column
from .._simulation.interruption import raise_noted, signals_noted
from .._simulation.simulation import Simulation, defaults_of, present_state
from .._simulation.state import row_of
from . import free as parameters
from . import trials
from .free import Names
from .least_squares import Observed, Search, Trial, Unfinished
from .outcomes import Outcome, lost
from .trials import OfCase, OfFunction, Task
from .workers import Work, Workers, workers_for

_RUNS = 40  # the limit, for the fit and again for each parameter
_MOST_STEPS = 30  # times those of the best run, and 3,000 more: a trial that takes more is hopeless
_LOCK = ".fit-lock"
Data = str | os.PathLike[str] | Mapping[str, ArrayLike]


class Request(NamedTuple):
    """How a fit is to be done, and where it is saved."""

    folder: Path | None
    overwrite: bool = False
    resume: bool = False
    jobs: int | None = None
    most_runs: int | None = None
    say: Callable[[str], None] = lambda line: None
    warnings: list[str] | None = None


class _Interrupted(Exception):
    pass


def of_case(
    comm: MPI.Comm,
    source: str,
    overrides: Sequence[Override],
    functions: Mapping[str, Column] | None = None,
) -> OfCase:
    text = on_root(comm, lambda: read_case(bundled.locate(source)))
    return OfCase(source, text, overrides, functions or {}, {})


def _observed(data: measured.Measured, count: int) -> Observed:
    """All the points in one array. There must be enough of them for so many parameters."""
    series = [*data.series.values()]
    for name, own in data.series.items():
        if own.errors is None and len(own.time) <= count:
            raise InputError(
                f"the data has {counted(len(own.time), 'value')} of {name}, too few to show their "
                f"scatter about a fit of {counted(count, 'parameter')}. Add rows, or {name}_error."
            )
    values = np.concatenate([own.values for own in series])
    if len(values) < count:
        raise InputError(f"the data has fewer values than the {count} parameters. Free fewer.")
    errors = [np.nan * own.values if own.errors is None else own.errors for own in series]
    columns = np.repeat(np.arange(len(series)), [len(own.time) for own in series])
    return Observed(values, np.concatenate(errors), columns)


def _refuse_taken(folder: Path, may_reuse: bool) -> None:
    if os.path.exists(folder / layout.FIT) and not fit_record.is_fit(folder):
        raise InputError(f"{folder} has a {layout.FIT} that no fit wrote. Choose another -o.")
    if fit_record.is_fit(folder) and not may_reuse:
        raise InputError(
            f"{folder} holds another fit. Choose another folder with -o, start from its values "
            "with --resume, or replace it with --overwrite."
        )
    refuse_taken(folder, may_reuse=True)


class Fitting:
    """One fit, on all the ranks of a communicator. Creating it checks the input.

    Attributes:
        signal: the one that has interrupted it, or 0.
    """

    def __init__(
        self, comm: MPI.Comm, subject: OfCase | OfFunction, free: Names, to: Data, request: Request
    ) -> None:
        self._comm, self._request, self.signal = comm, request, 0
        if isinstance(subject, OfFunction):
            self._free = parameters.in_function(free, subject.make)
            first = subject.simulation(comm, {})
        else:
            first = subject.simulation(comm, {})
            self._free = parameters.in_case(
                free, record.settings_of(first, origin_of(first).tables)
            )
            subject = subject._replace(keys={own.name: own.key for own in self._free})
        self._subject, columns = subject, [*row_of(present_state(first))]
        if isinstance(to, str | os.PathLike):
            self._data = on_root(
                comm, lambda: measured.of_file(bundled.data_file(Path(to)), columns)
            )
        else:
            self._data = on_root(comm, lambda: measured.of_arrays(to, columns))
        observed = _observed(self._data, len(self._free))
        self._end, last = defaults_of(first).end or 0.0, float(self._data.times[-1])
        late = [f"the data goes on to t = {last:g}, so the runs go beyond time.end."]
        self._units, self._adapts = self._units_of(first), trials.adapts(first)
        notices = [*self._data.notices, *self._data.other_units(self._units)]
        for message in notices + late * (0 < self._end < last * (1 - 1e-9)):
            warn(comm, message)
        most = request.most_runs
        self._most_runs = (
            _RUNS * (len(self._free) + 1) if most is None else whole("the most runs", most, 1)
        )
        self._runs = self._failures = 0
        self._steps, self._failure = dict[Trial, int](), ""
        guess, low, high = np.array([own[2:] for own in self._free]).T
        start = on_root(comm, lambda: self._start_for(guess)) if request.folder else guess
        start, noise = start.clip(low, high), trials.least_noise(first)
        self._search = Search(self._run, observed, start, (low, high), noise, self._improved, guess)

    def _units_of(self, simulation: Simulation) -> dict[str, str]:
        units = record.units_of(simulation, origin_of(simulation).tables)
        keys = {own.name: own.key for own in self._free}
        keys |= {name: name for name in ("time", *self._data.series)}
        return {name: unit for name, key in keys.items() if (unit := units.get(key))}

    def _start_for(self, usual: Array) -> Array:
        """Check the folder, and return the values from which to start."""
        folder, overwrite, resume = self._request[:3]
        assert folder is not None
        _refuse_taken(folder, overwrite or resume)
        if not fit_record.is_fit(folder):
            if not overwrite and os.path.exists(folder / layout.RECORD):
                raise InputError(f"{folder} holds a run. Choose another -o, or give --overwrite.")
        elif resume:
            saved = Fit.load(folder).values
            return np.array([saved.get(own.name, own.start) for own in self._free])
        return usual

    def _named(self, values: Sequence[float] | Array) -> dict[str, float]:
        return {own.name: float(value) for own, value in zip(self._free, values, strict=True)}

    def _shown(self, values: Sequence[float] | Array) -> str:
        return ", ".join(f"{name} = {value:.6g}" for name, value in self._named(values).items())

    def _run(self, wanted: Sequence[Trial]) -> list[Array | None]:
        """Do some runs side by side. With nothing that adapts, a twin needs no run."""
        due = [trial for trial in wanted if self._adapts or not trial.is_twin]
        if self._runs + len(due) > self._most_runs:
            raise Unfinished(f"it has reached its limit of {counted(self._most_runs, 'run')}.")
        usual = self._steps.get(Trial(tuple(self._search.best.tolist())), math.inf)
        most = _MOST_STEPS * usual + 3000
        tasks = [
            Task(self._subject, self._named(v), is_twin, self._data, most) for v, is_twin in due
        ]
        outcomes = self._workers.each(Work(trials.perform, lost), tasks) if tasks else {}
        noted = [*self._signals, *(outcome.signal for outcome in outcomes.values()), 0]
        if signal := int(largest(self._comm, max(noted))[0]):
            self.signal = signal
            raise _Interrupted
        found = {trial: self._noted(trial, outcomes[i]) for i, trial in enumerate(due)}
        return [found.get(trial) for trial in wanted]

    def _noted(self, trial: Trial, outcome: Outcome) -> Array | None:
        self._runs += 1
        if not outcome.mistakes:
            self._steps[trial] = outcome.record["steps"]
            return np.asarray(outcome.record["model"])
        self._failures += 1
        self._failure = f"with {self._shown(trial.values)}, {' '.join(outcome.mistakes)}"
        if self._runs == 1:
            error = InputError if outcome.status == "refused" else RunError
            raise error(f"the first run failed: {self._failure} Start from other values.")
        self._request.say(f"  run {self._runs:3}  failed {self._failure}")
        return None

    def _improved(self) -> None:
        search = self._search
        self._save(self._result("running", "it is still at work, or was killed."))
        self._request.say(
            f"  run {self._runs:3}  misfit {search.misfit:<9.4g} {self._shown(search.best)}"
        )

    def _result(self, status: str, message: str = "") -> Fit:
        search, series = self._search.so_far(), self._data.series
        names = [own.name for own in self._free]
        errors, correlation, is_undetermined = search.uncertainty()
        ends = np.cumsum([len(own.time) for own in series.values()])[:-1]
        parts = zip(
            series.items(), np.split(search.sigmas, ends), np.split(search.model, ends), strict=True
        )
        pairs = zip(self._free, search.best, strict=True)
        has_errors = all(own.errors is not None for own in series.values())
        return Fit(
            self._named(search.best),
            self._named(errors),
            correlation,
            [name for name, flag in zip(names, is_undetermined, strict=True) if flag],
            [own.name for own, value in pairs if value in (own.low, own.high)],
            status,
            message,
            search.chi_squared if has_errors else None,
            self._runs,
            self._failures,
            {
                name: {"time": own.time, "data": own.values, "error": sigmas, "model": model}
                for (name, own), sigmas, model in parts
            },
            dict(self._subject.keys) if isinstance(self._subject, OfCase) else {},
            self._units,
        )

    def _save(self, result: Fit) -> None:
        if folder := self._request.folder:
            only_on_root(self._comm, lambda: fit_record.write(result, folder))

    @contextmanager
    def _holding_folder(self) -> Iterator[None]:
        with ExitStack() as held:
            if folder := self._request.folder:
                busy = f"another fit is writing to {folder}. Choose another -o."
                only_on_root(self._comm, lambda: hold(held, folder / _LOCK, busy))
            yield

    def _searched(self, signals: list[int]) -> Fit | None:
        jobs = self._request.jobs
        if isinstance(self._subject, OfFunction) and self._comm.size > 1:
            jobs = 1  # its domains have all the ranks
        with closing(workers_for(self._comm, jobs, signals)) as workers:
            self._workers: Workers = workers
            self._signals = signals
            try:
                self._search.minimise()
                return self._result("converged")
            except Unfinished as reason:
                last = f" The last failure came {self._failure}" * bool(self._failures)
                return self._result("not converged", f"{reason}{last}")
            except _Interrupted:
                return self._result("interrupted", "it was interrupted.") if self._steps else None

    def run(self, signals: list[int]) -> Fit | None:
        """Search, and save the result with its run. It is None if the first run is stopped."""
        count, folder = len(self._search.model), self._request.folder
        self._request.say(
            f"Fitting {', '.join(own.name for own in self._free)} to {counted(count, 'value')} of "
            f"{', '.join(self._data.series)}"
        )
        with self._holding_folder():
            if (result := self._searched(signals)) is None:
                return None
            self._save(result)
            if folder and not self.signal:
                best = self._subject.simulation(self._comm, result.values, self._request.warnings)
                end = max(self._end, float(self._data.times[-1]))
                with Writer(best, folder, overwrite=True) as writer:
                    for state in trials.states_of(best, self._data, end):
                        writer.write(state)
        return result


def fit(
    source: str | os.PathLike[str] | Callable[..., Simulation],
    free: Names,
    to: Data,
    *,
    changes: Mapping[str, object] | None = None,
    folder: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    resume: bool = False,
    jobs: int | None = None,
    most_runs: int | None = None,
    progress: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Fit:
    """Adjust some parameters until the history meets measured data, as `liuwu fit` does.

    If the fit does not converge, this raises `RunError`, whose `fit` has the best values.

    Args:
        source: a case's path or name. Or a function that returns a `Simulation`, and whose
            arguments have the values from which to start as their defaults.
        free: the names of the parameters, as in ["D", "k"]. Or a mapping that gives each its
            bounds, as in {"D": (0.1, 10), "k": (0, None), "offset": None}.
        to: the path of a table, or a mapping of arrays such as a table of pandas. It has "time",
            some columns of the history, and perhaps "NAME_error" for each.
        changes, comm: for a case, as in `load_case`.
        folder: where to save fit.json and the best run, for `liuwu plot`.
        overwrite, resume: whether to replace a fit in that folder, or to start from its values.
        jobs: how many runs to do side by side. Each new process imports your script, so put the
            call under `if __name__ == "__main__":`.
        most_runs: the limit on the runs. The default is 40, and 40 more for each parameter.
        progress: whether to print each improvement.
    """
    subject: OfCase | OfFunction
    if isinstance(source, str | os.PathLike):
        subject = of_case(comm, os.fspath(source), *overrides_of(changes))
    elif not callable(source):
        raise InputError(
            f"source must be a case, or a function that returns a Simulation, not {brief(source)}."
        )
    elif changes:
        raise InputError("changes are for a case. Give a function's simulation its values there.")
    else:
        subject = OfFunction(source)
    if jobs is not None and (jobs := whole("jobs", jobs, 1)) > 1 and comm.size == 1:
        try:
            pickle.dumps(subject)
        except (pickle.PicklingError, AttributeError, TypeError):
            raise InputError(
                "jobs needs functions that another process can import. Define them by def, at the "
                "top of a file, or leave jobs out."
            ) from None
    path = None if folder is None else Path(folder)
    request = Request(path, overwrite, resume, jobs, most_runs)
    if progress and comm.rank == 0:
        request = request._replace(say=lambda line: print(line, flush=True))
    fitting = Fitting(comm, subject, free, to, request)
    with signals_noted(is_script=True) as signals:
        result = fitting.run(signals)
        if fitting.signal:
            warn(comm, f"the fit was interrupted. Its best values were {result and result.values}.")
            signals.append(fitting.signal)
            raise_noted(comm)
    assert result is not None
    if result.status != "converged":
        vars(error := RunError(f"the fit has not converged: {result.message}"))["fit"] = result
        raise error
    return result
