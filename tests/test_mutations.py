"""Our own parsers, on valid input that is mutated at random from a fixed seed.

A change that keeps the meaning must keep the result. Any other must give data or our own error.
"""

import math
import random
import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import tomli
from mesh_samples import PLATE, SIDES, item, measured, tags, xdmf
from support import SMALL_CASE

from liuwu_fem import InputError
from liuwu_fem._base.errors import Mistakes
from liuwu_fem._case.document import parse_toml
from liuwu_fem._mesh.readers import geo, gmsh_formats
from liuwu_fem._symbolic.parser import parse
from liuwu_fem._symbolic.program import at_points, evaluate

pytestmark = pytest.mark.timeout(60)
COUNT = 400
ODD = [*",.*=\"'<>/\\()[]{}#;-+e \n\t\0é²", "", "0", "-1", "1e999", "nan", "9" * 30, "1" * 5000]


def mutants(text, count=COUNT):
    """Texts in which words or lines are lost, repeated, swapped or replaced, or the end is cut."""
    chance = random.Random(0)
    for _ in range(count):
        pieces = re.findall(chance.choice([r"\w+|\W", r"\w+|\W", r".*\n|.+"]), text)
        for _ in range(chance.choice([1, 1, 2, 4])):
            i, j = chance.randrange(len(pieces)), chance.randrange(len(pieces))
            match chance.randrange(10):
                case 0:
                    pieces = pieces[: i + 1]
                case 1:
                    pieces[i], pieces[j] = pieces[j], pieces[i]
                case 2 | 3:
                    pieces[i] = ""
                case 4 | 5:
                    pieces.insert(i, pieces[j])
                case _:
                    pieces[i] = chance.choice(ODD) + pieces[i] * chance.randrange(2)
        yield "".join(pieces)


def outcomes(read, texts):
    """What is read of each text that is not refused. Both must happen, or the test is idle."""
    results, refusals = [], 0
    for text in texts:
        try:
            results.append((text, read(text)))
        except InputError as error:
            assert str(error).endswith((".", "?")), text
            refusals += 1
    assert results and refusals
    return results


def as_file(name):
    def read(text):
        Path(name).write_bytes(text.encode())
        return measured(Path(name))

    return read


DECK = f"*Part, name=P\n{PLATE}{SIDES}*Surface, name=both, combine=union\nlow, corner\n*End Part\n"
DECK += "*Assembly\n*Instance, name=I, part=P\n1., 2.\n0., 0., 0., 0., 0., 1., 90.\n*End Instance\n"
DECK += "*Nset, nset=top, instance=I, generate\n9, 12, 1\n*End Assembly\n"


@pytest.mark.filterwarnings("error")
def test_a_mutated_abaqus_file():
    outcomes(as_file("a.inp"), mutants(DECK))


def test_an_abaqus_file_keeps_its_meaning_however_it_is_typed():
    chance, read = random.Random(0), as_file("a.inp")

    def sometimes(pattern, change, text):
        return re.sub(pattern, lambda m: change(m[0]) if chance.random() < 0.4 else m[0], text)

    for _ in range(40):
        names = r"(?i)(?<=[* ])(element|surface|elset|generate|combine|instance|union)(?=[,=\n])"
        text = sometimes(names, lambda word: word[: chance.randint(4, 8)], DECK)
        text = sometimes(r" 0\.,", lambda _: ",", text)
        text = sometimes(r"\d\.(?=[,\n])", lambda number: number + "0D0", text)
        text = sometimes(r"[A-Za-z]+", str.swapcase, text)
        text = sometimes(r"[,=]", lambda mark: f" {mark}\t", text)
        text = sometimes(r"\n", lambda _: chance.choice(["\r\n", "\n** *Node\n", " \n\n"]), text)
        area, parts, _ = read(text)
        parts = {name.lower(): length for name, length in parts.items()}
        assert (area, parts) == (6, {"low": 3, "corner": 2, "both": 4, "top": 3}), text


def test_an_abaqus_file_that_loses_a_line_never_loses_a_cell_in_silence():
    lines = (PLATE + "*Elset, elset=every\n1, 2, 3, 4, 5, 6\n").splitlines(keepends=True)
    texts = ("".join(lines[:i] + lines[i + 1 :]) for i in range(len(lines)))
    assert {result[0] for _, result in outcomes(as_file("a.inp"), texts)} == {6}


