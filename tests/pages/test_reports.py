"""Every command's page: drawn again, made again, thinned, installed, and in a notebook."""

import base64
import gzip
import html
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import LINE, POINT, ROOT, TESTS, clean_environment, custom, in_full, rows_of
from scipy.spatial import Delaunay

import ecotone
from ecotone.cli.main import app
from ecotone.pages.blocks import Chart, Curve, Film, Maps, Panel
from ecotone.pages.browser import packing

FISH = {"reaction": "u*(1 - u)", "effort": "fishing", "initial": 0.5}
KEYS = {"parameters.fishing": 0.2, "title": "It's <b>$1$</b>", "output.report": True}
QUESTIONS = {
    "run": ("series.csv", lambda s: ecotone.run(s, "out", verify=True)),
    "check": ("check.json", lambda s: ecotone.check(s, "out")),
    "converge": ("errors.csv", lambda s: ecotone.converge(s, steps=[4, 8], out="out")),
    "analyse": ("analysis.json", lambda s: ecotone.analyse(s, out="out")),
    "threshold": (
        "threshold.json",
        lambda s: ecotone.threshold(s, "u", "fishing", (-0.5, 3), out="out"),
    ),
    "sweep": (
        "sweep.csv",
        lambda s: ecotone.sweep(s, {"fishing": [0.1, "min(t, 0.3)"]}, out="out"),
    ),
    "optimise": (
        "optimum.json",
        lambda s: ecotone.optimise(s, {"fishing": (0, 1)}, floor=0.6, out="out"),
    ),
}


def text_of(page, pattern):
    return html.unescape(re.sub("<.*?>", "", re.search(pattern, page, re.S)[1])).strip()


@pytest.mark.parametrize("command", QUESTIONS)
def test_a_page_is_drawn_again_and_its_command_gives_the_same_answer(command, monkeypatch):
    file, ask = QUESTIONS[command]
    answer = ask(custom(POINT, "imex", changes=KEYS, u=FISH))
    page = Path("out/report.html").read_text("utf-8")
    assert text_of(page, "<h1>(.*?)</h1>") == KEYS["title"]
    sentence = text_of(page, '<p class="answer">(.*?)</p>')
    assert text_of(answer._repr_html_(), '<p class="answer">(.*?)</p>') == sentence
    assert (
        "relative error is about" in sentence
        if command == "run"
        else answer["sentence"] == sentence
    )
    assert ("varied fishing" in page) == (command in ("threshold", "sweep", "optimise"))
    for path in ("out/report.html", *Path("out").glob("*.png")):
        os.remove(path)
    assert ecotone.report("out").read_text("utf-8") == page
    monkeypatch.chdir("out")
    words = shlex.split(text_of(page, "<pre>(.*?)</pre>"))
    assert not app([*words[1:], "--out", "again"], standalone_mode=False)
    again, first = Path("again", file).read_text().replace("again", "out"), Path(file).read_text()
    if command == "converge":  # its last column is seconds
        again, first = (re.sub(r",[^,\n]*$", "", text, flags=re.M) for text in (again, first))
    assert again == first


@pytest.mark.parametrize(("name", "pages"), [("adaptive", 1), ("dbdf2", 1), ("answers", 5)])
def test_folders_of_the_first_release_get_pages(name, pages):
    shutil.copytree(TESTS / "data/format-1" / name, "out")
    assert ecotone.report("out").name == "report.html"
    texts = [path.read_text("utf-8") for path in Path("out").glob("report*.html")]
    assert len(texts) == pages
    assert all('class="answer' in text and 'id="library"' in text for text in texts)


def test_a_page_opens_with_a_failure_and_the_warnings():
    with (
        pytest.warns(ecotone.EcotoneWarning, match="time.unit"),
        pytest.raises(ecotone.ComputationError),
    ):
        changes = {"time.start": "2020-03-01"}
        ecotone.run(custom(POINT, end=3, changes=changes, u={"reaction": "u^2"}), "out")
    page = ecotone.report("out").read_text("utf-8")
    assert text_of(page, '"answer failed">(.*?)</p>').startswith("The run failed: ")
    assert "time.unit: missing" in text_of(page, '"warning">(.*?)</p>')


def test_lost_files_are_named():
    ecotone.run(custom(LINE, "imex", u={}), "out")
    os.remove("out/fields/000001.npy")
    with pytest.raises(ecotone.InputError, match=r"incomplete.*--overwrite"):
        ecotone.report("out")


