"""report.html: a run on one page."""

from importlib import import_module
from pathlib import Path

from ecotone.pages.blocks import Block, Chart, Heading, Listing, Maps, Picture, Table
from ecotone.pages.charts import draw_chart
from ecotone.pages.page import write_page
from ecotone.pages.pictures import draw_all, draw_maps
from ecotone.pages.stored import Stored
from ecotone.results.folder import Folder, PathLike
from ecotone.results.result import SCENARIO, Result, open_run


def report(folder: PathLike) -> Path:
    """Draw a stored run's pictures and page again. Returns the page's path."""
    result = open_run(folder)
    with Folder(folder, "run", [], reusing=True) as claimed:
        return write_run(claimed, result)


def _middle(folder: Folder) -> tuple[str, list[Block]]:
    module = import_module(f"ecotone.pages.commands.{folder.owner}")
    stored = Stored(folder, module.ANSWER)
    blocks = [stored.answer["sentence"], *stored.answer["warnings"]]
    for block in module.blocks(stored):
        if isinstance(block, Chart):
            draw_chart(folder, block)
        if isinstance(block, Maps):
            draw_maps(folder, block)
        blocks.append(
            Picture(block.name, block.caption) if isinstance(block, Chart | Maps) else block
        )
    return stored.tables.get("title", folder.owner), blocks


def excerpt(folder: Folder) -> str:
    return write_report(folder).read_text("utf-8")


def write_report(folder: Folder) -> Path:
    return write_page(folder, folder.page(), *_middle(folder))


def write_run(folder: Folder, result: Result) -> Path:
    info, series = result.info, result.series
    reached = series["t"][-1] if len(series["t"]) else info["t"]
    mesh = (
        f"{info['cells']:,} cells of degree {info['degree']}" if info["dimension"] else "well mixed"
    )
    blocks: list[Block] = [
        f"{info['status'].capitalize()}, with results to {result.when(reached)}."
        f" Scheme {info['scheme']}; {mesh}; {info['steps']:,} steps on {info['ranks']} rank(s)."
    ]
    if info["status"] == "failed":
        blocks.append(f"Why it failed: {info['error']}.")
    if len(series["t"]):
        shown = ["total", "mean", "min", "max", "yield", "catch"]
        shown += [f"{what}_{name}" for name in info["regions"] for what in ("total", "yield")]
        rows = [
            {"species": name}
            | {w.replace("_", " in ", 1): series[f"{name}_{w}"][-1] for w in shown}
            for name in result.species
        ]
        for row in rows if info["status"] == "finished" and "error" in info else ():
            row |= {f"error in {k}": e for k, e in info["error"][row["species"]].items()}
        blocks += [Heading(f"At {result.when(reached)}"), Table(rows)]
    blocks += [Heading("Pictures"), *draw_all(folder, result)]
    blocks += [Heading("Scenario"), Listing((folder.path / SCENARIO).read_text("utf-8"))]
    return write_page(folder, folder.page(), info["title"], blocks)