@pytest.mark.filterwarnings("error")
def test_a_mutated_xdmf_file():
    slab = item(item("0 1 2", "3 1") + item("7 8", "2"), "2", 'ItemType="HyperSlab"')
    nodes = '<DataItem Reference="/Xdmf/Domain/DataItem"/>'
    text = xdmf(nodes=nodes, before=item("0 0 3 0 3 1 0 1", "4 2"), after=tags(slab))
    for mutant, (area, _, _) in outcomes(as_file("a.xdmf"), mutants(text, 2 * COUNT)):
        if all(numbers in mutant for numbers in (">0 0 3 0 3 1 0 1<", ">0 1 2 0 2 3<")):
            assert area == 3, mutant


MSH = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n1 0 0 0\n2 1 0 0\n3 0 1 0\n$EndNodes\n"
MSH += "$Elements\n3\n1 1 2 7 0 1 2\n2 1 2 8 0 2 3\n3 2 2 9 0 1 2 3\n$EndElements\n"
MSH += "$Periodic\n1\n1 1 2\n1\n1 2\n$EndPeriodic\n"


def test_a_mutated_msh_file():
    def element(kind):
        if kind not in (1, 2):
            raise InputError("gmsh knows no such element.")
        return kind, kind + 1

    def prepare(text):
        content = gmsh_formats.one_group_per_entity(gmsh_formats.checked(text.encode()), element)
        return gmsh_formats.without_fields(gmsh_formats.split_periodic(content)[0])

    outcomes(prepare, mutants(MSH))


def test_a_mutated_script_keeps_its_lines():
    script = 'Include "a.geo"; // Save "b";\nMerge StrCat(CurrentDir, "c.msh");\nMesh 2;\n'
    script += '/* Exit; */ RefineMesh;\nSave\n"d.msh";\nField[1].FileName = "e";\n'
    for text in mutants(script):
        assert all(0 <= r.start <= r.end <= len(text) for r in geo.references(text))
        assert geo.for_meshing(text).count("\n") == text.count("\n") + 1, text


def test_a_mutated_case_file_is_read_as_toml_reads_it():
    def read(text):
        with Mistakes() as problems:
            return parse_toml(text, problems)

    case = SMALL_CASE + '[boundary.top]\nwall = {\n  kind = "reaction",  # fast\n  L = 0.5,\n}\n'
    for text, document in outcomes(read, mutants(case)):
        with suppress(tomli.TOMLDecodeError):  # then it had a slip that is forgiven
            assert repr(document) == repr(tomli.loads(text))


def random_formula(chance, depth):
    """The text of a formula, how tightly it binds, and its value where x is 0.7."""
    if not depth:
        text = chance.choice(["x", "2", "0.5", "1e-1", ".25", "pi"])
        return text, 9, {"x": 0.7, "pi": math.pi}.get(text) or float(text)
    (a, left, u), (b, right, v) = (random_formula(chance, chance.randrange(depth)) for _ in "ab")

    def infix(symbols, rank, value):
        first, second = (f"({t})" if is_loose else t for t, is_loose in loose(rank))
        return chance.choice(["", " "]).join([first, chance.choice(symbols), second]), rank, value

    def loose(rank):
        return (a, left < rank + (rank == 0)), (b, right <= rank)

    return chance.choice(
        [
            infix("+", 1, u + v),
            infix("-−", 1, u - v),
            infix("*×·", 2, u * v),
            infix("/", 2, u / v) if abs(v) > 1e-6 else (a, left, u),
            infix("<", 0, float(u < v)) if abs(u - v) > 1e-6 else (a, left, u),
            (f"-{a if left == 9 else f'({a})'}{chance.choice(['^2', '**2', '²'])}", 3, -(u**2)),
            (f"tanh({a})", 9, math.tanh(u)),
            (f"max({a}, {b})", 9, max(u, v)),
        ]
    )


def value_of(text):
    with np.errstate(all="ignore"):
        return evaluate(parse(text, "x"), 1, at_points(np.array([[0.7], [0], [0]])))[0]


def test_a_random_formula_has_its_value():
    chance = random.Random(0)
    for text, _, exact in (random_formula(chance, 5) for _ in range(COUNT)):
        assert value_of(text) == pytest.approx(exact, rel=1e-9, abs=1e-9), text


@pytest.mark.parametrize(
    "text",
    [
        "where(x < 0.5 and not x == 2, 1e-3 * sin(pi * x)^2, max(x, 0.1) / (1 + x % 2))",
        "-2^-x + atan2(x, 3) * log(4) - sqrt(abs(1 - x)) ** 3",
    ],
)
def test_a_mutated_formula(text):
    outcomes(value_of, mutants(text, 2 * COUNT))
