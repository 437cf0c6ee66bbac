"""How Sphinx builds the manual as a site:  sphinx-build -W docs build/site"""

import re
from pathlib import Path

from sphinx.application import Sphinx

import liuwu_fem

project = html_title = "liuwu-fem"
release = liuwu_fem.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_heading_anchors = 4  # so that a link to a heading is written as on GitHub, and is checked
highlight_language = "text"
smartquotes_action = "D"  # dashes only, since quotation marks are often those of a string

html_theme = "furo"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_show_copyright = html_copy_source = False

default_role = "literal"
add_module_names = False
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_inherit_docstrings = False
autodoc_preserve_defaults = True
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
napoleon_custom_sections = [("Attributes", "params_style")]

_README = Path(__file__).parents[1] / "README.md"


def _front_page(app: Sphinx, page: str, source: list[str]) -> None:
    """Make the README the front page. Each of its tables of pages becomes a part of the menu."""
    if page != "index":
        return
    app.env.note_dependency(str(_README))
    text = re.sub(r"\]\((?!https?:|#)", "](../", _README.read_text(encoding="utf-8"))
    text = text.replace("](../docs/", "](").replace("](../CHANGELOG", "](path:../CHANGELOG")
    for caption, rows in re.findall(r"^\| (\w.*?) \|.*\n\|[-|]+\n((?:\| \[.*\n)+)", text, re.M):
        pages = "\n".join(re.findall(r"^\| \[.*?\]\((.*?)\.md\)", rows, re.M))
        text += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"
    source[0] = text


def _paragraph(text: str) -> str:
    """A paragraph of a docstring, which is plain text, in reStructuredText."""
    if text.startswith("    "):  # a formula or an example
        return f"::\n\n{text}"
    # Outside of `code`, | and * stand for themselves. The name of a class becomes a link.
    text = re.sub(r"(`[^`]*`)|([|*])", lambda found: found[1] or f"\\{found[2]}", text)
    return re.sub(r"`[A-Z][a-z]\w+`", r":py:obj:\g<0>", text)


def _docstring(
    app: Sphinx, kind: str, name: str, item: object, options: object, lines: list[str]
) -> None:
    lines[:] = "\n\n".join(map(_paragraph, "\n".join(lines).split("\n\n"))).split("\n")


def _public_arguments(
    app: Sphinx, kind: str, name: str, item: object, options: object, given: str | None, result: str
) -> tuple[str | None, str]:
    """Leave out of a signature the arguments whose names begin with an underscore.

    A dataclass shows the default of a mapping as <factory>, which stands for an empty one.
    """
    return given and re.sub(r", _\w+(=\w+)?", "", given).replace("<factory>", "{}"), result


def setup(app: Sphinx) -> None:
    app.connect("source-read", _front_page)
    app.connect("autodoc-process-docstring", _docstring, priority=100)  # before napoleon
    app.connect("autodoc-process-signature", _public_arguments)
