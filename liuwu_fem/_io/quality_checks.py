"""Checks on the quality of a run, from what it has recorded about itself."""

import math
from enum import IntEnum
from typing import NamedTuple

from .layout import Record
from .reader import Run

TRUSTED_GAP = 0.1  # between the energy's drop and the dissipation, as a share of the drop
_SMALL, _LARGE = 0.01, 0.05  # relative errors
_NEGLIGIBLE_DRIFT = 1e-9  # the greatest drift that is not remarked on
_ENDINGS = {
    "finished": "finished",
    "steady": "stopped at equilibrium",
    "stopped": "stopped by time.stop",
}


class Grade(IntEnum):
    SOUND = 0
    DOUBTFUL = 1  # which includes what nothing has measured
    POOR = 2


class Check(NamedTuple):
    grade: Grade
    finding: str  # a few words
    advice: str = ""  # full sentences


def _by_size(error: float) -> Grade:
    return Grade.SOUND if error <= _SMALL else Grade.DOUBTFUL if error <= _LARGE else Grade.POOR


def _ending(run: Run) -> Check:
    status, message = run.info["status"], run.info["message"]
    when = f"at t = {run.units.amount(run.history['time'][-1], 'time', 6)}"
    if status in _ENDINGS:
        return Check(Grade.SOUND, f"{_ENDINGS[status]} {when}", message)
    if status == "running":
        return Check(Grade.DOUBTFUL, f"still running, or killed, {when}")
    return Check(Grade.POOR if status == "failed" else Grade.DOUBTFUL, f"{status} {when}", message)


def _in_time(info: Record) -> Check:
    time, share = info["settings"].get("time", {}), info["dissipated_share"]
    has_share = isinstance(share, int | float)
    physical = f"{share:.1%} of the energy's drop was physical" if has_share else ""
    if broken := info.get("counts", {}).get("energy_law_broken"):
        finding = f"the energy law broke in {broken} steps"
        has_stabilisers = "s1" in time.get("scheme", {})
        cure = "Raise s1 and s2, or lower dt." if has_stabilisers else "Lower dt."
        return Check(Grade.POOR, finding, cure)
    if has_share and not abs(1 - share) <= TRUSTED_GAP:
        advice = "The steps are too long for the times to be trusted. Lower dt, or use "
        return Check(Grade.POOR, physical, advice + "--set time.scheme=auto --set time.dt=auto.")
    if time.get("dt") == "auto":
        tolerance = float(time["tolerance"])
        advice = (
            "A lower time.tolerance makes the steps more accurate." if tolerance > _SMALL else ""
        )
        return Check(_by_size(tolerance), f"held under {tolerance:g} in each step", advice)
    advice = "The error of fixed steps is not estimated. Halve time.dt, and compare."
    return Check(Grade.DOUBTFUL, "; ".join(filter(None, ["fixed steps", physical])), advice)


def _in_space(run: Run) -> Check:
    info = run.info
    error, cure = info.get("space_error"), info.get("space_error_cure")
    if info["settings"].get("noise", {}).get("temperature"):
        advice = "No mesh resolves thermal noise, so the results depend on the size of the cells."
        return Check(Grade.DOUBTFUL, "not estimated", advice)
    if not isinstance(error, int | float):
        return Check(Grade.DOUBTFUL, "not estimated", "Refine the mesh, and compare.")
    advice, subject = "", "the energy or the velocity" if info.get("flow") else "the energy"
    if isinstance(cure, int | float) and "tolerance" not in info["settings"].get("adapt", ()):
        advice = f"Cells of h = {run.units.amount(cure, 'length', 2)} would bring it under 0.2%."
    return Check(_by_size(error), f"about {float(f'{100 * error:.2g}'):g}% in {subject}", advice)


def _conservation(info: Record) -> Check:
    if not info["drift"]:
        return Check(Grade.SOUND, "the model conserves nothing")
    if info["status"] == "running":
        return Check(Grade.DOUBTFUL, "known only at the end")
    drifts = (float(drift) for drift in info["drift"].values())
    worst = max(math.inf if math.isnan(drift) else drift for drift in drifts)
    grade = Grade.SOUND if worst <= _NEGLIGIBLE_DRIFT else max(_by_size(worst), Grade.DOUBTFUL)
    return Check(grade, f"{', '.join(info['drift'])}: {f'to {worst:.0e}' if worst else 'exactly'}")


def _warnings(info: Record) -> Check:
    if texts := info["warnings"]:
        return Check(Grade.DOUBTFUL, f"{len(texts)} given", "\n".join(map(str, texts)))
    return Check(Grade.SOUND, "none")


def checks(run: Run) -> dict[str, Check]:
    """The result of each check on a run, by its subject. Every run gets the same checks."""
    return {
        "ending": _ending(run),
        "error in time": _in_time(run.info),
        "error in space": _in_space(run),
        "conservation": _conservation(run.info),
        "warnings": _warnings(run.info),
    }


def grade(run: Run) -> Grade:
    """The grade of the run's worst check."""
    return max(check.grade for check in checks(run).values())
