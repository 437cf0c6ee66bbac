"""One self-contained page about one run or several. All text from a run is escaped."""

import base64
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from typing import NamedTuple

import numpy as np

from ..._io import fit_record, quality_checks
from ..._io.fit_record import Fit
from ..._io.quality_checks import Check, Grade
from ..._io.reader import Run
from ..._io.units import Units, with_unit
from . import views
from .curves import has_energy
from .fits import saved_with
from .snapshot import VELOCITY
from .statement import is_amount, statement

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 1150px; margin: 1.2em auto; padding: 0 1em; overflow-wrap: anywhere }
h1 { font-size: 1.6em; margin: 0 0 .3em }
h2 { font-size: 1.2em; margin: 1.1em 0 .3em; border-bottom: 1px solid #ddd }
header { display: flex; flex-wrap: wrap; gap: 0 2.5em }
header section { flex: 3 1 30em; min-width: 0 } header section + section { flex: 2 1 22em }
header.several section { flex-basis: 100% } header td { white-space: pre-wrap }
figure { margin: 1em 0 2.2em } figcaption { font-weight: 600; margin-bottom: .3em }
small { color: #555; display: block }
img, video { max-width: 100% } .movie { max-height: 85vh }
div { overflow-x: auto } table { border-collapse: collapse }
th, td { text-align: left; vertical-align: top; padding: .15em 1.2em .15em .4em;
         border-bottom: 1px solid #eee; max-width: 60em }
td { min-width: 5em } th { overflow-wrap: break-word }
th[scope=row] { font-weight: normal; color: #555 } tr.differs { background: #eef4fb }
@media (min-width: 50em) { header th[scope=row] { min-width: 8.5em } }
@media (max-width: 32em) { body { font-size: 13px } th, td { padding-right: .4em } }
@media print { body { font-size: 10pt } div { overflow: visible } tr, figure { break-inside: avoid }
               th { overflow-wrap: anywhere; min-width: 5em } h2 { break-after: avoid } }
p { margin: .3em 0; white-space: pre-wrap } p.verdict { padding: .4em .8em; border-left: 4px solid }
p.sound { background: #e8f5ec; border-color: #2e8b57 }
p.doubtful, td.doubtful { background: #fff6dc; border-color: #e0a000 }
p.poor, td.poor { background: #fde7e4; border-color: #c0392b }
"""
_MARKS = {Grade.SOUND: "✓", Grade.DOUBTFUL: "?", Grade.POOR: "✗"}
_MOST_OTHERS = 6  # rows of checks, for runs of a sweep that the figures do not show
_LONG_WORD = re.compile(r"\S{25,}")
_PIXELS = 95  # on the page, for an inch of a figure


class Picture(NamedTuple):
    caption: str
    content: bytes
    ending: str  # "png", "gif" or "mp4"
    width: float = 0.0  # of a figure, in inches


def _flat(table: Mapping[str, object], units: Units, prefix: str = "") -> Iterator[tuple[str, str]]:
    """The rows of a table. The numbers under a key of the case get its unit."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flat(value, units, f"{prefix}{key}.")
        else:
            unit = units.get(f"{prefix}{key}") if prefix and is_amount(value) else None
            yield f"{prefix}{key}".removesuffix(".kind"), with_unit(_in_full(value), unit)


def _breakable(text: str) -> str:
    """Text as HTML, in which a long formula with no spaces may break after its operators."""

    def broken(word: re.Match[str]) -> str:
        return re.sub(r"([*/,)]|\.(?=[a-z])|(?<![\d.][eE])[-+])(?=[\w(])", r"\1<wbr>", word[0])

    return _LONG_WORD.sub(broken, escape(text))


def _in_full(value: object) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_in_full, value))}]"
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _in_space(run: Run) -> dict[str, str]:
    """The rows about the meshes, as far as the run has recorded them."""
    info, counts = run.info, run.history.get("nodes", np.empty(0))
    rows = {"nodes": str(info["mesh"]["nodes"])}
    if views.changes_mesh(run):
        least, most = counts.min(), counts.max()
        rows["nodes"] = f"{counts[-1]:.0f} at the end; from {least:.0f} to {most:.0f}"
    if remeshing := info.get("remeshing"):
        rows["new meshes"] = f"{remeshing['count']}, in {remeshing['seconds']:.3g} seconds"
        change = run.units.amount(float(remeshing["energy_change"]), "energy_remeshed", 2)
        rows["change of the energy by new meshes"] = change
        rows["most nodes"] = str(remeshing["most_nodes"])
    return rows


def _work(run: Run) -> dict[str, object]:
    info, history = run.info, run.history
    return {
        "steps": int(history["step"][-1]),
        **_in_space(run),
        "solver": info["solver"],
        "ranks": info["ranks"],
    } | ({} if info["status"] == "running" else {"seconds": round(info["timings"]["total"], 1)})


def _invariants(run: Run) -> dict[str, object]:
    info, history = run.info, run.history
    column, amount = "energy_total" if "energy_total" in history else "energy", run.units.amount
    rows, energy = dict[str, object](), history[column]
    if has_energy(run):
        which = "total energy" if "energy_total" in history else "energy"
        rows = {
            f"{which} at the start": amount(energy[0], column, 10),
            f"{which} at the end": amount(energy[-1], column, 10),
            f"largest rise of the {which} in a step": amount(
                np.diff(energy).max(initial=0), column, 2
            ),
        }
    for name, field in run.fields.items():
        if not field.trace_of:
            low, high = views.extent(run, name)
            rows[f"range of {views.symbol(field)}"] = f"{low:.5g} to {amount(high, name, 5)}"
    for name, field in run.fields.items():
        masses, mass = history[field.mass], f"the mass of {name}"
        mass = f"the {field.on}'s mass" if views.is_model(field) else mass
        rows[f"largest change of {mass}"] = amount(np.abs(masses - masses[0]).max(), field.mass, 2)
    if views.has_velocity(run):
        rows["greatest speed in the snapshots"] = amount(views.extent(run, VELOCITY)[1], VELOCITY)
    if info["status"] != "running":
        for key, label in (("drift", "drift of"), ("corrections", "summed corrections to")):
            for name, value in info.get(key, {}).items():
                rows[f"{label} the conserved {name}"] = f"{float(value):.2g}"
        if isinstance(info["dissipated_share"], int | float):
            rows["physical share of the energy's drop"] = f"{info['dissipated_share']:.1%}"
    return rows


def _section(title: str, rows: Sequence[str], after: str = "") -> str:
    table = "\n".join(["<div><table>", *rows, "</table></div>"])
    return f"<section><h2>{title}</h2>\n{table}{after}</section>"


def _row(head: str, cells: str, differs: bool = False) -> str:
    mark = ' class="differs"' if differs else ""
    return f'<tr{mark}><th scope="row">{_breakable(head)}</th>{cells}</tr>'


def _heads(names: Iterable[str]) -> str:
    return f"<tr><th></th>{''.join(f'<th>{escape(name)}</th>' for name in names)}</tr>"


def _table(title: str, runs: Sequence[Run], facts: Iterable[Mapping[str, object]]) -> str:
    """A section of the page that holds a table of facts, with a column for each run."""
    columns = [dict(_flat(table, run.units)) for run, table in zip(runs, facts, strict=True)]
    rows = [_heads(run.name for run in runs)] if len(runs) > 1 else []
    for key in dict.fromkeys(key for column in columns for key in column):
        values = [column.get(key, "") for column in columns]
        cells = "".join(f"<td>{_breakable(value)}</td>" for value in values)
        rows.append(_row(key, cells, title == "Parameters" and len(set(values)) > 1))
    return _section(title, rows)


def _attributed(runs: Sequence[Run], texts: Sequence[str]) -> list[str]:
    """Each different text once, as HTML, after the names of its runs unless it is true of all."""
    owners: dict[str, list[str]] = {}
    for run, text in zip(runs, texts, strict=True):
        owners.setdefault(text, []).append(run.name)
    if len(owners) == 1:
        return [_breakable(text) for text in owners if text]
    return [
        f"<strong>{escape(', '.join(names))}</strong>  {_breakable(text)}"
        for text, names in owners.items()
        if text
    ]


def _model(runs: Sequence[Run]) -> str:
    statements, rows = [statement(run) for run in runs], []
    for subject in dict.fromkeys(subject for own in statements for subject in own):
        texts = [own.get(subject, "") for own in statements]
        cell = f"<td>{'<br>'.join(_attributed(runs, texts))}</td>"
        rows.append(_row(subject, cell, len(set(texts)) > 1))
    return _section("The model", rows)


def _cell(check: Check, with_advice: bool) -> str:
    advice = f"<small>{escape(check.advice)}</small>" if with_advice and check.advice else ""
    text = f"{_MARKS[check.grade]} {escape(check.finding)}{advice}"
    return f'<td class="{check.grade.name.lower()}">{text}</td>'


def _quality_checks(shown: Sequence[Run], all_runs: Sequence[Run]) -> str:
    """The table of checks, for the runs that are shown and for the worst of the others."""
    if len(all_runs) == 1:
        rows = [_row(key, _cell(c, True)) for key, c in quality_checks.checks(shown[0]).items()]
        return _section("How far it can be trusted", rows)
    folders = {run.folder for run in shown}
    others = [run for run in all_runs if run.folder not in folders and quality_checks.grade(run)]
    runs = [*shown, *sorted(others, key=quality_checks.grade, reverse=True)[:_MOST_OTHERS]]
    checks = list(map(quality_checks.checks, runs))
    rows, notes = [_heads(checks[0])], []
    for run, own in zip(runs, checks, strict=True):
        rows.append(_row(run.name, "".join(_cell(check, False) for check in own.values())))
    for subject in checks[0]:
        texts = [own[subject].advice if own[subject].grade else "" for own in checks]
        notes += _attributed(runs, texts)
    if len(all_runs) > len(shown):
        notes.append(
            f"The verdict at the top covers all {len(all_runs)} finished runs. The model, the "
            f"snapshots and the last tables are of {len(shown)} of them."
        )
    return _section("How far they can be trusted", rows, "".join(f"<p>{n}</p>" for n in notes))


def _fit(fit: Fit) -> str:
    rows = [
        _row(name, "".join(f"<td>{escape(cell)}</td>" for cell in fit_record.cells(fit, name)))
        for name in fit.values
    ]
    return _section(
        "The fit", rows, "".join(f"<p>{escape(s)}</p>" for s in fit_record.remarks(fit))
    )


def _verdict(runs: Sequence[Run], omissions: Sequence[str]) -> str:
    checks = list(map(quality_checks.checks, runs))
    grades = {subject: max(own[subject].grade for own in checks) for subject in checks[0]}
    sentences = [
        f"{opening}: {', '.join(subjects)}."
        for grade, opening in ((Grade.POOR, "A check has failed"), (Grade.DOUBTFUL, "Look at"))
        if (subjects := [subject for subject in grades if grades[subject] == grade])
    ]
    text = " ".join([*sentences, *omissions]) or "No check has found a problem."
    worst = max(*grades.values(), Grade.DOUBTFUL if omissions else Grade.SOUND)
    return f'<p class="verdict {worst.name.lower()}">{escape(text)}</p>'


def _figure(picture: Picture) -> str:
    caption, data = escape(picture.caption), base64.b64encode(picture.content).decode()
    if picture.ending == "mp4":
        source = f"data:video/mp4;base64,{data}"
        media = f'<video class="movie" controls loop muted src="{source}"></video>'
    else:
        size = f'width="{_PIXELS * picture.width:.0f}"' if picture.width else 'class="movie"'
        media = f'<img {size} alt="{caption}" src="data:image/{picture.ending};base64,{data}">'
    return f"<figure><figcaption>{caption}</figcaption>{media}</figure>"


def page(
    runs: Sequence[Run],
    pictures: Sequence[Picture],
    all_runs: Sequence[Run],
    omissions: Sequence[str] = (),
) -> bytes:
    """The HTML of the report.

    It describes the `runs`, and its verdict covers `all_runs`. `omissions` are sentences about
    unfinished runs, which are in neither.
    """
    parting = "; " if any("," in run.name for run in runs) else ", "
    title = escape(parting.join(run.name for run in runs))
    parts = [
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>{_STYLE}</style></head><body>\n<h1>{title}</h1>",
        _verdict(all_runs, [*omissions, *views.disputes(all_runs)]),
        '<header class="several">' if len(runs) > 1 else "<header>",
        _model(runs),
        _quality_checks(runs, all_runs),
        "</header>",
        *(_fit(found) for found in map(saved_with, runs if len(runs) == 1 else ()) if found),
        "<h2>Figures</h2>",
        *map(_figure, pictures),
        _table("Invariants", runs, map(_invariants, runs)),
        _table("Work", runs, map(_work, runs)),
        _table("Parameters", runs, (run.info["settings"] for run in runs)),
        _table("Versions", runs, (run.info["versions"] for run in runs)),
        "</body></html>\n",
    ]
    return "\n".join(parts).encode(errors="replace")
