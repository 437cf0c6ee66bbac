"""The options of `liuwu plot`, and the figures that suit a mixture and a flow."""

import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from folders import field, make, model, shape
from matplotlib.colors import to_rgb
from PIL import Image
from support import refused, succeeds

from liuwu_fem import load
from liuwu_fem._post.pictures.export import Mirrored
from liuwu_fem._post.pictures.snapshot import Plane


def ramp(x, y, z, t):
    return 2 * x - 1 + t / 10


def strip(low, high):
    return lambda x, y, z, t: 1.0 * ((low <= x) & (x < high))


def swirl(x, y, z, t):
    return t * (0.5 - y), t * (x - 0.5), 0, 7 * y


def written(folder):
    return {path.name for path in Path(folder).iterdir() if not path.name.startswith(".")}


def texts(path):
    return [text.text for text in ElementTree.parse(path).iterfind(".//{*}text")]


def share_of(colour, path):
    """The share of a picture's pixels that have a colour."""
    pixels = np.asarray(Image.open(path).convert("RGB"), float) / 255
    return (np.abs(pixels - to_rgb(colour)).max(axis=2) < 0.01).mean()


@pytest.fixture
def run():
    return make("run", [*model(ramp), field("b", ramp)], shape(2, 4), times=(0, 0.5, 1))


def test_only_the_chosen_figures_are_written_in_the_chosen_format(run, liuwu):
    for folder in ("first", "second"):
        succeeds(liuwu("plot", run, "--only", "Energy, wall", "--format", "PDF", "-o", folder))
    assert written("first") == {"energy.pdf", "wall.pdf"}
    content = Path("first/wall.pdf").read_bytes()
    assert content.startswith(b"%PDF")
    assert b"/Type3" not in content and b"/Subtype /Image" not in content  # journals refuse both
    assert content == Path("second/wall.pdf").read_bytes()


def test_a_field_its_times_and_its_range_can_be_chosen(run, liuwu):
    options = ["--only=snapshots", "--field", "b", "--times", "0.6,0", "--range", "-40:-20"]
    succeeds(liuwu("plot", run, *options, "--format", "svg", "-o", "out"))
    found = texts("out/snapshots.svg")
    assert [text for text in found if " t =" in text] == ["(a) t = 0.5", "(b) t = 0"]
    assert {"b", "−40.0", "−20.0"} <= set(found) and not any("φ" in text for text in found)
    succeeds(liuwu("plot", run, *options, "--colours", "spring", "-o", "out"))
    assert share_of("yellow", "out/snapshots.png") > 0.4  # all of b is past the top of the scale


def test_a_users_matplotlibrc_restyles_the_figures(run, liuwu):
    with matplotlib.rc_context({"font.size": 17, "text.usetex": True}):
        succeeds(liuwu("plot", run, "--only=line", "--format=svg"))
    assert "17px" in Path("run/line.svg").read_text()


@pytest.mark.skipif(not shutil.which("ffprobe"), reason="ffmpeg is not installed")
def test_an_mp4_fills_a_slide(liuwu):
    make("run", model(ramp), shape(2, 4))
    succeeds(liuwu("plot", "run", "--only=animation", "--movie=mp4", "-o", "out"))
    assert written("out") == {"animation.mp4"}
    entries = ["-show_entries", "stream=codec_name,width,height,pix_fmt", "-of", "csv=p=0"]
    probe = subprocess.check_output(["ffprobe", "-v", "error", *entries, "out/animation.mp4"])
    assert probe.decode().strip() == "h264,1920,1080,yuv420p"


def test_a_missing_or_failing_ffmpeg_is_named(liuwu, monkeypatch):
    options = make("run", model(ramp), shape(2, 2)), "--only=animation", "--movie=mp4", "-o", "out"
    monkeypatch.setenv("PATH", str(Path.cwd()))
    refused(liuwu("plot", *options), "needs the program ffmpeg", "--movie gif")
    Path("ffmpeg").write_text("#!/bin/sh\necho no encoder >&2\nexit 1\n")
    Path("ffmpeg").chmod(0o755)
    refused(liuwu("plot", *options), "no encoder", "--movie gif", status=1)
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("options", "phrases"),
    [
        ("--only enrgy", ["'enrgy'", "'energy'"]),
        ("--only flow,mixture", ["needs [flow]", "needs several bulk fields"]),
        ("--only animation --movie none", ["Drop one"]),
        ("--field ph", ["'ph'", "'phi'"]),
        ("--range 1:-1 --times soon --colours redblue", ["LOW < HIGH", "--times", "colour map"]),
        ("--range nan:1", ["LOW:HIGH"]),
        ("--mirror left", ["as in x=0.5"]),
        ("--mirror x=0.5", ["no side", "x=0 or x=1"]),
        ("--mirror z=0", ["no extent along z"]),
        ("--mirror y=1", ["has a wall there"]),
        ("--format jpeg", ["'jpeg'"]),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(options, phrases, run, liuwu):
    refused(liuwu("plot", run, *options.split(), "-o", "out"), *phrases)
    assert not Path("out").exists()


def test_each_phase_of_a_mixture_fills_its_share_of_the_picture(liuwu):
    phases = [field("a", strip(0, 0.2), wells=[0, 1]), field("b", strip(0.2, 0.8), wells=[0, 1])]
    overlapping = field("c", strip(0, 0.9), wells=[0, 1])
    make("run", [overlapping, *phases], shape(2, 50), times=[0])
    succeeds(liuwu("plot", "run", "--only=mixture"))
    shares = [share_of(colour, "run/mixture.png") for colour in ("#d55e00", "#0072b2", "#e8e8e8")]
    assert np.divide(shares, sum(shares)) == pytest.approx([0.2, 0.6, 0.2], abs=0.03)
    succeeds(liuwu("plot", "run", "--only=mixture", "--field=c,a", "--format=svg"))
    assert texts("run/mixture.svg") == ["t = 0", "0.2", "c", "a", "the rest"]


def test_a_quarter_is_mirrored_into_the_whole_with_its_velocity(liuwu):
    whole = load(make("run", [field("b", ramp)], shape(2, 4), flow=swirl))
    for plane in (Plane(0, 1.0), Plane(1, 0.0)):
        whole = Mirrored(whole, plane)
    bulk = whole.bulk()
    x, y, _ = bulk.points.T
    assert bulk.n_points == 9**2 and bulk.bounds == (0, 2, -1, 1, 0, 0)
    assert bulk["b"] == pytest.approx(ramp(1 - abs(x - 1), y, 0, 1))
    u, v, *_ = swirl(1 - abs(x - 1), abs(y), 0, 1)
    expected = np.where(x > 1, -u, u), np.where(y < 0, -v, v)
    assert bulk["velocity"].T[:2] == pytest.approx(np.array(expected))
    succeeds(liuwu("plot", "run", "--only=line", "--mirror=x=1,y=0", "--format=svg"))
    assert "length along the line from (0, 0) to (2, 0)" in texts("run/line.svg")


def test_a_flow_has_figures_of_its_own(liuwu):
    make("run", model(ramp), shape(2, 4), flow=swirl)
    succeeds(liuwu("plot", "run", "--only=flow,energy,report", "--format=svg"))
    assert {"speed", "pressure", "0.7", "7"} <= set(texts("run/flow.svg"))
    assert {"total energy", "kinetic energy", "free energy"} <= set(texts("run/energy.svg"))
    page = Path("run/report.html").read_text()
    assert "Reynolds = 35,  capillary = 0.286,  Cahn = 0.02" in page
    assert "total energy at the end</th><td>2.5<" in page and "<td>0.7071<" in page
