"""Blocks as HTML that needs no other file, with their pictures drawn beside it."""

import base64
import re
from collections.abc import Iterable
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, Template

from ecotone.pages.blocks import Block, Chart, Maps, Picture
from ecotone.pages.browser import packing
from ecotone.pages.charts import draw_chart
from ecotone.pages.pictures import draw_maps
from ecotone.results.folder import Folder, Json
from ecotone.version import VERSION

_WEB = Path(__file__).with_name("web")


@cache
def _template(name: str) -> Template:
    environment = Environment(
        loader=FileSystemLoader(_WEB), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["kind"] = lambda block: type(block).__name__
    environment.filters["options"] = lambda text: re.split(r"(?<!\S)(--[a-z]+)", text)
    environment.filters["columns"] = lambda rows: list(dict.fromkeys(chain(*rows)))
    return environment.get_template(name)


def _figure(folder: Folder, block: Chart | Maps | Picture, live: bool) -> Json:
    figure = {"caption": block.caption, "kind": type(block).__name__}
    if isinstance(block, Chart):
        draw_chart(folder, block)
    elif isinstance(block, Maps):
        figure["missing"] = draw_maps(folder, block)
    if live and not isinstance(block, Picture):
        data, figure["note"] = (
            packing.chart_data(block) if isinstance(block, Chart) else packing.maps_data(block)
        )
        figure["data"] = packing.packed(data)
    if block.name and not figure.get("missing") and (folder.path / block.name).exists():
        figure["png"] = base64.b64encode((folder.path / block.name).read_bytes()).decode()
    return figure


def _prepared(folder: Folder, blocks: Iterable[Block], live: bool) -> list[Any]:
    return [
        _figure(folder, b, live) if isinstance(b, Chart | Maps | Picture) else b for b in blocks
    ]


def still(folder: Folder, blocks: Iterable[Block]) -> str:
    """With no script, for a notebook."""
    text = _template("blocks.html").render(blocks=_prepared(folder, blocks, live=False))
    return f'<div class="tex2jax_ignore mathjax_ignore">{text}</div>'  # a user's $ is a dollar


def write_page(folder: Folder, title: str, blocks: Iterable[Block]) -> Path:
    shown = _prepared(folder, blocks, live=True)
    live = any(isinstance(block, dict) and "data" in block for block in shown)
    page = _template("page.html").render(
        title=title,
        command=folder.owner,
        blocks=shown,
        version=VERSION,
        library=live and packing.library(),
        beside=sorted(name for name in folder.written if name.endswith((".png", ".gif", ".csv"))),
        read=lambda name: (_WEB / name).read_text("utf-8"),
    )
    return folder.write(folder.page(), page)
