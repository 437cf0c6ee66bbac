"""The examples of the manual, in the order in which a reader would type them.

Blocks marked sh, python and toml are run. Those marked bash need Docker or a cluster, take long, or
repeat a command that another page runs.
"""

import re
import subprocess
import tomllib
from pathlib import Path

import pytest
import tomli_w
from support import ROOT, SMALL_CASE, TIMEOUT, python, succeeds

from liuwu_fem._case import bundled, schema

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CASE = re.compile(r"\bliuwu run (\S+)")


def blocks(page):
    return re.findall(r"^```(sh|python|toml)\n(.*?)^```", page.read_text(), re.M | re.S)


def shrunk(match):
    """A bundled case on a coarse grid."""
    if match[1] not in bundled.names():
        return match[0]
    cells = tomllib.loads(bundled.path_of(match[1]).read_text())["domain"]["cells"]
    return f"{match[0]} '--set=domain.cells={[n // (4 * len(cells) - 6) for n in cells]}'"


def run_shell(code):
    code = CASE.sub(shrunk, code.replace("./with-env pytest", "").replace("./with-env ", ""))
    done = subprocess.run(
        ["timeout", str(TIMEOUT), "sh", "-ec", code],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, code + done.stdout + done.stderr


def check_case(code, liuwu):
    """A block that starts with a file's name is that file. Any other amends a small case.

    One with fields and no [model] takes only the domain and the end from that case.
    """
    if named := re.match(r"# (\S+\.toml)\n", code):
        name = named[1]
    else:
        name, base, given = "amended.toml", tomllib.loads(SMALL_CASE), tomllib.loads(code)
        if given.keys() & {"field", "energy", "reaction"} or "anisotropy" in code:
            base["time"] = {"end": base["time"]["end"]}  # the stabilised scheme refuses these
        if "field" in given and "model" not in given:
            del base["model"], base["initial"]
        elif "gradient" not in given.get("model", {}):
            given["model"] = base["model"] | given.get("model", {})
        code = tomli_w.dumps(base | given)
    Path(name).write_text(code)
    succeeds(liuwu("check", name))


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p)], ids=lambda page: page.stem)
def test_examples(page, liuwu):
    for folder in ("demos", "meshes"):
        Path(folder).symlink_to(ROOT / folder)
    program = ""
    for language, code in blocks(page):
        if language == "sh":
            run_shell(code)
        elif language == "toml":
            check_case(code, liuwu)
        else:
            program += code
    if program:
        Path("examples.py").write_text(program)
        succeeds(python(1, "examples.py"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_and_named_files_exist(page):
    text = page.read_text()
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        path = page.parent / (target or page.name)
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
    for name in re.findall(r"\b(?:demos|benchmarks|tests|meshes|docker)/[\w./-]*\w", text):
        assert (ROOT / name).exists(), name


def test_no_command_of_the_tutorial_is_left_out():
    assert "```bash" not in (ROOT / "docs/tutorial.md").read_text()


def test_every_key_case_and_page_is_listed():
    keys, readme = (ROOT / "docs/case-file.md").read_text(), PAGES[0].read_text()
    manual = "".join(page.read_text() for page in PAGES)
    tables = schema.TABLES | {f"{kind}.NAME": table for kind, table in schema.NAMED_TABLES.items()}
    for name, table in tables.items():
        # The key must stand in the paragraph or the table that its own heading opens.
        own = "".join(
            part for part in keys.split("\n\n") if part.lstrip("| ").startswith(f"`[{name}]`")
        )
        assert [f"{name}.{key}" for key in table if f"`{key}`" not in own] == []
    assert [name for name in bundled.names() if f"`{name}`" not in manual] == []
    unlisted = [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme]
    assert unlisted == ["index.md"]  # which stands for the README on the site
