"""The head of report.html: the model, and how far the run can be trusted."""

import json
import re
from html import unescape
from pathlib import Path

import pytest
from folders import make, model, shape
from support import sets, small_case, succeeds

from liuwu_fem import load
from liuwu_fem._post.pictures import report

SOUND = {"settings": {"time": {"dt": "auto", "tolerance": 1e-3}}, "space_error": 0.004}


def head(*shown, others=(), omissions=()):
    """The text before the figures."""
    runs = [load(run) for run in (*shown, *others)]
    page = report.page(runs[: len(shown)], [], runs, omissions).decode()
    return unescape(re.sub("<.*?>", " ", page.partition("</style>")[2].partition("Figures")[0]))


def recorded(name, **record):
    make(name, model(lambda x, y, z, t: x), shape(2, 1), {"bulk mass": {"mass_bulk": 1.0}})
    path = Path(name, "run.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | SOUND | record))
    return name


@pytest.mark.parametrize(
    ("record", "verdict"),
    [
        ({}, "No check has found a problem."),
        ({"space_error": 0.02}, "Look at: error in space."),
        ({"space_error": None}, "Look at: error in space."),
        ({"space_error": 0.3}, "A check has failed: error in space."),
        ({"space_error": float("nan")}, "A check has failed: error in space."),
        ({"settings": {"time": {"dt": 0.1}}}, "Look at: error in time."),
        ({"dissipated_share": 0.4}, "A check has failed: error in time."),
        ({"drift": {"bulk mass": 1e-6}}, "Look at: conservation."),
        ({"drift": {"bulk mass": "nan"}}, "A check has failed: conservation."),
        ({"status": "failed", "warnings": ["w"]}, "A check has failed: ending. Look at: warnings."),
        ({"status": "running"}, "Look at: ending, conservation."),
    ],
)
def test_the_verdict_follows_the_record(record, verdict):
    run = recorded("run", **record)
    assert f" {verdict} " in head(run)
    assert f" {verdict} " in head(recorded("sound"), run)


def test_the_verdict_covers_the_runs_of_a_sweep_that_are_not_shown():
    shown = recorded("first"), recorded("second")
    text = head(*shown, others=[recorded("hidden"), recorded("coarse", space_error=0.3)])
    assert "A check has failed: error in space." in text and "all 4 finished runs" in text
    assert "coarse" in text and "hidden" not in text
    assert "No check" not in head(*shown, omissions=["One run has not finished."])


def test_the_report_opens_with_the_model_that_was_solved(liuwu):
    wall = 'model.wall={kind="reaction",L=0.25}'
    changes = sets(wall, "time={end=0}", 'convection.velocity=["y*(0.5 - y)",0]')
    succeeds(liuwu("run", small_case(), *changes, *sets('domain.periodic=["x"]'), "-o", "run"))
    text = head("run")
    for phrase in ("periodic in x", "∂φ/∂t + ∇·(φ v) = ∇·(m ∇μ)", "L = 0.25", "ε = 0.08"):
        assert phrase in text.partition("How far it can be trusted")[0]


@pytest.mark.parametrize(
    ("coupling", "pull"), [('"trace"', "ε ∂ₙφ"), ('{kind="robin",K=0.1,alpha=2}', "α ε ∂ₙφ")]
)
def test_the_report_defines_the_walls_chemical_potential(liuwu, coupling, pull):
    changes = sets(f"model.coupling={coupling}", "time={end=0}")
    succeeds(liuwu("run", small_case(), *changes, "-o", "run"))
    assert f"μΓ = −δκ ΔΓ ψ + G′(ψ)/δ + {pull}" in head("run")
