"""What makes a figure fit for a paper: units, scale bars, letters and a given velocity's arrows."""

import json
import re
from html import unescape
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import pyvista
from folders import field, make, model, shape
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.quiver import Quiver
from support import sets, succeeds

from liuwu_fem import (
    Domain,
    Equations,
    Field,
    InputError,
    Simulation,
    Writer,
    converge,
    follow,
    load,
    plot,
)
from liuwu_fem._io.units import Units, recorded
from liuwu_fem._post.pictures import report, sheets, style, views
from liuwu_fem._studies.orders import latex_text

SI = {"length": "m", "time": "s", "energy": "J", "c": "mol/m^3"}
FOIL = """
parameters = { D = 0.5 }
domain = { shape = "interval", size = [2.0], cells = [8], walls = [] }
field.c = { diffusion = "D", initial = "x" }
history = { peak = "maximum(c)", twice = "2 * peak" }
time = { end = 0.2 }
output = { every = 0.1 }
units = { length = "µm", time = "ms", c = "mol/m^3", D = "µm^2/ms" }
"""


@pytest.fixture
def foil():
    Path("foil.toml").write_text(FOIL, encoding="utf-8")
    return "foil.toml"


def texts(path):
    return {text.text for text in ElementTree.parse(path).iterfind(".//{*}text")}


def with_settings(folder, **settings):
    path = Path(folder, "run.json")
    record = json.loads(path.read_text())
    path.write_text(json.dumps(record | {"settings": record["settings"] | settings}))
    return load(folder)


def ramp(x, y, z, t):
    return x + t


def sheet_of(*runs, **choices):
    chosen = views.Choices(**choices)
    layers = sheets.with_arrows(runs, sheets.of_fields(runs, views.shared(runs), chosen))
    return sheets.snapshots(runs, layers, chosen)


@pytest.mark.parametrize(
    ("unit", "label", "times_area"),
    [
        ("mol/m^3", "c (mol/m³)", "mol/m"),
        ("kg m**-3", "c (kg m⁻³)", "kg/m"),
        ("mol/(m² s)", "c (mol/(m² s))", "mol/s"),
        ("J/mol/K", "c (J/mol/K)", "J m²/(mol K)"),
        ("µm", "c (µm)", "µm m²"),
        ("1", "c", "m²"),
        ("", "c", "m²"),
        ("mol/m^2 s", "c (mol/m² s)", "(mol/m² s) m²"),  # s may be above or below
        ("thermal volts", "c (thermal volts)", "(thermal volts) m²"),
    ],
)
def test_a_unit_is_shown_as_text_and_equal_symbols_cancel(unit, label, times_area):
    units = Units.of({"length": "m", "c": unit})
    assert units.label("c") == label and units.product({"c": 1, "length": 2}) == times_area
    assert units.product({"c": 1, "time": 1}) is None and units.amount(0.5, "time") == "0.5"


def of_record(dimension=2, symmetry=None, on="bulk", **settings):
    fields = [{"name": "c", "on": on, "mass": "mass_c"}]
    mesh = {"dimension": dimension, "symmetry": symmetry}
    return recorded({"settings": {"units": SI} | settings, "mesh": mesh, "fields": fields})


@pytest.mark.parametrize(
    ("body", "mass", "area"),
    [
        ((1, None), "mol/m²", ""),
        ((1, "axial"), "mol/m", "m"),
        ((1, "spherical"), "mol", "m²"),
        ((2, None), "mol/m", "m"),
        ((2, "axial"), "mol", "m²"),
        ((3, None), "mol", "m²"),
        ((3, None, "wall"), "mol/m", "m²"),
    ],
)
def test_an_integral_has_the_dimension_of_the_body(body, mass, area):
    assert [*map(of_record(*body).get, ["mass_c", "inflow_c", "interface_area"])] == [
        mass,
        mass,
        area,
    ]


def test_only_what_is_certain_is_derived_and_a_named_unit_wins():
    names = ["dt", "c_max", "dissipation", "velocity_x", "Time.End", "mu_c"]
    assert [*map(of_record().get, names)] == ["s", "mol/m³", "J/s", "m/s", "s", None]
    assert of_record(field={"c": {"capacity": "rho"}}).get("mass_c") is None
    assert of_record(flow={}).get("energy_kinetic") == "J"
    assert of_record(flow={"tension": 2}).get("energy_kinetic") is None
    assert of_record(units=SI | {"mass_c": "g"}).get("inflow_c") == "g"
    columns = {"contact_angle": "contact_angle(c) * pi / 180", "angle": "contact_angle(c)"}
    own = of_record(history=columns, parameters={"velocity": 1})
    assert [*map(own.get, [*columns, "parameters.velocity"])] == [None, "°", None]
    assert of_record(units={}).get("contact_angle") is None


