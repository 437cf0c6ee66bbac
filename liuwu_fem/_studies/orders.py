"""The result of a study of convergence, and its files."""

import json
import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from mpi4py import MPI

from .._base.arrays import Array
from .._base.parallel import on_root
from .._io import layout
from .._io.units import LOWER, RAISED, Units, labelled
from .errors import Errors

VERSION = 1  # of convergence.json
_CURE = "Make room, or choose another folder."
_LETTERS = {"phi": "φ", "psi": "ψ", "mu": "μ", "mu_wall": "μΓ"}
_SYMBOLS = {"phi": r"$\phi$", "psi": r"$\psi$", "mu": r"$\mu$", "mu_wall": r"$\mu_\Gamma$"}
# For each norm: its name in convergence.csv, and in LaTeX
NORMS = {
    "l2": ("L2_end", "L^2"),
    "h1": ("H1_end", "H^1"),
    "dual": ("dual_end", "H^{-1}"),
    "l2_max": ("L2_max", r"L^\infty(L^2)"),
    "h1_max": ("H1_max", r"L^\infty(H^1)"),
    "dual_max": ("dual_max", r"L^\infty(H^{-1})"),
    "l2_l2": ("L2_time", "L^2(L^2)"),
    "l2_h1": ("H1_time", "L^2(H^1)"),
}
_IN_PAPER = {True: ("l2_max", "l2_h1", "dual_max"), False: ("l2_l2", "l2_h1")}  # is it a field?
_SPECIAL = {c: f"\\{c}" for c in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "µ": r"$\mu$",  # the sign for micro, which is not the Greek letter
    "°": r"$^\circ$",
    "·": r"$\cdot$",
    "×": r"$\times$",
    "−": "$-$",
}
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
_LATIN = "àáâãäåæçèéêëìíîïñòóôõöøùúûüýÿß"
# It is a whole document by itself, and just the table where another document inputs it.
_OPENING = r"""\makeatletter
\ifx\@nodocument\relax\expandafter\@firstoftwo\else\expandafter\@secondoftwo\fi
{\def\endconvergence{}}{\documentclass{article}\begin{document}\def\endconvergence{\end{document}}}
\makeatother"""


def latex_text(text: str) -> str:
    """Escape text for LaTeX. A letter that its plain fonts lack is given by its number."""

    def escaped(letter: str) -> str:
        if letter in _GREEK:
            name = unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
            return f"$\\{name.capitalize() if letter.isupper() else name}$"
        is_plain = " " <= letter <= "~" or letter.lower() in _LATIN
        return _SPECIAL.get(letter, letter if is_plain else f"[U+{ord(letter):04X}]")

    parts = re.split(rf"([{RAISED}]+|\^\(\d+/2\))", unicodedata.normalize("NFC", text))
    return "".join(
        f"$^{{{part.translate(LOWER).strip('^()')}}}$" if place % 2 else "".join(map(escaped, part))
        for place, part in enumerate(parts)
    )


def _scientific(value: float) -> str:
    if not 0 < value < np.inf:
        return "0" if value == 0 else "--"
    digits, power = f"{value:.2e}".split("e")
    return f"${digits} \\times 10^{{{int(power)}}}$"


