"""Self-contained HTML pages, made of a few kinds of block. All text is escaped."""

import base64
from collections.abc import Sequence
from pathlib import Path

from ecotone.pages.blocks import Block
from ecotone.results.folder import Folder
from ecotone.version import VERSION


def write_page(folder: Folder, name: str, title: str, blocks: Sequence[Block]) -> Path:
    from jinja2 import Environment

    def embedded(picture: str) -> str:
        data = base64.b64encode((folder.path / picture).read_bytes()).decode()
        return f"data:image/{picture.rpartition('.')[2]};base64,{data}"

    environment = Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {"embedded": embedded, "kind": lambda block: type(block).__name__}
    template = environment.from_string(Path(__file__).with_name("page.html").read_text("utf-8"))
    return folder.write(name, template.render(title=title, blocks=blocks, version=VERSION))