def test_a_run_is_labelled_and_is_relabelled_when_it_resumes(foil, liuwu):
    succeeds(liuwu("run", foil, "-o", "run"))
    succeeds(liuwu("plot", "run", "--only=snapshots,spacetime,history,mass,line", "--format=svg"))
    for stem, labels in {
        "snapshots": {"(a) t = 0 ms", "(c) t = 0.2 ms", "x (µm)", "c (mol/m³)"},
        "spacetime": {"x (µm)", "time (ms)", "c (mol/m³)"},
        "history": {"time (ms)", "peak (mol/m³)", "twice", "(a)", "(b)"},
        "mass": {"c (conserved) (mol µm/m³)"},
        "line": {"x (µm)", "c (mol/m³)", "t = 0.1 ms"},
    }.items():
        assert labels <= texts(f"run/{stem}.svg"), stem
    assert "(a)" not in texts("run/line.svg") and "(" not in Path("run/history.csv").read_text()
    odd = "$a_%<b>&$"
    succeeds(liuwu("run", foil, *sets(f'units.time="{odd}"'), "-o", "run", "--resume"))
    succeeds(liuwu("plot", "run", "--only=line,report", "--format=svg"))
    assert f"t = 0.1 {odd}" in texts("run/line.svg")
    page = Path("run/report.html").read_text(encoding="utf-8")
    assert "<b>" not in page
    for cell in (
        f"<td>0.2 {odd}<",
        f"at t = 0.2 {odd}",
        "D = 0.5 µm²/ms",
        "1D interval, 2 µm",
        "0 to 2 mol/m³",
    ):
        assert cell in unescape(page)


def test_the_keys_of_a_sweep_have_their_units(foil, liuwu):
    varied = ["--vary=parameters.D=1,2,3", "--vary=time.end=0.1,0.2"]
    succeeds(liuwu("sweep", foil, *varied, "-j", "1", "-o", "sweep"))
    succeeds(liuwu("plot", "sweep", "--only=final,history", "--format=svg"))
    assert {"D (µm²/ms)", "last peak (mol/m³)", "end = 0.1 ms"} <= texts("sweep/final.svg")
    assert "D = 2 µm²/ms, end = 0.2 ms" in texts("sweep/history.svg")


def test_runs_that_disagree_share_no_unit_and_say_so(liuwu):
    for name, length in (("one", "m"), ("two", "mm")):
        make(name, [field("c", ramp)], shape(2, 2))
        with_settings(name, units=SI | {"length": length, "c": f"mol/{length}^3"})
    status, said = liuwu("plot", "one", "two", "--only=line,snapshots,report", "--format=svg")
    warning = "do not all have the same units for length, c."
    assert not status and warning in said and warning in Path("comparison/report.html").read_text()
    line = {"c", "length along the line from (0, 0.5) to (1, 0.5)", "two, t = 1 s"}
    assert line <= texts("comparison/line.svg")
    assert {"c", "0.2 m", "0.2 mm"} <= texts("comparison/snapshots.svg")


def test_a_diagram_has_the_units_of_its_case(liuwu):
    changes = sets("domain.cells=[60]", 'units={h="V",time="s",energy="J"}')
    succeeds(liuwu("branch", "prewetting", "--follow=parameters.h=0.5:0.9", *changes, "-o", "out"))
    succeeds(liuwu("plot", "out", "--format=svg"))
    assert {"h (V)", "energy (J)", "growth (s⁻¹)", "(a)"} <= texts("out/branch.svg")
    changes = {"domain.cells": [60], "units": {"h": "V", "phi": "1", "length": "m"}}
    found = follow("prewetting", "parameters.h", 0.3, 0.35, changes=changes, folder="plain")
    for diagram in (found, load("plain")):
        plot.branch(axes := Figure().add_subplot(), diagram, "mass_phi")
        assert (axes.get_xlabel(), axes.get_ylabel()) == ("h (V)", "mass_phi (m)")
        assert not diagram.events


def test_a_study_of_convergence_has_units_except_in_its_data(foil):
    study = converge(foil, {"units.c": "%"}, refine="both", levels=2)
    assert re.search(r"h \(µm\) +dt \(ms\) +c_L2 \(% µm\^\(1/2\)\) order +c_H1 order", str(study))
    assert r" & ($\mu$m) & (ms) & (\% $\mu$m$^{1/2}$) & " in study.latex()
    assert latex_text("m⁻² $_") == r"m$^{-2}$ \$\_"
    study.save("out")
    assert Path("out/convergence.csv").read_text().startswith("h,dt,c_L2_end,")


def test_a_script_gives_units_to_its_writer_and_to_its_own_axes():
    equations = Equations([Field("c", diffusion=1, initial="x")])
    simulation = Simulation(Domain.rectangle((1, 1), (2, 2)), equations)
    for units, phrase in (({"lenght": "m"}, "'length'"), ({"c": 1}, "be text"), ("m", "mapping")):
        with pytest.raises(InputError, match=phrase):
            Writer(simulation, "run", units=units)
    assert not Path("run").exists()
    with Writer(simulation, "run", units=SI) as writer:
        writer.write(simulation.state)
    run, (left, right) = load("run"), Figure().subplots(1, 2)
    left.set_ylabel("mine")
    plot.field(left, run)
    plot.history(right, run, "mass_c")
    labels = [text for axes in (left, right) for text in (axes.get_xlabel(), axes.get_ylabel())]
    assert labels == ["x (m)", "mine", "time (s)", "mass_c (mol/m)"]
    with pytest.raises(InputError, match="scale bar is for a 2D run"):
        plot.field(pyvista.Plotter(off_screen=True), run, scale_bar=True)