class Study:
    """The errors and the orders that `converge` has measured.

    A norm is called `l2`, `h1` or `dual` at the end of the run. Its maximum over time is `l2_max`,
    `h1_max` or `dual_max`. `l2_l2` and `l2_h1` are the norms in L² over time. The dual norm is that
    of the dual of H¹, which is equivalent to the H⁻¹ norm of the analysis.

    Attributes:
        name: that of the case.
        sizes: "h", "dt" or both, each with its value at every level. Orders go by the first.
        errors, orders: by field or potential, and then by norm, an array over the levels. An order
            is that from the level before, so the first is NaN.
        fields: the names that are those of fields, and not of potentials.
        reference: what the levels were compared with.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        name: str,
        sizes: dict[str, list[float]],
        levels: Sequence[Errors],
        fields: Sequence[str],
        reference: str,
        units: Units,
    ) -> None:
        """`units` has those of the sizes, and those of the errors under keys such as "phi.l2"."""
        self._units = units
        self._comm, self.name, self.sizes, self.reference = comm, name, sizes, reference
        table = np.array([np.hstack([e.end, e.most, e.over_time[:, :2]]) for e in levels])
        self._label, self._spacings = next(iter(sizes.items()))
        with np.errstate(all="ignore"):
            slopes = np.diff(np.log(table), axis=0) / np.diff(np.log(self._spacings))[:, None, None]
        slopes = np.vstack([np.nan * table[:1], np.where(np.isfinite(slopes), slopes, np.nan)])
        self.errors, self.orders = (
            {n: dict(zip(NORMS, own[:, i].T, strict=True)) for i, n in enumerate(levels[0].names)}
            for own in (table, slopes)
        )
        self.fields = [name for name in self.errors if name in fields]

    def _block(self, title: str, columns: Sequence[tuple[str, str]]) -> Iterator[str]:
        label = self._units.label
        heads = [
            label(f"{n}_{NORMS[norm][0].partition('_')[0]}", f"{n}.{norm}") for n, norm in columns
        ]
        widths = [max(len(head) + 1, 12) for head in heads]
        first = max(10, *(len(label(size)) + 1 for size in self.sizes))
        yield f"\n{title}"
        yield "".join(f"{label(size):>{first}}" for size in self.sizes) + "".join(
            f"{head:>{width}} order" for head, width in zip(heads, widths, strict=True)
        )
        for level, sizes in enumerate(zip(*self.sizes.values(), strict=True)):
            cells = (
                f"{self.errors[name][norm][level]:{width}.3e} {self.orders[name][norm][level]:5.2f}"
                for (name, norm), width in zip(columns, widths, strict=True)
            )
            yield "".join(f"{size:{first}.4g}" for size in sizes) + "".join(cells).replace(
                "nan", "   "
            )

    def __str__(self) -> str:
        def pairs(names: Sequence[str], *norms: str) -> list[tuple[str, str]]:
            return [(name, norm) for name in names for norm in norms]

        fields, others = self.fields, [name for name in self.errors if name not in self.fields]
        blocks = {
            "At the end": pairs(fields, "l2", "h1"),
            "Maximum over time": pairs(fields, "l2_max", "h1_max"),
            "The dual norm at its maximum, and H1 in L2 over time": pairs(
                fields, "dual_max", "l2_h1"
            ),
            "The potentials, in L2 over time": pairs(others, "l2_l2", "l2_h1"),
        }
        return "\n".join(line for own in blocks.items() if own[1] for line in self._block(*own))

    def latex(self) -> str:
        """The table for a paper, with a block for each field and potential. It needs no package."""
        labels = ["$h$" if label == "h" else r"$\tau$" for label in self.sizes]
        shape = "l" + "r" * len(labels) + "rr" * max(map(len, _IN_PAPER.values()))
        lines = [r"\begin{table}[htbp]", r"\centering\footnotesize\setlength{\tabcolsep}{4pt}"]
        caption = latex_text(f"Errors of {self.name}, against {self.reference}.")
        lines.append(f"\\caption{{{caption}}}")
        lines.append(f"\\begin{{tabular}}{{{shape}}}")
        for name, errors in self.errors.items():
            norms = _IN_PAPER[name in self.fields]
            heads = (cell for norm in norms for cell in (f"${NORMS[norm][1]}$", "order"))
            rows = [[_SYMBOLS.get(name) or "{" + latex_text(name) + "}", *labels, *heads]]
            keys = ["", *self.sizes, *(key for norm in norms for key in (f"{name}.{norm}", ""))]
            units = [latex_text(labelled("", self._units.get(key)).strip()) for key in keys]
            rows += [units] * any(units)
            count = len(rows)
            for level, sizes in enumerate(zip(*self.sizes.values(), strict=True)):
                rows.append(["", *(f"{size:.3g}" for size in sizes)])
                for norm in norms:
                    order = f"${self.orders[name][norm][level]:.2f}$".replace("$nan$", "--")
                    rows[-1] += [_scientific(errors[norm][level]), order]
            texts = [" & ".join(row) + r" \\" for row in rows]
            lines += [r"\hline", *texts[:count], r"\hline", *texts[count:]]
        return "\n".join([*lines, r"\hline", r"\end{tabular}", r"\end{table}"])

    def _csv(self) -> str:
        columns = {label: np.array(sizes) for label, sizes in self.sizes.items()}
        for norm, name in ((norm, name) for norm in NORMS for name in self.errors):
            head = f"{name}_{NORMS[norm][0]}"
            columns |= {head: self.errors[name][norm], f"{head}_order": self.orders[name][norm]}
        rows = np.transpose([*columns.values()]).tolist()
        lines = (",".join(map(repr, row)).replace("nan", "") for row in rows)
        return "\n".join([",".join(columns), *lines, ""])

    def _json(self) -> str:
        def listed(values: Array) -> list[float | None]:
            return [value if np.isfinite(value) else None for value in values.tolist()]

        record = {"version": VERSION, "case": self.name, "reference": self.reference, **self.sizes}
        for key, table in (("errors", self.errors), ("orders", self.orders)):
            record[key] = {n: {k: listed(v) for k, v in own.items()} for n, own in table.items()}
        return json.dumps(record, indent=1)

    def _save(self, folder: Path) -> None:
        from .._post.pictures.curves import convergence_figure
        from .._post.pictures.style import add_letters

        def columns(*norms: str) -> Array:
            return np.transpose([self.errors[f][norm] for f in self.fields for norm in norms])

        label, norms = self._units.label, {"l2": "L²", "h1": "H¹"}.items()
        names = [
            label(f"{_LETTERS.get(f, f)} in {text}", f"{f}.{norm}")
            for f in self.fields
            for norm, text in norms
        ]
        errors = {"end": columns("l2", "h1"), "max": columns("l2_max", "h1_max")}
        with layout.writing(folder, _CURE):
            folder.mkdir(parents=True, exist_ok=True)
            figure = convergence_figure(label(self._label), self._spacings, errors, names)
            add_letters(figure)
            for ending in ("png", "pdf"):
                figure.savefig(folder / f"convergence.{ending}")
        tex = "\n".join([_OPENING, self.latex(), r"\endconvergence", ""])
        for ending, text in (("csv", self._csv()), ("json", self._json()), ("tex", tex)):
            layout.replace(folder / f"convergence.{ending}", text.encode(), _CURE)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write convergence.csv, .json, .tex, .png and .pdf there. Every rank must call this."""
        on_root(self._comm, lambda: self._save(Path(folder)))