def test_a_million_nodes_of_noise_are_thinned_and_the_page_says_so():
    side, random = np.linspace(0, 1, 1001), np.random.default_rng(0)
    points = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
    corner = np.arange(1001**2).reshape(1001, -1)[:-1, :-1].reshape(-1, 1)
    cells = np.concatenate([corner + np.array([0, 1, 1002]), corner + np.array([0, 1001, 1002])])
    noise = random.lognormal(0, 20, len(points) + 200)

    def fields(k):
        return {name: noise[3 * k + i :][: len(points)] for i, name in enumerate("uvw")}

    film = Film(np.arange(41.0), ["t"] * 41, "time", fields)
    data, note = packing.maps_data(Maps("", "", points, cells, fields(40), film=film))
    assert note.startswith("Thinned from 1,002,001 nodes to")
    assert len(packing.packed(data)) + len(packing.library()) < 17e6  # the rest is for pictures


def test_thinning_keeps_a_spike():
    y = np.zeros(100_001)
    y[[12_345, 77_777]] = 5, -3
    chart = Chart("", "", [Panel("", "", [Curve("", np.arange(len(y)), y)])], timed=True)
    data, note = packing.chart_data(chart)
    (mark,) = data["panels"][0]["marks"]
    assert "Thinned" in note
    assert len(mark["x"]) <= 10_000
    assert mark["x"][mark["y"] != 0].tolist() == [12_345, 77_777]


@pytest.mark.parametrize("dimension", [2, 3])
def test_any_mesh_is_interpolated_within_its_own_outline(dimension):
    points = np.random.default_rng(1).random((60, dimension)) * [3, 1, 2][:dimension]
    mesh, slope = Delaunay(points), np.array([1, 10, 100][:dimension])
    data, _ = packing.maps_data(Maps("", "", points, mesh.simplices, {"u": points @ slope}))
    places = np.stack(np.meshgrid(*data["axes"][::-1], indexing="ij")[::-1], -1)
    truth = np.where(mesh.find_simplex(places) >= 0, places @ slope, np.nan)
    np.testing.assert_allclose(data["fields"][0]["values"][0], truth.ravel(), rtol=1e-6)


def test_a_result_as_pandas_and_xarray():
    time = {"start": "2020-03-01", "unit": "day", "end": 1, "step": 0.25}
    u = {"initial": "x", "source": 1, "diffusion": 0}
    changes = {"time": time, "output.fields_every": 0.5}
    result = ecotone.run(custom(LINE, "imex", changes=changes, u=u, node={}), "out")
    rows, frame, data = rows_of("out/series.csv"), result.to_pandas(), result.to_xarray()
    assert [frame.index.name, *frame.columns] == list(rows[0])
    assert frame.loc[0.5, "u_mean"] == data["u_mean"].sel(t=0.5) == float(rows[2]["u_mean"])
    np.testing.assert_allclose(data["u"].sel(time="2020-03-01T12:00"), data["x"] + 0.5)
    np.testing.assert_allclose(data["node_density"], 1)
    shown = result._repr_html_()
    assert (shown.count("<img"), shown.count("<script")) == (2, 0)


@pytest.mark.parametrize("source", ["git", in_full("wheel")])
def test_an_installed_copy_is_whole(source, tmp_path):
    """From a git URL, pip makes a wheel and installs that."""

    def call(*words, **more):
        subprocess.run(words, check=True, timeout=600, env=clean_environment() | more)

    folders = {"app": "", "forms": "forms", "scenarios": "scenarios"}
    for name in folders:
        shutil.copytree(ROOT / name, f"clone/{name}", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, "clone")
    call("git", "init", "-q", "clone")
    call("git", "-C", "clone", "add", ".")
    call("git", "-C", "clone", "-c", "user.name=a", "-c", "user.email=", "commit", "-qm", "All")
    pip = sys.executable, "-m", "pip", "-q"
    offline = "--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir"
    package = f"git+{(tmp_path / 'clone').as_uri()}"
    if source == "wheel":
        call(*pip, "wheel", *offline, package)
        (package,) = map(str, Path().glob("*.whl"))
    call(*pip, "install", *offline, "--no-compile", "--target", "site", package)
    for name, place in folders.items():
        files = [p.relative_to(f"clone/{name}") for p in Path("clone", name).rglob("*.*")]
        assert [file for file in files if not Path("site/ecotone", place, file).exists()] == []
    shutil.copytree(TESTS / "data/format-1/dbdf2", "out")
    script = "import ecotone; assert 'site/ecotone' in ecotone.__file__; ecotone.report('out')"
    call(sys.executable, "-c", script, PYTHONPATH=str(tmp_path / "site"))
    page = Path("out/report.html").read_text("utf-8")
    for path in (ROOT / "app/pages/web").glob("*.[cj]*s"):
        assert path.read_text("utf-8") in page
    library = gzip.decompress(base64.b64decode(text_of(page, 'id="library".*?>(.*?)</script>')))
    assert b"plotly.js" in library[:100]
