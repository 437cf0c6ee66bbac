"""The manual as a site, its gallery, and the command with which the README begins."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from support import ROOT, python, succeeds

import liuwu_fem
from liuwu_fem._case import bundled
from liuwu_fem._io import quality_checks


def sphinx(source):
    options = "-q", "-W", "--no-color", "-c", str(ROOT / "docs")
    return python(1, "-m", "sphinx", *options, str(source), "site")


def public_names():
    for name in set(liuwu_fem.__all__) - {"__version__"}:
        members = getattr(getattr(liuwu_fem, name), "__all__", None)
        yield from [f"{name}.{member}" for member in members] if members else [name]


def test_the_site_has_no_broken_link_and_describes_every_public_name():
    succeeds(sphinx(ROOT / "docs"))
    reference = Path("site/reference.html").read_text()
    assert [name for name in public_names() if f'id="liuwu_fem.{name}"' not in reference] == []
    assert "|∇φ|²" in reference
    assert "_origin" not in reference


def test_each_kind_of_broken_link_fails_the_build():
    broken = ["no-page.md", "other.md#no-anchor", "#no-heading", "../demos/no-file.toml"]
    links = "".join(f"[a link]({target})\n" for target in [*broken, "other.md#a-part"])
    Path("docs").mkdir()
    Path("docs/index.md").touch()
    Path("docs/other.md").write_text("# Another page\n\n## A part\n")
    Path("docs/page.md").write_text(f"# A page\n\n{links}![a picture](no-picture.png)\n")
    status, text = sphinx("docs")
    said = "".join(line for line in text.splitlines() if "page.md:" in line)
    assert status != 0
    assert set(re.findall(r"\bno-\w+|a-part", said)) == {
        f"no-{kind}" for kind in ("page", "anchor", "heading", "file", "picture")
    }


def test_the_first_command_is_accurate_and_warns_of_nothing(liuwu):
    case = re.search(r"liuwu run (\S+)", (ROOT / "README.md").read_text())[1]
    succeeds(liuwu("run", case))
    run = liuwu_fem.load(f"runs/{case}")
    assert {check.grade for check in quality_checks.checks(run).values()} == {
        quality_checks.Grade.SOUND
    }
    assert run.info["space_error"] < 2e-3
    # The limit is extrapolated from this grid and one twice as fine, at a tolerance of 1e-5.
    assert run.history["energy"][-1] == pytest.approx(2.66061, rel=2e-3)


def test_the_gallery_shows_each_bundled_case_once():
    page = (ROOT / "docs/gallery.md").read_text()
    marks = r"^### `(.*)`", r"gallery/(.*)\.webp", r"^liuwu run (\S+)", r"^liuwu plot runs/(\S+)"
    headings, *others = (re.findall(mark, page, re.M) for mark in marks)
    assert others == [headings] * 3
    assert sorted(headings) == bundled.names()


def test_the_script_draws_what_the_printed_commands_give(liuwu):
    def pixels(path):
        return np.asarray(Image.open(path).convert("RGB").resize((48, 24)), float)

    Path("docs/images/gallery").mkdir(parents=True)
    shutil.copytree(ROOT / "tools", "tools")
    for width in (0.4, 0.6):  # the second command must not be given the first one's run
        run = f"run stripes --set domain.cells=[100,25] --set parameters.period={width}"
        plot = "plot runs/stripes --only snapshots --times 0.005"
        Path("docs/gallery.md").write_text(f"liuwu {run}\nliuwu {plot}\n")
        succeeds(python(1, "tools/gallery.py", "stripes"))
    succeeds(liuwu(*run.split()))
    succeeds(liuwu(*plot.split()))
    gap = pixels("docs/images/gallery/stripes.webp") - pixels("runs/stripes/snapshots.png")
    assert np.abs(gap).max() < 12  # of 255, for the compression
