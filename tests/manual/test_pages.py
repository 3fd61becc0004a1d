"""Every command and snippet of the manual, run as it stands, each page in a folder of its own."""

import contextlib
import json
import os
import re
import shlex
import subprocess
import sys
import tomllib
import warnings
from pathlib import Path

import pytest
import typer.main
from helpers import ROOT, clean_environment, in_full

import ecotone
from ecotone.cli.main import app
from manual.backdrops import backdrop

PAGES = {path.name: path for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}
# These are slow. `make test` has their arguments read, and `make test-full` runs them.
LONG = (
    "ecotone reproduce", "ecotone design", "ecotone fit surveyed", "ecotone optimise results/",
    "ecotone optimise lake", "ecotone sweep lake", "ecotone branch lake",
)  # fmt: skip
# This would start the tests again, or needs an engine that a test cannot count on.
ELSEWHERE = ("docker ", "source .venv/bin/activate")
# The figures that a page quotes from its commands' results.
QUOTED = {
    "tutorial.md": {"lake-threshold/threshold.json": "value"},
    "fitting.md": {"stock-fit/fit.json": "derived msy value"},
    "risk.md": {"years-optimise/optimum.json": "values fishing"},
}
QUOTED_LONG = {
    "tutorial.md": {
        "lake-optimise/optimum.json": "objective",
        "surveyed-fit/fit.json": "values growth",
        "fitted-optimise/optimum.json": "objective",
    },
    "design.md": {"lake-effort/design.json": "yield", "lake-reserve/design.json": "yield"},
}


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", PAGES[page].read_text("utf-8"), re.S | re.M)


def lines(page):
    return [
        line
        for language, text in blocks(page)
        if language == "sh"
        for line in text.replace("\\\n", " ").splitlines()
    ]


def starts_ranks(line):
    return bool(re.search(r" -n \d", line))


def carry_out(line, whole):
    program, *arguments = shlex.split(line, comments=True)
    if program == "make":
        subprocess.run(["make", "--dry-run", *arguments], cwd=ROOT, check=True, timeout=60)
    elif line.startswith(LONG) and not whole:
        command = typer.main.get_command(app).commands[arguments[0]]
        assert command.make_context(arguments[0], arguments[1:]).params
    elif program == "ecotone" and not starts_ranks(line):
        assert not app(arguments, standalone_mode=False)
    elif not line.startswith(ELSEWHERE):
        path = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
        subprocess.run(line, shell=True, check=True, timeout=600, env=clean_environment() | path)


def merged(tables, more):
    for key, value in more.items():
        nested = isinstance(value, dict) and isinstance(tables.get(key), dict)
        tables[key] = merged(tables[key], value) if nested else value
    return tables


def try_snippet(page, text):
    """One that opens with a file's name is saved. Choices that are commented out are tried too."""
    if named := re.match(r"# (\S+\.\w+)\n", text):
        Path(named[1]).write_text(text, "utf-8")
        return
    choices = [
        re.sub(rf"^{key} = .*\n", "", text, flags=re.M).replace(
            f"# {key} = {value}", f"{key} = {value}"
        )
        for key, value in re.findall(r"^# (\w+) = (.*)", text, re.M)
    ]
    Path("snippets").mkdir(exist_ok=True)
    with contextlib.chdir("snippets"):
        for each in (text, *choices):
            tables = merged(backdrop(page, each), tomllib.loads(each))
            result = ecotone.run(ecotone.Scenario(tables))
            assert result.info["status"] == "finished"


def cases():
    for page in PAGES:
        marks = [pytest.mark.ranks] * any(map(starts_ranks, lines(page)))
        if any(language in ("sh", "toml", "python") for language, _ in blocks(page)):
            yield pytest.param(page, False, marks=marks, id=page)
        if any(line.startswith(LONG) for line in lines(page)):
            yield in_full(page, True, id=f"{page}, whole")


@pytest.mark.parametrize(("page", "whole"), list(cases()))
def test_a_page_can_be_followed(page, whole):
    names = {}
    for language, text in blocks(page):
        if language == "sh":
            for line in text.replace("\\\n", " ").splitlines():
                carry_out(line, whole)
        elif language == "python":
            exec(text, names)
        elif language != "text":
            with warnings.catch_warnings(action="ignore", category=ecotone.EcotoneWarning):
                try_snippet(page, text)  # the backdrop's mesh is coarse
    for name, path in (QUOTED_LONG if whole else QUOTED).get(page, {}).items():
        figure = json.loads(Path("results", name).read_text())
        for key in path.split():
            figure = figure[key]
        assert f"{figure:.3g}" in PAGES[page].read_text("utf-8")


@pytest.mark.parametrize("page", PAGES)
def test_each_block_says_what_it_is_and_each_link_leads_somewhere(page):
    assert {language for language, _ in blocks(page)} <= {"sh", "toml", "python", "csv", "text"}
    for target, anchor in re.findall(
        r"\]\(([^)#:]*)(?:#([^)]*))?\)", PAGES[page].read_text("utf-8")
    ):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page_and_the_manual_shows_every_command():
    readme = PAGES["README.md"].read_text("utf-8")
    assert [page for page in PAGES if f"(docs/{page})" not in readme] == ["README.md"]
    manual = "".join(path.read_text("utf-8") for path in PAGES.values())
    assert [c for c in typer.main.get_command(app).commands if f"ecotone {c}" not in manual] == []
