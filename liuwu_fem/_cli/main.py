"""The arguments, and the way in which every command ends."""

import argparse
import importlib
import os
import re
import signal
import traceback
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NoReturn

from .._base.errors import InputError, failure_text, folded, suggestion
from .._base.process import keep_freed_memory, without_network_hooks
from .._base.signals import take_back_all
from .._version import VERSION
from . import process

with process.uncollected(), without_network_hooks():
    from .._base import abort
    from . import process, terminal


class _Parser(argparse.ArgumentParser):
    """A parser that raises InputError, and prints only once under mpirun."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so -1:1 is a value, not a flag

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")

    def _print_message(self, message: str, file: object = None) -> None:
        terminal.say(message.rstrip("\n"))

    def _check_value(self, action: argparse.Action, value: str) -> None:
        if action.choices is not None and value not in action.choices:
            raise InputError(f"{value!r} is not known. {suggestion(value, action.choices)}")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="liuwu",
        description="Phase separation and other bulk-surface models, with dynamics on the wall.",
        epilog="Start with: liuwu run merging",
    )
    parser.add_argument("--version", action="version", version=f"liuwu {VERSION}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, summary: str, takes_case: bool = True) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary)
        if takes_case:
            sub.add_argument("case", metavar="CASE", help="a TOML file, or a bundled case's name")
            sub.add_argument(
                "--set",
                action="append",
                default=[],
                metavar="TABLE.KEY=VALUE",
                help="change the case; the value is read as TOML, else as text",
            )
        return sub

    def output(sub: argparse.ArgumentParser, default: str) -> None:
        sub.add_argument("-o", "--output", type=Path, metavar="DIR", help=f"default: {default}")

    run = command("run", "run a case")
    output(run, "runs/CASE")
    reuse = run.add_mutually_exclusive_group()
    reuse.add_argument("--resume", action="store_true", help="go on from the folder's checkpoint")
    reuse.add_argument("--overwrite", action="store_true", help="replace the folder's run")

    steady = command("steady", "find a steady state, and its leading modes")
    steady.add_argument(
        "--unstable", type=int, default=0, metavar="N", help="how many modes grow; default: 0"
    )
    steady.add_argument(
        "--modes", type=int, default=6, metavar="K", help="how many to save; default: 6"
    )
    output(steady, "runs/CASE-steady")
    steady.add_argument("--overwrite", action="store_true", help="replace the folder's run")

    def jobs(sub: argparse.ArgumentParser) -> None:
        summary = "cases at a time; default: one for each rank"
        sub.add_argument("-j", "--jobs", type=int, metavar="N", help=summary)

    def variations(sub: argparse.ArgumentParser, required: bool) -> None:
        sub.add_argument(
            "--vary",
            action="append",
            default=[],
            required=required,
            metavar="TABLE.KEY=V1,V2",
            help="the values of one key; 0:8 stands for 0 to 7",
        )
        jobs(sub)

    branch = command("branch", "follow steady states as a number changes")
    branch.add_argument(
        "--follow", required=True, metavar="TABLE.KEY=FROM:TO", help="the number, and its range"
    )
    branch.add_argument("--switch", action="store_true", help="follow those that split off too")
    branch.add_argument(
        "--unstable", type=int, default=0, metavar="N", help="modes that grow at FROM; default: 0"
    )
    variations(branch, required=False)
    output(branch, "runs/CASE-branch")
    branch.add_argument("--overwrite", action="store_true", help="replace the folder's diagram")

    sweep = command("sweep", "run a case for each combination of some values")
    variations(sweep, required=True)
    output(sweep, "runs/CASE-sweep")
    sweep.add_argument(
        "--part", default="1/1", metavar="K/N", help="do only every Nth run, from the Kth"
    )
    sweep.add_argument("--overwrite", action="store_true", help="start all runs anew")

    fit = command("fit", "adjust parameters until the history meets measured data")
    fit.add_argument(
        "--free",
        action="append",
        required=True,
        metavar="NAME,NAME",
        help="the parameters to adjust; NAME=LOW:HIGH bounds one",
    )
    fit.add_argument(
        "--to",
        type=Path,
        required=True,
        metavar="FILE",
        help="a table of time, columns of the history, and perhaps NAME_error for each",
    )
    fit.add_argument(
        "--most-runs", type=int, metavar="N", help="default: 40, and 40 more for each parameter"
    )
    jobs(fit)
    output(fit, "runs/CASE-fit")
    reuse = fit.add_mutually_exclusive_group()
    reuse.add_argument("--resume", action="store_true", help="start from the folder's best values")
    reuse.add_argument("--overwrite", action="store_true", help="replace the folder's fit")

    command("cases", "list the bundled cases, or print one", False).add_argument("name", nargs="?")
    command("check", "validate a case without running it").add_argument(
        "--expand", action="store_true", help="print the case with [model] written as named fields"
    )

    converge = command("converge", "measure the order of convergence")
    converge.add_argument(
        "--in",
        dest="refine",
        choices=["time", "space", "both"],
        default="time",
        help="default: time",
    )
    converge.add_argument(
        "--manufacture",
        action="store_true",
        help="derive the sources that make [exact] the solution",
    )
    converge.add_argument("--levels", type=int, default=4, help="each halves dt or h; default: 4")
    converge.add_argument(
        "--finer",
        type=float,
        metavar="FACTOR",
        help="compare with a run this much finer than the last level, and not with [exact]",
    )
    output(converge, "runs/CASE-convergence-time, -space or -both")

    plot = command("plot", "draw a run, a fit, a sweep or a diagram, or compare several", False)
    plot.add_argument("folders", type=Path, nargs="+", metavar="DIR")
    plot.add_argument(
        "--only",
        action="append",
        metavar="NAME,NAME",
        help="write only the files with these stems, such as energy, snapshots or report",
    )
    plot.add_argument(
        "--format", type=folded, choices=["png", "pdf", "svg"], default="png", help="default: png"
    )
    plot.add_argument("--movie", type=folded, choices=["gif", "mp4", "none"], help="default: gif")
    plot.add_argument(
        "--field", action="append", metavar="NAME,NAME", help="the fields to draw, such as mu"
    )
    plot.add_argument("--range", metavar="LOW:HIGH", help="the ends of the colour scale")
    plot.add_argument("--colours", metavar="NAME", help="a colour map of matplotlib")
    plot.add_argument("--times", metavar="T,T", help="show the snapshots nearest to these times")
    plot.add_argument(
        "--line", metavar="X,Y:X,Y", help="the ends of the line to plot the fields along"
    )
    plot.add_argument(
        "--mirror", action="append", metavar="x=X", help="add the fields' image in this side"
    )
    plot.add_argument("--mesh", action="store_true", help="draw the cells' edges over the fields")
    plot.add_argument("--columns", metavar="NAME,NAME", help="columns of the history, or measures")
    plot.add_argument(
        "--against", metavar="NAME", help="a column, or a sweep's key, for the horizontal axis"
    )
    plot.add_argument("--fit", metavar="LOW:HIGH", help="fit power laws over this range of it")
    output(plot, "DIR; for several, 'comparison' beside the first")
    return parser


def _fail(message: str, status: int) -> int:
    detail = traceback.format_exc() if os.environ.get("LIUWU_DEBUG") else ""
    abort.report_once(lambda: terminal.complain(f"{detail}error: {message}"), status)
    return status


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status.

    That is 0 on success, 1 if the run failed, 2 for bad input, or 128 plus the number of a signal.
    """
    abort.prepare()
    keep_freed_memory()
    try:
        options = _parser().parse_args(arguments)
        with process.uncollected():
            process.defer_numpy_tools()
            module = importlib.import_module(f".{options.command}", __package__)
        take_back_all()
        solves = options.command not in ("cases", "plot")
        with process.ending_at_once() if solves else nullcontext():
            return int(module.execute(options))
    except InputError as error:
        return _fail(str(error), 2)
    except KeyboardInterrupt:
        return _fail("interrupted.", 128 + signal.SIGINT)
    except SystemExit as error:  # SIGTERM, SIGHUP, or the end of --help
        if not isinstance(error.code, int) or error.code <= 128:
            raise
        return _fail("interrupted.", error.code)
    except Exception as error:
        return _fail(failure_text(error), 1)
