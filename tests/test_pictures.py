"""`liuwu plot`."""

import os
from pathlib import Path

import numpy as np
from PIL import Image
from support import launch, refused, sets, small_case, succeeds


def assert_drawn(folder, *extra):
    for name in (
        "snapshots.png",
        "energy.png",
        "mass.png",
        "steps.png",
        "line.png",
        "animation.gif",
        *extra,
    ):
        assert np.asarray(Image.open(Path(folder, name)).convert("L")).std() > 8, name
    page = Path(folder, "report.html").read_text()
    assert page.count("<img") == page.count('src="data:') == 6 + len(extra) and "http" not in page
    return page


def test_plots_of_one_run_and_of_several(liuwu):
    name = "<b>$a_{$ & co"
    succeeds(liuwu("run", small_case(), *sets('solver.petsc.x="<script>"'), "-o", name))
    succeeds(liuwu("run", "small.toml", *sets("domain.walls=[]", "time={end=1}"), "-o", "other"))
    with open(Path(name, "history.csv"), "a") as file:
        file.write("11,0.0")  # as if caught in the middle of a row
    succeeds(launch(2, "plot", name, "--line", "0,0:1,0.5"))
    page = assert_drawn(name, "wall.png")
    assert "<script>" not in page and "<b>" not in page and "&lt;script&gt;" in page
    assert Image.open(Path(name, "animation.gif")).n_frames == 2
    succeeds(liuwu("plot", name, "other"))
    assert 'class="differs"' in assert_drawn("comparison", "wall.png")
    refused(liuwu("plot", "other", "--line", "5,5:6,6"), "misses")
    refused(liuwu("plot", "."), "holds no run")
    succeeds(liuwu("run", "small.toml", "-o", name, "--overwrite"))
    assert not list(Path(name).glob("*.png"))


def test_a_picture_in_3d_needs_no_display(liuwu):
    succeeds(
        liuwu(
            "run", small_case(), *sets('domain={shape="box",cells=[6,6,6]}', "initial.phi=x - y*z")
        )
    )
    succeeds(
        launch(1, "plot", "runs/small", env={k: v for k, v in os.environ.items() if k != "DISPLAY"})
    )
    assert_drawn("runs/small")
    red, _, blue = np.asarray(Image.open("runs/small/snapshots.png").convert("RGB"), float).T
    assert (red > blue + 50).mean() > 0.05
