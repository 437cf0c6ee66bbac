"""Reading, measuring and drawing runs of any fields."""

from pathlib import Path

import numpy as np
import pytest
from folders import field, make, model, shape
from matplotlib.figure import Figure
from PIL import Image
from support import python, refused, succeeds

import liuwu_fem
from liuwu_fem import InputError, measures
from liuwu_fem._post.pictures.curves import convergence_figure


def ramp(x, y, z, t):
    return x + t / 10


def slope(x, y, z, t):
    return x - y / 2


@pytest.fixture
def labels(monkeypatch):
    """The labels of the vertical axes and colour bars of each figure that is saved."""
    found, save = [], Figure.savefig

    def noting(figure, *arguments, **options):
        found.append([axes.get_ylabel() for axes in figure.axes if axes.get_ylabel()])
        save(figure, *arguments, **options)

    monkeypatch.setattr(Figure, "savefig", noting)
    return found


def pictures(folder):
    return {path.stem for path in Path(folder).glob("*.png")}


def test_every_field_is_drawn_under_its_name(liuwu, labels):
    fields = [*model(slope), field("$<b>_{$", ramp), field("a", ramp, "wall")]
    conserved = {"<b> + a": {"mass_$<b>_{$": 1.0, "mass_a": 2.0}}
    succeeds(liuwu("plot", make("run", fields, conserved=conserved)))
    b = r"\$<b>_{\$"
    assert ["φ", b] in labels and ["ψ", "a"] in labels
    assert ["φ in the bulk,\nψ in the band", b, "a on the wall"] in labels
    assert ["<b> + a (conserved)", *(f"mass of {name}" for name in ("φ", "ψ", b, "a"))] in labels
    page = Path("run/report.html").read_text()
    assert "<b>" not in page and "corrections to the conserved &lt;b&gt; + a" in page
    assert "4.2e-13" in page


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_wall_field_alone_with_no_energy(dimension, liuwu):
    make("run", [field("psi", ramp, "wall")], shape(dimension, 4, is_round=True), energy=0)
    succeeds(liuwu("plot", "run"))
    assert pictures("run") == {"snapshots", "mass", "steps", *["wall"] * (dimension == 2)}
    assert "energy" not in Path("run/report.html").read_text().partition("Invariants")[2]
    picture = np.asarray(Image.open("run/snapshots.png").convert("RGB"), float)
    red, green, _ = picture[:, : int(0.8 * picture.shape[1])].T  # without the colour bar
    assert (green > red + 40).mean() > 0.02
    refused(liuwu("plot", "run", "--line", "0,0:1,1"), "--line is for fields in the bulk")
    with pytest.raises(InputError, match=r"give its wall\(\)"):
        measures.interface_area(liuwu_fem.load("run").bulk())


def test_runs_are_compared_on_what_they_share(liuwu, labels):
    make("one", [field("b", ramp), field("c", slope)])
    make("two", [field("c", ramp), field("b", ramp, "wall")], energy=0)
    succeeds(liuwu("plot", "one", "two"))
    assert pictures("comparison") == {"snapshots", "energy", "mass", "steps", "line"}
    assert ["c"] in labels and ["mass of c"] in labels and not any("b" in row for row in labels)
    refused(liuwu("plot", "one", make("three", model(ramp))), "share no field", "three has phi")


def test_the_convergence_figure_takes_any_columns():
    sizes, names = [0.2, 0.1], [f"_u{i} in L²" for i in range(6)]
    table = np.power.outer(sizes, np.arange(1.0, 7))
    figure = convergence_figure("h", sizes, {"end": table, "max": table}, names)
    texts = [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
    assert texts == [f"{name}: slope {i + 1}.00" for i, name in enumerate(names)]


def test_measures_of_named_fields():
    fields = [
        field("b", slope, wells=[0, 0.62]),
        field("c", ramp),
        field("a", ramp, "wall", [0, 1]),
    ]
    run = liuwu_fem.load(make("run", fields, times=[0]))
    bulk, wall = run.bulk(), run.wall()
    assert measures.interface_area(bulk, field="b") == pytest.approx(np.hypot(1, 0.5))
    assert measures.coarsening_length(bulk, field="c") == pytest.approx(1)
    assert measures.wetted_length(wall) == pytest.approx(2)
    assert measures.wetted_length(wall, 0.25) == pytest.approx(2.5)
    bottom = wall.extract_points(wall.points[:, 1] == 0, adjacent_cells=False)
    angle = measures.contact_angle(bulk, bottom, field="b")
    assert angle == pytest.approx(np.degrees(np.arctan(2)))
    heights, means = measures.profile(bulk, "y", 4, field="b")
    assert means == pytest.approx(0.5 - heights / 2)
    with pytest.raises(InputError, match="several fields: b, c"):
        measures.interface_area(bulk)
    with pytest.raises(InputError, match="'a' is not a known field"):
        measures.interface_area(bulk, field="a")
    wall.clear_field_data()
    for shift, length in ((-0.25, 2.5), (7, 2)):  # the level is 0, and then the middle
        wall["a"] = wall.points[:, 0] + shift
        assert measures.wetted_length(wall) == pytest.approx(length)


def test_loading_a_run_starts_no_mpi():
    make("run", model(ramp))
    probe = "import sys, liuwu_fem as l; l.measures.interface_area(l.load('run').bulk()); "
    assert "False" in succeeds(python(1, "-c", probe + "print('mpi4py.MPI' in sys.modules)"))