def scale_bar(axes):
    """The length of a panel's scale bar in pixels, and its text."""
    (canvas := FigureCanvasAgg(axes.figure)).draw()
    (anchored,) = axes.artists
    bar, label = anchored.get_child().get_children()
    return bar.get_window_extent(canvas.get_renderer()).width, label.get_text()


@pytest.mark.parametrize(
    ("size", "length", "text"),
    [(1, 0.2, "0.2 m"), (400, 100, "100 m"), (2e-8, 5e-9, "5 × 10⁻⁹ m"), (4e-6, 1e-6, "10⁻⁶ m")],
)
def test_a_scale_bar_is_as_long_as_it_says(size, length, text):
    run = with_settings(make("run", [field("c", ramp)], shape(2, 2), length=size), units=SI)
    first, second, _ = sheet_of(run).axes
    plot.field(own := Figure().add_subplot(), run, scale_bar=True)
    for axes in (first, own):
        pixels, said = scale_bar(axes)
        ends = axes.transData.transform([(0, 0), (length, 0)])[:, 0]
        assert said == text and pixels == pytest.approx(np.ptp(ends), rel=1e-6)
    assert not second.artists


def test_the_scale_bar_of_a_ball_measures_its_diameter():
    ball = shape(3, 6, is_round=True)
    run = load(make("run", [field("c", ramp, "wall")], ball, times=[0], length=1e-3))
    axes = sheet_of(run).axes[0]
    pixels, said = scale_bar(axes)
    is_painted = (np.asarray(axes.images[0].get_array()).min(axis=2) < 250).any(axis=0)
    across = is_painted.mean() * axes.get_window_extent().width
    assert said.endswith(" at the centre") and "×" in said
    length = int(said[0]) * 1e-4
    assert across / pixels * length == pytest.approx(np.ptp(run.bulk().points[:, 0]), rel=0.05)


def test_panels_are_lettered_once_in_the_order_of_reading():
    figure = style.figure(4, 4)
    grid = [figure.add_subplot(2, 2, place) for place in (3, 1, 2)]
    grid[1].set_title("first")
    twin, key = grid[2].twinx(), figure.colorbar(grid[0].imshow([[0, 1]]), ax=grid[0]).ax
    assert style.saved(figure, "svg").count(b"(a)") == style.saved(figure, "svg").count(b"(a)") == 1
    titles = [axes.get_title() + axes.get_title("left") for axes in (*grid, twin, key)]
    assert titles == ["(c)", "(a) first", "(b)", "", ""]


def arrows(figure):
    return [[c for c in axes.collections if isinstance(c, Quiver)] for axes in figure.axes[:-1]]


def test_a_given_velocity_is_saved_and_drawn(foil, liuwu):
    square = 'domain={shape="rectangle",cells=[4,4],walls=[],periodic=["x"]}'
    changes = sets(square, 'convection.velocity=["D * (1 + 10*t) * y", 0]', "field.c.initial=y")
    succeeds(liuwu("run", foil, *changes, "-o", "run"))
    run = load("run")
    for index, t in enumerate(run.times):
        y = (bulk := run.bulk(index)).points[:, 1]
        assert bulk["velocity"] == pytest.approx(np.outer(0.5 * (1 + 10 * t) * y, [1, 0, 0]))
    slopes = np.array([np.mean(own.U / own.Y) for (own,) in arrows(sheet_of(run))])
    assert slopes / slopes[0] == pytest.approx([1, 2, 3], rel=1e-5)
    succeeds(liuwu("plot", "run", "--only=snapshots,report"))
    assert "speeds of up to 1.5 µm/ms" in Path("run/report.html").read_text(encoding="utf-8")
    assert "needs [flow]" in liuwu("plot", "run", "--only=flow")[1]

    for index, counts in enumerate([[0, 1, 1], [0, 0, 1], [0, 0, 0]]):  # as older releases wrote it
        bulk = pyvista.read(path := f"run/snapshots/bulk_{index:06d}.vtu")
        del bulk.point_data["velocity"]
        bulk.save(path)
        assert [*map(len, arrows(sheet_of(load("run"))))] == counts


def test_a_long_formula_is_stated_whole_with_places_to_break_it():
    formula = "+".join(f"{k}.5e-3*ocv(c)^{k}" for k in range(1, 30))
    make("run", model(ramp), shape(2, 1))
    data = {"digests": {"ocv": "0f"}, "data": {"ocv": {"file": "ocv.csv"}}}
    run = with_settings("run", energy={"bulk": formula}, **data)
    head = report.page([run], [], [run]).decode().partition("Figures")[0]
    assert formula in head.replace("<wbr>", "") and "ocv, from ocv.csv" in head
    assert "<wbr>2.5e-3*<wbr>ocv(c)^2+<wbr>" in head
