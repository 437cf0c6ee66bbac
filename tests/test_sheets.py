"""A table as people really save it gives the function of a clean one, or names the row at fault."""

from pathlib import Path

import numpy as np
import pytest

from liuwu_fem import Data, Domain, InputError, Table
from liuwu_fem._io.data import sheet

X, Y = [0, 0.5, 1.25, 2000], [0, -0.25, 1250.75, 0.001]
CLEAN = "time,flux\n0,0\n0.5,-0.25\n1.25,1250.75\n2000,0.001\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "tabs with decimal commas": GERMAN.replace(";", "\t"),
    "spaces with decimal commas": GERMAN.replace(";", "  "),
    "quoted decimal commas": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "bars": CLEAN.replace(",", " | "),
    "a title": "Pulse 3, taken at 20 C\nRun,7,2031\n\n" + CLEAN,
    "Excel's hint": "sep=;\n" + GERMAN,
    "empty rows and columns": "\n,,,\n" + "".join(f",{row},\n,,,\n" for row in CLEAN.split()),
    "another case": CLEAN.replace("time,flux", " TIME , Flux"),
    "units in the header": CLEAN.replace("time,flux", "Time (s),flux [µmol/s]"),
    "a row of units": CLEAN.replace("flux\n", "flux\ns,mol/s\n"),
    "NumPy's header": "# by a script of mine\n# " + CLEAN.replace(",", " "),
    "pandas' index": "," + "".join(f"{row}\n{i}," for i, row in enumerate(CLEAN.split()))[:-2],
    "a footer": CLEAN + "\nTotal,1250.501\nExported on 2031-01-02\n",
    "a comment": CLEAN.replace("1.25,", "# 1,99\n1.25,"),
    "thousands": GERMAN.replace("1250", "1.250").replace("2000", "2.000"),
    "thousands by spaces": GERMAN.replace("1250", "1\u202f250"),
    "a true minus": CLEAN.replace("-", "−"),
    "exponents": CLEAN.replace("0.001", "1.0D-03").replace("2000", "2E+3"),
    "a falling first column": "\n".join(["time,flux", *CLEAN.split()[:0:-1]]),
    "a repeated row": CLEAN.replace("0,0\n", "0,0\n0,0\n", 1),
    "a column of notes": "".join(f"{row};a, b\n" for row in GERMAN.split()),
}


def read(content, columns=None):
    Path("table.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return Table("table.csv", columns)


@pytest.mark.parametrize("columns", [None, ["time", "flux"]])
def test_every_way_of_saving_gives_the_same_function(columns):
    encoded = {
        name: SAVED["units in the header"].replace("\n", "\r\n") for name in ("utf-16", "cp1252")
    }
    encoded = {name: text.encode(name) for name, text in (encoded | {"utf-8-sig": GERMAN}).items()}
    places = np.array([-1, *X, 0.25, 1000, 3000])
    for name, content in (SAVED | encoded).items():
        assert read(content, columns)(places) == pytest.approx(np.interp(places, X, Y)), name


def test_columns_are_chosen_by_name_and_a_header_may_be_left_out():
    assert read("a,b,c\n1,7,0\n3,7,1\n", ["C", "a"])(0.25) == 1.5
    assert read("t,y (raw),y (net)\n0,7,0\n1,7,1\n", ["t", "y (net)"])(0.5) == 0.5
    assert read("0,1\n2,5\n")(1) == 3


@pytest.mark.parametrize(
    ("content", "phrases"),
    [
        ("t,y\n0,0\n1,0,5\n2,1\n", ["row 3", "decimal commas"]),
        ("t;y\n0;0\n1;1,500\n", ["'1,500' in row 3", "thousands"]),
        ("t;y\n0;0\n\n1.000;2\n", ["'1.000' in row 4", "thousands"]),
        ("t;y\n0;0,5\n1;0.25\n", ["'0,5' in row 2", "'0.25' in row 3"]),
        ("t,y\n0,0\n1,\n2,1\n", ["row 3 has nothing for 'y'"]),
        ("t,y\n0,0\n1,nan\n2,1\n", ["row 3 has 'nan' for 'y'"]),
        ("t,y\n0,0\n1,1e999\n2,1\n", ["row 3", "finite"]),
        ("t,y\nO,0\n1,1\n2,1\n", ["row 2 has 'O' for 't'"]),
        ("t,y\n#DIV/0!,0\n1,1\n2,1\n", ["row 2", "#DIV/0!"]),
        ("t,y\n0,0\n1,1\ninf,1\n", ["row 4"]),
        ("t,y\n0,0\n1,1\nsecond,run\n2,1\n", ["row 4"]),
        ("t,y\n0,0\n2,1\n1,1\n3,0\n", ["t turns back from 2 to 1 in row 4"]),
        ("t,y\n0,0\n1,0\n1,5\n2,5\n", ["row 3 and row 4", "two values at t = 1", "jump"]),
        ("t,y\n0,1\n", ["at least two rows"]),
        ("t,y\n0,0\n1e-300,1e300\n", ["overflow"]),
        ("t,y\n", ["no row has two numbers"]),
        ("", ["no row has two numbers"]),
        (b"PK\x03\x04", ["Save its sheet as CSV"]),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named_with_its_row(content, phrases):
    with pytest.raises(InputError) as error:
        read(content)
    for phrase in ["table.csv", *phrases]:
        assert phrase in str(error.value)


def test_other_mistakes_name_their_cure():
    for columns, phrase in [
        (["time", "flx"], "Did you mean 'flux'"),
        (["time"], "must name two"),
    ]:
        with pytest.raises(InputError, match=phrase):
            read(CLEAN, columns)
    with pytest.raises(InputError, match="row 1 has 'y' twice"):
        read("t,y,y\n0,0,0\n1,1,1\n", ["t", "y"])
    with pytest.raises(InputError, match="Use Table"):
        Data("table.csv", Domain.interval(cells=2))
    with pytest.raises(InputError, match="equal length"):
        Table(([0, 1], [0]))
    with pytest.raises(InputError, match="row 2 is not finite"):
        Table(([0, 1], [0, np.nan]))
    with pytest.raises(InputError, match="limit of 1,000,000 rows"):
        read("t,y\n" + "1,1\n" * 2 * sheet.MAX_ROWS)
